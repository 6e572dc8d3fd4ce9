"""Binary responses, proportions, and counts of successes and failures."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import links

from pseudolik.base.linalg import SINGLE_PRECISION
from pseudolik.base.messages import InputError, listing, show
from pseudolik.columns.operators import Curvature
from pseudolik.inputs.data.dtypes import (
    Column,
    as_numbers,
    check_finite,
    native,
    quoted,
    refuse,
    text_as_numbers,
)
from pseudolik.inputs.data.levels import categorical, check_spelling, near_twins
from pseudolik.likelihoods.abilities import Classifying
from pseudolik.likelihoods.family import Family, Observed, check_plain_response
from pseudolik.likelihoods.glm import GLMFamily, GLMLikelihood
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.measures import Measure, concordance

_EPS = np.finfo(float).eps


class BinomialFamily(GLMFamily):
    predicts_probability = True

    def __init__(self, sm: Any, quasi: bool = False) -> None:
        super().__init__(sm, quasi)
        self.sigmoid = issubclass(self.link, links.Logit)  # maps the whole line onto (0, 1)
        self.mean_range = 0.0, 1.0
        if self.log_link:
            self.words = replace(self.words, ratio="risk ratio")

    def for_formula(self, wrapper: str | None, responses: int, strata: int, offset: bool) -> Family:
        check_plain_response(self, wrapper, responses, strata, most=2)
        return self

    def empty_rows(self, columns: list[Column], names: list[str]) -> dict[str, np.ndarray]:
        if len(columns) == 1:
            return {}
        successes, failures = map(as_numbers, columns, names)
        return {" + ".join(names) + " (no trials)": (successes == 0) & (failures == 0)}

    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        if len(columns) == 1:
            return _read_one_column(columns[0], names[0], rows)
        successes, failures = (_counts(c, n, rows) for c, n in zip(columns, names, strict=True))
        trials = successes + failures
        return Observed(successes / trials, trials, names[0])

    def observe(
        self, columns: list[Column], names: list[str], rows: pd.Index, event: str | None
    ) -> Observed:
        """Code new rows by the fit's `event`, since they may have only one of its two levels."""
        if len(columns) == 2:
            return self.read(columns, names, rows)
        if event == "1":
            y = as_numbers(columns[0], names[0])
            refuse(
                (y < 0) | (y > 1), y, f"the response {show(names[0])}", rows, "the fit's was 0 to 1"
            )
            return Observed(y)
        values = categorical(columns[0])
        others = [level for level in values.categories if str(level) != event]
        if len(others) > 1 or near_twins([event, *others]):
            raise InputError(
                f"the response {show(names[0])} has {listing(others)}, but the fit had only the "
                f"event {show(event)} and one other level. Code it as it was."
            )
        return Observed(np.array([str(level) == event for level in values], dtype=float))

    def clipped(self, mu: np.ndarray) -> np.ndarray:
        return np.clip(mu, _EPS, 1 - _EPS)


class BinomialLikelihood(GLMLikelihood, Classifying, of=BinomialFamily):
    family: BinomialFamily

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self.can_separate = self.family.sigmoid or self.family.log_link
        self.can_classify = self.law_is_known = bool(np.all((self.y == 0) | (self.y == 1)))

    def _in_range(self, mu: np.ndarray) -> bool:
        low, high = (mu < _EPS) & (self.y > 0), (mu > 1 - _EPS) & (self.y < 1)
        return not np.any(low | high | (mu < 0) | (mu > 1))

    def measure(self, eta: np.ndarray) -> Measure:
        counts = self.prior * np.array([1 - self.y, self.y])
        return concordance("auc", self.family.mean(eta), counts)

    def classifies_all(self, eta: np.ndarray) -> bool:
        if not (self.family.sigmoid and self.can_classify):
            return False
        # Most fits misplace one of the first rows, which spares a look at the rest.
        parts = slice(256), slice(None)
        return all(
            np.min((eta[rows] - self.offset[rows]) * (self.y[rows] - 0.5)) > SINGLE_PRECISION
            for rows in parts
        )


class LogisticFamily(BinomialFamily):
    """The logit link in closed form: statsmodels' saturates where separation is decided."""

    def __init__(self, sm: Any, quasi: bool = False) -> None:
        super().__init__(sm, quasi)
        self.words = replace(self.words, ratio="odds ratio")

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            tail = np.exp(-np.abs(eta))
            return tail / (1 + tail) ** 2

    def log_derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        skew = 1 - 2 * self.clipped(self.mean(eta))
        return skew, skew


class LogisticLikelihood(BinomialLikelihood, of=LogisticFamily):
    @cached_property
    def _entropy(self) -> float:
        return float(self.prior @ (special.entr(self.y) + special.entr(1 - self.y)))

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Write log(1 + e^eta) - y eta through e^-|eta|, which neither overflows nor cancels."""
        tail = np.exp(-np.abs(eta))
        side = ~np.signbit(eta) - self.y
        loss = self.prior.dot(np.log1p(tail)) + self.prior.dot(side * eta)
        tail /= 1 + tail
        score = np.copysign(tail, eta, out=tail)
        score -= side
        score *= self.prior
        return 2 * (float(loss) - self._entropy), score

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        return Curvature(self.prior * self.family.slope(eta))

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self.curvature(eta)


def _counts(column: Column, name: str, rows: pd.Index) -> np.ndarray:
    values = as_numbers(column, name)
    check_finite(values, name, rows)
    advice = "a two-column response holds successes and failures. Correct the count"
    refuse(values < 0, values, f"the response {show(name)}", rows, advice)
    return values


def _read_one_column(column: Column, name: str, rows: pd.Index) -> Observed:
    """Code 0/1, 1/2, two labels or proportions. Of two values the second is the event, as in R."""
    column = text_as_numbers(column, name) or column
    if column.kind == "number":
        y = column.values
        distinct = set(np.unique(y).tolist())
        if distinct == {1, 2} or len(distinct) == 1:
            return Observed(y - 1, event="2", levels=("1", "2"))
        advice = (
            "a binomial response is 0/1, 1/2, two labels or a proportion. Write a comparison "
            f"such as I({quoted(name)} > {native(y.min())}), or 'successes + failures' for counts"
        )
        refuse((y < 0) | (y > 1), y, f"the response {show(name)}", rows, advice)
        return Observed(y, event="1", levels=("0", "1"))
    values = categorical(column)
    levels = list(values.categories)
    check_spelling(levels, name, None)
    if len(levels) > 2:
        raise InputError(
            f"the binomial response {show(name)} has {len(levels):,} levels: {listing(levels)}. "
            "Recode it to two, with NaN for anything that means missing."
        )
    # R collates without regard to case, so "Yes" comes after "no".
    event = max(levels, key=lambda v: v.strip().casefold()) if column.kind == "text" else levels[-1]
    y = np.asarray(values.codes == levels.index(event), dtype=float)
    ordered = sorted(levels, key=lambda level: level == event)
    return Observed(y, event=str(event), levels=tuple(map(str, ordered)))
