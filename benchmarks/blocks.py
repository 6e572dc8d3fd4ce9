"""The combined prediction of several blocks, beside each block and a fit of all their columns."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pseudolik
from benchmarks.common import has_glmnet, print_table
from benchmarks.race import PEERS
from tests.designs import block_model, omics_blocks


def _measures(chances: pd.DataFrame, classes: pd.Series) -> list[float]:
    """Return the log loss, and the percentage that is classified correctly."""
    observed = chances.to_numpy()[np.arange(len(classes)), chances.columns.get_indexer(classes)]
    return [-np.log(observed).mean(), 100 * np.mean(observed == chances.max(axis=1))]


def _glmnet(train: pd.DataFrame, test: pd.DataFrame, seed: int) -> list[float]:
    """Return the `_measures` of `cv.glmnet`'s grouped lasso, or NaN without R."""
    if not has_glmnet():
        return [np.nan, np.nan]
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(f"{folder}/train", index=False)
        test.to_csv(f"{folder}/test", index=False)
        done = subprocess.run(
            ["Rscript", PEERS / "subtypes.R", folder, str(seed)], capture_output=True
        )
    return [np.nan, np.nan] if done.returncode else list(map(float, done.stdout.split()))


def tcga(folder: Path, repeats: int = 10) -> None:
    """Learn subtypes from three blocks of 150 tumours, and predict 70 that lack the proteins."""
    train = {b: pd.read_csv(folder / f"tcga_train_{b}.csv") for b in ("mrna", "mirna", "protein")}
    test = {b: pd.read_csv(folder / f"tcga_test_{b}.csv") for b in ("mrna", "mirna")}
    experiments = {block: ("subtype ~ .", "multinomial", table) for block, table in train.items()}
    model = pseudolik.PseudoLikelihoodModel(experiments, subject="id")
    joined = [
        t["mrna"].merge(t["mirna"], on=["id", "subtype"]).drop(columns="id") for t in (train, test)
    ]
    subtype = test["mrna"].subtype
    fit = model.fit()
    runs = {(b, "`fit()`"): [_measures(fit.predict(t, b), subtype)] for b, t in test.items()}
    for seed in range(repeats):
        auto = model.cross_validate(seed=seed, penalty="auto")
        lasso = auto.parts["lasso"]
        scad = model.cross_validate(seed=seed)
        row = {}
        for block, table in test.items():
            row[block, "SCAD"] = _measures(scad.predict(table, experiment=block), subtype)
            row[block, "lasso"] = _measures(lasso.predict(table, experiment=block), subtype)
            row[block, "auto"] = _measures(auto.predict(table, block), subtype)
            without_ids = [tables[block].drop(columns="id") for tables in (train, test)]
            row[block, "`cv.glmnet`"] = _glmnet(*without_ids, seed)
        for name, cv in ("lasso", lasso), ("auto", auto):
            row["both", f"{name}, combined"] = _measures(cv.predict(test, "combined"), subtype)
        row["both", "`cv.glmnet`, joined"] = _glmnet(*joined, seed)
        for key, measures in row.items():
            runs.setdefault(key, []).append(measures)
    means = {key: np.mean(each, axis=0) for key, each in runs.items()}
    rows = [[*key, f"{loss:.3f}", f"{right:.1f}"] for key, (loss, right) in means.items()]
    print_table("TCGA", ["blocks", "prediction", "log loss", "% correct"], rows)


def simulated(repeats: int = 30) -> None:
    """Three blocks of 100 columns on 400 subjects; each holds three real predictors."""
    rows = []
    for family in (sm.families.Gaussian(), sm.families.Binomial()):
        losses = []
        for seed in range(repeats):
            binary = isinstance(family, sm.families.Binomial)
            frame = omics_blocks(np.random.default_rng(seed), 2400, 100, binary)
            train, test = frame[:400], frame[400:]
            cv = block_model(train, family).cross_validate(seed=0, penalty="lasso")
            joined = pseudolik.glm("y ~ .", train, family).cross_validate(seed=0, penalty="lasso")
            means = [joined.predict(test, "y"), cv.predict(test, "combined")]
            means += [single for _, single in cv.predict(test).items()]
            deviances = [
                family.deviance(test.y.to_numpy(), m.to_numpy()) / len(test) for m in means
            ]
            losses.append([min(deviances[2:]), deviances[1], deviances[0]])
        rows.append([type(family).__name__, *(f"{value:.3f}" for value in np.mean(losses, axis=0))])
    print_table("Simulated blocks", ["family", "best block", "combined", "joined"], rows)
