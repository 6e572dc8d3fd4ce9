"""From new rows to an experiment's columns, and the check of what they predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pseudolik.base.messages import in_experiment
from pseudolik.base.notes import Notes
from pseudolik.design.recipe import Excuse
from pseudolik.inference.record.rules import PredictionRule
from pseudolik.inputs.data.frames import Frame
from pseudolik.likelihoods.family import out_of_range


def encode_rows(
    rule: PredictionRule,
    frame: Frame,
    options: Mapping[str, Any] | None,
    excuse: Excuse | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (columns, rows) matrix and the total offset, NaN for incomplete rows.

    `options` may give an "offset" and an "exposure"; otherwise they come from the columns that the
    fit used. With None, only the formula's own offsets count.
    """
    with in_experiment(rule.name):
        if options is None:
            return rule.recipe.encode_formula(frame, excuse)
        return rule.recipe.encode(frame, options.get("offset"), options.get("exposure"), excuse)


def note_impossible(rule: PredictionRule, mean: np.ndarray, notes: Notes) -> None:
    """Warn of complete rows' means that are outside the family's range, or are no number."""
    family = rule.family
    about = notes.about(rule.name)
    overflows = family.overflows(mean)
    if overflows.any():
        about.warn("overflowing_means", count=int(overflows.sum()))
    if count := int(np.sum(out_of_range(family, mean) & ~overflows)):
        safe = "logit" if family.predicts_probability else "log"
        about.warn(
            "impossible_means", link=family.link_name, count=count, family=family.name, safe=safe
        )
