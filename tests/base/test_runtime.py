import ast
import gc
import io
import multiprocessing
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pseudolik
from pseudolik.base import runtime
from pseudolik.resampling.runner import Schedule
from tests.designs import gaussian

PACKAGE = Path(pseudolik.__file__).parent


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (io.StringIO, None, False),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_a_bar_shows_only_where_it_is_watched_or_asked_for(
    model, monkeypatch, stream, progress, shown
):
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    model.fit_path(n_lambda=3, progress=progress)
    assert ("path:" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("notebook", [False, True])
def test_a_pass_has_a_bar_under_its_jobs_where_both_can_be_redrawn(monkeypatch, notebook):
    monkeypatch.setattr(runtime, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(runtime, "_in_notebook", lambda: notebook)
    monkeypatch.setattr(runtime, "find_spec", lambda _: None)
    monkeypatch.setattr(sys, "stderr", Terminal())
    with runtime.progress_bar("fit", None, None):
        assert list(runtime.watched(range(3), 1 << 30)) == [0, 1, 2]
    assert "fit:" in sys.stderr.getvalue()
    assert ("pass over" in sys.stderr.getvalue()) != notebook


def test_the_collector_is_back_on_after_an_error(frame):
    with pytest.raises(pseudolik.InputError):
        pseudolik.glm("nothing ~ x1", frame)
    assert gc.isenabled()


@pytest.mark.parametrize(("n", "p", "shared"), [(20_000, 100, True), (300, 3000, False)])
def test_peak_memory_is_within_two_and_a_half_times_the_data(fit, n, p, shared):
    triples = gaussian(np.random.default_rng(0), n, p, 3, 5, shared)
    tracemalloc.start()
    pseudolik.PseudoLikelihoodModel(triples).fit().summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * 8 * n * p * (1 if shared else 3)


def threads_at_once(n_jobs, expected):
    """Count the threads of a fit, and of resamples of a remote matrix, in tasks that must meet."""
    barrier = threading.Barrier(expected, timeout=20)

    def meet(_):
        barrier.wait()
        return threading.get_ident()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with runtime.threads(n_jobs):
            in_a_fit = set(runtime.in_threads(meet, range(expected)))
        jobs = [(number,) for number in range(expected)]
        in_resamples = set(Schedule(None, n_jobs, False).run("", meet, jobs, remote=True))
    return len(in_a_fit), len(in_resamples)


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading", "sequential"])
def test_threads_run_whatever_joblibs_back_end(backend):
    cores = joblib.cpu_count()
    with joblib.parallel_config(backend=backend):
        assert threads_at_once(3, 3) == (3, 3)
        assert threads_at_once(-1, cores) == (cores, cores)
        assert runtime.worker_count(None, threaded=True) == 1
    with joblib.parallel_config(backend=backend, n_jobs=3):
        assert threads_at_once(None, 3) == (3, 3)


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["multiprocessing", "loky", "dask"])
def test_threads_run_inside_a_process_pool(pool, request):
    if pool == "multiprocessing":
        with multiprocessing.get_context("spawn").Pool(1) as workers:
            counts = workers.apply(threads_at_once, (3, 3))
    elif pool == "loky":
        [counts] = joblib.Parallel(2)([joblib.delayed(threads_at_once)(3, 3)])
    else:
        counts = request.getfixturevalue("client").submit(threads_at_once, 3, 3).result()
    assert counts == (3, 3)


def test_imports_point_only_against_the_flow_of_data():
    stages = ["design", "solver", "selection", "inference", "results", "resampling"]
    for position, stage in enumerate(stages):
        for path in (PACKAGE / stage).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("pseudolik."):
                    assert node.module.split(".")[1] not in stages[position + 1 :], path


def test_overlapping_fits_restore_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = runtime.one_blas_thread(), runtime.one_blas_thread()
    before = threads()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
        with threadpool_limits(2):  # which does nothing if the other thread has kept control
            with runtime.one_blas_thread():
                assert threads() == {1}
            assert threads() == {2}
