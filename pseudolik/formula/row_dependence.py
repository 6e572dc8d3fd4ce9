"""Finding the terms whose value on a row depends on other rows, as x - x.mean() does."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from pseudolik.data.dtypes import Column
from pseudolik.formula.expressions import Expression
from pseudolik.formula.safety import is_safe

# A threshold from a column's own statistics can leave every row of a probe as it was.
_STATISTIC = re.compile(
    r"(?:\.|\b)(nan)?(mean|median|std|var|quantile|percentile|mode)\(|[_)]\.(min|max|sum)\(\)"
)


def is_rowwise(
    expression: Expression, columns: list[Column], agrees: Callable[[np.ndarray], bool]
) -> bool:
    """Say whether a row's value depends on that row alone.

    `agrees` says whether some rows alone get the values that they had among all.
    """
    code = expression.factor.code
    calls_users_code = any(map(callable, expression.namespace.values()))
    if not calls_users_code and is_safe(expression) and "isin" not in code and "fillna" not in code:
        return True
    if _STATISTIC.search(code) and "axis" not in code:
        return False
    return all(map(agrees, _probes(columns)))


def _probes(columns: list[Column]) -> Iterator[np.ndarray]:
    """Yield rows whose statistics are unlike the whole's: off-centre, extreme or missing."""
    for column in columns[:3]:
        size = len(column.values)
        gaps = np.flatnonzero(column.missing)
        order = np.argsort(column.values) if column.kind == "number" else np.arange(size)
        order = order[~column.missing[order]]
        for subset in (order[size // 8 : 3 * size // 8 + 1], order[:3], order[-3:], gaps[:3]):
            if len(subset):
                yield np.sort(subset)
