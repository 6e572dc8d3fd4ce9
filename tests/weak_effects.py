"""Designs with effects near the threshold of selection, and the coverage of their intervals.

An interval's target is its coefficient in the selected model, in the population. That is the true
effect, unless the real predictors that were left out are correlated with it or the link is not
collapsible.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pseudolik import Experiment, PseudoLikelihoodModel
from tests.designs import errors, table

# The standard error of a slope, times the root of n, where there is no effect.
_UNIT_ERROR = {"gaussian": 1, "binomial": 2, "cox": 1.15, "poisson": 0.7, "multinomial": 2.45}


@dataclass(frozen=True)
class WeakEffects:
    """Each of the `real` predictors has the true `z` in the experiments."""

    z: tuple[float, ...]
    family: str = "gaussian"
    n: int = 300
    p: int = 200
    real: int = 20
    responses: float | None = None  # their correlation on shared subjects; None for studies
    predictors: float = 0.0  # their correlation
    opposed: bool = False  # the effects alternate in sign, so correlated ones hide each other
    visits: int = 1  # rows of a subject, whose errors are correlated at 0.5
    weighted: bool = False  # by log-normal sampling weights
    factors: bool = False  # of three levels, of which the last has the effect

    @property
    def slopes(self) -> np.ndarray:
        spread = 2.12 if self.factors else 1.28 if self.weighted else 1.0
        return np.array(self.z) * spread * _UNIT_ERROR[self.family] / np.sqrt(self.n)

    @property
    def signs(self) -> np.ndarray:
        return (np.arange(self.p) < self.real) * (-1.0 if self.opposed else 1.0) ** np.arange(
            self.p
        )

    def model(self, rng: np.random.Generator) -> PseudoLikelihoodModel:
        count = len(self.z)
        ids = np.arange(self.n) // self.visits
        noise = errors(rng, self.n, count, self.responses or 0.0)
        if self.visits > 1:
            noise = (noise + errors(rng, self.n, count, self.responses or 0.0)[:, ids]) / np.sqrt(2)
        experiments = []
        for k, slope in enumerate(self.slopes):
            if k == 0 or self.responses is None:
                x = errors(rng, self.n, self.p, self.predictors).T
                weights = rng.lognormal(0, 0.7, self.n) if self.weighted else None
            levels = np.digitize(x, [-0.43, 0.43])
            frame = table(np.array(list("abc"))[levels] if self.factors else x)
            index = (levels == 2 if self.factors else x) @ self.signs
            left, columns = _respond(rng, self.family, slope * index, noise[k])
            subjects = ids + self.n * k * (self.responses is None)
            frame = frame.assign(**columns, id=subjects)
            experiments.append(
                Experiment(
                    f"{left} ~ .", self.family, frame, name=f"e{k}", sampling_weights=weights
                )
            )
        return PseudoLikelihoodModel(experiments, subject="id")

    def intervals(self, rng: np.random.Generator, **options: Any) -> pd.DataFrame:
        """Fit one sample, and return each slope's ordinary and selective numbers and its target."""
        fit = self.model(rng).fit(**options)
        rows = fit.summary_frame().join(fit.selective(), rsuffix="_selective")
        rows = rows[rows.predictor != "Intercept"]
        chosen = [int(name[1:]) - 1 for name in fit.selected]
        cov = self.predictors + (1 - self.predictors) * np.eye(self.p)
        loadings = np.linalg.solve(cov[np.ix_(chosen, chosen)], cov[chosen] @ self.signs)
        explained = round(float(loadings @ cov[chosen] @ self.signs), 6)
        omitted = round(float(self.signs @ cov @ self.signs) - explained, 6)
        loading = dict(zip(fit.selected, loadings, strict=True))
        targets = []
        for row in rows.itertuples():
            slope = self.slopes[int(row.experiment[1:])]
            if self.family in ("binomial", "cox", "multinomial") and slope and explained:
                by_class = _attenuated(self.family, slope, explained, omitted)
                slope = by_class[int(row.column.endswith("[2]"))]
            targets.append(slope * loading[row.predictor] * (not row.column.endswith("[T.b]")))
        real = rows.predictor.map(lambda name: int(name[1:]) <= self.real).astype(bool)
        return rows.assign(target=targets, real=real)


def _respond(
    rng: np.random.Generator, family: str, eta: np.ndarray, noise: np.ndarray
) -> tuple[str, dict[str, np.ndarray]]:
    """Return the left of the formula and its columns. Only a Gaussian response takes `noise`."""
    n = len(eta)
    if family == "cox":
        time, end = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        return "Surv(time, died)", {"time": np.minimum(time, end), "died": 1 * (time < end)}
    draws = {
        "gaussian": lambda: eta + noise,
        "binomial": lambda: 1 * (eta + rng.logistic(size=n) > 0),
        "poisson": lambda: rng.poisson(2 * np.exp(eta)),
        "multinomial": lambda: np.argmax(np.outer(eta, [0, 1, 0]) + rng.gumbel(size=(n, 3)), 1),
    }
    return "y", {"y": draws[family]()}


@cache
def _attenuated(family: str, slope: float, explained: float, omitted: float) -> np.ndarray:
    """Return the slopes on a normal index when another is left out, from 100,000 rows."""
    rng = np.random.default_rng(0)
    index, rest = np.sqrt([[explained], [omitted]]) * rng.normal(size=(2, 100_000))
    left, columns = _respond(rng, family, slope * (index + rest), rest)
    frame = pd.DataFrame({"x": index, **columns})
    params = PseudoLikelihoodModel([(f"{left} ~ x", family, frame)]).fit_subset("x", c=1).params
    return params.filter(like=".x").to_numpy()


def covers(rows: pd.DataFrame, suffix: str = "_selective") -> pd.Series:
    return rows.target.between(rows[f"ci_lower{suffix}"], rows[f"ci_upper{suffix}"])
