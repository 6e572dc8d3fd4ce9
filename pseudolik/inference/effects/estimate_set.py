"""Labelled estimates with their joint law: intervals, simultaneous intervals and comparisons."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base.distributions import critical_value, two_sided
from pseudolik.base.largest_t import LargestT
from pseudolik.base.linalg import NO_INFORMATION, slices
from pseudolik.base.messages import InputError, listing, show, suggest
from pseudolik.base.notes import Note, Notes
from pseudolik.inference.effects.law import Law

MOST_ESTIMATES = 5000  # whose covariance takes 200 MB
PROBABILITY_SCALES = ("logit", "cloglog")
RISK_DIFFERENCE = "risk difference"
SLOPES = ("slope", "per unit")  # the contrasts that are no difference of two means


class _Scale(NamedTuple):
    """A function on which an interval is symmetric, with its derivative and its inverse."""

    of: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]


_SCALES = {
    "log": _Scale(np.log, np.reciprocal, np.exp),
    "logit": _Scale(special.logit, lambda p: 1 / (p * (1 - p)), special.expit),
    "cloglog": _Scale(
        lambda p: np.log(-np.log1p(-p)),
        lambda p: -1 / ((1 - p) * np.log1p(-p)),
        lambda z: -np.expm1(-np.exp(z)),
    ),
}


def interval(value: np.ndarray, margin: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the (2, estimates) limits of value +- margin, carried over to each one's scale.

    A value at or beyond the edge of its range keeps the plain interval. That of a difference of
    two probabilities is cut at -1 and 1.
    """
    sides = np.array([[-1.0], [1.0]])
    limits = value + sides * margin
    with np.errstate(all="ignore"):
        for name, scale in _SCALES.items():
            rows = (scales == name) & np.isfinite(scale.of(value))
            reach = margin[rows] * scale.slope(value[rows])
            limits[:, rows] = scale.inverse(scale.of(value[rows]) + sides * reach)
    return np.where(scales == RISK_DIFFERENCE, np.clip(limits, -1, 1), limits)


def check_size(count: int) -> None:
    if count > MOST_ESTIMATES:
        raise InputError(
            f"That would be {count:,} estimates or more, and the limit is {MOST_ESTIMATES:,}. Ask "
            "for fewer values, groups, variables or experiments at a time."
        )


