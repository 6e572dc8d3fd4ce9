"""Discrimination and calibration at held-out sites, and their pooling (Debray et al. 2017)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import HALF_DIGITS, NO_INFORMATION, ROUNDING, TINY
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.description import Design
from pseudolik.design.layout import Layout
from pseudolik.design.predictors import Predictors
from pseudolik.design.problem import Matrix, Problem
from pseudolik.design.recipe import NO_OFFSETS
from pseudolik.design.sample_size import can_fit
from pseudolik.inference.estimation.assembly import assemble
from pseudolik.inference.sites.meta_analysis import PooledEffect, moderated_variances, pool
from pseudolik.inference.sites.pooled import SitePool
from pseudolik.inputs.data.subjects import count_subjects
from pseudolik.inputs.formula.factors import column_factor
from pseudolik.resampling.held_out_sites import HeldOutSite
from pseudolik.search.options import FitOptions
from pseudolik.search.selection.search import score_subset

SLOPE = "calibration_slope"
LEVEL = "calibration_level"
_COLUMN = "prediction"
_INTERVALS = ["estimate", "ci_lower", "ci_upper"]


@dataclass(frozen=True)
class SiteMeasure:
    """One measure at several sites, on a scale where its estimates are near normal."""

    name: str
    sites: pd.DataFrame  # by experiment: value, and on that scale centre, std_err and df
    pooled: PooledEffect | None  # None with under two sites
    from_scale: Callable[[np.ndarray], np.ndarray] = np.asarray

    def _limits(self, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return np.sort(self.from_scale(np.array([centre - reach, centre + reach])), axis=0)

    def intervals(self, alpha: float) -> pd.DataFrame:
        """Return each site's estimate and confidence limits."""
        sites = self.sites
        reach = critical_value(alpha, sites["df"].to_numpy()) * sites["std_err"].to_numpy()
        limits = self._limits(sites["centre"].to_numpy(), reach)
        return pd.DataFrame(np.array([sites["value"], *limits]).T, sites.index, _INTERVALS)

    def overall(self, alpha: float) -> dict[str, float]:
        """Return the mean over sites with its interval, and the interval for a new site.

        The standard error is Knapp and Hartung's, but never below that of a common value.
        """
        row = dict.fromkeys([*_INTERVALS, "pi_lower", "pi_upper", "i2"], np.nan)
        if (effect := self.pooled) is not None:
            error = max(effect.std_err, effect.fixed_std_err)
            new_site = replace(effect, std_err=error).new_site_reach(alpha)
            reach = np.array([critical_value(alpha, effect.df) * error, new_site])
            limits = self._limits(np.array(effect.coef), reach).T.ravel()
            figures = [float(self.from_scale(np.array(effect.coef))), *limits, effect.i2]
            row = dict(zip(row, figures, strict=True))
        return row | {"n_sites": len(self.sites)}


def discrimination(held_out: Sequence[HeldOutSite]) -> SiteMeasure:
    """Pool the families' own measure: log(1 - r2), or the log odds of a concordance.

    A variance is that of the subjects' influences. Those of small sites are too noisy for weights,
    so each times its subjects is moderated by the other sites'.
    """
    rows = {}
    for site in held_out:
        measure = site.data.response.likelihood.measure(site.eta)
        squares = site.data.by_subject(measure.influence) ** 2
        df = (
            squares.sum() ** 2 / (squares @ squares)
            if squares.sum() > NO_INFORMATION**2
            else np.nan
        )
        rows[site.data.name] = measure.value, squares.sum(), df, len(squares)
    table = pd.DataFrame.from_dict(rows, "index", columns=["value", "variance", "df", "n"])
    table = table[np.isfinite(table["value"])]
    value, variance, df, n = table.to_numpy().T
    if measure.name == "r2":
        centre, slope = np.log(1 - value + TINY), 1 - value + TINY
        from_scale: Callable[[np.ndarray], np.ndarray] = _r_squared
    else:  # a site whose pairs are all concordant is taken to have half a subject out of order
        value = np.where(value * (1 - value) > ROUNDING, value, np.abs(value - 0.5 / n))
        centre, slope, from_scale = special.logit(value), value * (1 - value), special.expit
    known = np.isfinite(df).any()
    variance = moderated_variances(n * variance / slope**2, df) / n * (1 if known else np.nan)
    sites = table[["value"]].assign(centre=centre, std_err=np.sqrt(variance), df=np.inf)
    pooled = pool(centre, np.diag(variance), random=True) if known and len(sites) > 1 else None
    return SiteMeasure(measure.name, sites, pooled, from_scale)


