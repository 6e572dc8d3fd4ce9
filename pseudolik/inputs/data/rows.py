"""Which rows an experiment keeps, and what cost it the others."""

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, TooFewRows, plural, show
from pseudolik.base.notes import Notes


class KeptRows:
    """The positions still in use, with a count of the gaps in each column."""

    def __init__(self, positions: np.ndarray, index: pd.Index, missing: str) -> None:
        self.positions = positions
        self.index = index
        self.missing = missing
        self.blame: dict[str, int] = {}
        self.advice = ""  # on how to keep rows, if predictors are what they lack

    def labels(self) -> pd.Index:
        return self.index[self.positions]

    def drop(self, gaps: dict[str, np.ndarray]) -> None:
        """Drop the rows marked by any of the masks, which are keyed by the column to blame."""
        counts = {name: int(mask.sum()) for name, mask in gaps.items() if mask.any()}
        if counts:
            self.drop_counted(counts, np.any(list(gaps.values()), axis=0), gaps[next(iter(counts))])

    def drop_counted(self, counts: dict[str, int], lost: np.ndarray, first: np.ndarray) -> None:
        """Drop the `lost` rows. `counts` are by column, and `first` is the first one's mask."""
        if self.missing == "raise":
            name = next(iter(counts))
            count = plural(int(first.sum()), "row")
            raise InputError(
                f"{show(name)} is missing in {count}, first at {show(self.labels()[first][0])}. "
                f"{'Fill or drop' if self.advice else 'Drop'} them, or pass missing='drop'."
            )
        self.blame |= {name: self.blame.get(name, 0) + count for name, count in counts.items()}
        self.positions = self.positions[~lost]
        if not len(self.positions):
            raise TooFewRows(
                f"no row is complete. Missing values: {self.culprits()}."
                + (self.advice or " Check the file or filter that made those columns."),
                "no row is complete",
            )

    def drop_undefined(self, label: str, mask: np.ndarray, notes: Notes) -> None:
        notes.warn(
            "undefined",
            label,
            detail=f"The first is row {show(self.labels()[mask][0])}.",
            count=int(mask.sum()),
        )
        self.drop({label: mask})

    def culprits(self) -> str:
        """Name the columns with the most gaps, with their counts."""
        worst = sorted(self.blame, key=self.blame.__getitem__, reverse=True)
        text = ", ".join(f"{show(name)} ({self.blame[name]:,})" for name in worst[:6])
        return text + (f" and {len(worst) - 6:,} more columns" if len(worst) > 6 else "")
