"""Terms that contain the response, which would make noise look certain."""

import numpy as np

from pseudolik.base.messages import InputError, show
from pseudolik.design.specification import Specification
from pseudolik.inputs.data.dtypes import Column
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.terms import Term, term_name
from pseudolik.likelihoods.family import Observed
from pseudolik.likelihoods.survival import STOP, SurvivalFamily


def check_terms(
    spec: Specification,
    terms: tuple[Term, ...],
    evaluator: Evaluator,
    rows: np.ndarray,
    observed: Observed,
) -> None:
    """Refuse a term whose value in a row depends on that row's response.

    Some terms share columns with the response and are sound: a lag, the baseline of a change
    score, the number of trials, and a function of time in a short enough start-stop row.
    """
    is_start_stop = isinstance(spec.family, SurvivalFamily) and len(spec.responses) == 3
    for response in spec.responses[is_start_stop:]:
        if not spec.named.issuperset(response.columns):
            continue
        name = response.columns[0]
        for term in (t for t in terms if any(name in factor.columns for factor in t)):
            if not {c for factor in term for c in factor.columns}.issuperset(response.columns):
                continue
            for factor in (factor for factor in term if name in factor.columns):
                if is_start_stop and response == spec.responses[1]:
                    leaks = _foresees(factor, response, evaluator, rows, observed.y)
                else:
                    leaks = _holds_response(factor, name, spec, evaluator, rows)
                if leaks:
                    raise InputError(
                        f"the term {show(term_name(term))} contains the response {show(name)}, so "
                        f"it would look significant even for noise. {_advice(spec)}"
                    )


def _holds_response(
    factor: Factor, name: str, spec: Specification, evaluator: Evaluator, rows: np.ndarray
) -> bool:
    expression = evaluator.learn(factor, rows).expression
    columns = dict(zip(factor.columns, evaluator.inputs(factor, evaluator.domain), strict=True))
    pair = [response.label for response in spec.responses]
    if not isinstance(spec.family, SurvivalFamily) and len(pair) == 2 and {*pair} <= {*columns}:
        # Swapping successes and failures changes all but a function of the trials.
        return evaluator.changes(
            factor, {pair[0]: columns[pair[1]], pair[1]: columns[pair[0]]}, rows
        )
    if not expression.uses_row_order:
        return True
    # It counts rows, as a lag does. Give one row the least and then the greatest response.
    place = np.searchsorted(evaluator.domain, rows[len(rows) // 2 :][:1])
    complete = np.searchsorted(evaluator.domain, rows)
    ordered = complete[np.argsort(np.asarray(columns[name].take(complete).values))]
    for donor in ordered[[0, -1]]:
        sources = np.arange(len(evaluator.domain))
        sources[place] = donor
        if evaluator.changes(factor, {name: columns[name].take(sources)}, evaluator.domain[place]):
            return True
    return False


def _foresees(
    factor: Factor, stop: Factor, evaluator: Evaluator, rows: np.ndarray, y: np.ndarray
) -> bool:
    """Say whether a function of `stop` is another at the first event for which a row is at risk."""
    first = SurvivalFamily.first_risk_times(y)
    early = first < y[:, STOP]
    if not early.any():
        return False
    column = evaluator.inputs(stop, evaluator.domain)[0]
    if not factor.code or stop.code or column.kind != "number":
        return True
    values = column.values.copy()
    values[np.searchsorted(evaluator.domain, rows[early])] = first[early]
    return evaluator.changes(factor, {stop.columns[0]: Column("number", values)}, rows[early])


def _advice(spec: Specification) -> str:
    if not isinstance(spec.family, SurvivalFamily):
        return "Remove it. A lag of the response, such as y.shift(1), is allowed."
    return (
        "For an effect that changes with time, split each subject's follow-up into rows, and write "
        "Surv(start, stop, event) ~ z + z:f(start) with subject=. To test for one, use "
        "proportional_hazards()."
    )
