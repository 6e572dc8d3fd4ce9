"""What selective intervals condition on: how narrowly the search kept each predictor."""

from collections.abc import Sequence

import numpy as np

from pseudolik import linalg
from pseudolik.assembly.final_model import FinalModel
from pseudolik.evidence.patterns import SCATTERED
from pseudolik.inference import selection_event
from pseudolik.inference.selection_event import Form, PredictorBlock
from pseudolik.record.experiment import ExperimentRecord
from pseudolik.record.fit import SelectionEvent
from pseudolik.selection.adaptive import log_threshold
from pseudolik.selection.search import Selection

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
        places, blocks = coefficients.of(j)
        if not blocks:
            continue
        coef, cov = coefficients.values[places], final.cov.matrix[np.ix_(places, places)]
        if adaptive:
            forms = _evidence_forms(selection, options.fdr, j, blocks, coef, cov)
        else:
            forms = [_criterion_form(selection, j, blocks, coef, cov)]
        gaps[places] = selection_event.gaps(coef, cov, forms)
    return SelectionEvent(gaps)


class _Coefficients:
    """The final estimates on standardised columns, by predictor."""

    def __init__(self, final: FinalModel, records: Sequence[ExperimentRecord]) -> None:
        self._final, self._records = final, records
        self.values = np.concatenate([estimate.coef for estimate in final.estimates])
        self._places = linalg.slices([len(record.params) for record in records])
        # The roots of the inverse informations, as the criterion weighs the experiments.
        self._roots = [linalg.inverse_root(e.balance * e.information) for e in records]

    def of(self, predictor: int) -> tuple[np.ndarray, list[PredictorBlock]]:
        """Return its places among the parameters and its blocks, where the search saw it."""
        places, blocks = [np.zeros(0, int)], []
        for k in np.flatnonzero(self._final.selection.criterion.scaled.rank[:, predictor]):
            experiment, record = self._final.scaled.experiments[k], self._records[k]
            estimated = self._final.estimates[k].columns
            columns = experiment.columns.columns_of([predictor])
            own = experiment.columns.group[estimated] == predictor
            if own.any() and len(whiten := self._whitening(k, own)):
                response = (whiten / record.inverse_sd[own]) @ (estimated[own, None] == columns)
                basis = experiment.data.matrix.effect_bases.get(predictor)
                df = max(record.n_subjects - len(estimated), 1)
                blocks.append(PredictorBlock(whiten, response, basis, df))
                places.append(self._places[k].start + np.flatnonzero(own))
        return np.concatenate(places), blocks

    def _whitening(self, k: int, own: np.ndarray) -> np.ndarray:
        """Return M, with M'M the information on the `own` coefficients given all others."""
        record = self._records[k]
        lower = np.linalg.qr(self._roots[k][:, own], mode="r").T
        whiten = linalg.invert_lower(lower)
        if record.constant is not None and np.allclose(record.constant[~own], 0):
            # A factor with a column for every level carries the constant, which is in every model.
            classes = record.family.n_linear_predictors
            by_class = np.tile(np.eye(classes), (own.sum() // classes, 1))
            constants = whiten @ (by_class * (record.constant / record.inverse_sd)[own, None])
            whiten = np.linalg.svd(constants)[0][:, classes:].T @ whiten
        return whiten


def _criterion_form(
    selection: Selection, j: int, blocks: list[PredictorBlock], coef: np.ndarray, cov: np.ndarray
) -> Form:
    """Return pseu-BIC's test: the predictor's likelihood ratio exceeds gamma times its df."""
    criterion, model = selection.criterion, selection.model
    weights = selection_event.ratio_weights(blocks)
    wald = float(np.sum((coef @ weights) ** 2))
    price = criterion.gamma * max(criterion.nominal_df[j], np.sum(weights * (cov @ weights)))
    if wald > _CLEAR_GAIN * price:
        return Form(weights, price)
    assert selection.candidates is not None
    smaller = selection.candidates(criterion.scaled.hierarchy.without(model.selected, j))
    price = criterion.gamma * (criterion.df(model) - criterion.df(smaller))
    gain = max(2 * (model.llf - smaller.llf), price)
    return Form(weights, selection_event.matched_threshold(wald, gain, price))


def _evidence_forms(
    selection: Selection,
    fdr: float | None,
    j: int,
    blocks: list[PredictorBlock],
    coef: np.ndarray,
    cov: np.ndarray,
) -> list[Form]:
    """Return the adaptive search's tests. A predictor kept despite them only just passes."""
    evidence = selection.evidence
    assert evidence is not None
    threshold = max(log_threshold(evidence, fdr), evidence.log_p[j])
    log_p, log_needed = evidence.log_p_by_pattern[j], evidence.log_needed(j, threshold)
    if any(e.data.n_linear_predictors > 1 for e in selection.criterion.scaled.experiments):
        # The evidence takes each class against the rest, which no contrast of coefficients does.
        # So the test of all coefficients stands for the three.
        log_p, log_needed = np.full((2, len(log_p)), np.inf)
        log_p[SCATTERED], log_needed[SCATTERED] = evidence.log_p[j], threshold
    return selection_event.evidence_forms(blocks, coef, cov, log_p, log_needed)
