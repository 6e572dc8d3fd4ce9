"""Small and mid-sized jobs, most on real data, each beside what an analyst would run instead."""

import gc
import subprocess
import tempfile
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pseudolik
from benchmarks import race_compact
from benchmarks.common import has_glmnet, print_table
from benchmarks.costs import traced
from benchmarks.race import PEERS
from pseudolik.families import NegativeBinomial
from tests.designs import skewed_counts, table


@dataclass(frozen=True)
class Job:
    """Each of the `responses` on the other columns of `frame`, within each level of `by`."""

    frame: pd.DataFrame
    responses: list[Any]  # names, or for Cox a list of the time's and the status's
    family: str
    by: str | None = None
    n_folds: int = 10
    is_joint: bool = False  # glmnet fits Gaussian responses together, by its group lasso

    @cached_property
    def model(self) -> pseudolik.PseudoLikelihoodModel:
        sides = [f"Surv({', '.join(y)})" if self.family == "cox" else y for y in self.responses]
        family = NegativeBinomial() if self.family == "negative_binomial" else self.family
        return pseudolik.glm([f"{side} ~ ." for side in sides], self.frame, family, by=self.by)

    def cross_validate(self) -> Any:
        return self.model.cross_validate(self.n_folds, seed=0, penalty="lasso")

    def fit(self) -> str:
        return str(self.model.fit().summary())

    def in_r(self, task: str) -> float:
        """Return R's seconds for all responses and levels, on matrices made beforehand."""
        if not has_glmnet():
            return np.nan
        rng = np.random.default_rng(0)
        predictors = self.frame.drop(columns=[*np.ravel(self.responses), *filter(None, [self.by])])
        x = pd.get_dummies(predictors, drop_first=True, dtype=float)
        sites = self.frame.groupby(self.by).groups.values() if self.by else [self.frame.index]
        with tempfile.TemporaryDirectory() as folder:
            responses = [self.responses] if self.is_joint else self.responses
            problems = ((rows, y) for rows in sites for y in responses)
            for k, (rows, y) in enumerate(problems, start=1):
                np.savetxt(f"{folder}/x{k}", x.loc[rows])
                np.savetxt(f"{folder}/y{k}", self.frame.loc[rows, y])
                np.savetxt(f"{folder}/folds{k}", 1 + rng.permutation(len(rows)) % self.n_folds)
            family = "mgaussian" if self.is_joint else self.family
            command = ["Rscript", PEERS / "everyday.R", task, family, folder]
            return float(subprocess.run(command, check=True, capture_output=True).stdout)


def _few_rows_of_many_genes() -> pd.DataFrame:
    """Five factors lie behind both the predictors and the responses."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 5)) @ rng.normal(0, 0.5, (5, 3010)) + rng.normal(size=(60, 3010))
    return table(values[:, 10:], **{f"y{k}": values[:, k] for k in range(10)})


def jobs(folder: Path) -> dict[str, Job]:
    nmes = pd.read_csv(folder / "nmes.csv")
    counts = list(nmes.columns[:6])
    genes = pd.read_csv(folder / "genes_2.csv").drop(columns="ID")
    tumours = pd.read_csv(folder / "rotterdam.csv").drop(columns=["pid", "dtime", "death"])
    exam = pd.read_csv(folder / "exam.csv")[["school", "normexam", "standLRT", "sex", "intake"]]
    few_rows = skewed_counts(np.random.default_rng(1), n=21, count=12)
    soil = pd.read_csv(folder / "soil_spectra.csv.gz").drop(columns="train").dropna()
    wide = _few_rows_of_many_genes()
    return {
        "logistic, `genes_2`": Job(genes, ["status"], "binomial"),
        "Poisson, `nmes`": Job(nmes.drop(columns=counts[1:]), ["visits"], "poisson"),
        "Cox, `rotterdam`": Job(tumours, [["rtime", "recur"]], "cox"),
        "three soil properties on 700 wavelengths": Job(
            soil, list(soil.columns[:3]), "gaussian", is_joint=True
        ),
        "ten responses on 60 x 3,000": Job(
            wide, list(wide.columns[-10:]), "gaussian", is_joint=True
        ),
        "65 schools, `exam`": Job(exam, ["normexam"], "gaussian", by="school"),
        "six negative binomials, `nmes`": Job(nmes, counts, "negative_binomial"),
        "twelve Poissons, 21 rows": Job(few_rows, list(few_rows.columns[6:]), "poisson", n_folds=4),
    }


def seconds_of(run: Callable[[], Any]) -> float:
    """Return the least of three times, or of fewer if they take over two seconds."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 2:
        times.append(timeit.timeit(run, setup=gc.enable, number=1))
    return min(times)


