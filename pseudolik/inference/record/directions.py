"""Experiments whose responses have the same levels in another order.

A study that lists "yes" before "no" models the chance of "no", and its slopes have the other sign.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord

_SYMMETRIC = ("Logit", "Probit", "Cauchy")  # links under which a reversal only changes signs


def unusual_orders(experiments: Sequence[ExperimentRecord]) -> dict[str, tuple[str, ...]]:
    """Return, by name, the levels of the experiments that order them unlike most others.

    Of orders that tie, the usual one comes first in the alphabet.
    """
    counts = Counter(e.levels for e in experiments if e.levels)
    usual: list[tuple[str, ...]] = []
    for levels in sorted(counts, key=lambda levels: (-counts[levels], levels)):
        if all(in_same_order(levels, other) for other in usual):
            usual.append(levels)
    return {e.name: e.levels for e in experiments if e.levels and e.levels not in usual}


def in_same_order(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Say whether the levels that both have stand in one order."""
    return [level for level in first if level in second] == [a for a in second if a in first]


def in_one_direction(record: FitRecord) -> tuple[FitRecord, list[str]]:
    """Return the record for pooling, with reversed responses turned round, and their names."""
    unusual = unusual_orders(record.experiments)
    usual = [e.levels for e in record.experiments if e.levels and e.name not in unusual]
    turned = []
    for e in (e for e in record.experiments if e.name in unusual):
        backwards = unusual[e.name][::-1]
        fits = all(in_same_order(backwards, other) for other in usual)
        if fits and e.family.link_name in _SYMMETRIC:
            turned.append(e.name)
    if not turned:
        return record, []
    return _with_turned(record, turned), turned


def _with_turned(record: FitRecord, turned: list[str]) -> FitRecord:
    experiments = tuple(_turned(e) if e.name in turned else e for e in record.experiments)
    signs = np.concatenate(
        [np.full(len(e.params), -1 if e.name in turned else 1) for e in experiments]
    )
    flips = np.outer(signs, signs)
    if imputation := record.imputation:
        fits = tuple(_with_turned(fit, turned) for fit in imputation.fits)
        imputation = replace(imputation, within=imputation.within * flips, fits=fits)
    return replace(record, experiments=experiments, cov=record.cov * flips, imputation=imputation)


def _turned(experiment: ExperimentRecord) -> ExperimentRecord:
    """Negate what pooling reads. The columns are negated too, so that they still fit the rows."""
    assert experiment.levels is not None
    firth, working, rows = experiment.bias_reduced, experiment.working, experiment.training
    return replace(
        experiment,
        params=-experiment.params,
        bias_reduced=firth and replace(firth, params=-firth.params),
        working=working and replace(working, params=-working.params),
        levels=experiment.levels[::-1],
        event=experiment.event and experiment.levels[0],
        training=rows and replace(rows, x=-rows.x),
    )
