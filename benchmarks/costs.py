"""Costs that need no peer: growth, memory, start-up, wide formulas and parallel jobs."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pseudolik
from benchmarks import race_compact
from benchmarks.common import print_table
from benchmarks.race import WORKS, timed
from pseudolik.columns.forms import local_block
from pseudolik.search.options import FitOptions
from pseudolik.search.selection.search import select
from tests.designs import gaussian, table

FIRST_FIT = """
import time, statsmodels.api as sm
start = time.perf_counter()
import pseudolik
data = sm.datasets.anes96.load_pandas().data
def fit():
    begin = time.perf_counter()
    str(pseudolik.glm(["PID ~ .", "vote ~ ."], data, ["gaussian", "binomial"]).fit().summary())
    return time.perf_counter() - begin
fit()
print(time.perf_counter() - start - fit())
"""


def whole_fit(triples: list[tuple[str, Any, pd.DataFrame]]) -> pseudolik.PseudoLikelihoodResults:
    fit = pseudolik.PseudoLikelihoodModel(triples).fit()
    str(fit.summary())
    return fit


def traced(run: Callable[[], Any]) -> float:
    """Return the peak of a second run's allocations, in MB."""
    run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def peak_memory(triples: list[tuple[str, Any, pd.DataFrame]]) -> tuple[float, float]:
    """Return the peak of allocations from frames to summary, and the distinct data, in MB."""
    frames = {id(frame): frame for _, _, frame in triples}
    return traced(lambda: whole_fit(triples)), sum(8 * f.size for f in frames.values()) / 1e6


def with_ratios(first: list[float], own: list[float]) -> list[str]:
    """Write seconds and MB, each with its ratio to the first."""
    return [
        f"{own[0]:.2f}",
        f"{own[0] / first[0]:.1f}",
        f"{own[1]:.0f}",
        f"{own[1] / first[1]:.1f}",
    ]


def growth() -> None:
    base, rows = {"n": 2000, "p": 500, "count": 4}, []
    for change in ({}, {"n": 20_000}, {"p": 5000}, {"count": 40}):
        triples = gaussian(np.random.default_rng(0), **base | change, q=10, shared=False)
        seconds, fit = timed(lambda own=triples: whole_fit(own))
        rows.append(
            [*(base | change).values(), len(fit.selected), seconds, peak_memory(triples)[0]]
        )
    rows = [[*row[:4], *with_ratios(rows[0][4:], row[4:])] for row in rows]
    print_table("Growth", ["n", "p", "K", "selected", "seconds", "ratio", "MB", "ratio"], rows)


def compact_growth() -> None:
    rows = []
    for kind, n, p, density in (("sparse", 2000, 4000, 0.01), ("int8", 2000, 4000, 1)):
        sizes = [(n, p, density), (10 * n, p, density), (n, 10 * p, density)]
        found = []
        for size in sizes + ([(n, p, 10 * density)] if kind == "sparse" else []):
            run = partial(race_compact.summarize, race_compact.make(kind, *size))
            found.append([timed(run)[0], traced(run)])
            rows.append([kind, *size, *with_ratios(found[0], found[-1])])
    header = ["matrix", "n", "p", "density", "seconds", "ratio", "MB", "ratio"]
    print_table("Growth of compact data", header, rows)


def memory() -> None:
    rows = []
    for name, work in WORKS.items():
        peak, data = peak_memory(work.make(np.random.default_rng(0)))
        rows.append([name, f"{data:.0f}", f"{peak:.0f}", f"{peak / data:.2f}"])
    for name, work in race_compact.WORKS.items():
        data = race_compact.make(*work)
        stored = local_block(data[1]).nbytes / 1e6
        for label, given in (("`wide`", data), ("DataFrame", race_compact.as_frame(*data))):
            peak = traced(partial(race_compact.summarize, given))
            rows.append(
                [f"{name}, {label}", f"{stored:.0f}", f"{peak:.0f}", f"{peak / stored:.2f}"]
            )
    print_table("Memory", ["work", "data, MB", "peak, MB", "ratio"], rows)


def overheads() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first process, compiling", "later processes"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            seconds = subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=environment)
            rows.append([f"{label}: beyond importing statsmodels and a warm fit", float(seconds)])
    rng = np.random.default_rng(0)
    frame = table(rng.normal(size=(500, 20_000)), y=rng.normal(size=500))
    for label, right in (
        ("`y ~ .`", "."),
        ("a written-out formula", " + ".join(frame.columns[:-1])),
    ):
        seconds, _ = timed(lambda own=right: pseudolik.glm(f"y ~ {own}", frame))
        rows.append([f"model for {label}, 500 x 20,000", seconds])
    print_table(
        "Overheads", ["step", "seconds"], [[label, f"{value:.2f}"] for label, value in rows]
    )


def parallel() -> None:
    model, seconds = pseudolik.PseudoLikelihoodModel(WORKS["B"].make(np.random.default_rng(0))), []
    model.fit()
    for n_jobs in (1, 2):
        start = time.perf_counter()
        model.stability_selection(100, seed=0, n_jobs=n_jobs)
        seconds.append(time.perf_counter() - start)
    row = [
        "100 half-samples of B, worker start-up included",
        *(f"{value:.1f}" for value in seconds),
    ]
    header = ["job", "`n_jobs=1`, seconds", "`n_jobs=2`, seconds", "speed-up"]
    print_table("Parallel resampling", header, [[*row, f"{seconds[0] / seconds[1]:.2f}"]])


def evidence() -> None:
    rows = []
    for name in "ABCD":
        triples = WORKS[name].make(np.random.default_rng(0))
        problem = pseudolik.PseudoLikelihoodModel(triples)._design.problem
        tasks = [
            lambda t=triples: str(pseudolik.PseudoLikelihoodModel(t).fit().summary()),
            lambda t=triples: str(
                pseudolik.PseudoLikelihoodModel(t).fit(criterion="adaptive").summary()
            ),
            lambda p=problem: select(p, FitOptions()),
            lambda p=problem: select(p, FitOptions(), explain=False),
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rounds = [[timeit.timeit(task, number=1) for task in tasks] for _ in range(12)]
        default, adaptive, explained, bare = np.median(rounds[1:], axis=0)
        added = (explained - bare) / (default - explained + bare)
        rows.append([name, f"{default:.2f}", f"{added:.0%}", f"{adaptive / default:.2f}"])
    header = ["work", "frames to summary, seconds", "added by evidence", "adaptive over default"]
    print_table("Evidence", header, rows)