def in_turn(*timers: Callable[[], float]) -> list[float]:
    """Return each one's least time in up to five rounds, since a shared machine's pace drifts."""
    rounds: list[list[float]] = []
    while len(rounds) < 2 or (len(rounds) < 5 and np.nansum(rounds) < 20):
        rounds.append([timer() for timer in timers])
    return np.min(rounds, axis=0).tolist()


def _beside_r(folder: Path) -> Iterator[tuple[str, float, str, float]]:
    for name, job in jobs(folder).items():
        tasks = [(f"{job.n_folds} folds", job.cross_validate, "cv.glmnet")]
        tasks += [("Fit", job.fit, "glm.nb")] * (job.family == "negative_binomial")
        for label, run, peer in tasks:
            ours, theirs = in_turn(partial(seconds_of, run), partial(job.in_r, peer))
            yield f"{label}: {name}", ours, f"`{peer}`", theirs


def _firth() -> tuple[str, float, str, float]:
    """Time ten predictors that separate three classes, and with noise added that do not."""
    rng = np.random.default_rng(10)
    x = rng.normal(size=(150, 10))
    eta = x @ rng.normal(size=(10, 3))
    timers = []
    for noise in (0, 2):
        classes = np.argmax(eta + noise * rng.gumbel(size=eta.shape), axis=1)
        model = pseudolik.glm("y ~ .", table(x, y=classes), "multinomial")
        timers.append(partial(seconds_of, partial(model.fit_subset, model.predictor_names)))
    seconds = in_turn(*timers)
    return "Multinomial Firth estimates, 150 x 10", seconds[0], "a plain refit", seconds[1]


def _gaps() -> Iterator[tuple[str, float, str, float]]:
    """Time four responses on 1,800 x 10,000 int8 genotypes, with and without 8% of gaps."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.3, (1800, 10_000)).astype("int8")
    values = genotypes[:, :15] @ rng.normal(0, 0.15, (15, 4)) + rng.normal(size=(1800, 4))
    complete = pd.DataFrame(values, columns=list("abcd"))
    names = [f"snp{j}" for j in range(genotypes.shape[1])]
    tasks: dict[str, Callable[[Any], Any]] = {
        "fit": lambda model: model.fit(),
        "`fdr=0.1`": lambda model: model.fit(fdr=0.1),
        "10 folds": lambda model: model.cross_validate(seed=0, penalty="lasso"),
    }

    with_gaps = complete.mask(rng.random(complete.shape) < 0.08)
    models = [
        pseudolik.glm([f"{y} ~ ." for y in traits], pseudolik.wide(traits, genotypes, names))
        for traits in (with_gaps, complete)
    ]
    for name, task in tasks.items():
        seconds = in_turn(*(partial(seconds_of, partial(task, model)) for model in models))
        yield f"Responses with gaps: {name}", seconds[0], "complete", seconds[1]


def _threads() -> tuple[str, float, str, float]:
    model = race_compact.model_of(pseudolik.wide(*race_compact.make(*race_compact.WORKS["I"])))
    two, one = in_turn(*(partial(seconds_of, partial(model.fit, n_jobs=n)) for n in (2, 1)))
    return "Work I, `n_jobs=2`", two, "one thread", one


def memory(folder: Path) -> None:
    """Print the peak of traced allocations in ten folds of each job."""
    rows = [
        [name, f"{job.frame.memory_usage().sum() / 1e6:.1f}", f"{traced(job.cross_validate):.0f}"]
        for name, job in jobs(folder).items()
    ]
    print_table("Memory of the folds", ["job", "data, MB", "peak, MB"], rows)


def everyday(folder: Path | None) -> None:
    """Print the table; without the `folder` of real data, only its simulated rows."""
    rows = [*(_beside_r(folder) if folder else ()), _firth(), *_gaps(), _threads()]
    cells = [[job, f"{a:.3f}", peer, f"{b:.3f}", f"{a / b:.2f}"] for job, a, peer, b in rows]
    print_table("Everyday jobs", ["job", "seconds", "beside", "seconds", "ratio"], cells)
    if folder:
        memory(folder)