def _r_squared(log_unexplained: np.ndarray) -> np.ndarray:
    return -np.expm1(log_unexplained)


def calibration(design: Design, held_out: Sequence[HeldOutSite], name: str) -> SiteMeasure:
    """Regress each site's responses on its predictions, and pool as a fit's effects are pooled.

    The `SLOPE` is the coefficient of the linear predictor, beside the site's own intercept or
    baseline. The `LEVEL` is the intercept, with the linear predictor as the offset (Cox 1958).
    """
    is_slope = name == SLOPE
    usable = [site for site in held_out if _can_calibrate(site, is_slope)]
    sites = pd.DataFrame(columns=["value", "centre", "std_err", "df"], dtype=float)
    if not usable:
        return SiteMeasure(name, sites, None)
    regressions = _regressions(design, usable, is_slope)
    options = FitOptions(cov_type="HC2")  # since sites may be small
    selection = score_subset(regressions.problem, (0,) if is_slope else (), options)
    record, _ = assemble(regressions, selection, options)
    site_pool = SitePool(record, list(record.experiments))
    label = _COLUMN if is_slope else "Intercept"
    column = next((c for c in site_pool.columns.values() if c.label == label), None)
    for site, j in column.members if column else ():
        place = record.param_slices[site.name]
        contrast = site.to_data_scale()[j]
        error = np.sqrt(contrast @ record.cov[place, place] @ contrast)
        sites.loc[site.name] = site.params[j], site.params[j], error, site.accuracy.df[j]
    pooled = site_pool.pooled(column, random=True) if column and len(sites) > 1 else None
    return SiteMeasure(name, sites, pooled)


def _can_calibrate(site: HeldOutSite, is_slope: bool) -> bool:
    response = site.data.response
    if is_slope:
        varies = np.ptp(site.eta - response.offset) > HALF_DIGITS * np.abs(site.eta).max()
        return bool(varies) and can_fit(response, 2)
    return can_fit(response, 1) and bool(np.isfinite(response.likelihood.evaluate(site.eta)[0]))


def _regressions(design: Design, held_out: Sequence[HeldOutSite], is_slope: bool) -> Design:
    """Return the design whose experiments are these sites, and whose predictor is their eta."""
    term = (column_factor(_COLUMN),)
    subjects = count_subjects(
        [design.problem.experiments[site.number].subjects[site.rows] for site in held_out],
        design.subjects.matched_by,
    )
    experiments, names = [], []
    for site, codes in zip(held_out, subjects.codes, strict=True):
        response = site.data.response
        absorbs = response.family.absorbs_intercept
        estimable = slice(int(absorbs), None)
        x = np.array([np.ones(len(site.eta)), site.eta - response.offset])[estimable]
        owner = np.array([UNPENALIZED, 0])[estimable]
        matrix = Matrix(OwnedColumns(x), owner, not absorbs, absorbs_intercept=absorbs)
        response = response if is_slope else replace(response, offset=site.eta)
        experiments.append(replace(site.data, matrix=matrix, response=response, subjects=codes))
        layout = Layout(
            not absorbs,
            (term,),
            np.array([-1, 0])[estimable],
            ["Intercept", _COLUMN][estimable],
            {},
            {},
        )
        named = design.experiments[site.number]
        names.append(
            replace(
                named,
                layout=layout,
                offsets=NO_OFFSETS,
                n_filled=0,
                rows=named.rows[site.rows],
                spanning_predictors=(),
            )
        )
    return replace(
        design,
        problem=Problem(tuple(experiments), np.ones(1), subjects.count),
        experiments=tuple(names),
        predictors=Predictors([term], {_COLUMN}, None, (), None),
        subjects=subjects,
    )
