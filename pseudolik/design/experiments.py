"""What the user passes for each experiment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from pseudolik.base.messages import InputError, checks_options, listing, plural, show, warn
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import level_codes
from pseudolik.inputs.data.tables import is_frame
from pseudolik.likelihoods.registry import is_family
from pseudolik.typing import FamilyLike, TableLike, VectorLike


@dataclass(frozen=True, eq=False)
class Experiment:
    """One regression of a model, with the settings that a plain triple cannot carry.

    The parameters are also its attributes.

    Parameters
    ----------
    formula : str
        A patsy formula, which may also use ``.``, ``offset(...)``, ``poly(...)`` and backticks.
    family : family or str
        One of statsmodels' with any of its links, or one of `pseudolik.families`. The names are
        "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian",
        "tweedie", "quasipoisson", "quasibinomial", "cox", "ordinal", "multinomial" and "huber".
    data : DataFrame
        A pandas, polars or Arrow table, a dict of arrays or a `wide` table. It is never changed.
    name : str, optional
        By default, the response's name.
    weight : float
        Multiplies this experiment's log-likelihood in the pseudolikelihood.
    scale : float, optional
        A known dispersion. By default it is estimated, where the family has one.
    offset, exposure, var_weights : str or array_like, optional
        A column's name, an array, or a Series that is aligned by its index. They mean what they do
        in statsmodels' ``GLM``.
    sampling_weights : str or array_like, optional
        A survey's inverse probabilities of inclusion. Their scale changes nothing.
    freq_weights : str or array_like, optional
        Whole numbers. The fit is that of a frame with each row repeated so many times.
    independent_trials : bool, optional
        For a ``cbind(successes, failures)`` response. If true, each trial is a subject, and the fit
        is that of a row for each. If false, a row is one subject, such as a litter, whose trials
        may be alike. By default it is true if no `subject` is named and the rows are too few for a
        sandwich, as with under 15. The summary says which was taken.

    Examples
    --------
    >>> claims = {"count": [0, 2, 1, 4], "age": [31, 45, 52, 60], "years": [1, 2, 1, 3]}
    >>> Experiment("count ~ age", "poisson", claims, name="claims", exposure="years").name
    'claims'
    """

    formula: str
    family: FamilyLike
    data: TableLike = field(repr=False)
    _: KW_ONLY
    name: str | None = None
    weight: float = 1.0
    scale: float | None = None
    offset: VectorLike | None = field(default=None, repr=False)
    exposure: VectorLike | None = field(default=None, repr=False)
    var_weights: VectorLike | None = field(default=None, repr=False)
    sampling_weights: VectorLike | None = field(default=None, repr=False)
    freq_weights: VectorLike | None = field(default=None, repr=False)
    independent_trials: bool | None = None


Experiment.__init__ = checks_options(Experiment.__init__)  # type: ignore[method-assign]

ExperimentLike: TypeAlias = Experiment | tuple[str, FamilyLike, TableLike]
ExperimentsLike: TypeAlias = (
    ExperimentLike | Iterable[ExperimentLike] | Mapping[Any, ExperimentLike]
)


@dataclass(frozen=True, eq=False)
class Stratum(Experiment):
    """An experiment on the rows of `data` at one level of the column `by`."""

    by: str = ""
    rows: Any = field(default=None, repr=False)
    formula_name: str | None = None  # stands for the response's name, where formulas are named


def collect(experiments: Any) -> list[Experiment]:
    """Turn triples, Experiments or a dict of them into a list of Experiments."""
    if isinstance(experiments, Mapping):
        return [replace(_as_experiment(v, show(k)), name=k) for k, v in experiments.items()]
    if isinstance(experiments, Experiment) or _is_lone_triple(experiments):
        experiments = [experiments]
    if isinstance(experiments, str) or is_frame(experiments) or not np.iterable(experiments):
        raise InputError(
            "Pass a list of (formula, family, dataframe) triples, or call "
            "pseudolik.glm(formula, data, family)."
        )
    return [_as_experiment(item, str(number)) for number, item in enumerate(experiments, 1)]


def _is_lone_triple(value: Any) -> bool:
    return isinstance(value, tuple | list) and any(isinstance(item, str) for item in value[:1])


def _as_experiment(item: Any, where: str) -> Experiment:
    """Check the form and the order of a triple; `where` names it in an error."""
    if not isinstance(item, Experiment):
        if not isinstance(item, tuple | list) or len(item) != 3:
            size = f" of {len(item)}" if isinstance(item, tuple | list) else ""
            raise InputError(
                f"Experiment {where} is a {type(item).__name__}{size}. Pass a "
                "(formula, family, dataframe) triple or an Experiment."
            )
        item = Experiment(*item)
    roles = [_role(value) for value in (item.formula, item.family, item.data)]
    if not isinstance(item.formula, str) or roles[1] in ("formula", "dataframe"):
        raise InputError(
            f"Experiment {where} is ({', '.join(roles)}). "
            "The order is (formula, family, dataframe)."
        )
    return item


def _role(value: Any) -> str:
    if isinstance(value, str):
        return "formula" if "~" in value else "family"
    if is_family(value):
        return "family"
    return "dataframe" if is_frame(value) else type(value).__name__


def number_repeats(names: Sequence[str]) -> list[str]:
    """Turn y, y, z into y_1, y_2, z."""
    total = Counter(names)
    seen = Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if total[name] == 1 else f"{name}_{seen[name]}")
    return numbered


def from_formulas(
    formula: Any, data: Any, family: Any, by: Any, missing: str, settings: dict[str, Any]
) -> list[Experiment]:
    """Make an experiment of each formula and, with `by`, of each level of that column."""
    if is_family(data) or isinstance(data, str) or is_family(formula) or _is_table(formula):
        raise InputError("The order of the arguments is (formula, data, family).")
    names, pairs = _with_families(formula, family)
    if by is None:
        named = zip(names, pairs, strict=True)
        return [Experiment(*pair, data, name=name, **settings) for name, pair in named]

    frame = Frame(data)
    codes, levels = level_codes(frame.labels(by, "by"), str(by), strict=True)
    if not levels:
        raise InputError(
            f"No row has a value of {show(by)}. Check the filter or file that made them."
        )
    lost = np.flatnonzero(codes < 0)
    if len(lost) and (missing == "raise" or frame.has_values(lost).any()):
        message = (
            f"The by column {show(by)} is missing in {plural(len(lost), 'row')}, first at "
            f"{show(frame.index[lost[0]])}. Such rows belong to no experiment: fill or drop them."
        )
        if missing == "raise":
            raise InputError(message)
        warn(message)
    return [
        Stratum(
            *pair,
            frame.table,
            name=str(level),
            by=str(by),
            rows=codes == code,
            formula_name=name,
            **settings,
        )
        for name, pair in zip(names, pairs, strict=True)
        for code, level in enumerate(levels)
    ]


def _is_table(value: Any) -> bool:
    """Tell a table from a dict of formulas."""
    if isinstance(value, Mapping):
        return not any(isinstance(item, str) for item in value.values()) and bool(value)
    return is_frame(value)


def _with_families(formula: Any, family: Any) -> tuple[list[str | None], list[tuple[str, Any]]]:
    """Return the experiments' names, None where none is given, and each formula with its family."""
    names: list[str | None] = []
    if isinstance(family, Mapping):
        if not isinstance(formula, Mapping) or set(family) != set(formula):
            raise InputError(
                f"The families are named {listing(list(family))}. Give the formulas as a dict with "
                "those names, or the families as a list."
            )
        family = [family[name] for name in formula]
    if isinstance(formula, Mapping):
        names, formula = list(map(str, formula)), formula.values()
    formulas = list(formula) if np.iterable(formula) and not isinstance(formula, str) else [formula]
    families = list(family) if isinstance(family, list | tuple) else [family]
    if others := [item for item in formulas if not isinstance(item, str)]:
        raise InputError(
            f"A formula is text, such as 'y ~ x', and not a {type(others[0]).__name__}. Pass one, "
            "a list of them, or a dict of them by name."
        )
    count = len(families) if len(formulas) == 1 and not names else len(formulas)
    if len(families) not in (1, count):
        raise InputError(
            f"There are {plural(len(formulas), 'formula')} and {len(families)} families. Pass one "
            "family for all, or one for each formula."
        )
    pairs = [(formulas[k % len(formulas)], families[k % len(families)]) for k in range(count)]
    return names or [None] * count, pairs
