"""``penalty="auto"`` on real data, beside four models of R's glmnet; and its reported error."""

import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import pseudolik
from benchmarks.common import has_glmnet, print_table
from benchmarks.race import PEERS
from tests.designs import blend_error

_OUTER, _INNER = 4, 5  # folds
_MODELS = {"group": "group lasso", "lasso": "lassos", "net": "elastic nets", "ridge": "ridges"}


@dataclass(frozen=True)
class Task:
    x: np.ndarray
    y: np.ndarray  # (rows, responses), or a time and a status
    family: str = "gaussian"

    def ours(self, train: np.ndarray, folds: np.ndarray, penalty: str) -> dict[str, np.ndarray]:
        """Return the linear predictors of all rows; a multinomial response's are log chances."""
        frame = pd.DataFrame(self.x).add_prefix("x").join(pd.DataFrame(self.y).add_prefix("y"))
        sides = ["Surv(y0, y1)"] if self.family == "cox" else frame.columns[self.x.shape[1] :]
        model = pseudolik.glm([f"{side} ~ ." for side in sides], frame.iloc[train], self.family)
        cv = model.cross_validate(folds, penalty=penalty)
        fits = {**getattr(cv, "parts", {}), penalty: cv}
        if self.family == "multinomial":
            return {name: np.log(fit.predict(frame).to_numpy()) for name, fit in fits.items()}
        return {name: fit.predict(frame, which="linear").to_numpy() for name, fit in fits.items()}

    def glmnet(self, train: np.ndarray, folds: np.ndarray, *models: str) -> dict[str, np.ndarray]:
        if not has_glmnet():
            return {}
        arrays = {"x": self.x[train], "y": self.y[train], "folds": folds + 1, "new": self.x}
        with tempfile.TemporaryDirectory() as folder:
            for name, values in arrays.items():
                np.savetxt(f"{folder}/{name}", values)
            command = ["Rscript", PEERS / "predictions.R", self.family, folder, *models]
            subprocess.run(command, check=True, capture_output=True)
            return {f"glmnet's {_MODELS[m]}": np.loadtxt(f"{folder}/{m}", ndmin=2) for m in models}

    def measure(self, train: np.ndarray, eta: np.ndarray) -> float:
        """Return the share of the other rows' deviance that is explained, or their concordance."""
        known, y, eta = self.y[train], np.delete(self.y, train, 0), np.delete(eta, train, 0)
        if self.family == "cox":
            is_pair = (y[:, :1] < y[:, 0]) & (y[:, 1:] == 1)
            return float(np.mean((np.sign(eta - eta.T)[is_pair] + 1) / 2))
        if self.family == "multinomial":
            classes = y[:, 0].astype(int)
            null = np.log(np.bincount(known[:, 0].astype(int)) / len(known))[classes]
            return 1 - special.log_softmax(eta, 1)[np.arange(len(y)), classes].sum() / null.sum()
        law = getattr(sm.families, self.family.capitalize())()
        means = law.fitted(eta), np.broadcast_to(known.mean(axis=0), y.shape)
        fitted, null = (law.deviance(y.ravel(), each.ravel()) for each in means)
        return 1 - fitted / null


def _gaussian(x: pd.DataFrame, y: pd.DataFrame) -> Task:
    """Fill the predictors' gaps with their means, and standardise the complete responses."""
    complete = y.notna().all(axis=1)
    x, y = x[complete].fillna(x.mean()), y[complete]
    return Task(x.to_numpy(float), ((y - y.mean()) / y.std()).to_numpy())


def tasks(folder: Path) -> Iterator[tuple[str, Task]]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(next(folder.glob(f"{name}.csv*")))

    def numbers(frame: pd.DataFrame) -> np.ndarray:
        return pd.get_dummies(frame, drop_first=True).to_numpy(float)

    hiv, lines, wheat = read("hiv").sample(400, random_state=0), read("multitrait"), read("wheat")
    indices, genes, nmes = read("indices_train"), read("genes_2"), read("nmes")
    mrna, proteins, tumours = read("tcga_train_mrna"), read("tcga_train_protein"), read("rotterdam")
    yield "`hiv`, 400 rows; five drugs", _gaussian(hiv.iloc[:, 5:], hiv.iloc[:, :5])
    metabolites = np.log1p(lines.iloc[:, :24])
    yield "`multitrait`; 24 log metabolites", _gaussian(lines.iloc[:, 24:], metabolites)
    yield "Three market indices", _gaussian(indices.iloc[:, 3:], indices.iloc[:, :3])
    yield "TCGA mRNA; 12 proteins", _gaussian(mrna.iloc[:, 2:], proteins.iloc[:, 2:14])
    yield "`wheat`; four yields", _gaussian(wheat.iloc[:, 5:], wheat.iloc[:, 1:5])
    subtype = pd.factorize(mrna.subtype)[0][:, None]
    yield "TCGA mRNA; three subtypes", Task(numbers(mrna.iloc[:, 2:]), subtype, "multinomial")
    status = genes[["status"]].to_numpy()
    yield "`genes_2`; binary", Task(numbers(genes.iloc[:, 2:]), status, "binomial")
    yield "`nmes`; visits", Task(numbers(nmes.iloc[:, 6:]), numbers(nmes[["visits"]]), "poisson")
    recurrence = numbers(tumours[["rtime", "recur"]])
    yield "`rotterdam`; recurrence", Task(numbers(tumours.iloc[:, 1:11]), recurrence, "cox")


def _measures(task: Task, n_rows: int | None = None) -> pd.Series:
    """Return the means over the outer folds. With `n_rows`, train the group lassos on so many."""
    order = np.random.default_rng(0).permutation(len(task.x))
    found = []
    for number in range(_OUTER):
        shifted = np.roll(order, number * len(order) // _OUTER)
        train = shifted[: n_rows or len(order) - len(order) // _OUTER]
        folds = np.arange(len(train)) % _INNER
        etas = task.ours(train, folds, "lasso" if n_rows else "auto")
        etas |= task.glmnet(train, folds, *(["group"] if n_rows else _MODELS))
        found.append({name: task.measure(train, eta) for name, eta in etas.items()})
    return pd.DataFrame(found).mean()


def real_data(folder: Path) -> None:
    table = pd.DataFrame({name: _measures(task) for name, task in tasks(folder)}).T
    table.loc["mean"] = table.mean()
    rows = [[name, *(f"{value:.3f}" for value in row)] for name, *row in table.itertuples()]
    print_table("Held-out accuracy", ["data", *table], rows)
    rows = [
        [name, *(" / ".join(f"{value:.3f}" for value in _measures(task, n)) for n in (40, 60))]
        for name, task in tasks(folder)
        if task.family == "gaussian"
    ]
    print_table("Our group lasso / glmnet's", ["data", "40 rows", "60 rows"], rows)


def reported_error(replicates: int = 100) -> None:
    """Print how far the reported error, and the least of the two paths, are from the true one."""
    rows = []
    for n, real in (40, 0), (40, 5), (100, 5), (100, 200):
        seeds = map(np.random.default_rng, range(replicates))
        found = pd.DataFrame([blend_error(rng, n, real) for rng in seeds])
        gaps = (100 * (found[key] - found.true) / found.true.mean() for key in found.columns[1:])
        rows.append([n, real, *(f"{gap.mean():+.1f} ± {gap.sem():.1f}" for gap in gaps)])
    header = ["rows", "real predictors", "`table`", "the least of `parts`"]
    print_table("Reported error, in % above the true one", header, rows)
