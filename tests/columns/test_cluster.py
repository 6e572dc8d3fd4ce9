"""A Dask array on a local cluster."""

import _thread
import io
import sys
import time

import numpy as np
import pandas as pd
import pytest

import pseudolik
from pseudolik.base import runtime
from pseudolik.columns import cluster, sending
from tests.columns.agreement import assert_alike

N, P = 400, 4000
NAMES = [f"g{j}" for j in range(P)]
array = pytest.importorskip("dask.array")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def data():
    """The responses, and a matrix that workers can make again."""
    x = array.random.default_rng(0).integers(0, 3, (N, P), np.int8, chunks=(N // 2, P // 4))
    y = x[:, [5, 1500, 3999]].compute().sum(axis=1)
    noise = np.random.default_rng(1).normal(size=(N, 2))
    return pd.DataFrame(y[:, None] + noise, columns=["y", "z"]), x


def model_of(frame, x):
    return pseudolik.glm(["y ~ .", "z ~ ."], pseudolik.wide(frame, x, NAMES))


def before_each_round(monkeypatch, action):
    """Call `action` before the workers are given tasks, and return the list of their results."""
    results, compute = [], cluster.compute

    def watched(tasks):
        action(len(results))
        results.append(compute(tasks))
        return results[-1]

    monkeypatch.setattr(cluster, "compute", watched)
    monkeypatch.setattr(sending, "compute", watched)
    return results


def test_a_path_takes_a_few_passes_and_brings_back_few_columns(client, data, monkeypatch):
    frame, x = data
    model = model_of(frame, x.persist())
    results = before_each_round(monkeypatch, lambda _: None)
    path = model.fit_path(lambda_min_ratio=0.2)
    assert len(path.lambdas) == 100
    assert len(results) < 20
    model.fit()
    parts = [part for found in results for part in found]
    assert 0 < sum(len(part) for part in parts if getattr(part, "dtype", "") == np.int8) < P / 4


def test_losing_a_worker_changes_no_digit(client, data, monkeypatch):
    frame, x = data
    held = x.persist()
    whole = model_of(frame, held).fit()
    assert_alike(whole, model_of(frame, x.compute()).fit())

    def kill(number):
        if number == 3:
            chunks = client.has_what()
            victim = max(chunks, key=lambda worker: len(chunks[worker]))
            assert chunks[victim]
            client.restart_workers([victim])

    before_each_round(monkeypatch, kill)
    again = model_of(frame, held).fit()
    assert again.params.equals(whole.params)
    assert again.evidence.equals(whole.evidence)


def test_ctrl_c_stops_the_workers_and_leaves_the_model_usable(client, data, monkeypatch):
    model, sent = model_of(*data), []

    def finished(futures, **_):
        yield futures[0]
        assert "pass over the matrix" in sys.stderr.getvalue()
        sent.extend(futures)
        _thread.interrupt_main()
        yield from futures[1:]

    with monkeypatch.context() as patch:
        patch.setattr(runtime, "_QUIET_SECONDS", 0)
        patch.setattr(sys, "stderr", io.StringIO())
        patch.setattr("distributed.as_completed", finished)
        with pytest.raises(KeyboardInterrupt):
            model.fit(progress=True)
    assert sent
    assert all(future.cancelled() for future in sent)
    for _ in range(200):
        if not (waiting := any(client.processing().values())):
            break
        time.sleep(0.05)
    assert not waiting
    assert model.fit_path(n_lambda=3, lambda_min_ratio=0.4).selected[-1] == ["g5", "g1500", "g3999"]
