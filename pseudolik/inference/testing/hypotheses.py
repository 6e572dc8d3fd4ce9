"""Tests of linear hypotheses, within and across experiments."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from pseudolik.base.distributions import critical_value
from pseudolik.base.messages import ConvergenceWarning, InputError, listing, show, suggest, warn
from pseudolik.base.runtime import one_blas_thread
from pseudolik.inference.covariance.degrees_of_freedom import counted_df
from pseudolik.inference.record.estimands import UnlikeCodings
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import FittedTerm, fitted_terms
from pseudolik.inference.testing.joint import Reference
from pseudolik.inference.testing.references import WelchReference, subject_reference
from pseudolik.inference.testing.rubin import RubinReference
from pseudolik.inputs.formula.constraints import Unreadable, linear_constraint

# The true sizes of a 5% test from which we warn. One coefficient gets more slack than a joint
# test, since ordinary fits have many coefficients and would otherwise seldom be quiet.
LIBERAL_SIZE = 0.08
UNRELIABLE_SIZE = 0.18


def constraints(record: FitRecord, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of the hypothesis R params = q, and warn if it compares unlike things."""
    matrix, values = _read(record, hypothesis)
    unlike = UnlikeCodings.of(record)
    for first, second, labels in filter(None, map(unlike.mixed_by, matrix)):
        warn(
            f"{show(record.names[first])} and {show(record.names[second])} are not the same "
            f"contrast, since {listing(labels)} has another coding in each, such as a reference "
            "level, a basis or a centre. "
            "Equal true effects would not make them equal. Code it alike in both."
        )
        break
    return matrix, values


def _read(record: FitRecord, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(hypothesis, list) and all(isinstance(item, str) for item in hypothesis):
        hypothesis = ", ".join(hypothesis)
    try:
        if isinstance(hypothesis, str):
            text, aliases = _substitute(record, hypothesis)
            return linear_constraint(text, aliases)
        return linear_constraint(hypothesis, record.names)
    except Unreadable as error:
        raise InputError(
            f"The hypothesis {show(hypothesis)} cannot be read ({error})."
            f" Write linear equations in {listing(record.names, 3)}, or a matrix with "
            f"{len(record.names)} columns."
        ) from error


def _substitute(record: FitRecord, text: str) -> tuple[str, list[str]]:
    """Replace whole labels by plain names, so that y.x10 is never read as y.x1 and a 0."""
    aliases = {name: f"b{number}_" for number, name in enumerate(record.names)}
    text = text if any("`" in name for name in aliases) else text.replace("`", "")
    labels = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True))) or "(?!)"
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

    def replace(match: re.Match[str]) -> str:
        if match["other"] is None:
            return aliases.get(match[0], match[0])
        word = match["other"]
        if any(
            word == f"{experiment.name}.{label}"
            for experiment in record.experiments
            for label in experiment.measured
        ):
            raise InputError(
                f"{show(word)} is not in the fitted model, so it has no estimate to test. Fit a "
                "model that has it with fit_subset."
            )
        raise InputError(f"There is no parameter {show(word)}. {suggest(word, aliases)}")

    pattern = rf"(?:{labels}|{number})(?![^\s=,+*/()-])|(?P<other>[^\s=,+*/()-]+)"
    return re.sub(pattern, replace, text), list(aliases.values())


