"""Which experiments are on one scale."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.design.sample_size import FEW_ROWS
from pseudolik.inference.record.directions import unusual_orders
from pseudolik.inference.record.experiment import ExperimentRecord, with_whole_model
from pseudolik.inference.record.fit import FitRecord

# Ratios of spread that suggest other units. Common units differ by ten times or more, and real
# sites seldom do. Responses of different names get less benefit of the doubt.
_OTHER_UNITS = 3.0  # of the residuals of different responses
_SUSPECT_UNITS = 10.0  # of those of one response
_SUSPECT_COLUMNS = 30  # the same for a predictor, whose rare values can make a large ratio
_PLAIN_EVENTS = dict.fromkeys(["1", "2", "true", "yes", "y"], "yes")  # which surely mean the same

Group = list[ExperimentRecord]


def on_one_scale(experiments: Sequence[ExperimentRecord], vouched: bool = False) -> list[Group]:
    """Group the experiments whose coefficients can be compared, the largest group first.

    The user has `vouched` for the units of experiments that were named.
    """
    groups: dict[Hashable, Group] = {}
    unusual = unusual_orders(experiments)
    for site in experiments:
        # Two responses at the same sites, or two competing causes, are different things.
        stands_apart = site.site is not None or site.competing
        outcome = site.response_name if stands_apart and not vouched else None
        key = site.family.effect_scale, outcome, unusual.get(site.name)
        groups.setdefault(key, []).append(site)
    by_units = [
        in_one_unit
        for members in groups.values()
        for in_one_unit in ([members] if vouched else _by_units(members))
    ]
    return sorted(by_units, key=len, reverse=True)


def _by_units(group: Group) -> list[Group]:
    """Part responses of different names whose spreads are far apart."""
    if group[0].family.unit_free:
        return [group]
    by_name: dict[str, Group] = {}
    for site in group:
        by_name.setdefault(site.response_name, []).append(site)
    spread = {name: np.sqrt(np.median([e.variance for e in by_name[name]])) for name in by_name}
    parts: list[list[str]] = []
    for name in sorted(spread, key=spread.__getitem__):
        if not parts or spread[name] > _OTHER_UNITS * spread[parts[-1][0]]:
            parts.append([])
        parts[-1].append(name)
    parts.sort(key=lambda names: min(map(list(by_name).index, names)))
    return [[site for site in group if site.response_name in names] for names in parts]


def site_groups(record: FitRecord) -> list[Group]:
    """Return the sets of two or more experiments that model one response on one scale."""
    groups: dict[Hashable, Group] = {}
    unusual = unusual_orders(record.experiments)
    for site in record.experiments:
        key = site.family.effect_scale, site.response_name, unusual.get(site.name)
        groups.setdefault(key, []).append(site)
    return [sites for sites in groups.values() if len(with_whole_model(sites)) > 1]


def doubt_units(group: Group, notes: Notes) -> bool:
    """Warn where units may differ, which only the user can know; say whether they may."""
    doubts = Notes()
    ample = [site for site in with_whole_model(group) if site.n_rows >= FEW_ROWS]
    responses = list(dict.fromkeys(site.response_name for site in group))
    variances = [site.variance for site in ample] or [1]
    if not group[0].family.unit_free:
        if len(responses) > 1:
            doubts.warn("responses_pooled", responses)
        elif (ratio := np.sqrt(max(variances) / min(variances))) > _SUSPECT_UNITS:
            doubts.warn("response_units", responses, ratio=ratio)
    events = list(dict.fromkeys(e.event for e in group if e.family.predicts_probability))
    if len(responses) == 1 and len({_PLAIN_EVENTS.get(str(e).casefold(), e) for e in events}) > 1:
        doubts.warn("events_pooled", responses, events=events)
    by_label: dict[str, list[float]] = {}
    for site in ample:
        for label, sd in zip(site.labels, site.column_moments[1].tolist(), strict=True):
            by_label.setdefault(label, []).append(sd)
    if odd := [label for label, sds in by_label.items() if max(sds) > _SUSPECT_COLUMNS * min(sds)]:
        doubts.warn("predictor_units", odd, ratio=_SUSPECT_COLUMNS)
    notes.take(doubts)
    return bool(doubts.texts)


def chosen_group(record: FitRecord, experiments: Any, notes: Notes) -> Group:
    """Return the largest group among the `experiments` named, or among all."""
    asked = record.named(experiments)
    group, *others = on_one_scale(asked, vouched=experiments is not None) or [[]]
    if sum(site.can_be_pooled for site in group) < 2:
        raise InputError(
            "Pooling needs two experiments with estimates on one scale: the same link, and a "
            "response in the same units. If responses that differ in name and spread do share "
            "their units, name them in experiments=. Competing causes are pooled only if they are "
            "named."
        )
    if others:
        left_out = [site.name for other in others for site in other]
        notes.warn("other_scales", taken=[site.name for site in group], others=left_out)
    if experiments is None:
        doubt_units(group, notes)
    else:
        for members in site_groups(record):
            if inside := [site for site in members if site.name in {e.name for e in group}]:
                doubt_units(inside, notes)
    return group
