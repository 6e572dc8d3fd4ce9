import pandas as pd
import pytest

from tests.helpers import DATA, mixed_model, people
from tests.repository import SHARED

collect_ignore = ["frozen"]  # Its scripts remake the references, and are run by hand.


@pytest.fixture
def real_data():
    """Read other people's data, which the repository does not hold."""

    def read(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not in ../shared/data")
        return pd.read_csv(SHARED / name)

    return read


@pytest.fixture
def studies():
    return pd.read_csv(DATA / "studies.csv")


@pytest.fixture
def frame():
    return people()


@pytest.fixture(scope="session")
def model():
    return mixed_model(people())


@pytest.fixture(scope="session")
def fit(model):
    return model.fit()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client
