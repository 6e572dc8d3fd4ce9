"""Candidate models: sets of predictors with their unpenalised refits."""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.solver.refit import Refit, refit
from pseudolik.solver.scaling import Scaled, ScaledExperiment

# A fit that leaves less than this share of the null deviance leaves only rounding.
_EXACT = 1e-22


@dataclass(frozen=True)
class Part:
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
    parts: tuple[Part, ...]
    llf: float  # with the experiments' balanced weights

    @property
    def converged(self) -> bool:
        return all(part.converged for part in self.parts)

    @property
    def separated(self) -> bool:
        return any(part.separated for part in self.parts)


class Candidates:
    """Refits each set once, starting from the last fit that had a finite maximum."""

    def __init__(self, scaled: Scaled) -> None:
        self.scaled = scaled
        self._seen: dict[tuple[int, ...], Candidate] = {}
        self._warm = [experiment.null_coef for experiment in scaled.experiments]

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
            x = shared.gather(columns)
            for k in members:
                fitted[k] = self._part(k, columns, x)
        parts = tuple(fitted[k] for k in range(len(fitted)))
        llf = sum(e.weight * part.llf for e, part in zip(scaled.experiments, parts, strict=True))
        return Candidate(selected, parts, llf)

    def _part(self, k: int, columns: np.ndarray, x: np.ndarray) -> Part:
        experiment = self.scaled.experiments[k]
        data, likelihood = experiment.data, experiment.likelihood
        start = self._warm[k][columns]
        if not likelihood.evaluate(likelihood.offset + start @ x)[0] <= experiment.null.deviance:
            start = experiment.null_coef[columns]
        fit = refit(x, likelihood, start)
        if fit.converged and not fit.separated:
            self._warm[k] = np.zeros_like(experiment.null_coef)
            self._warm[k][columns[fit.keep]] = fit.coef

        floor = _EXACT * experiment.null.deviance
        deviance = max(fit.deviance, floor)
        scale = data.scale or likelihood.dispersion(deviance)
        return Part(
            columns=columns[fit.keep],
            aliased=columns[~fit.keep],
            coef=fit.coef,
            scale=scale,
            deviance=deviance,
            llf=likelihood.loglike(deviance, scale),
            trace=_trace(experiment, x if fit.keep.all() else x[fit.keep], fit) / scale,
            converged=fit.converged,
            separated=fit.separated,
            exact=fit.deviance <= floor and not fit.separated,
        )


def _trace(experiment: ScaledExperiment, x: np.ndarray, fit: Refit) -> float:
    """Return tr(H^-1 V) for one experiment at unit weight and dispersion."""
    scores = experiment.likelihood.scores(fit.eta, fit.score)
    if experiment.data.repeats is None and experiment.data.slabs == 1:
        variability = scores.gram(x)
    else:
        totals = experiment.data.by_subject(scores.of(x))
        variability = totals @ totals.T
    return float(np.vdot(linalg.inverse(fit.lower), variability))
