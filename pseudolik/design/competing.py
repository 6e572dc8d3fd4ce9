"""How survival rows share a follow-up: as its successive intervals, or as its competing ends."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import EVENT, START, STOP, SurvivalFamily

FollowUp = tuple[Response, np.ndarray]  # an experiment's response, and each row's subject


def competing_causes(experiments: Mapping[str, FollowUp]) -> dict[str, tuple[str, ...]]:
    """Return, by name, the other causes with which each experiment competes.

    Where two experiments model one cause, the others take the first of them as their rival.
    """
    timed = [name for name, (y, _) in experiments.items() if isinstance(y.family, SurvivalFamily)]
    tables = {name: _table(*experiments[name]) for name in timed} if len(timed) > 1 else {}
    exclusive = {
        frozenset(pair)
        for pair in combinations(tables, 2)
        if _compete(tables[pair[0]], tables[pair[1]])
    }
    rivals = {}
    for name in experiments:
        causes = [name]
        for other in tables:
            if all(frozenset([other, cause]) in exclusive for cause in causes):
                causes.append(other)
        rivals[name] = tuple(causes[1:])
    return rivals


def ends_follow_up(first: FollowUp, second: FollowUp) -> bool:
    """Say whether most of the second's events come just when they censor the first.

    Death does so to progression, even where it is followed beyond progression too.
    """
    rows = _shared_rows(_table(*first), _table(*second))
    censoring = int((~rows["event_x"] & rows["event_y"]).sum())
    return 2 * censoring > second[0].y[:, EVENT].sum()


def later_intervals(follow_up: FollowUp) -> np.ndarray:
    """Say which rows carry on their subject's follow-up, and so are no new person.

    Where some subject's rows overlap, subjects are clusters, and only a row that starts just when
    another stops carries on.
    """
    y, subjects = follow_up[0].y, follow_up[1]
    order = np.lexsort([y[:, START], subjects])
    is_same = np.diff(subjects[order]) == 0
    if np.any(is_same & (y[order[1:], START] < y[order[:-1], STOP])):
        starts, stops = (pd.MultiIndex.from_arrays([subjects, y[:, end]]) for end in (START, STOP))
        return starts.isin(stops)
    return np.isin(np.arange(len(y)), order[1:][is_same])


def looks_split(response: Response) -> bool:
    """Say whether some rows start late, and each of those just when another row stops."""
    starts, stops = (pd.Series(response.y[:, end]).value_counts() for end in (START, STOP))
    late = starts.drop(starts.index.min())
    return len(late) > 0 and bool((late <= stops.reindex(late.index, fill_value=0)).all())


def _table(response: Response, subjects: np.ndarray) -> pd.DataFrame:
    y = response.y
    columns = {"start": y[:, START], "stop": y[:, STOP], "event": y[:, EVENT] == 1}
    return pd.DataFrame({"subject": subjects, **columns}).drop_duplicates()


def _shared_rows(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return first.merge(second, on=["subject", "start", "stop"])


def _compete(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Say whether all shared subjects have the same times in both, and never both events."""
    shared = np.intersect1d(first["subject"], second["subject"])
    if not len(shared):
        return False
    rows = _shared_rows(first, second)
    same_times = rows["subject"].nunique() == len(shared)
    each_occurs = rows["event_x"].any() and rows["event_y"].any()
    return bool(same_times and each_occurs and not (rows["event_x"] & rows["event_y"]).any())
