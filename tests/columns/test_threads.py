"""Threads change no digit, and responses with gaps in different rows change no answer."""

import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pseudolik
from pseudolik.base import runtime
from pseudolik.columns import dense, panel
from pseudolik.families import NegativeBinomial
from pseudolik.search.evidence import joint_scores, predictor_correlation
from tests.columns.forms import FORMS
from tests.helpers import quiet, refused

N, P = 300, 700
NAMES = [f"g{j}" for j in range(P)]


def traits(gaps=0.0):
    rng = np.random.default_rng(0)
    x = rng.binomial(2, rng.uniform(0.01, 0.5, P), (N, P)).astype(np.int8)
    eta = (x[:, :8] - x[:, :8].mean(axis=0)) @ rng.normal(0, 0.6, 8)
    a, b, c = eta + rng.normal(size=N) + rng.normal(size=(3, N))
    frame = pd.DataFrame({"a": a, "b": b, "c": c, "count": rng.poisson(np.exp(a / 2))})
    return frame.mask(rng.random(frame.shape) < gaps).assign(age=rng.normal(size=N)), x


@pytest.mark.parametrize("form", ["by rows", "by columns", "memory map"])
@pytest.mark.slow
def test_threads_share_the_work_and_give_the_same_digits(form, monkeypatch):
    monkeypatch.setattr(dense, "_PANEL", 1 << 13)
    monkeypatch.setattr(dense, "_RUN", 128)
    monkeypatch.setattr(
        joint_scores, "batches", lambda groups, *_: np.array_split(groups, len(groups) // 8 + 1)
    )
    workers, sums = set(), panel.Panel.sums
    monkeypatch.setattr(
        panel.Panel, "sums", lambda *a, **k: workers.add(threading.get_ident()) or sums(*a, **k)
    )
    frame, x = traits()
    frame.loc[:20, "count"] = np.nan
    data = pseudolik.wide(frame.drop(columns="c"), FORMS[form](x), NAMES)
    model = pseudolik.glm(["a ~ .", "b ~ .", "count ~ ."], data, [None, None, NegativeBinomial()])
    before = threading.active_count()
    with quiet():
        one, three = (model.fit(fdr=0.1, max_selected=12, n_jobs=n) for n in (1, 3))
    assert len(workers) > 2 and threading.active_count() <= before
    assert one.selected
    for table in (lambda fit: fit.evidence, lambda fit: fit.bic_table, type(one).summary_frame):
        assert_frame_equal(table(one), table(three), check_exact=True)
    paths = (model.fit_path(max_selected=12, n_jobs=n).params for n in (1, -1))
    assert_frame_equal(*paths, check_exact=True)


def test_a_thread_that_fails_is_heard_and_tasks_may_nest(model):
    with runtime.threads(2):
        nested = runtime.in_threads(lambda n: sum(runtime.in_threads(abs, range(n))), range(9))
        assert list(nested) == [n * (n - 1) // 2 for n in range(9)]
        with pytest.raises(ZeroDivisionError):
            list(runtime.in_threads(lambda n: 1 / n, [2, 1, 0, 3]))
    for n_jobs in (0, 1.5, "all"):
        with refused("n_jobs must be"):
            model.fit(n_jobs=n_jobs)


@pytest.mark.parametrize("code", [None, -9])
def test_passes_give_the_correlations_that_the_columns_do(code, monkeypatch):
    frame, x = traits(gaps=0.15)
    if code:
        x[np.random.default_rng(1).random(x.shape) < 0.02] = code
    data = pseudolik.wide(frame.drop(columns="count"), x, NAMES, missing_code=code)
    model = pseudolik.glm(["a ~ .", "b ~ .", "c ~ ."], data, missing="fill" if code else "drop")
    problem = model._design.problem
    stores = [data.matrix.store(problem.n_predictors) for data in problem.experiments]
    arguments = *problem.linked, stores, np.arange(problem.n_predictors)
    same = predictor_correlation._from_one_matrix(*arguments)
    assert 0.95 * P < same.sum() <= P
    found = predictor_correlation.predictor_correlation(*arguments)
    monkeypatch.setattr(predictor_correlation, "_from_one_matrix", lambda *_: same & False)
    expected = predictor_correlation.predictor_correlation(*arguments)
    assert_allclose(found, expected, atol=1e-5)
    assert expected[same].min() < 0.8  # a rare variant's carriers are not all shared


def test_experiments_that_read_a_subject_from_different_rows_are_not_taken_for_alike():
    frame, x = traits()
    visits = frame.assign(id=frame.index // 2)
    visits.loc[::2, "a"] = visits.loc[1::2, "b"] = np.nan
    data = pseudolik.wide(visits[["a", "b", "id"]], x, NAMES)
    with quiet():
        problem = pseudolik.glm(["a ~ .", "b ~ ."], data, subject="id")._design.problem
    stores = [data.matrix.store(problem.n_predictors) for data in problem.experiments]
    found = predictor_correlation.predictor_correlation(*problem.linked, stores, np.arange(P // 2))
    assert abs(found[:, 0, 1].mean()) < 0.02
