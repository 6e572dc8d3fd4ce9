"""Prediction on real data, by outer cross-validation: ``python -m benchmarks.prediction FOLDER``.

The folder holds exam.csv, hiv.csv, impact.csv and the TCGA tables. scikit-learn and R's glmnet are
compared if they are installed.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pseudolik
from benchmarks import blocks
from benchmarks.common import print_table
from tests.designs import errors, shared_predictors

DRUGS = ["ABC", "3TC", "AZT", "D4T", "DDI"]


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


def hiv(data: pd.DataFrame, repeats: int = 5) -> None:
    """Five outer and five inner folds; squared errors are over those of the training means."""
    mutations, formulas = data.columns.difference(DRUGS), [f"`{drug}` ~ ." for drug in DRUGS]

    def ours(train: pd.DataFrame, test: pd.DataFrame) -> Any:
        model = pseudolik.glm(formulas, train)
        return model.cross_validate(5, seed=0, penalty="lasso").predict(test)

    def theirs(train: pd.DataFrame, test: pd.DataFrame) -> Any:
        from sklearn.linear_model import MultiTaskLassoCV

        return MultiTaskLassoCV(cv=5).fit(train[mutations], train[DRUGS]).predict(test[mutations])

    methods: dict[str, Any] = {
        "null": lambda train, test: train[DRUGS].mean(),
        "`cv.predict`": ours,
    }
    if find_spec("sklearn"):
        methods["`MultiTaskLassoCV`"] = theirs
    squares = {name: np.zeros((repeats, len(DRUGS))) for name in methods}
    seconds: dict[str, list[float]] = {name: [] for name in methods}
    for repeat, number in np.ndindex(repeats, 5):
        held = np.random.default_rng(repeat).permutation(len(data)) % 5 == number
        for name, method in methods.items():
            predicted, spent = timed(method, data[~held], data[held])
            misses = data.loc[held, DRUGS].to_numpy() - np.asarray(predicted)
            squares[name][repeat] += np.sum(misses**2, axis=0)
            seconds[name].append(spent)
    rows = []
    for name in list(methods)[1:]:
        each = np.mean(squares[name] / squares["null"], axis=1)
        splits = ", ".join(f"{value:.4f}" for value in each)
        rows.append([name, f"{each.mean():.4f}", splits, f"{np.median(seconds[name]):.2f}"])
    print_table("hiv", ["method", "mean", "by split", "seconds"], rows)


def impact(folder: Path) -> None:
    """Leave out each of 15 studies of brain injury. A pupil's level "None" is no gap."""
    data = pd.read_csv(folder / "impact.csv", keep_default_na=False)
    model = pseudolik.glm("mort ~ . - type", data, "binomial", by="name")
    validation, seconds = timed(model.validate_sites)
    pooled = validation.pooled().loc["mort"]
    rows = [[name, *(f"{value:.2f}" for value in row[:6])] for name, *row in pooled.itertuples()]
    print_table(f"impact, in {seconds:.1f} s", ["measure", *pooled.columns[:6]], rows)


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", default=["exam", "hiv", "blocks", "impact", "cost"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name, part in (("exam", exam), ("hiv", hiv)):
            if name in options.parts:
                part(pd.read_csv(options.folder / f"{name}.csv"))
        if "blocks" in options.parts:
            blocks.tcga(options.folder)
            blocks.simulated()
        if "impact" in options.parts:
            impact(options.folder)
        if "cost" in options.parts:
            cost()


if __name__ == "__main__":
    main()
