"""statsmodels' tests, with reference laws that count subjects."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from pseudolik.formula.constraints import Unreadable, linear_constraint
from pseudolik.messages import InputError, listing, show


class Tests(Protocol):
    """What turns a large-sample test of R params = q into the one to report."""

    @property
    def df(self) -> np.ndarray: ...

    def denominator(self, matrix: np.ndarray) -> int: ...

    def t_test(
        self, normal: ContrastResults, matrix: np.ndarray, use_t: bool | None
    ) -> ContrastResults: ...

    def wald_test(
        self, chi2: ContrastResults, matrix: np.ndarray, values: np.ndarray, use_f: bool | None
    ) -> ContrastResults: ...


class SubjectTests(LikelihoodModelResults):
    """Goes before a statsmodels results class; call `use_tests` once it is built."""

    def use_tests(self, tests: Tests) -> None:
        self._tests = tests
        self.use_t = not np.isinf(tests.df).all()

    @cached_property
    def df_resid_inference(self) -> Any:
        """The df of t tests: by parameter with HC2, and otherwise a count of subjects."""
        if np.isinf(self._tests.df).all():
            return self._tests.denominator(np.ones((1, len(self.params))))
        return self._tests.df

    def _constraints(self, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
        names = list(self.model.exog_names)
        if hasattr(hypothesis, "constraint_matrix"):
            hypothesis = hypothesis.constraint_matrix, hypothesis.constraint_values
        try:
            return linear_constraint(hypothesis, names)
        except Unreadable as error:
            raise InputError(
                f"The hypothesis {show(hypothesis)} cannot be read ({error}). Write linear "
                f"equations in {listing(names, 3)}, or a matrix with {len(names)} columns."
            ) from error

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        matrix, values = self._constraints(r_matrix)
        normal = super().t_test((matrix, values), cov_p, use_t=False)
        if cov_p is None:
            return self._tests.t_test(normal, matrix, use_t)
        if not use_t:
            return normal
        df = self._tests.denominator(matrix)
        return ContrastResults(effect=normal.effect, t=normal.tvalue, sd=normal.sd, df_denom=df)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        matrix, values = self._constraints(r_matrix)
        if invcov is None:
            # statsmodels judges rank on the raw covariance, where units can hide a constraint.
            variance = np.diag(self.cov_params(r_matrix=matrix, cov_p=cov_p))
            spread = np.sqrt(np.where(variance > 0, variance, 1.0))
            matrix, values = matrix / spread[:, None], values / spread
        chi2 = super().wald_test((matrix, values), cov_p, invcov, False, df_constraints, scalar)
        if cov_p is None and invcov is None:
            return self._tests.wald_test(chi2, matrix, values, use_f)
        if not use_f:
            return chi2
        q, df = chi2.df_denom, self._tests.denominator(matrix)
        return ContrastResults(F=chi2.statistic / q, df_num=q, df_denom=df)
