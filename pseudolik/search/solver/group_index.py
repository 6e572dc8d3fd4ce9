"""The layout of a working set's coefficients."""

from dataclasses import dataclass

import numpy as np

from pseudolik.search.solver import descent


@dataclass(frozen=True)
class GroupIndex:
    """Where each group's coordinates stand in the (experiments, slots) arrays.

    Coordinates are numbered group by group, so group g has those from `start[g]` to `start[g + 1]`.
    Coordinate c belongs to `group[c]`, and stands at [`owner[c]`, `slot[c]`]. Experiment k uses
    its first `size[k]` slots.
    """

    size: np.ndarray
    start: np.ndarray
    owner: np.ndarray
    slot: np.ndarray
    group: np.ndarray

    @classmethod
    def of(cls, width: np.ndarray) -> "GroupIndex":
        """List the coordinates of (experiments, groups) `width`; slots follow the groups' order."""
        by_group = width.T.ravel()
        cell = np.arange(len(by_group)).repeat(by_group)
        ends = width.cumsum(axis=1)
        slot = np.arange(len(cell)) + (ends.T.ravel() - by_group.cumsum())[cell]
        start = np.concatenate([[0], width.sum(axis=0).cumsum()])
        group, owner = np.divmod(cell, len(width))
        return cls(ends[:, -1].copy(), start, owner, slot, group)

    def norms(self, beta: np.ndarray) -> np.ndarray:
        """Return the norm of each group's part of an (experiments, slots) array."""
        norms = np.empty(len(self.start) - 1)
        descent.group_norms(self.start, self.owner, self.slot, beta, norms)
        return norms

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum an (experiments, slots) array within each group."""
        return np.bincount(self.group, values[self.owner, self.slot], len(self.start) - 1)
