"""Unordered classes, by log odds against the first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from pseudolik.base.equations import Equations
from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.columns.operators import Curvature
from pseudolik.inputs.data.dtypes import Column
from pseudolik.likelihoods.abilities import BiasReducible, SeveralEquations
from pseudolik.likelihoods.binomial import LogisticFamily
from pseudolik.likelihoods.categories import Categories, CategoryLikelihood
from pseudolik.likelihoods.family import Family, Observed, Words
from pseudolik.likelihoods.likelihood import Likelihood, Remembering, Response
from pseudolik.likelihoods.measures import Measure, concordance

_RARE = 10  # rows of a class, the usual least for one parameter of a logistic model


class Multinomial(Categories):
    """Text, a categorical or whole numbers. The first level is the baseline.

    Each other class has a coefficient for each column, labelled ``column[class]``.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> results = pseudolik.glm("PID ~ selfLR", survey, "multinomial").fit()
    >>> results.params.index[-2:].tolist()
    ['PID.selfLR[5]', 'PID.selfLR[6]']
    """

    name = "Multinomial"
    link_name = "Logit"
    words = Words(ratio="relative risk ratio", model="multinomial logistic regression")
    saved_attributes = {"levels": "outcomes"}

    def __repr__(self) -> str:
        return "Multinomial()"

    @property
    def equations(self) -> Equations:  # type: ignore[override]
        baseline, *classes = [str(level) for level in self.outcomes] or [""]
        return Equations(tuple(classes), baseline)

    def for_formula(self, wrapper: str | None, responses: int, strata: int, offset: bool) -> Family:
        if offset:
            raise InputError(
                "the multinomial family takes no offset or exposure, which would differ with the "
                "baseline. Make it an unpenalised term."
            )
        return super().for_formula(wrapper, responses, strata, offset)

    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        notes = Notes()
        family = self.with_attributes(outcomes=self.levels(columns[0], names[0], rows, notes))
        y = family.observe(columns, names, rows, None).y
        counts = np.bincount(y.astype(int))
        if rare := [level for level, n in zip(family.outcomes, counts, strict=True) if n < _RARE]:
            affected, advice = "the coefficients of any such class", ""
            if counts[0] < _RARE:
                affected = "all coefficients, which compare with a rare baseline,"
                advice = ", or put a common one first"
            notes.warn(
                "rare_classes", names[0], least=_RARE, levels=rare, affected=affected, advice=advice
            )
        notes.add("baseline_class", names[0], level=family.outcomes[0])
        return Observed(y, family=family, notes=notes)

    def log_mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the (classes, rows) log probabilities, with the baseline first."""
        log_odds = eta.reshape(len(self.outcomes) - 1, -1)
        with_baseline = np.vstack([0 * log_odds[:1], log_odds])
        with_baseline -= with_baseline.max(axis=0)
        return with_baseline - np.log(np.exp(with_baseline).sum(axis=0))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(self.log_mean(eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return mean[:, None] * (np.eye(len(mean))[:, 1:, None] - mean[1:])


class MultinomialLikelihood(
    Remembering[np.ndarray], CategoryLikelihood, SeveralEquations, BiasReducible, of=Multinomial
):
    """Its state at eta is the (classes, rows) log probabilities, the baseline's first."""

    family: Multinomial

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self.offset = np.zeros(self.family.equations.count * len(self.y))
        self._observed_cells = self.y.astype(int), np.arange(len(self.y))
        self._observed = self.indicators[1:]

    def _solve(self, eta: np.ndarray) -> np.ndarray:
        return self.family.log_mean(eta)

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        log_mean = self._solution(eta)
        score = self.prior * (self._observed - np.exp(log_mean[1:]))
        return -2 * float(self.prior @ log_mean[self._observed_cells]), score.ravel()

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """A row's W is w (diag(p) - pp'), over the classes but the baseline."""
        mean = np.exp(self._solution(eta))
        if len(mean) == 2:
            return Curvature(self.prior * mean[0] * mean[1])
        rest = mean[1:]
        weighted = self.prior * mean[1:]
        root = np.sqrt(self.prior)

        def average(x: np.ndarray) -> np.ndarray:
            return np.einsum("jci,ci->ji", x.reshape(len(x), *rest.shape), rest)

        return Curvature(
            weighted.ravel(),
            lambda x: (average(x)[:, None] * weighted).reshape(x.shape),
            lambda x: average(x) * root,
        )

    def information_rows(self, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A row's W is the covariance of its values over all classes, with the baseline's at 0."""
        mean = np.exp(self._solution(eta))
        values = np.pad(x.reshape(len(x), *mean[1:].shape), [(0, 0), (1, 0), (0, 0)])
        values -= np.einsum("jci,ci->ji", values, mean)[:, None]
        return (values * np.sqrt(self.prior * mean)).reshape(len(x), mean.size)

    def log_determinant_slope(self, eta: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """That is h_c - p_c sum(h), for a row's leverages h by class (Kosmidis and Firth 2011)."""
        mean = np.exp(self._solution(eta))
        leverage = np.sum(self.information_rows(eta, whitened) ** 2, axis=0).reshape(mean.shape)
        return (leverage - mean * leverage.sum(axis=0))[1:].ravel()

    def marginals(self, eta: np.ndarray) -> list[Likelihood]:
        """Each class against the rest, but the commonest, so that the baseline does not matter.

        Classes of one size are taken in the alphabetical order of their labels.
        """
        log_mean = self._solution(eta)
        counts = np.bincount(self._observed_cells[0], minlength=len(log_mean))
        labels = np.array([str(label) for label in self.family.outcomes])
        binary = LogisticFamily(families.Binomial())
        marginals = []
        for level in np.lexsort((labels, -counts))[1:]:
            rest = special.logsumexp(np.delete(log_mean, level, axis=0), axis=0)
            member = 1.0 * (self.y == level)
            response = replace(
                self.response, family=binary, y=member, offset=log_mean[level] - rest
            )
            marginals.append(response.likelihood)
        return marginals

    def starts(self) -> Iterator[np.ndarray]:
        counts = np.log(self.indicators @ self.prior + 1e-3 * self.prior.mean())
        yield np.repeat(counts[1:] - counts[0], len(self.y))

    def measure(self, eta: np.ndarray) -> Measure:
        """The mean over classes of the area under the ROC curve against the rest."""
        pairs = zip(self._solution(eta), self.indicators, strict=True)
        areas = [
            concordance("auc", value, self.prior * [~member, member])
            for value, member in pairs
            if member.any()
        ]
        influence = np.mean([area.influence for area in areas], axis=0)
        return Measure("auc", float(np.mean([area.value for area in areas])), influence)

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.response_residuals(eta) * np.sqrt(self.prior)

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        return np.sqrt(-2 * self.prior * self._solution(eta)[self._observed_cells])
