"""Candidate models: sets of predictors with their unpenalised refits."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik import linalg
from pseudolik.columns.buffers import ColumnBuffer
from pseudolik.columns.store import ColumnStore
from pseudolik.solver.least_squares import LeastSquares, places_in
from pseudolik.solver.refit import Refit, refit
from pseudolik.solver.scaling import ScaledExperiment, ScaledProblem

# A fit that leaves less than this share of the null deviance leaves only rounding.
_EXACT = 1e-22


@dataclass(frozen=True)
class ExperimentRefit:
    """One experiment's refit, without anything of the length of its rows."""

    columns: np.ndarray  # those estimated, the unpenalised first
    aliased: np.ndarray
    coef: np.ndarray  # on standardised columns
    scale: float
    deviance: float
    llf: float  # l_k
    trace: float  # tr(H^-1 V) at unit weight
    converged: bool
    separated: bool
    exact: bool


@dataclass(frozen=True)
class Candidate:
    """A set of predictors with its refit."""

    selected: tuple[int, ...]
    refits: tuple[ExperimentRefit, ...]
    llf: float  # with the experiments' balanced weights

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self.refits)

    @property
    def separated(self) -> bool:
        return any(part.separated for part in self.refits)


class Candidates:
    """Refits each set once, starting from the last fit that had a finite maximum."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        self._seen: dict[tuple[int, ...], Candidate] = {}
        self._warm = [experiment.null_coef for experiment in scaled.experiments]
        self._gathered = {store: ColumnBuffer(store) for store in scaled.sharing if store.tall}
        self._squares = {store: LeastSquares(store, own) for store, own in self._gathered.items()}

    def make_room(self) -> None:
        """Give up the copies of columns until they are next needed."""
        for own in self._gathered.values():
            own.clear()

    def __call__(self, selected: tuple[int, ...]) -> Candidate:
        if selected not in self._seen:
            self._seen[selected] = self._evaluate(selected)
        return self._seen[selected]

    def _evaluate(self, selected: tuple[int, ...]) -> Candidate:
        scaled = self.scaled
        groups = np.array([scaled.problem.n_predictors, *selected])
        fitted = {}
        for shared, members in scaled.sharing.items():
            columns = shared.of(groups)
            for k, (fit, trace) in self._refits(shared, members, columns).items():
                fitted[k] = self._part(k, columns, fit, trace)
        parts = tuple(fitted[k] for k in range(len(fitted)))
        llf = sum(e.weight * part.llf for e, part in zip(scaled.experiments, parts, strict=True))
        return Candidate(selected, parts, llf)

    def _refits(
        self, store: ColumnStore, members: list[int], columns: np.ndarray
    ) -> dict[int, tuple[Refit, float]]:
        experiments, found = self.scaled.experiments, {}
        if store.tall:
            own = {k: experiments[k] for k in members}
            even = {
                k: one for k, one in own.items() if one.gram_shortcut and one.data.repeats is None
            }
            found = self._squares[store](even, columns)
            for k in (k for k in members if k not in found):
                held, x = self._gathered[store].of(columns)
                fit, trace = self._refit(k, held, x)
                if fit.keep.all():  # else the columns' order decides which are aliased
                    found[k] = replace(fit, coef=fit.coef[places_in(held, columns)]), trace
        if rest := [k for k in members if k not in found]:
            x = store.gather(columns)
            found |= {k: self._refit(k, columns, x) for k in rest}
        return found

    def _refit(self, k: int, columns: np.ndarray, x: np.ndarray) -> tuple[Refit, float]:
        experiment, start = self.scaled.experiments[k], self._warm[k][columns]
        likelihood = experiment.likelihood
        if not likelihood.evaluate(likelihood.offset + start @ x)[0] <= experiment.null.deviance:
            start = experiment.null_coef[columns]
        fit = refit(x, likelihood, start)
        return fit, _trace(experiment, x if fit.keep.all() else x[fit.keep], fit)

    def _part(self, k: int, columns: np.ndarray, fit: Refit, trace: float) -> ExperimentRefit:
        experiment = self.scaled.experiments[k]
        data, likelihood = experiment.data, experiment.likelihood
        if fit.converged and not fit.separated:
            self._warm[k] = np.zeros_like(experiment.null_coef)
            self._warm[k][columns[fit.keep]] = fit.coef

        floor = _EXACT * experiment.null.deviance
        deviance = max(fit.deviance, floor)
        scale = data.scale or likelihood.dispersion(deviance)
        return ExperimentRefit(
            columns=columns[fit.keep],
            aliased=columns[~fit.keep],
            coef=fit.coef,
            scale=scale,
            deviance=deviance,
            llf=likelihood.loglike(deviance, scale),
            trace=trace / scale,
            converged=fit.converged,
            separated=fit.separated,
            exact=fit.deviance <= floor and not fit.separated,
        )


def _trace(experiment: ScaledExperiment, x: np.ndarray, fit: Refit) -> float:
    """Return tr(H^-1 V) for one experiment at unit weight and dispersion."""
    scores = experiment.likelihood.scores(fit.eta, fit.score)
    if experiment.data.repeats is None and experiment.data.n_linear_predictors == 1:
        variability = scores.gram(x)
    else:
        totals = experiment.data.by_subject(scores.of(x))
        variability = totals @ totals.T
    return float(np.vdot(linalg.inverse(fit.lower), variability))