@dataclass(frozen=True)
class LinearTests:
    """Takes statsmodels' large-sample tests of R params = q, and allows for the subjects.

    With HC2 the reference law changes. With another covariance it stays, and warns if it is wrong.
    Imputation changes the law too, and takes that of the complete data as it is.
    """

    record: FitRecord
    experiment: str | None = None  # whose parameters R refers to; None for all

    @property
    def place(self) -> slice:
        return slice(None) if self.experiment is None else self.record.param_slices[self.experiment]

    @cached_property
    def terms(self) -> list[FittedTerm]:
        if self.experiment is not None:
            return fitted_terms(self.record.experiment(self.experiment))
        pairs = zip(self.record.experiments, self.record.param_slices.values(), strict=True)
        return [term for e, place in pairs for term in fitted_terms(e, f"{e.name}.", place.start)]

    @property
    def df(self) -> np.ndarray:
        return self.record.t_df[self.place]

    @cached_property
    def _welch(self) -> WelchReference:
        return WelchReference(replace(self.record, cov=self.record.within))

    def reference(self) -> Reference:
        """Return the best law that the record allows, for a fit that `uses_t`."""
        record = self.record
        complete = self.complete_reference()
        if record.n_data_sets == 1:
            return complete
        counted = None if record.cov_type == "HC2" else self.counted_df
        between = record.cov - record.within
        return RubinReference(complete, record.within, between, record.n_data_sets, counted)

    def complete_reference(self) -> Reference:
        """Return the law that data without gaps would have. Only HC2 needs the subjects for it."""
        by_subjects = self.record.cov_type == "HC2" and subject_reference(self.record)
        return by_subjects or self._welch

    def _standardized(self, matrix: np.ndarray) -> np.ndarray:
        return matrix @ self.record.to_data_scale()[self.place]

    def contrast_df(self, matrix: np.ndarray) -> np.ndarray:
        """Return the df for each row of R, and warn of those that a single subject decides."""
        with one_blas_thread():
            df = np.array(list(map(self.reference().df, self._standardized(matrix))))
        if np.isnan(df).any():
            warn("A single subject decides this contrast, so it cannot be tested.")
        return df

    def denominator(self, matrix: np.ndarray) -> int:
        """Return the `counted_df` behind R: the most within a linked set, summed over the sets."""
        return self.counted_df(self._standardized(matrix))

    def counted_df(self, contrasts: np.ndarray) -> int:
        """Return the same for contrasts of the standardised parameters."""
        by_set = dict[int, int]()
        for e, label in zip(self.record.experiments, self._welch.sets, strict=True):
            if contrasts[:, self.record.param_slices[e.name]].any():
                clustered = e.n_subjects < e.n_rows
                df = counted_df(e.n_counted, len(e.labels), clustered, e.n_strata or 1)
                by_set[label] = max(by_set.get(label, 0), df)
        return sum(by_set.values())

    def t_test(
        self, normal: ContrastResults, matrix: np.ndarray, use_t: bool | None
    ) -> ContrastResults:
        """Give statsmodels' `normal` test of each row of R its df, or warn that it is liberal."""
        contrasts = self._standardized(matrix)
        warn_if_unconverged(_involved(self.record, contrasts))
        has_own_df = self.record.uses_t and use_t is not False
        if has_own_df:
            df = self.contrast_df(matrix)
        else:
            df = np.array([self.denominator(row[None]) if use_t else np.inf for row in matrix])
        if not (has_own_df and self.record.cov_type == "HC2"):
            critical = critical_value(0.05, df) ** 2
            sizes = [
                self._welch.noise(row[None]).size(x)
                for row, x in zip(contrasts, critical, strict=True)
                if row.any()
            ]
            warn_if_liberal(max(sizes, default=0.0), UNRELIABLE_SIZE, self.record.cov_type)
        if not (has_own_df or use_t):
            return normal
        common = df[0].item() if len(set(df)) == 1 else df
        return ContrastResults(effect=normal.effect, t=normal.tvalue, sd=normal.sd, df_denom=common)

    def wald_test(
        self, chi2: ContrastResults, matrix: np.ndarray, values: np.ndarray, use_f: bool | None
    ) -> ContrastResults:
        """Turn statsmodels' `chi2` test into HC2's F test, or keep it and warn if it is liberal.

        For a Wishart matrix on m df, T^2 (m - q + 1) / (m q) is F(q, m - q + 1).
        """
        contrasts = self._standardized(matrix)
        warn_if_unconverged(_involved(self.record, contrasts))
        q = chi2.df_denom
        if use_f is False:
            self.record.refuse_if_imputed("chi-square test", "Leave out use_f for their F test.")
        if self.record.uses_t and use_f is not False:
            with one_blas_thread():
                effect = matrix @ self.record.params[self.place] - values
                test = self.reference().test(contrasts, effect)
            if test.note:
                warn(f"This joint test has {test.note}.")
            df = test.wishart_df - test.df + 1
            if self.record.cov_type != "HC2" and test.df and df > 0:
                critical = test.df * test.wishart_df / df * special.fdtri(test.df, df, 0.95)
                size = self._welch.noise(contrasts).size(critical)
                warn_if_liberal(size, LIBERAL_SIZE, self.record.cov_type)
            ratio = test.statistic * df / (test.wishart_df * test.df)
            return ContrastResults(F=ratio + 0 * chi2.statistic, df_num=test.df, df_denom=df)
        df = self.denominator(matrix)
        critical = q * special.fdtri(q, df, 0.95) if use_f else special.chdtri(q, 0.05)
        size = self._welch.noise(contrasts).size(critical)
        warn_if_liberal(size, LIBERAL_SIZE, self.record.cov_type)
        return ContrastResults(F=chi2.statistic / q, df_num=q, df_denom=df) if use_f else chi2


def _involved(record: FitRecord, contrasts: np.ndarray) -> list[ExperimentRecord]:
    return [e for e in record.experiments if contrasts[:, record.param_slices[e.name]].any()]


def warn_if_unconverged(experiments: Iterable[ExperimentRecord]) -> None:
    if failed := dict.fromkeys(e.name for e in experiments if not e.converged):
        warn(
            f"The estimates of {listing(list(failed))} did not converge, so do not use this test.",
            ConvergenceWarning,
        )


def warn_if_liberal(
    size: float,
    limit: float,
    cov_type: str,
    remedy: str = "use t_test or f_test, or see predictor_tests()",
) -> None:
    if size > limit:
        remedy = remedy if cov_type == "HC2" else f"fit with cov_type='HC2' and {remedy}"
        warn(
            f"There are too few subjects for this test with the {cov_type} covariance: at 5% it "
            f"could reject up to {size:.0%} of true nulls. For a test that holds its size, "
            f"{remedy}."
        )
