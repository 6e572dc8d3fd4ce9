"""Ordered levels, by McCullagh's (1980) cumulative model P(y <= j) = F(threshold_j - eta)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base import linalg
from pseudolik.base.linalg import NO_INFORMATION, SMALL, TINY
from pseudolik.base.messages import InputError, choose, listing, show
from pseudolik.base.notes import Notes
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.inputs.data.dtypes import Column, quoted, text_as_numbers
from pseudolik.likelihoods.abilities import (
    AbsorbsIntercept,
    Ancillary,
    BiasReducible,
    MovesPredictions,
    ReportsAncillary,
)
from pseudolik.likelihoods.categories import Categories, CategoryLikelihood
from pseudolik.likelihoods.family import Family, Observed, Words
from pseudolik.likelihoods.likelihood import Remembering
from pseudolik.likelihoods.measures import Measure, concordance

_FAR = 1e100  # stands for an infinite threshold
_ABSENT = 1e50  # the threshold of an end level that the rows lack
_UNSEEN = np.log(1e-10)  # the held-out log-probability of a level that the training rows lack
_DIFFERENCE = 1e-5  # about the cube root of the rounding, which suits a central difference
_LAST_STEP = 1e-7  # in a threshold; the error after a Newton step is about its square


class Ordinal(Categories, AbsorbsIntercept):
    """An ordered categorical or whole numbers, with a threshold between each two levels.

    A positive coefficient makes higher levels likelier. The formula has no intercept.

    Parameters
    ----------
    link : {"logit", "probit"}
        The logit gives proportional odds.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> results = pseudolik.glm("PID ~ selfLR", survey, pseudolik.families.Ordinal("probit")).fit()
    >>> results.ancillary.index[:2].tolist()
    ['PID.0|1', 'PID.1|2']
    """

    name = "Ordinal"
    _cuts: tuple[float, ...] = ()
    saved_attributes = {"levels": "outcomes", "thresholds": "_cuts"}
    estimated_attributes = ("_cuts",)

    def __init__(self, link: str = "logit") -> None:
        self.link = choose("link", link, ["logit", "probit"])
        self.link_name = self.link.capitalize()
        is_logit = self.link == "logit"
        model = "proportional odds" if is_logit else f"ordinal {self.link}"
        self.words = Words(
            ratio="odds ratio" if is_logit else None, model=f"{model} regression (McCullagh 1980)"
        )

    def __repr__(self) -> str:
        return f"Ordinal(link={self.link!r})"

    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        column = columns[0]
        name = names[0]
        notes = Notes()
        levels = self.levels(column, name, rows, notes)
        numbers = text_as_numbers(column, name)
        if column.kind in ("text", "category") and not (numbers or column.values.ordered):
            raise InputError(
                f"the response {show(name)} has the levels {listing(levels)} in no stated order. "
                f"List them from lowest to highest, as in C({quoted(name)}, levels=[...]), or make "
                "the column a pd.Categorical with ordered=True."
            )
        family = self.with_attributes(outcomes=levels)
        y = family.observe(columns, names, rows, None).y
        return Observed(y, family=family, notes=notes, levels=tuple(map(str, levels)))

    def log_chance(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return log(F(upper) - F(lower)), working in whichever tail keeps the digits."""
        flip = lower + upper > 0
        log_cdf = special.log_expit if self.link == "logit" else special.log_ndtr
        low, high = log_cdf(np.where(flip, -upper, lower)), log_cdf(np.where(flip, -lower, upper))
        with np.errstate(all="ignore"):
            return high + np.log(-np.expm1(low - high))

    def density(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log f and its derivative."""
        if self.link == "logit":
            return -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z))), -np.tanh(z / 2)
        return -(z**2 + np.log(2 * np.pi)) / 2, -z

    def bounds(self, eta: np.ndarray) -> np.ndarray:
        """Return (levels + 1, rows): each threshold less eta, with both infinite ends."""
        cuts = self._cuts or [np.nan] * (len(self.outcomes) - 1)  # a new site has none
        return np.array([-_FAR, *cuts, _FAR])[:, None] - eta

    def mean(self, eta: np.ndarray) -> np.ndarray:
        bounds = self.bounds(eta)
        return np.exp(self.log_chance(bounds[:-1], bounds[1:]))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        density = np.exp(self.density(self.bounds(eta)[1:-1])[0])
        by_cut = np.diff(np.eye(len(self.outcomes) + 1), axis=0)[:, 1:-1, None] * density
        cuts = np.array(self._cuts)  # a level that the rows lack has no threshold of its own
        estimated = cuts[:, None] == np.unique(cuts[np.abs(cuts) != _ABSENT])
        by_cut = np.einsum("lci,ce->lei", by_cut, estimated)
        return np.concatenate([-by_cut.sum(axis=1, keepdims=True), by_cut], axis=1)

    def shifted(self, shift: float) -> Family:
        return self.with_attributes(_cuts=tuple(cut + shift for cut in self._cuts))

    def unfitted(self) -> Family:
        return self.with_attributes(_cuts=())


@dataclass(frozen=True)
class _State:
    """l and its derivatives in each row's two bounds, at the thresholds of the levels in use."""

    cuts: np.ndarray
    log_chance: np.ndarray
    first: np.ndarray  # (2, rows)
    second: np.ndarray  # (3, rows), negated: lower, upper and mixed


class OrdinalLikelihood(
    Remembering[_State],
    CategoryLikelihood,
    MovesPredictions,
    ReportsAncillary,
    BiasReducible,
    of=Ordinal,
):
    """A row's probability is F(upper) - F(lower), its level's two thresholds less eta."""

    family: Ordinal
    information_is_observed = True

    @cached_property
    def _used(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels that the rows have, and each row's position among them."""
        return np.unique(self.y.astype(int), return_inverse=True)

    def _by_cut(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Sum by threshold the rows' values for their `lower` and their `upper` bound."""
        level = self._used[1]
        return np.bincount(level, lower)[1:] + np.bincount(level, upper)[:-1]

    def _rows_by_cut(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return those values unsummed, as (thresholds, rows)."""
        level = self._used[1]
        table = np.zeros((level.max() + 2, len(level)))
        rows = np.arange(len(level))
        table[level, rows], table[level + 1, rows] = lower, upper
        return table[1:-1]

    def _state(self, cuts: np.ndarray, eta: np.ndarray) -> _State:
        """`eta` may also be (2, rows), with a value for each bound."""
        level = self._used[1]
        bounds = np.concatenate([[-_FAR], cuts, [_FAR]])[np.array([level, level + 1])] - eta
        log_chance = self.family.log_chance(*bounds)
        (log_f, log_f_slope) = self.family.density(bounds)
        first = np.exp(log_f - log_chance) * [[-1], [1]]
        second = np.vstack([first * (first - log_f_slope), first[0] * first[1]])
        return _State(cuts, log_chance, self.prior * first, self.prior * second)

    def _factor(self, state: _State) -> np.ndarray:
        """Factor the thresholds' information, which is tridiagonal."""
        mixed = np.bincount(self._used[1], state.second[2])[1:-1]
        diagonal = np.diag(self._by_cut(*state.second[:2]) + SMALL**2)
        return linalg.damped_cholesky(diagonal + np.diag(mixed, -1) + np.diag(mixed, 1))

    def _solve(self, eta: np.ndarray) -> _State:
        """Maximise over the thresholds by Newton's method, halving steps that lower l.

        l is concave in them, so it stops at a step under `_LAST_STEP`, or a gain that is rounding.
        """
        shares = np.cumsum(np.bincount(self._used[1], self.prior))[:-1] / self.prior.sum()
        quantile = special.logit if self.family.link == "logit" else special.ndtri
        centre = np.mean(eta)
        quantiles_of_eta = np.sort(eta)[(shares * len(eta)).astype(int)]
        # Exact for a constant eta, and as eta comes to decide the levels alone.
        marginal = quantile(shares)
        spread = np.where((quantiles_of_eta - centre) * marginal > 0, quantiles_of_eta - centre, 0)
        cuts = centre + np.sign(marginal) * np.hypot(marginal, spread)
        state = self._state(cuts, eta)
        for _ in range(200 if np.isfinite(state.log_chance.sum()) and len(cuts) else 0):
            gradient = self._by_cut(*state.first)
            value = self.prior @ state.log_chance
            step = linalg.solve(self._factor(state), gradient)
            last = np.abs(step).max() < _LAST_STEP or gradient @ step < NO_INFORMATION**2
            step /= max(np.abs(step).max() / (10 + np.ptp(eta)), 1)
            for length in 0.5 ** np.arange(50):
                trial = self._state(state.cuts + length * step, eta)
                if self.prior @ trial.log_chance >= value - NO_INFORMATION * abs(value):
                    break
            else:
                break
            state = trial
            if last:
                break
        return state

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        state = self._solution(eta)
        deviance = -2 * float(self.prior @ state.log_chance)
        return deviance if np.isfinite(deviance) else np.inf, -state.first.sum(axis=0)

    def _cross(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """Return L^-1 for the thresholds' information LL', and L^-1 times d2 l / d cuts d eta."""
        root = linalg.invert_lower(self._factor(state))
        return root, root @ self._rows_by_cut(*(state.second[:2] + state.second[2]))

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        state = self._solution(eta)
        cross = self._cross(state)[1]
        diagonal = np.maximum([1, 1, 2] @ state.second, 0)
        return Curvature(diagonal, lambda x: x @ cross.T @ cross, lambda x: x @ cross.T)

    def log_determinant_slope(self, eta: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Differentiate each row's share of the trace in its two bounds, and chain those to eta.

        A column moves the best thresholds too, and so a row's bounds by some (a, b). Its share is
        the row's second derivative along (a, b). As the thresholds' move minimises the trace, it
        can be held fixed. Third derivatives are central differences, for all rows at once.
        """
        state = self._solution(eta)
        root, cross = self._cross(state)
        cut_slopes = root.T @ cross
        level = self._used[1]
        moved = np.pad(whitened @ cut_slopes.T, [(0, 0), (1, 1)])
        a, b = moved[:, level] - whitened, moved[:, level + 1] - whitened
        squares = np.sum([a * a, b * b, 2 * a * b], axis=1)
        by_bound = []
        for shift in _DIFFERENCE * np.eye(2)[:, :, None]:
            up, down = (self._state(state.cuts, eta - side * shift).second for side in (1, -1))
            by_bound.append(np.sum((up - down) * squares, axis=0) / (2 * _DIFFERENCE))
        return self._by_cut(*by_bound) @ cut_slopes - np.sum(by_bound, axis=0)

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        state = self._solution(eta)
        root, cross = self._cross(state)
        threshold_scores = root @ self._rows_by_cut(*state.first)
        return Scores(gradient, lambda x: -(x @ cross.T) @ threshold_scores)

    def ancillary(self, eta: np.ndarray) -> Ancillary:
        state = self._solution(eta)
        names = [self.family.outcomes[level] for level in self._used[0]]
        root, cross = self._cross(state)
        influence = root.T @ root @ self._rows_by_cut(*state.first)
        labels = [f"{a}|{b}" for a, b in zip(names, names[1:], strict=False)]
        return Ancillary(labels, state.cuts, root.T @ cross, influence)

    def nuisance_effects(
        self, eta: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        thresholds = self.ancillary(eta)
        return gradients @ thresholds.slope, gradients @ thresholds.influence

    def fitted_family(self, eta: np.ndarray) -> Family:
        below = np.searchsorted(self._used[0], np.arange(len(self.family.outcomes) - 1), "right")
        cuts = np.concatenate([[-_ABSENT], self._solution(eta).cuts, [_ABSENT]])[below]
        return self.family.with_attributes(_cuts=tuple(cuts.tolist()))

    def held_out_deviance(self, eta: np.ndarray) -> float:
        level = self.y.astype(int)
        rows = np.arange(len(eta))
        bounds = self.family.bounds(eta)
        log_chance = self.family.log_chance(bounds[level, rows], bounds[level + 1, rows])
        return -2 * float(self.prior @ np.where(log_chance < -1e5, _UNSEEN, log_chance))

    def measure(self, eta: np.ndarray) -> Measure:
        return concordance("concordance", eta, self.prior * self.indicators)

    @property
    def sample_size(self) -> int:
        return len(self.y) - len(self._used[0]) + 1

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.evaluate(eta)[1] / np.sqrt(self.curvature(eta).diagonal.mean() + TINY)

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        size = np.sqrt(-2 * self.prior * np.minimum(self._solution(eta).log_chance, 0))
        return np.copysign(size, self.evaluate(eta)[1])
