"""The joint law of some estimates: their covariance, each one's df, and tests of several.

It is the law that `t_test` and `wald_test` take for the contrasts of the coefficients that the
Jacobian gives. Imputed data sets are pooled by Rubin's rules, on the estimates themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pseudolik.base import linalg
from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import NO_INFORMATION, TINY
from pseudolik.inference.effects.linearized import Delta
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing import hypotheses
from pseudolik.inference.testing.joint import JointTest, Reference, SandwichNoise, contrast_cov
from pseudolik.inference.testing.rubin import RubinReference, between_covariance
from pseudolik.inference.testing.statistics import wald


class CoefficientLaw:
    """What a fit's coefficients lend to any estimates that are made from them."""

    def __init__(self, record: FitRecord) -> None:
        self.record = record
        self.tests = hypotheses.LinearTests(record)
        self.to_data = record.to_data_scale()

    @cached_property
    def complete(self) -> Reference:
        return self.tests.complete_reference()

    def counted_df(self, contrasts: np.ndarray) -> int:
        return self.tests.counted_df(contrasts) or self.record.n_subjects - 1


@dataclass(frozen=True)
class Law(Reference):
    """That of Q estimates. As a `Reference` it is the complete data's, for contrasts of them."""

    coefficients: CoefficientLaw
    jacobian: np.ndarray  # (Q, standardised parameters)
    cov: np.ndarray  # (Q, Q) within the data sets
    between: np.ndarray  # what imputation adds to that

    @classmethod
    def pooled(cls, coefficients: CoefficientLaw, deltas: Sequence[Delta]) -> "Law":
        """Return the law of the mean of the estimates from one or more data sets."""
        jacobian = np.mean([delta.jacobian for delta in deltas], axis=0) @ coefficients.to_data
        within = np.mean([delta.cov for delta in deltas], axis=0)
        values = np.array([delta.value for delta in deltas])
        between = between_covariance(values) if len(deltas) > 1 else np.zeros_like(within)
        return cls(coefficients, jacobian, within, between)

    @property
    def total(self) -> np.ndarray:
        return self.cov + self.between

    def of_contrasts(self, matrix: np.ndarray) -> "Law":
        """Return the law of `matrix` times the estimates."""
        within, between = (_sandwiched(matrix, cov) for cov in (self.cov, self.between))
        return replace(self, jacobian=matrix @ self.jacobian, cov=within, between=between)

    def take(self, rows: np.ndarray) -> "Law":
        cells = np.ix_(rows, rows)
        return Law(self.coefficients, self.jacobian[rows], self.cov[cells], self.between[cells])

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        return self.coefficients.complete.noise(contrasts @ self.jacobian)

    def _share(self, contrast: np.ndarray) -> float:
        """Return the share of a contrast's variance that comes through the coefficients."""
        through = contrast_cov(contrast[None] @ self.jacobian, self.coefficients.record.within)
        return min(through.item() / (contrast_cov(contrast[None], self.cov).item() + TINY), 1.0)

    def df(self, contrast: np.ndarray) -> float:
        """Satterthwaite's for two parts: the coefficients', and the rest on the counted df."""
        gradient, share = contrast @ self.jacobian, self._share(contrast)
        inverse = (1 - share) ** 2 / self.coefficients.counted_df(gradient[None])
        if share > NO_INFORMATION:
            inverse += share**2 / self.coefficients.complete.df(gradient)
        return 1 / inverse

    @cached_property
    def _reference(self) -> Reference:
        record = self.coefficients.record
        if record.n_data_sets == 1:
            return self

        def counted(contrasts: np.ndarray) -> float:
            return self.coefficients.counted_df(contrasts @ self.jacobian)

        by_count = None if record.cov_type == "HC2" else counted
        return RubinReference(self, self.cov, self.between, record.n_data_sets, by_count)

    def _each(self) -> dict[int, "Law"]:
        """Return the law of each estimate that has a variance, by its position."""
        return {int(q): self.take(np.array([q])) for q in np.flatnonzero(self.cov.diagonal() > 0)}

    @cached_property
    def t_df(self) -> np.ndarray:
        """Each estimate's df, which are infinite unless the fit `uses_t`."""
        df = np.full(len(self.cov), np.inf)
        for q, law in self._each().items() if self.coefficients.record.uses_t else ():
            df[q] = law._reference.df(np.ones(1))
        return df

    def warn_if_liberal(self) -> None:
        """Warn, as `t_test` does, if some estimate rests on too few subjects for its sandwich."""
        cov_type = self.coefficients.record.cov_type
        if cov_type == "HC2":
            return
        one = np.ones(1)
        critical = critical_value(0.05, self.t_df) ** 2
        sizes = [
            law.noise(one[None]).size(critical[q])
            for q, law in self._each().items()
            if 2 * law._share(one) > 1
        ]
        size = max(sizes, default=0.0)
        hypotheses.warn_if_liberal(size, hypotheses.UNRELIABLE_SIZE, cov_type, "take them again")

    def joint_test(self, values: np.ndarray) -> JointTest:
        """Test that all the estimates are 0, in the directions in which they vary."""
        if np.isnan(self.cov).any() or not (spread := np.sqrt(self.total.diagonal())).any():
            return JointTest()
        whitener = linalg.whitener((self.total / np.outer(spread, spread))[None], NO_INFORMATION)
        basis = whitener[0].T[whitener[0].any(axis=0)] / spread
        record, rank = self.coefficients.record, len(basis)
        noise = self.noise(basis)
        # Estimates that also rest on thresholds or a baseline can outnumber the coefficients.
        coefficients_suffice = len(noise.basis) == rank
        if coefficients_suffice and record.cov_type != "HC2":
            size = noise.size(special.chdtri(rank, 0.05))
            hypotheses.warn_if_liberal(size, hypotheses.LIBERAL_SIZE, record.cov_type, "test again")
        if coefficients_suffice and record.uses_t:
            return self._reference.test(basis, basis @ values)
        statistic = wald(basis @ values, basis @ self.total @ basis.T)[0]
        return JointTest(statistic, rank, float(self.t_df.min()))


def _sandwiched(matrix: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return M cov M', which is NaN only where it takes an unknown cell of `cov`."""
    product = matrix @ np.nan_to_num(cov) @ matrix.T
    if (unknown := np.isnan(cov)).any():
        product[np.abs(matrix) @ unknown @ np.abs(matrix).T > 0] = np.nan
    return product