@dataclass(frozen=True)
class EstimateSet:
    """Q estimates. Ratios are held as their logarithms, on which they are tested and compared."""

    labels: pd.DataFrame  # experiment, variable and contrast, and those of at, by, class and time
    value: np.ndarray
    law: Law
    units: np.ndarray  # in words
    scales: np.ndarray  # of the intervals: "plain", `RISK_DIFFERENCE` or one of `_SCALES`
    kind: str  # "mean", "difference", "ratio" or "link"
    alpha: float
    notes: list[Note]
    population: bool  # the errors allow for the sampling of the rows
    grouped: bool  # the means are over different rows, and so not adjusted to each other
    curves: list[str]  # the label columns that hold numbers which were set, and so can be an axis
    # By label column, the notes to raise if rows are compared along it.
    cautions: dict[str, list[Note]] = field(default_factory=dict)
    simultaneous: bool = False
    tests: pd.DataFrame | None = None  # that the rows which were compared are equal

    @cached_property
    def _std_err(self) -> np.ndarray:
        variance = self.law.total.diagonal()
        return np.sqrt(np.where(variance > 0, variance, np.nan))

    @property
    def _reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates as they are shown, and their derivatives in `value`."""
        if self.kind == "ratio":
            return np.exp(self.value), np.exp(self.value)
        return self.value, np.ones(len(self.value))

    def cov(self) -> np.ndarray:
        return self.law.total * np.outer(*[self._reported[1]] * 2)

    def table(self) -> pd.DataFrame:
        std_err, df = self._std_err, self.law.t_df
        pvalue, level = two_sided(self.value / std_err, df), self.alpha
        if self.simultaneous and (law := self._largest_t()):
            known = ~np.isnan(pvalue)
            pvalue[known], level = law.adjusted(pvalue[known]), law.level_of_each(self.alpha)
        limits = interval(self.value, critical_value(level, df) * std_err, self.scales)
        lower, upper = np.exp(limits) if self.kind == "ratio" else limits
        estimate, slope = self._reported
        table = self.labels.assign(
            estimate=estimate,
            std_err=std_err * slope,
            pvalue=np.nan if self.kind == "mean" else pvalue,
            ci_lower=lower,
            ci_upper=upper,
        )
        return table.assign(df=df) if self.law.coefficients.record.uses_t else table

    def _largest_t(self) -> LargestT | None:
        known = np.flatnonzero(~np.isnan(self._std_err))
        cov = self.law.total[np.ix_(known, known)]
        _require_known(cov)
        spread = self._std_err[known]
        return LargestT(cov / np.outer(spread, spread)) if len(known) > 1 else None

    def take(self, rows: np.ndarray) -> "EstimateSet":
        return replace(
            self,
            labels=self.labels.iloc[rows].reset_index(drop=True),
            value=self.value[rows],
            law=self.law.take(rows),
            units=self.units[rows],
            scales=self.scales[rows],
            simultaneous=False,
            tests=None,
        )

    def compared(self, over: Any, reference: Any, pairs: bool) -> "EstimateSet":
        """Return the differences along one label, between rows that agree in all the others."""
        over = self._axis(over)
        ignored = {over, "contrast"} if over == "variable" else {over}
        others = [column for column in self.labels if column not in ignored]
        names = self._names_along(over)
        if reference is not None and str(reference) not in names:
            raise InputError(f"{show(over)} has no {show(reference)}. {suggest(reference, names)}")
        sets: dict[tuple[str, ...], list[int]] = {}
        for row, key in enumerate(self.labels[others].astype(str).to_numpy()):
            if not np.isnan(self.value[row]):
                sets.setdefault(tuple(key), []).append(row)
        by_set = [_pairs(rows, names, reference, pairs) for rows in sets.values()]
        by_set = [compared for compared in by_set if compared]
        if not by_set:
            raise InputError(
                f"No two rows differ in {show(over)} alone, so there is nothing to compare. Choose "
                "another label with over=, or the rows with subset()."
            )
        check_size(sum(map(len, by_set)))
        first, second = np.concatenate(by_set).T
        sign = " / " if self.kind == "ratio" else " - "
        labels = self.labels.iloc[first].reset_index(drop=True)
        labels[over] = [
            _operand(names[a]) + sign + _operand(names[b])
            for a, b in zip(first, second, strict=True)
        ]
        if over == "variable":
            labels["contrast"] = ""
        value, law = self._differences(first, second)
        is_risk = np.isin(self.scales, PROBABILITY_SCALES)
        return replace(
            self,
            labels=labels,
            value=value,
            law=law,
            units=self.units[first],
            scales=np.where(is_risk[first] & is_risk[second], RISK_DIFFERENCE, "plain"),
            kind="difference" if self.kind == "mean" else self.kind,
            notes=self.notes + self._warn_of_comparison(over, first, second),
            curves=[column for column in self.curves if column != over],
            simultaneous=False,
            tests=_joint_tests(labels[others], value, law, [len(each) for each in by_set]),
        )

    def _axis(self, over: Any) -> str:
        """Return the label to compare along, which by default is the only one that varies."""
        if over is not None:
            if str(over) not in self.labels:
                raise InputError(f"There is no label {show(over)}. {suggest(over, self.labels)}")
            return str(over)
        varying = [name for name, values in self.labels.items() if values.map(str).nunique() > 1]
        if "variable" in varying and "contrast" in varying:
            varying.remove("contrast")
        if len(varying) != 1:
            which = (
                f"differ in {listing(varying)}. Name one" if varying else "are one. Ask for more"
            )
            raise InputError(
                f"The rows {which}, as in compare({show((varying or ['experiment'])[0])})."
            )
        return str(varying[0])

    def _names_along(self, over: str) -> list[str]:
        names = list(map(str, self.labels[over]))
        if over != "variable":
            return names
        several = self.labels.groupby("variable")["contrast"].transform("nunique") > 1
        pairs = zip(names, self.labels["contrast"], several, strict=True)
        return [f"{name}: {contrast}" if is_one_of else name for name, contrast, is_one_of in pairs]

    def _differences(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, Law]:
        """A difference that the model fixes at 0 gets that, with no variance, and not rounding."""
        matrix = np.zeros((len(first), len(self.value)))
        matrix[np.arange(len(first)), first], matrix[np.arange(len(first)), second] = 1, -1
        variance = self.law.total.diagonal()
        both = variance[first] + variance[second]
        of_difference = both - 2 * self.law.total[first, second]
        _require_known(of_difference[~np.isnan(both)])
        fixed = of_difference <= NO_INFORMATION * both
        matrix[fixed] = 0
        value = self.value[first] - self.value[second]
        value[fixed & (value**2 <= NO_INFORMATION * both)] = 0
        return value, self.law.of_contrasts(matrix)

    def _warn_of_comparison(self, over: str, first: np.ndarray, second: np.ndarray) -> list[Note]:
        notes = Notes()
        compared = {
            *zip(self.labels["experiment"][first], self.labels["variable"][first], strict=True)
        }
        for note in self.cautions.get(over, ()):
            for name in (name for name in note.experiments if (name, *note.columns) in compared):
                notes.about(name).warn(note.kind, note.columns, **note.facts)
        for units in dict.fromkeys(zip(self.units[first], self.units[second], strict=True)):
            # Whether two responses' own units agree, only the user can know.
            are_known = self.kind == "link" or "probability" in units
            if units[0] != units[1] and are_known and self.kind != "ratio":
                notes.warn("unlike_units", units=sorted(map(str, units)))
        notes.raise_warnings()
        return [note for note in notes if note.kind == "unlike_units"]


def _pairs(rows: list[int], names: list[str], reference: Any, pairs: bool) -> list[tuple[int, int]]:
    """Return the rows to compare: each with the reference, or all in pairs."""
    if pairs:
        return [(later, earlier) for earlier, later in combinations(rows, 2)]
    bases = [row for row in rows if reference is None or names[row] == str(reference)][:1]
    return [(row, base) for base in bases for row in rows if row != base]


def _operand(name: str) -> str:
    return f"({name})" if " - " in name or " / " in name else name


def _joint_tests(
    labels: pd.DataFrame, value: np.ndarray, law: Law, sizes: list[int]
) -> pd.DataFrame:
    """Test that the differences are all 0, in each of the consecutive sets of these `sizes`."""
    places = slices(sizes)
    tests = []
    for place in places:
        rows = np.arange(len(value))[place]
        rows = rows[law.total.diagonal()[rows] != 0]
        tests.append(law.take(rows).joint_test(value[rows]))
    table = labels.iloc[[place.start for place in places]].reset_index(drop=True)
    figures = {key: [getattr(test, key) for test in tests] for key in ("statistic", "df", "pvalue")}
    return table.assign(**figures)


def _require_known(cov: np.ndarray) -> None:
    if np.isnan(cov).any():
        raise InputError(
            "The covariance of an ordinal experiment's probabilities with another experiment needs "
            "the fit's rows, which these results do not hold. Save them with their rows, or take "
            "one experiment at a time."
        )
