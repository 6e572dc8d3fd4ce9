"""Adjusted means and effects: ``python -m benchmarks.effects``, for docs/method/effects.md."""

import argparse
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pseudolik
from benchmarks.common import print_table
from benchmarks.costs import traced
from benchmarks.study import Study
from pseudolik.base.runtime import one_blas_thread
from tests import trials

# Rows, the covariance, and the rows of each subject.
DESIGNS = [(200, "HC0", 1), (2000, "HC0", 1), (200, "HC2", 1), (200, "HC2", 5)]
KINDS = ["mean", "difference", "ratio", "population", "one patient", "simultaneous"]


def coverage(study: Study) -> None:
    rows = []
    for n, cov_type, visits in DESIGNS:
        found = study.run(1000, trials.coverage, n, cov_type, visits)
        found.columns = pd.MultiIndex.from_tuples(found.columns)
        rates = 100 * found.mean()
        spans = [
            " to ".join(dict.fromkeys(f"{end:.1f}" for end in (rates[k].min(), rates[k].max())))
            for k in KINDS
        ]
        others = [("rows taken as given", "score"), ("power", "adjusted"), ("power", "Bonferroni")]
        name = f"{n:,} rows, {cov_type}" + (f", {n // visits} subjects" if visits > 1 else "")
        rows.append([name, *spans, *(f"{rates[key]:.1f}" for key in others)])
    header = ["design", *KINDS, "score without population", "power", "Bonferroni's power"]
    print_table("Coverage of 95% intervals", header, rows)


def _seconds(run: Callable[[], Any]) -> str:
    with one_blas_thread():
        return f"{min(timeit.repeat(run, number=1, repeat=3)):.2f}"


def speed() -> None:
    """Time all effects of 20 variables, beside statsmodels' on the same fit."""
    rows = []
    for n in (25_000, 100_000, 400_000):
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
        frame["y"] = 1 * (rng.random(n) < special.expit(0.2 * frame.sum(axis=1)))
        model = pseudolik.glm("y ~ .", frame, "binomial")
        fit = model.fit_subset(model.predictor_names)
        runs = fit.effects, partial(fit.effects, population=True), fit["y"].get_margeff
        rows.append([f"{n:,}", *map(_seconds, runs), *(f"{traced(run):.0f}" for run in runs[::2])])
    header = ["rows", "`effects()`", "`population=True`", "`get_margeff()`"]
    print_table("Seconds, and peak MB", [*header, "MB, ours", "MB, statsmodels"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["coverage", "speed"])
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    if "coverage" in (options.parts or ["coverage"]):
        coverage(Study(options.share, options.jobs))
    if "speed" in (options.parts or ["speed"]):
        speed()


if __name__ == "__main__":
    main()
