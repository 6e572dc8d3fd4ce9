"""What the user passes for each experiment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from pseudolik.data.frames import Frame
from pseudolik.data.levels import level_codes
from pseudolik.data.tables import is_frame
from pseudolik.likelihoods.registry import is_family
from pseudolik.messages import InputError, checks_options, plural, show, warn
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
    formulas = list(formula) if isinstance(formula, list | tuple) else [formula]
    families = list(family) if isinstance(family, list | tuple) else [family]
    if is_family(data) or isinstance(data, str) or not all(isinstance(f, str) for f in formulas):
        raise InputError("The order of the arguments is (formula, data, family).")
    count = len(formulas) if len(formulas) != 1 else len(families)
    if len(families) not in (1, count):
        raise InputError(
            f"There are {len(formulas)} formulas and {len(families)} families. Pass one family "
            "for all, or one for each formula."
        )
    pairs = [(formulas[k % len(formulas)], families[k % len(families)]) for k in range(count)]
    if by is None:
        return [Experiment(*pair, data, **settings) for pair in pairs]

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
        Stratum(*pair, frame.table, name=str(level), by=str(by), rows=codes == code, **settings)
        for pair in pairs
        for code, level in enumerate(levels)
    ]
