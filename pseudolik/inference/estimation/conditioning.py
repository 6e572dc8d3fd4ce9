"""What selective intervals condition on: how narrowly the search kept each predictor."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.inference.estimation.final_model import FinalModel
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import SelectionEvent
from pseudolik.inference.testing import selection_event
from pseudolik.inference.testing.selection_event import Form, PredictorBlock
from pseudolik.search.evidence.marginals import tested_by_class
from pseudolik.search.evidence.patterns import SCATTERED
from pseudolik.search.selection.adaptive import log_threshold
from pseudolik.search.selection.refine import best_without
from pseudolik.search.selection.search import Selection

# Times its price. A predictor that gains more is two or more standard errors clear of it, so
# Wald's approximation will do in place of a refit.
_CLEAR_GAIN = 3.0


def selection_event_of(final: FinalModel, records: Sequence[ExperimentRecord]) -> SelectionEvent:
    """Return the gap of each coefficient, or why the search's rule cannot be stated."""
    selection, options = final.selection, final.options
    selected = selection.model.selected
    searched = selection.criterion.scaled
    adaptive = options.criterion == "adaptive"
    gaps = np.full((len(final.cov.matrix), 2), np.nan)
    if selected and searched.is_full(selected, options.max_selected):
        return SelectionEvent(gaps, obstacle="max_selected")
    if selected and not (adaptive or options.refine):
        return SelectionEvent(gaps, obstacle="refine")
    coefficients = _Coefficients(final, records)
    for j in (j for j in selected if not searched.hierarchy.needs(selected, j)):
        own = coefficients.of([j])
        if not own.blocks:
            continue
        if adaptive:
            tested, forms = own, _evidence_forms(selection, options.fdr, j, own)
        else:
            tested, forms = _criterion_forms(selection, j, own, coefficients)
        moves = selection_event.gaps(tested.coef, tested.cov, forms)
        gaps[own.places] = moves[np.isin(tested.places, own.places)]
    return SelectionEvent(gaps)


class _Tested(NamedTuple):
    """Some predictors' estimates, in the experiments where the search saw them."""

    places: np.ndarray  # among the parameters
    coef: np.ndarray
    cov: np.ndarray
    blocks: list[PredictorBlock]


class _Coefficients:
    """The final estimates on standardised columns, by predictor."""

    def __init__(self, final: FinalModel, records: Sequence[ExperimentRecord]) -> None:
        self._final, self._records = final, records
        self._values = np.concatenate([estimate.coef for estimate in final.estimates])
        self._places = linalg.slices([len(record.params) for record in records])
        # The roots of the inverse informations, as the criterion weighs the experiments.
        self._roots = [linalg.inverse_root(e.balance * e.information) for e in records]

    def of(self, predictors: list[int]) -> _Tested:
        rank = self._final.selection.criterion.scaled.rank
        places, blocks = [], []
        for k in np.flatnonzero(rank[:, predictors].any(axis=1)).tolist():
            experiment, record = self._final.scaled.experiments[k], self._records[k]
            estimated = self._final.estimates[k].columns
            columns = experiment.columns.columns_of(predictors)
            is_column = estimated[:, None] == columns
            own = is_column.any(axis=1)
            if own.any() and len(whiten := self._whitening(k, own)):
                response = (whiten / record.inverse_sd[own]) @ is_column[own]
                basis = experiment.data.matrix.effect_bases.get(predictors[0])
                df = max(record.n_subjects - len(estimated), 1)
                blocks.append(PredictorBlock(whiten, response, basis, df))
                places += list(self._places[k].start + np.flatnonzero(own))
        cov = self._final.cov.matrix[np.ix_(places, places)]
        return _Tested(np.array(places), self._values[places], cov, blocks)

    def _whitening(self, k: int, own: np.ndarray) -> np.ndarray:
        """Return M, with M'M the information on the `own` coefficients given all others."""
        record = self._records[k]
        root = self._roots[k][:, own]
        whiten = linalg.whitener((root.T @ root)[None], 0.0)[0].T
        if record.constant is not None and np.allclose(record.constant[~own], 0):
            # A factor with a column for every level carries the constant, which is in every model.
            equations = record.family.equations
            constant = (record.constant / record.inverse_sd)[own, None]
            constants = whiten @ (equations.membership(own.sum()) * constant)
            whiten = np.linalg.svd(constants)[0][:, equations.count :].T @ whiten
        return whiten


def _criterion_forms(
    selection: Selection, j: int, own: _Tested, coefficients: _Coefficients
) -> tuple[_Tested, list[Form]]:
    """Return pseu-BIC's test of the model against the best one without j, and what it tests."""
    criterion, model = selection.criterion, selection.model
    weights = selection_event.ratio_weights(own.blocks)
    price = criterion.gamma * max(criterion.nominal_df[j], np.sum(weights * (own.cov @ weights)))
    n_terms = len(criterion.scaled.hierarchy.closure([j]))
    if np.sum((own.coef @ weights) ** 2) > _CLEAR_GAIN * n_terms * price:
        return own, [Form(weights, price)]
    assert selection.candidates is not None
    rival = best_without(selection.candidates, criterion, model, j)
    lost = [other for other in model.selected if other not in rival.selected]
    tested = own if lost == [j] else coefficients.of(lost)
    weights = selection_event.ratio_weights(tested.blocks)
    wald = float(np.sum((tested.coef @ weights) ** 2))
    price = criterion.gamma * (criterion.df(model) - criterion.df(rival))
    gain = 2 * (model.llf - rival.llf)
    if gain <= price:
        return own, []
    return tested, [Form(weights, selection_event.matched_threshold(wald, gain, price))]


def _evidence_forms(
    selection: Selection, fdr: float | None, j: int, own: _Tested
) -> Iterable[Form]:
    """Return the adaptive search's tests, or none if the predictor was kept despite them."""
    evidence = selection.evidence
    assert evidence is not None
    threshold = log_threshold(evidence, fdr)
    if evidence.log_p[j] > threshold:
        return []
    log_p, log_needed = evidence.log_p_by_pattern[j], evidence.log_needed(j, threshold)
    if tested_by_class(selection.criterion.scaled):
        # The evidence takes each class against the rest, which no contrast of coefficients does.
        # So the test of all coefficients stands for the three.
        log_p, log_needed = np.full((2, len(log_p)), np.inf)
        log_p[SCATTERED], log_needed[SCATTERED] = evidence.log_p[j], threshold
    return selection_event.evidence_forms(own.blocks, own.coef, own.cov, log_p, log_needed)
