"""statsmodels' tests, made to count subjects and to know the formula's terms."""

import warnings
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)
from statsmodels.tools.sm_exceptions import ValueWarning

from pseudolik.base.messages import InputError, listing, once, show, suggest, warn
from pseudolik.inference.record.fitted_terms import FittedTerm
from pseudolik.inference.testing.hypotheses import LinearTests
from pseudolik.inputs.formula.constraints import Unreadable, linear_constraint

_NO_FACTORS = "There are none, or the response has several classes. Use t_test."


class SubjectTests(LikelihoodModelResults):
    """Goes before a statsmodels results class; call `_use_tests` once it is built."""

    def _use_tests(self, tests: LinearTests, places: np.ndarray | None = None) -> None:
        """`places` are those of the tests' parameters among these, which may have others too."""
        self._tests = tests
        self._places = np.arange(len(tests.df)) if places is None else places
        self.use_t = not np.isinf(tests.df).all()

    @property
    def bse(self) -> np.ndarray:
        """The standard errors. An estimate that did not converge has none, and so has no test."""
        bse, converged = super().bse, self._tests.record.converged[self._tests.place]
        if converged.all():
            return bse
        return np.where(converged, bse, np.nan) if converged.any() else np.nan * bse

    @cached_property
    def df_resid_inference(self) -> Any:
        """The df of t tests: by parameter with HC2, and otherwise a count of subjects."""
        if np.isinf(self._tests.df).all():
            return self._tests.denominator(np.ones((1, len(self._places))))
        return self._tests.df

    @property
    def _terms(self) -> list[FittedTerm]:
        return [replace(term, columns=self._places[term.columns]) for term in self._tests.terms]

    def _on_coefficients(self, matrix: np.ndarray) -> np.ndarray:
        """Return R on the tests' parameters. A threshold or an alpha counts as the first one."""
        on_coefficients = matrix[:, self._places]
        on_coefficients[~on_coefficients.any(axis=1) & matrix.any(axis=1), :1] = 1.0
        return on_coefficients

    def _constraints(self, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
        names = list(self.model.exog_names)
        if np.ndim(self.params) == 2:  # as statsmodels names those of several classes
            names = [f"y{outcome}_{name}" for outcome, name in self.model.data.cov_names]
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
        """As statsmodels' `t_test`. A covariance of the caller's gets no small-sample law."""
        matrix, values = self._constraints(r_matrix)
        normal = super().t_test((matrix, values), cov_p, use_t=False)
        matrix = self._on_coefficients(matrix)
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
        """As statsmodels' `wald_test`. A covariance of the caller's gets no small-sample law."""
        matrix, values = self._constraints(r_matrix)
        if invcov is None:
            # statsmodels judges rank on the raw covariance, where units can hide a constraint.
            variance = np.diag(self.cov_params(r_matrix=matrix, cov_p=cov_p))
            sd = np.sqrt(np.where(variance > 0, variance, 1.0))
            matrix = matrix / sd[:, None]
            values = values / sd
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ValueWarning)
            chi2 = super().wald_test((matrix, values), cov_p, invcov, False, df_constraints, scalar)
        if df_constraints is None and chi2.df_denom < len(matrix):
            warn(
                f"Only {chi2.df_denom:g} of the {len(matrix)} constraints are tested: the others "
                "repeat them, or there are too few subjects."
            )
        matrix = self._on_coefficients(matrix)
        if cov_p is None and invcov is None:
            return self._tests.wald_test(chi2, matrix, values, use_f)
        if not use_f:
            return chi2
        q = chi2.df_denom
        df = self._tests.denominator(matrix)
        return ContrastResults(F=chi2.statistic / q, df_num=q, df_denom=df)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term; `combine_terms` are whole names, so that x1 does not take in x10."""
        unit = np.eye(np.size(self.params))
        terms = self._terms
        tested = [(t.name, unit[t.columns]) for t in terms if len(t.columns) > 1 or not skip_single]
        for name in combine_terms or ():
            columns = [t.columns for t in terms if name in {t.name, *t.aliases, *t.variables}]
            if not columns:
                raise InputError(
                    f"No fitted term has {show(name)}. {suggest(name, [t.name for t in terms])}"
                )
            tested.append((name, unit[np.concatenate(columns)]))
        tested += extra_constraints or []
        with once(set()):
            tests = [self.wald_test(matrix, scalar=scalar) for _, matrix in tested]
        figures = {"statistic": [t.statistic for t in tests], "pvalue": [t.pvalue for t in tests]}
        table = pd.DataFrame(figures, [name for name, _ in tested])
        table["df_constraint"] = [int(t.df_num if self.use_t else t.df_denom) for t in tests]
        if self.use_t:
            table["df_denom"] = [t.df_denom for t in tests]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare a factor's levels in pairs, with p-values adjusted by `method`."""
        factors = [term for term in self._terms if term.levels is not None]
        matches = [term for term in factors if term.name == term_name]
        matches = matches or [term for term in factors if term_name in term.aliases]
        if len(matches) != 1:
            names = [term.name for term in matches or factors]
            advice = f"Choose from {listing(names)}." if names else _NO_FACTORS
            raise InputError(
                f"{show(term_name)} is not one fitted factor with all its levels estimated. "
                + advice
            )
        (term,) = matches
        assert term.levels is not None and term.contrast is not None
        levels = term.levels if factor_labels is None else factor_labels
        if len(levels) != len(term.levels):
            raise InputError(f"factor_labels needs a label for each of {listing(term.levels)}.")
        pairs = list(combinations(range(len(levels)), 2))
        contrasts = np.zeros((len(pairs), len(self.params)))
        contrasts[:, term.columns] = [term.contrast[b] - term.contrast[a] for a, b in pairs]
        labels = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
        table = t_test_multi(self, contrasts, method, alpha=alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term.name,
            contrast_labels=labels,
            term_encoding_matrix=term.contrast,
        )
