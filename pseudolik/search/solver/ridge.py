"""The ridge path. It selects nothing, so each experiment is solved alone.

Experiment k minimises -l_k w_k / (n phi_k) + lambda sum_j v_j ||beta_j||^2 / 2, in the penalty's
coordinates, with v_j the penalty weights. Only the span of its penalised columns Z matters. With
Z = R F, where R has orthonormal columns and F orthogonal rows, beta = R c, and c is a ridge
regression on F (Hastie and Tibshirani 2004). F has no more rows than Z has rows or columns, and one
eigendecomposition gives it for every lambda.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import qr, solve_triangular

from pseudolik.base import linalg
from pseudolik.base.linalg import DEPENDENT, NO_INFORMATION, TINY
from pseudolik.base.messages import InputError, in_experiment
from pseudolik.columns.store import batches
from pseudolik.inputs.data.limits import fits_in_memory
from pseudolik.search.options import PathOptions
from pseudolik.search.solver.newton import NewtonSteps, descends
from pseudolik.search.solver.points import PathPoint
from pseudolik.search.solver.scaling import ScaledExperiment, ScaledProblem

# Lambda shrinks a direction of information d by d / (d + lambda). So the grid starts where every
# direction keeps under 1% of its effect, and is saturated where every one keeps over 99%.
_MARGIN = 100.0
_BEYOND = 10.0  # The grid goes so much further, since a classifier's information falls as it fits.
AT_ONCE = 16  # lambdas, whose coefficients take one pass over the columns
_FORCING = 0.05  # the share of the score to which a Newton step is solved


class Directions:
    """An experiment's design as orthogonal rows: the `free` ones of its unpenalised terms, then F.

    Z is taken net of the unpenalised terms. `squares` are F's squared lengths.
    """

    def __init__(self, experiment: ScaledExperiment, penalty_weights: np.ndarray) -> None:
        self.experiment = experiment
        store = experiment.columns
        self._root_weights = np.sqrt(np.append(penalty_weights, 1))[store.group]
        self._unpenalized = store.unpenalized[experiment.null.keep]
        self._groups = np.flatnonzero(experiment.rank)
        self._columns = store.columns_of(self._groups)
        size = min(len(self._columns), store.n_rows)
        if not fits_in_memory(size, store.n_rows):
            raise InputError(
                f"ridge regression needs {size:,} x {store.n_rows:,} numbers several times over, "
                "which do not fit in memory. Use penalty='lasso'."
            )
        free, self._triangle = qr(store.gather(self._unpenalized).T, mode="economic")
        self.free = free.T
        self._rotation: np.ndarray | None = None  # R, if that is the smaller
        if len(self._columns) <= store.n_rows:
            z = np.vstack([np.zeros((0, store.n_rows)), *self._penalized()])
            self._on_free = z @ free
            z -= self._on_free @ self.free
            self.squares, self._rotation = _eigen(z @ z.T, np.sum(self._on_free**2))
            self.rows = np.vstack([self.free, self._rotation.T @ z])
        else:
            kernel, on_free = np.zeros((store.n_rows,) * 2), []
            for z in self._penalized():
                on_free.append(z @ free)
                z -= on_free[-1] @ self.free
                kernel += z.T @ z
            self._on_free = np.vstack(on_free)
            self.squares, vectors = _eigen(kernel, np.sum(self._on_free**2))
            self.rows = np.vstack([self.free, (vectors * np.sqrt(self.squares)).T])

    def _penalized(self) -> Iterator[np.ndarray]:
        """Yield Z in (columns, rows) batches."""
        store, transform = self.experiment.columns, self.experiment.transform
        for groups in batches(self._groups, store.n_rows * store.equations.count, store):
            columns = store.columns_of(groups)
            z = transform.take(columns).transform_columns(store.gather(columns).T).T
            z /= self._root_weights[columns, None]
            yield z

    def scale_of(self, other: ScaledExperiment) -> float | None:
        """Return t if another experiment's Z is t times this one's, so that it can share F."""
        first = self.experiment
        if other.columns is not first.columns or len(other.null.coef) != len(first.null.coef):
            return None
        a, b = (np.append(e.transform.diagonal, e.transform.values) for e in (first, other))
        if a.shape != b.shape or not a.any():
            return None
        t = float(a @ b / (a @ a))
        return t if np.allclose(t * a, b, rtol=0, atol=NO_INFORMATION * np.abs(b).max()) else None

    def standardized(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take (fits, rows) coefficients of `rows` to the store's columns.

        Returns beta and the change in the standardised coefficients, both (fits, columns).
        """
        on_free, c = np.split(coef, [len(self.free)], axis=1)
        if self._rotation is None:
            dual = c / self.squares @ self.rows[len(self.free) :]
            on_z = np.hstack([dual @ z.T for z in self._penalized()])
        else:
            on_z = c @ self._rotation.T
        beta = np.zeros((len(coef), len(self._root_weights)))
        beta[:, self._columns] = on_z / self._root_weights[self._columns]
        change = np.array(list(map(self.experiment.transform.dot, beta)))
        if len(self.free):
            rest = on_free - on_z @ self._on_free
            change[:, self._unpenalized] = solve_triangular(self._triangle, rest.T).T
        return beta, change


