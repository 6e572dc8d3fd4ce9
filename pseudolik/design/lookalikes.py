"""Columns that are probably not what the user meant."""

import re

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.base.notes import Notes
from pseudolik.columns.interface import Columns
from pseudolik.design.layout import Layout
from pseudolik.inputs.data.dtypes import quoted
from pseudolik.inputs.data.frames import Frame

_IDENTIFIER = re.compile(r"^Unnamed: \d+$|^index$|^level_0$|(?:^|[_ .])(?:id|Id|ID)$|[a-z]I[Dd]$")
POWER = re.compile(r"\*\*|\bpower\(|\bsquare\(|\braw=True|(_column0_) \* \1")
# The share of a power's variance that the lower ones leave.
_NONE = 1e-24  # rounding: it is aliased, which is reported as such
_TOO_LITTLE = 1e-4  # the curve is then a hundredth of the column, and the penalty hides it


def check_swept(columns: dict[str, int], numbers: Columns, frame: Frame, notes: Notes) -> None:
    """Look over the numeric columns that only a dot brought in, at their places in `numbers`.

    An identifier has a name like one, and over ten distinct whole values.
    """
    for name, slot in columns.items():
        if name[-2:] == ".1" and name[:-2] in frame:
            notes.warn("duplicate_column", name, original=name[:-2])
        if _IDENTIFIER.search(name):
            values = numbers.dense(np.array([slot]))[0]
            values = values[~np.isnan(values)]
            if np.all(values == np.round(values)) and len(np.unique(values)) > 10:
                notes.warn("identifier", name, term=quoted(name))


def check_powers(layout: Layout, values: Columns, notes: Notes) -> None:
    """Point out raw powers of a column far from 0, such as a year, which all look like one line.

    With the powers centred and of length 1, R_jj^2 of their QR factors is the share of power j's
    variance that the lower powers leave unexplained.
    """
    powered = {t[0].columns for t in layout.codes if len(t) == 1 and POWER.search(t[0].code)}
    for source in (columns for columns in sorted(powered) if len(columns) == 1):
        powers = [
            position
            for position, term in enumerate(layout.terms)
            if len(term) == 1
            and term[0].columns == source
            and (not term[0].code or POWER.search(term[0].code))
            and layout.code(position).factors[0].levels is None
        ]
        columns = np.flatnonzero(np.isin(layout.term_of, powers))
        x = values.dense(columns)
        x -= x.mean(axis=1, keepdims=True)
        x /= np.linalg.norm(x, axis=1, keepdims=True) + TINY
        unexplained = np.diag(np.linalg.qr(x.T, mode="r")) ** 2
        if np.any((unexplained > _NONE) & (unexplained < _TOO_LITTLE)):
            labels = [layout.labels[column] for column in columns]
            notes.warn("collinear_powers", labels, term=quoted(source[0]), degree=len(columns))
