"""The inner problem: a penalised quadratic on the working set."""

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import LAST_DIGITS, ROUNDING
from pseudolik.search.penalties import Penalty
from pseudolik.search.solver import descent
from pseudolik.search.solver.collinear import ReweightedRidge
from pseudolik.search.solver.group_index import GroupIndex

_FIRST_SWEEPS = 8  # They settle most problems.
_MOST_STEPS = 60
# What the two methods cost, in a sweep's multiplications: a sweep's work for each coordinate, a
# Newton step's calls for each experiment, and the steps that are usually needed.
_PER_COORDINATE = 30
_PER_STEP = 4e5
_NEWTON_STEPS = 4
_ROUNDS = 30  # Sweeps and Newton steps alternate this often, and then the outer loop takes over.
_LENGTHS = 2.0 ** np.arange(-12, 6)  # These multiples of a Newton step are tried.


class Quadratic:
    """Minimises sum_k (d_k' G_k d_k / 2 - score_k' d_k) + sum_j Omega(||beta_j + d_j||)."""

    def __init__(
        self,
        gram: np.ndarray,
        unit: np.ndarray,
        index: GroupIndex,
        threshold: np.ndarray,
        penalty: Penalty,
    ) -> None:
        """`gram` is (experiments, slots, slots), `unit` by slot too, and `threshold` by group."""
        self.gram, self.unit, self.index = gram, unit, index
        self.threshold, self.penalty = threshold, penalty
        self._scratch = np.empty((2, len(index.slot)))

    def cost(self, beta: np.ndarray) -> float:
        """Return the penalty at `beta`."""
        return self.penalty.total(self.index.norms(beta), self.threshold)

    def residual(self, beta: np.ndarray, score: np.ndarray) -> float:
        """Return the largest violation of the optimality conditions."""
        return self._descend(beta, score, 0.0, 0)

    def _descend(self, beta: np.ndarray, score: np.ndarray, tolerance: float, sweeps: int) -> float:
        index, penalty = self.index, self.penalty
        return descent.descend(
            self.gram,
            self.unit,
            index.size,
            index.start,
            index.owner,
            index.slot,
            self.threshold,
            penalty.knee,
            penalty.bend,
            penalty.ridge,
            beta,
            score,
            tolerance,
            sweeps,
            self._scratch,
            np.arange(len(self.threshold)),
        )

    def minimize(self, beta: np.ndarray, score: np.ndarray, tolerance: float) -> None:
        """Descend in place; where collinearity makes that crawl, take Newton steps."""
        if self.penalty.bend:
            self._minimize_concave(beta, score, tolerance)
        else:
            self._minimize_convex(beta, score, tolerance)

    def _minimize_convex(self, beta: np.ndarray, score: np.ndarray, tolerance: float) -> None:
        """Sweep for as long as that promises to be quicker than `ReweightedRidge`.

        That then starts afresh, since sweeps spread small coefficients over many like columns.
        """
        start = beta.copy(), score.copy()
        if (residual := self._descend(beta, score, tolerance, _FIRST_SWEEPS)) <= tolerance:
            return
        moving = np.count_nonzero(start[0], axis=1) + 1.0
        sweep = moving @ self.index.size + _PER_COORDINATE * len(self.index.slot)
        affordable = _NEWTON_STEPS * np.sum(_PER_STEP + moving**3 / 3) / sweep
        each = max(_FIRST_SWEEPS, min(int(affordable) // 8, int(3e8 / sweep)))
        for _ in range(int(affordable) // each + 1):
            before, residual = residual, self._descend(beta, score, tolerance, each)
            if residual <= tolerance:
                return
            if np.log(residual / tolerance) * each > 2 * affordable * np.log(before / residual):
                break
        ridge = self.penalty.ridge * self.threshold
        newton = ReweightedRidge(self.gram, self.index, self.threshold, ridge, *start)
        for _ in range(_MOST_STEPS):
            solution = newton.solution
            if self.residual(solution.beta, solution.score) <= tolerance or not newton.step():
                break
        beta[:], score[:] = newton.solution.beta, newton.solution.score
        self._descend(beta, score, tolerance, _FIRST_SWEEPS)

    def _minimize_concave(self, beta: np.ndarray, score: np.ndarray, tolerance: float) -> None:
        """Let sweeps choose the groups, since the minimum that is reached depends on the way."""
        # Sweep for about as long as a Newton step takes, in calls short enough for Ctrl-C.
        slots = beta.shape[1]
        sweeps = 40 + slots // 2
        each = max(3, min(sweeps, int(3e8 / (beta.size * slots + 1))))
        for _ in range(_ROUNDS):
            for _ in range(sweeps // each):
                if self._descend(beta, score, tolerance, each) <= tolerance:
                    return
            self._newton(beta, score)
            if self._descend(beta, score, tolerance, 2) <= tolerance:
                return
            self._newton(beta, score)

    @np.errstate(all="ignore")  # Near separation a step can overflow, and is then not taken.
    def _newton(self, beta: np.ndarray, score: np.ndarray) -> None:
        """Move the non-zero groups to the best of some points along their Newton direction.

        At length t, a group's squared norm is |beta|^2 + 2 t beta'step + t^2 |step|^2, so all
        lengths are priced at once.
        """
        index = self.index
        norm = index.norms(beta)
        step = self._direction(beta, score, norm)
        change = np.zeros_like(score)
        for k, size in enumerate(index.size):
            change[k, :size] = self.gram[k, :size, :size] @ step[k, :size]
        inward = index.total(beta * step)
        step_squares = index.total(step**2)
        # The penalty has a kink where a group passes through zero. A far one is another basin's.
        kinks = -inward[inward < 0] / step_squares[inward < 0]
        lengths = np.concatenate([[0.0], _LENGTHS, np.sort(kinks[kinks <= _LENGTHS[-1]])[:8]])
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
        best = lengths[np.argmin(value - LAST_DIGITS * cost[0].sum() * (lengths == 1))]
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
            rounding = LAST_DIGITS * self.unit[k, slots] ** 2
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
            inverse_weights = (1 + ROUNDING) / (shrinkage + concavity)[penalized]
            lower = linalg.cholesky(np.diag(inverse_weights) - coupling)
            if lower is not None:
                radial_step = linalg.solve(lower, radial_score)
                break
        step = np.zeros_like(beta)
        for k, (slots, root, gradient, radial) in enumerate(parts):
            step[k, slots] = root.T @ (gradient + radial @ radial_step)
        return step
