"""Candidate models: sets of predictors with their unpenalised refits."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.columns.buffers import Workspace
from pseudolik.columns.store import ColumnStore
from pseudolik.design.sample_size import has_spare_rows
from pseudolik.search.scores.variability import least_squares_trace, sandwich_trace
from pseudolik.search.solver.least_squares import LeastSquares, places_in
from pseudolik.search.solver.refit import Refit, highest_refit
from pseudolik.search.solver.scaling import ScaledExperiment, ScaledProblem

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
        return all(refit.converged for refit in self.refits)

    @property
    def separated(self) -> bool:
        return any(refit.separated for refit in self.refits)


class Candidates:
    """Refits each set once, starting from the last fit that had a finite maximum."""

    def __init__(self, scaled: ScaledProblem, workspace: Workspace | None = None) -> None:
        self.scaled = scaled
        self._seen: dict[tuple[int, ...], Candidate] = {}
        self._warm_start = [experiment.null_coef for experiment in scaled.experiments]
        workspace = workspace or Workspace()
        self._buffers = {store: workspace.buffer(store) for store in scaled.sharing if store.tall}
        self._least_squares = {store: LeastSquares(b) for store, b in self._buffers.items()}

    def __call__(self, selected: tuple[int, ...]) -> Candidate:
        if selected not in self._seen:
            experiments = self.scaled.experiments
            by_experiment = {}
            for store, members in self.scaled.sharing.items():
                columns = store.columns_of([self.scaled.problem.n_predictors, *selected])
                for k, (fit, trace) in self._fits(store, members, columns).items():
                    by_experiment[k] = self._summarised(k, columns, fit, trace)
            refits = tuple(by_experiment[k] for k in range(len(experiments)))
            llf = sum(e.weight * refit.llf for e, refit in zip(experiments, refits, strict=True))
            self._seen[selected] = Candidate(selected, refits, llf)
        return self._seen[selected]

    def _fits(
        self, store: ColumnStore, members: list[int], columns: np.ndarray
    ) -> dict[int, tuple[Refit, float]]:
        """Return the fit and tr(H^-1 V) of each experiment on a store, by the quickest route.

        A tall store offers least squares from X'X, and then a buffer that still has the last
        model's columns. Anything else gathers them anew.
        """
        experiments = self.scaled.experiments
        fits = {}
        if store.tall:
            solver = self._least_squares[store]
            lone_rows = {k: experiments[k] for k in members if experiments[k].data.repeats is None}
            for k, fit in solver(lone_rows, columns).items():
                weight = experiments[k].likelihood.prior[0]
                fits[k] = fit, least_squares_trace(fit.score, solver.leverage, weight)
            for k in (k for k in members if k not in fits):
                held, x = self._buffers[store].load(columns)
                fit, trace = self._newton(k, held, x)
                if fit.keep.all():  # else the columns' order decides which are aliased
                    fits[k] = replace(fit, coef=fit.coef[places_in(held, columns)]), trace
        if remaining := [k for k in members if k not in fits]:
            x = store.gather(columns)
            fits |= {k: self._newton(k, columns, x) for k in remaining}
        return fits

    def _newton(self, k: int, columns: np.ndarray, x: np.ndarray) -> tuple[Refit, float]:
        experiment = self.scaled.experiments[k]
        start = self._warm_start[k][columns]
        likelihood = experiment.likelihood
        if not likelihood.evaluate(likelihood.offset + start @ x)[0] <= experiment.null.deviance:
            start = experiment.null_coef[columns]
        fit = highest_refit(x, likelihood, start)
        scores = likelihood.scores(fit.eta, fit.score)
        kept = x if fit.keep.all() else x[fit.keep]
        return fit, sandwich_trace(experiment.data, scores, kept, fit.lower)

    def _summarised(self, k: int, columns: np.ndarray, fit: Refit, trace: float) -> ExperimentRefit:
        """Maximise over the dispersion, drop what is as long as the rows, and note a warm start."""
        experiment = self.scaled.experiments[k]
        if fit.converged and not fit.separated:
            self._warm_start[k] = np.zeros_like(experiment.null_coef)
            self._warm_start[k][columns[fit.keep]] = fit.coef
        floor = _EXACT * experiment.null.deviance
        deviance = max(fit.deviance, floor)
        scale = experiment.data.scale or experiment.likelihood.dispersion(deviance)
        return ExperimentRefit(
            columns=columns[fit.keep],
            aliased=columns[~fit.keep],
            coef=fit.coef,
            scale=scale,
            deviance=deviance,
            llf=experiment.likelihood.loglike(deviance, scale),
            trace=trace / scale,
            converged=fit.converged,
            separated=fit.separated,
            exact=fit.deviance <= floor and not fit.separated,
        )


def priced_df(experiment: ScaledExperiment, refit: ExperimentRefit, prices: np.ndarray) -> float:
    """Sum the prices, given by predictor, of an experiment's parameters."""
    return float(prices[experiment.columns.group[refit.columns]].sum())


def small_sample_factor(experiment: ScaledExperiment, refit: ExperimentRefit) -> float:
    """Return n / (n - d - 1) for d parameters, as in Hurvich and Tsai's (1989) corrected AIC."""
    rows = experiment.sample_size
    size = len(refit.coef)
    return rows / max(rows - size - 1, 1) if has_spare_rows(rows, size) else np.inf
