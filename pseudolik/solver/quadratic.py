"""The inner problem: a penalised quadratic on the working set."""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.penalties import Penalty
from pseudolik.solver import kernels

_ROUNDS = 30  # of sweeps and Newton steps; the outer loop goes on from wherever they end
_LENGTHS = 2.0 ** np.arange(-12, 6)  # tried along a Newton direction


@dataclass(frozen=True)
class GroupIndex:
    """Where each group's coordinates stand in the (experiments, slots) arrays."""

    size: np.ndarray  # (experiments,) slots in use
    start: np.ndarray  # (groups + 1,) offsets into the next three
    owner: np.ndarray  # experiment of each coordinate
    slot: np.ndarray
    group: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum an (experiments, slots) array within each group."""
        return np.bincount(self.group, values[self.owner, self.slot], len(self.start) - 1)


@dataclass(frozen=True)
class Quadratic:
    """Minimises sum_k (d_k' G_k d_k / 2 - score_k' d_k) + sum_j Omega(||beta_j + d_j||)."""

    gram: np.ndarray  # (experiments, slots, slots)
    unit: np.ndarray  # (experiments, slots)
    index: GroupIndex
    threshold: np.ndarray  # (groups,)
    penalty: Penalty

    def cost(self, beta: np.ndarray) -> float:
        """Return the penalty at `beta`."""
        return float(self.penalty.value(np.sqrt(self.index.total(beta**2)), self.threshold).sum())

    def descend(self, beta: np.ndarray, score: np.ndarray, tolerance: float, sweeps: int) -> float:
        """Run at most `sweeps` sweeps in place, and return the optimality residual."""
        index = self.index.size, self.index.start, self.index.owner, self.index.slot
        penalty = self.penalty.knee, self.penalty.bend, self.penalty.ridge
        work = np.empty((2, len(self.index.slot))), np.arange(len(self.threshold))
        problem = self.gram, self.unit, *index, self.threshold, *penalty
        return kernels.descend(*problem, beta, score, float(tolerance), sweeps, *work)

    def minimize(self, beta: np.ndarray, score: np.ndarray, tolerance: float) -> None:
        """Descend in place; where collinearity makes that crawl, add Newton steps."""
        size = self.index.size
        # Sweep for about as long as a Newton step takes, in calls short enough for Ctrl-C.
        sweeps = 40 + int(size.max()) // 2
        each = max(3, min(sweeps, int(3e8 / (size @ size + 1))))
        for _ in range(_ROUNDS):
            for _ in range(sweeps // each):
                if self.descend(beta, score, tolerance, each) <= tolerance:
                    return
            self._newton(beta, score)
            if self.descend(beta, score, tolerance, 2) <= tolerance:
                return
            self._newton(beta, score)

    @np.errstate(all="ignore")  # near separation a step can overflow, and is then not taken
    def _newton(self, beta: np.ndarray, score: np.ndarray) -> None:
        """Move the non-zero groups to the best of some points along their Newton direction.

        At length t, a group's squared norm is |beta|^2 + 2 t beta'step + t^2 |step|^2, so all
        lengths are priced at once.
        """
        index = self.index
        norm = np.sqrt(index.total(beta**2))
        step = self._direction(beta, score, norm)
        change = np.zeros_like(score)
        for k, size in enumerate(index.size):
            change[k, :size] = self.gram[k, :size, :size] @ step[k, :size]
        inward = index.total(beta * step)
        step_squares = index.total(step**2)
        # The penalty has a kink where a group passes through zero.
        kinks = -inward[inward < 0] / step_squares[inward < 0]
        lengths = np.concatenate([[0.0], _LENGTHS, np.sort(kinks)[:8]])
        norms = np.sqrt(
            np.maximum(
                norm**2 + lengths[:, None] * (2 * inward + lengths[:, None] * step_squares), 0
            )
        )
        cost = self.penalty.value(norms, self.threshold)
        loss = lengths * (lengths * np.vdot(step, change) / 2 - np.vdot(step, score))
        value = loss + (cost - cost[0]).sum(axis=1)
        # Close to the solution the differences are rounding, and the full step is right.
        value = np.where(np.isfinite(value), value, np.inf)
        best = lengths[np.argmin(value - 1e-14 * cost[0].sum() * (lengths == 1))]
        if best:
            beta += best * step
            score -= best * change

    def _direction(self, beta: np.ndarray, score: np.ndarray, norm: np.ndarray) -> np.ndarray:
        """Solve for the Newton step without forming the stacked Hessian.

        With c_j = Omega' / ||beta_j|| and unit vectors u_j, that Hessian is the block-diagonal
        G_k + diag(c) less sum_j (c_j - Omega'') u_j u_j', so Woodbury's identity applies.
        """
        index = self.index
        divisor = np.where(norm > 0, norm, np.inf)
        shrinkage = self.penalty.slope(norm, self.threshold) / divisor
        diagonal = shrinkage + self.penalty.ridge * self.threshold
        moving = ((norm > 0) | (self.threshold == 0))[index.group]
        penalized = np.flatnonzero(shrinkage > 0)
        coupling = np.zeros((len(penalized),) * 2)
        radial_score = np.zeros(len(penalized))
        parts = []
        for k in range(len(index.size)):
            coordinates = moving & (index.owner == k)
            slots, groups = index.slot[coordinates], index.group[coordinates]
            block = self.gram[k][np.ix_(slots, slots)]
            rounding = 1e-14 * self.unit[k, slots] ** 2
            block[np.diag_indices(len(slots))] += diagonal[groups] + rounding
            root = linalg.inverse_root(block)
            gradient = root @ (score[k, slots] - diagonal[groups] * beta[k, slots])
            unit_vectors = beta[k, slots] / divisor[groups]
            radial = root @ ((groups[:, None] == penalized) * unit_vectors[:, None])
            coupling += radial.T @ radial
            radial_score += radial.T @ gradient
            parts.append((slots, root, gradient, radial))
        radial_step = np.zeros(len(penalized))
        # Where the penalty's concavity makes the Hessian indefinite, leave it out.
        for concavity in (self.penalty.concavity(norm, self.threshold), 0.0):
            inverse_weights = (1 + 1e-12) / (shrinkage + concavity)[penalized]
            lower = linalg.cholesky(np.diag(inverse_weights) - coupling)
            if lower is not None:
                radial_step = linalg.solve(lower, radial_score)
                break
        step = np.zeros_like(beta)
        for k, (slots, root, gradient, radial) in enumerate(parts):
            step[k, slots] = root.T @ (gradient + radial @ radial_step)
        return step
