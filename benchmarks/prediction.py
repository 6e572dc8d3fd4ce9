"""Prediction on real data, by outer cross-validation: ``python -m benchmarks.prediction FOLDER``.

The folder holds the data that the bibliography credits. R's glmnet is compared if it is installed.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pseudolik
from benchmarks import blending, blocks, relatives
from benchmarks.common import print_table
from tests.designs import errors, shared_predictors


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def _least_squares(train: pd.DataFrame, test: pd.DataFrame, columns: list[str]) -> np.ndarray:
    x = pd.get_dummies(pd.concat([train, test])[columns].astype({"school": str})).to_numpy(float)
    return x[len(train) :] @ np.linalg.lstsq(x[: len(train)], train.normexam, rcond=None)[0]


def exam(data: pd.DataFrame, repeats: int = 3) -> None:
    """Ten folds within schools; the null model has each school's training mean."""
    squares: dict[str, np.ndarray] = {}
    found = []
    for repeat in range(repeats):
        shuffled = data.sample(frac=1, random_state=repeat).sort_values("school", kind="stable")
        for fold in range(10):
            held = np.arange(len(data)) % 10 == fold
            train, test = shuffled[~held], shuffled[held]
            model = pseudolik.glm("normexam ~ . - student", train, by="school")
            predictions = {
                "null": _least_squares(train, test, ["school"]),
                "common slopes": _least_squares(
                    train, test, ["school", "standLRT", "sex", "intake"]
                ),
            }
            for criterion in ("pseu-bic", "adaptive"):
                fit = model.fit(criterion=criterion)
                predictions[f"pooled, {criterion}"] = fit.predict(test, "own", estimates="pooled")
            found.append("sex" in fit.selected)
            own = fit.predict(test, "own")
            predictions["refit, adaptive"] = own.fillna(predictions["pooled, adaptive"])
            for name, values in predictions.items():
                total = squares.setdefault(name, np.zeros(repeats))
                total[repeat] += np.sum((test.normexam.to_numpy() - np.asarray(values)) ** 2)
    rows = [[name, *(f"{v:.4f}" for v in own / squares["null"])] for name, own in squares.items()]
    header = ["predictions", *(f"split {n + 1}" for n in range(repeats))]
    print_table(f"exam: sex is found in {sum(found)} of {len(found)} fits", header, rows[1:])


def cost() -> None:
    """Ten default folds against one default fit, and against folds that follow the whole grid."""
    rows = []
    for k, n, p in ((18, 500, 1000), (18, 1000, 300), (4, 500, 1000), (1, 500, 1000)):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(n, p))
        ys = rng.normal(0, 0.3, (k, 10)) @ x[:, :10].T + errors(rng, n, k, 0.5)
        model = shared_predictors(x, ys, [None] * k)
        fit = min(timed(model.fit)[1] for _ in range(3))
        model.cross_validate(2, seed=0, n_lambda=5)  # which compiles
        early, seconds = timed(model.cross_validate, seed=0)
        whole, longer = timed(model.cross_validate, seed=0, lambda_min_ratio=1e-3)
        same = "yes" if np.isclose(early.lambda_min, whole.lambda_min) else "no"
        rows.append([k, n, p, f"{fit:.2f}", f"{seconds / fit:.1f}", f"{longer / fit:.1f}", same])
    header = [
        "responses",
        "n",
        "p",
        "fit, s",
        "ten folds, in fits",
        "on the whole grid",
        "same lambda",
    ]
    print_table("The cost of cross-validation", header, rows)


def main() -> None:
    parts: dict[str, Callable[[Path], Any]] = {
        "auto": blending.real_data,
        "error": lambda _: blending.reported_error(),
        "exam": lambda folder: exam(pd.read_csv(folder / "exam.csv")),
        "tcga": blocks.tcga,
        "blocks": lambda _: blocks.simulated(),
        "wheat": relatives.wheat_predictions,
        "cost": lambda _: cost(),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in options.parts:
            parts[name](options.folder)


if __name__ == "__main__":
    main()