def _eigen(gram: np.ndarray, removed: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs that are no rounding, of it or of the squares that were `removed`."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > DEPENDENT * max(values.max(initial=0), DEPENDENT * removed)
    return values[kept], vectors[:, kept]


class _Regression:
    """One experiment's ridge regression on its `directions`, at one lambda after another."""

    def __init__(self, experiment: ScaledExperiment, directions: Directions, scale: float) -> None:
        """The experiment's own Z is `scale` times that of the `directions`."""
        self.experiment, self.directions, self.scale = experiment, directions, scale
        rows, null = directions.rows, experiment.null
        curvature = experiment.likelihood.step_curvature(null.eta).scaled(experiment.factor)
        self._lengths = np.append(np.ones(len(directions.free)), directions.squares)
        self._is_exact = experiment.likelihood.quadratic and curvature.equal_weight is not None
        self._information = linalg.row_dots(curvature.times(rows), rows)
        self._is_penalized = np.arange(len(rows)) >= len(directions.free)
        self.information = scale**2 * self._information[self._is_penalized]  # d, on lambda's scale
        self._past = [np.zeros(len(rows))] * 2

    def solve(
        self, lambdas: np.ndarray, tolerance: float, maxiter: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (lambdas, rows) coefficients, the deviances, and whether each converged."""
        experiment = self.experiment
        penalties = np.outer(lambdas / self.scale**2, self._is_penalized)
        if not self._is_exact:
            solutions = [self._newton(penalty, tolerance, maxiter) for penalty in penalties]
            coef, deviances, converged = map(np.array, zip(*solutions, strict=True))
            return coef, deviances, converged
        score = experiment.factor * self.directions.rows @ experiment.null.score
        coef = score / (self._information + penalties)
        fall = (2 * coef @ score - coef**2 @ self._information) / experiment.factor
        return coef, experiment.null.deviance - fall, np.ones(len(lambdas), dtype=bool)

    @np.errstate(over="ignore", invalid="ignore")  # A step that overflows is shortened.
    def _newton(
        self, penalty: np.ndarray, tolerance: float, maxiter: int
    ) -> tuple[np.ndarray, float, bool]:
        """Take Newton steps, from where the last two solutions point if that is better."""
        experiment, rows = self.experiment, self.directions.rows
        likelihood, factor = experiment.likelihood, experiment.factor

        def at(coef: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float]:
            eta = experiment.null.eta + coef @ rows
            deviance, row_score = likelihood.evaluate(eta)
            loss = (factor * deviance + penalty @ coef**2) / 2
            score = factor * (rows @ row_score) - penalty * coef
            return loss if np.isfinite(loss) else np.inf, coef, eta, score, deviance

        before, last = self._past
        loss, coef, eta, score, deviance = min(at(last), at(2 * last - before), key=lambda s: s[0])
        steps, size = NewtonSteps(likelihood.family), factor * experiment.null.deviance
        for _ in range(maxiter):
            if converged := score**2 @ (1 / (self._information + penalty)) <= tolerance**2:
                break
            curvature = likelihood.step_curvature(eta).scaled(factor)
            step = _conjugate_gradients(
                lambda v, w=curvature: rows @ w.times((v @ rows)[None])[0] + penalty * v,  # type: ignore[misc]
                score,
                curvature.diagonal.mean() * self._lengths + penalty + TINY,
            )
            for length in steps.lengths(step @ rows):
                trial = at(coef + length * step)
                slopes = -length * (score @ step), -length * (trial[3] @ step)
                if descends(trial[0] - loss, *slopes, size):
                    loss, coef, eta, score, deviance = trial
                    break
            else:
                break
        self._past = [last, coef]
        return coef, deviance, bool(converged)


def _conjugate_gradients(
    hessian_times: Callable[[np.ndarray], np.ndarray], score: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Solve H step = score roughly, with a `diagonal` that is near H.

    SciPy's function costs more a call than a small model's whole step.
    """
    step, left = np.zeros(len(score)), score.copy()
    direction = left / diagonal
    first = size = left @ direction
    for _ in range(2 * len(score)):
        product = hessian_times(direction)
        if not (bend := direction @ product) > 0:
            return step if step.any() else direction
        step += size / bend * direction
        left -= size / bend * product
        scaled = left / diagonal
        size, previous = left @ scaled, size
        if size <= _FORCING**2 * first:
            break
        direction = scaled + size / previous * direction
    return step


class RidgeSolver:
    """Follows the ridge path down a grid, as `PathSolver` does the others."""

    stop_reason: str | None = None
    refused = None

    def __init__(self, scaled: ScaledProblem, options: PathOptions) -> None:
        self.scaled, self.options, self.hierarchy = scaled, options, scaled.hierarchy
        self._regressions: list[_Regression] = []
        for experiment in scaled.experiments:
            with in_experiment(experiment.data.name):
                self._regressions.append(self._regression(experiment))
        information = np.concatenate([each.information for each in self._regressions])
        largest = float(information.max(initial=0))
        self._least = max(information.min(initial=largest), NO_INFORMATION * largest)
        self.lambda_max = _MARGIN * largest
        ratio = self._least / (largest + TINY) / (_MARGIN**2 * _BEYOND)
        self.grid = options.grid(self.lambda_max, ratio)
        self.points: list[PathPoint] = []
        self._ahead: list[PathPoint] = []
        self._selected = tuple(self.hierarchy.closure(scaled.usable.tolist()))
        self._columns = tuple(np.arange(e.columns.n_columns) for e in scaled.experiments)
        coef = tuple(experiment.null_coef for experiment in scaled.experiments)
        deviance = np.array([experiment.null.deviance for experiment in scaled.experiments])
        self.empty = PathPoint(np.inf, (), np.zeros(0), self._columns, coef, deviance, True)

    def _regression(self, experiment: ScaledExperiment) -> _Regression:
        for directions in dict.fromkeys(each.directions for each in self._regressions):
            if scale := directions.scale_of(experiment):
                return _Regression(experiment, directions, scale)
        return _Regression(
            experiment, Directions(experiment, self.scaled.problem.penalty_weights), 1
        )

    def advance(self) -> PathPoint | None:
        """Return the next point, or None at the end of the grid."""
        if len(self.points) == len(self.grid):
            return None
        self._ahead = self._ahead or self._solved(self.grid[len(self.points) :][:AT_ONCE])
        self.points.append(self._ahead.pop(0))
        return self.points[-1]

    def is_saturated(self) -> bool:
        """Say whether the last point is so near the unpenalised fit that little can change."""
        point = self.points[-1]
        is_curved = [not e.likelihood.quadratic for e in self.scaled.experiments]
        left = (point.deviance / (self.empty.deviance + TINY))[is_curved].min(initial=1)
        return bool(_MARGIN * point.lambda_ <= self._least * left) or not self.lambda_max

    def _solved(self, lambdas: np.ndarray) -> list[PathPoint]:
        options, regressions = self.options, self._regressions
        tolerance = options.tol * self.scaled.residual_size
        solutions = [each.solve(lambdas, tolerance, options.maxiter) for each in regressions]
        on_rows, deviances, converged = zip(*solutions, strict=True)
        coef, squares = {}, np.zeros((len(lambdas), self.scaled.problem.n_predictors))
        for directions in dict.fromkeys(each.directions for each in regressions):
            members = [k for k, each in enumerate(regressions) if each.directions is directions]
            stacked = directions.standardized(np.vstack([on_rows[k] for k in members]))
            parts = (np.split(values, len(members)) for values in stacked)
            total = np.zeros((len(lambdas), directions.experiment.columns.n_columns))
            for k, beta, change in zip(members, *parts, strict=True):
                coef[k] = regressions[k].experiment.null_coef + change
                total += (beta / regressions[k].scale) ** 2
            squares += list(map(directions.experiment.columns.sum_by_predictor, total))
        norms = np.sqrt(squares[:, list(self._selected)])
        return [
            PathPoint(
                lambda_=float(lambda_),
                selected=self._selected,
                norms=norms[n],
                working_columns=self._columns,
                coef=tuple(coef[k][n] for k in range(len(regressions))),
                deviance=np.array(deviances)[:, n],
                converged=all(flags[n] for flags in converged),
            )
            for n, lambda_ in enumerate(lambdas)
        ]
