"""Weights of rows: which rows they remove or repeat, and what they do to the likelihood."""

import numpy as np

from pseudolik.base.linalg import HALF_DIGITS
from pseudolik.base.messages import InputError, TooFewRows
from pseudolik.base.notes import Notes
from pseudolik.design.specification import WEIGHTS, Specification
from pseudolik.inputs.data.dtypes import check_finite, refuse
from pseudolik.inputs.data.limits import fits_in_memory
from pseudolik.likelihoods.family import Observed
from pseudolik.likelihoods.likelihood import Response

_COLUMNS_BESIDE = 12  # what a fit holds for each row beside the design, in columns


def weighted_rows(spec: Specification, rows: np.ndarray, terms: int, notes: Notes) -> np.ndarray:
    """Return the positions `rows` without those of weight 0, and repeated by their frequency."""
    for option in (option for option in WEIGHTS if option in spec.vectors):
        values = spec.vectors[option][0][rows]
        labels = spec.frame.index[rows]
        name = spec.describe(option)
        check_finite(values, spec.vectors[option][1] or option, labels)
        refuse(values < 0, values, name, labels, "it must be positive or 0. Correct such rows")
        if np.all(values == 0):
            raise TooFewRows(
                f"{name} is 0 in every row. Leave this experiment out.", f"{name} is 0"
            )
        if zeros := int(np.sum(values == 0)):
            notes.add("zero_weights", option=name, count=zeros)
        rows = rows[values != 0]
    return _repeated(spec, rows, terms) if "freq_weights" in spec.vectors else rows


def _repeated(spec: Specification, rows: np.ndarray, terms: int) -> np.ndarray:
    """Repeat each row by its frequency, which must be whole to rounding."""
    name = spec.describe("freq_weights")
    counts = np.nan_to_num(spec.vectors["freq_weights"][0][rows], nan=1.0)  # dropped later
    rounded = np.round(counts)
    advice = "a frequency is a whole number. For a survey's weights, use sampling_weights"
    refuse(
        np.abs(counts - rounded) > HALF_DIGITS * counts,
        counts,
        name,
        spec.frame.index[rows],
        advice,
    )
    if not fits_in_memory(terms + _COLUMNS_BESIDE, rounded.sum()):
        raise InputError(
            f"{name} stands for {rounded.sum():,.0f} rows, which do not fit in memory. If these "
            "are a survey's weights, use sampling_weights."
        )
    return np.repeat(rows, rounded.astype(np.int64))


def require_memory(columns: int, trials: float, task: str) -> None:
    """Refuse a `task` that takes a row for each trial of a table, if those would not fit."""
    if not fits_in_memory(columns + _COLUMNS_BESIDE, trials):
        raise InputError(
            f"{task} takes a row for each of its {trials:,.0f} trials, which do not fit in memory. "
            "Do without it, or pass independent_trials=False."
        )


def weighted_response(
    spec: Specification, rows: np.ndarray, observed: Observed, offset: np.ndarray, notes: Notes
) -> Response:
    """Return the response with its prior weights: variance weights, trials and sampling weights."""
    given = {option: values[rows] for option, (values, _) in spec.vectors.items()}
    precision = given.get("var_weights", np.ones(len(rows)))
    sampling = None
    prior = precision if observed.trials is None else precision * observed.trials
    if "sampling_weights" in given:
        sampling = given["sampling_weights"] / given["sampling_weights"].mean()
        prior = prior * sampling
    family = observed.family or spec.family
    response = Response(family, observed.y, prior, offset, observed.trials, sampling)
    counts = precision.max() > 1 and np.all(precision == np.round(precision))
    if counts and observed.trials is None and response.likelihood.can_classify:
        notes.warn("weights_as_counts", option=spec.describe("var_weights"))
    return response
