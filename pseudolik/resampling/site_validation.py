"""Leaving out one site at a time, or internal-external validation (Royston et al. 2004)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pseudolik.base.messages import ConvergenceWarning, InputError, checks_options
from pseudolik.base.notes import Notes
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.design.experiments import number_repeats
from pseudolik.inference.prediction.new_rows import note_impossible
from pseudolik.inference.prediction.scoring import score_row
from pseudolik.resampling.held_out_sites import (
    FitWithout,
    HeldOutSite,
    Sites,
    check_directions,
    fit_without,
)
from pseudolik.resampling.resampled import Resampled
from pseudolik.resampling.runner import FAILURES, Outcomes, Schedule
from pseudolik.resampling.site_measures import (
    LEVEL,
    SLOPE,
    SiteMeasure,
    calibration,
    discrimination,
)
from pseudolik.results.report.figures import forest
from pseudolik.results.report.formats.render import Report, Table, interval_header
from pseudolik.search.options import FitOptions
from pseudolik.typing import Axes, Figure

_HEADINGS = {SLOPE: "slope", LEVEL: "level"}
# What a plot marks: no discrimination, and perfect calibration.
_REFERENCES = {"auc": 0.5, "concordance": 0.5, "r2": 0.0, SLOPE: 1.0, LEVEL: 0.0}


class SiteValidation(Resampled):
    """How the model of the other sites predicts each site, as returned by `validate_sites`.

    Attributes
    ----------
    table : DataFrame
        By experiment: the columns of `score`, then ``calibration_slope``, ``calibration_level``,
        and ``n_selected`` in the fit without it. A site that failed has NaN.
    predictions : Series
        The linear predictor of each row from the fit without its site. It is indexed by the
        experiment and then by the row's label, and has only the rows that could be predicted.
    selected : dict
        By site, the predictors that were selected without it.
    n_failed : int
        Sites that could not be predicted.
    failures : list of str
        Why each of those failed.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data.query("educ > 2")
    >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial", by="educ")
    >>> model.validate_sites().table["auc"].round(2).tolist()
    [0.88, 0.91, 0.94, 0.92, 0.94]
    """

    def __init__(
        self, design: Design, sites: Sites, fits: dict[str, FitWithout | str], criterion: str
    ) -> None:
        """Predict each site from its fit, measure the predictions, and pool the measures."""
        notes = Notes()
        held_out, failures = _predict_sites(design, sites, fits, notes)
        self._criterion = criterion
        self.selected = {s: fit.selected for s, fit in fits.items() if isinstance(fit, FitWithout)}
        names = design.experiment_names
        self.predictions = _predictions(design, held_out)
        responses = number_repeats(
            [design.experiments[k].response_name for k, *_ in sites.by_outcome]
        )
        self._experiments: dict[str, list[str]] = {}  # by response
        self._measures: dict[str, list[SiteMeasure]] = {}
        for response, members in zip(responses, sites.by_outcome, strict=True):
            if predicted := [held_out[k] for k in members if k in held_out]:
                self._experiments[response] = [names[k] for k in members]
                self._measures[response] = _measures(design, predicted, notes)
        n_selected = {
            names[k]: len(selected)
            for site, selected in self.selected.items()
            for k in sites.by_site[site]
        }
        measures = [measure for own in self._measures.values() for measure in own]
        self.table = _table(names, held_out, measures, n_selected)
        if design.left_out:
            notes.add("left_out_unvalidated", where=list(design.left_out))
        notes.raise_warnings()
        succeeded = [site for site in fits if site not in failures]
        super().__init__(design, Outcomes(succeeded, list(failures.values()), notes.texts))

    def __repr__(self) -> str:
        return f"<SiteValidation: {self._count} sites, {self.n_failed} failed>"

    @checks_options
    def pooled(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the random-effects mean over sites of the discrimination and the calibration.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each response and measure. ``ci_lower`` and ``ci_upper`` are for the mean
            ``estimate``, and ``pi_lower`` and ``pi_upper`` for the true value at a new site.
            ``i2`` is the share of the variation that is beyond chance, among ``n_sites``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data.query("educ > 2")
        >>> validation = pseudolik.glm("PID ~ selfLR + ClinLR", survey, by="educ").validate_sites()
        >>> validation.pooled().loc["PID", "estimate"].head(2).round(1).to_dict()
        {'r2': 0.5, 'calibration_slope': 1.0}
        """
        rows = {
            (response, measure.name): measure.overall(alpha)
            for response, measures in self._measures.items()
            for measure in measures
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["response", "measure"])
        return pd.DataFrame(list(rows.values()), index)

    @checks_options
    def summary(self, alpha: float = 0.05) -> Report:
        """Report each site's measures, and their means over the sites.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        Report
            Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("PID ~ selfLR + ClinLR", survey.query("educ > 4"), by="educ")
        >>> "new site" in str(model.validate_sites().summary())
        True
        """
        pooled = self.pooled(alpha)
        tables = []
        for response, measures in self._measures.items():
            tables.append(self._site_table(response, [measure.name for measure in measures]))
            tables.append(_pooled_table(response, pooled.loc[response], alpha))
        notes = [
            "Each site is predicted by the pooled model of the others, with the predictors "
            "selected again. 'new site' is the interval for the true value at one more site.",
            "The calibration slope is ideally 1, and below that the predictions are too extreme.",
        ]
        if LEVEL in pooled.index.get_level_values("measure"):
            notes[-1] += " The level is ideally 0, and above that they are too low."
        facts = {"Chosen by": self._criterion}
        return self._report("Leave-One-Site-Out Validation", "Sites", facts, tables, notes)

    def _site_table(self, response: str, measures: list[str]) -> Table:
        rows = []
        for name in self._experiments[response]:
            counts = [self.table.at[name, key] for key in ("n_rows", "n_selected")]
            figures = [f"{self.table.at[name, key]:z.3f}" for key in ("explained", *measures)]
            cells = [*map(str, counts), *figures]
            rows.append([name, *("" if cell in ("nan", "<NA>") else cell for cell in cells)])
        header = ["", "rows", "selected", "explained", *(_HEADINGS.get(m, m) for m in measures)]
        return Table(rows, header, "l" + "r" * (len(header) - 1), f"{response}, by site")

    def plot(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Figure:
        """Draw a forest plot of each measure over the sites.

        The diamond is the interval of the mean, and the line through it that for a new site.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("PID ~ selfLR + ClinLR", survey.query("educ > 4"), by="educ")
        >>> figure = model.validate_sites().plot()
        """
        pooled = self.pooled(alpha).rename(columns={"estimate": "coef"})
        rows = []
        for response, measures in self._measures.items():
            by_measure = {measure.name: measure.intervals(alpha) for measure in measures}
            intervals = pd.concat(by_measure).rename(columns={"estimate": "coef"})
            for name in self._experiments[response]:
                own = intervals[intervals.index.get_level_values(1) == name].droplevel(1)
                rows.append(forest.Row(name, own))
            label = "Pooled" if len(self._measures) == 1 else f"Pooled {response}"
            rows.append(forest.Row(label, pooled.loc[response].dropna(), diamond=True))
        drawn = {name for row in rows for name in row.estimates.index}
        references = {name: value for name, value in _REFERENCES.items() if name in drawn}
        axis = f"At the held-out site, with {100 * (1 - alpha):g}% intervals"
        return forest.draw_rows(rows, references, forest.Axis(axis), ax)


def _pooled_table(response: str, pooled: pd.DataFrame, alpha: float) -> Table:
    rows = []
    for row in pooled.itertuples():
        mean = (row.estimate, row.ci_lower, row.ci_upper)
        cells = ["" if np.isnan(value) else f"{value:z.3f}" for value in mean]
        new_site = f"{row.pi_lower:z.3f} to {row.pi_upper:z.3f}"
        cells += ["", ""] if np.isnan(row.estimate) else [new_site, f"{row.i2:.0%}"]
        rows.append([_HEADINGS.get(row.Index, row.Index), *cells, str(row.n_sites)])
    header = ["", "mean", *interval_header(alpha), "new site", "I2", "sites"]
    return Table(rows, header, "lrrrrrr", f"{response}, random effects over sites")


def _predict_sites(
    design: Design, sites: Sites, fits: dict[str, FitWithout | str], notes: Notes
) -> tuple[dict[int, HeldOutSite], dict[str, str]]:
    """Return the experiments that could be predicted, and by site why another could not."""
    held_out: dict[int, HeldOutSite] = {}
    failures = {}
    frames = design.sources.frames()
    for site, fit in fits.items():
        if isinstance(fit, str):
            failures[site] = f"Without {site!r}: {fit}"
            continue
        notes.take_new(fit.notes)
        for k, rule in fit.rules.items():
            try:
                held_out[k] = HeldOutSite.of(design, k, frames[k], rule, notes)
            except FAILURES as error:
                failures[site] = str(error)
                continue
            if not rule.family.absorbs_intercept:
                note_impossible(rule, rule.family.mean(held_out[k].eta), notes)
    if not held_out:
        raise InputError(f"No site could be predicted. {next(iter(failures.values()))}")
    if failures:
        notes.warn("sites_failed", where=list(failures), reason=next(iter(failures.values())))
    if unconverged := [s for s, f in fits.items() if isinstance(f, FitWithout) and not f.converged]:
        notes.warn("sites_unconverged", category=ConvergenceWarning, where=unconverged)
    return held_out, failures


def _predictions(design: Design, held_out: dict[int, HeldOutSite]) -> pd.Series:
    by_experiment = {}
    for k, site in sorted(held_out.items()):
        labels = design.row_labels[design.experiments[k].rows[site.rows]]
        by_experiment[site.data.name] = pd.Series(site.eta, labels)
    return pd.concat(by_experiment)


def _table(
    names: list[str],
    held_out: dict[int, HeldOutSite],
    measures: list[SiteMeasure],
    n_selected: dict[str, int],
) -> pd.DataFrame:
    """Return `SiteValidation.table`, with a row for every experiment, predicted or not."""
    rows = {site.data.name: _scores(site) for site in held_out.values()}
    table = pd.DataFrame.from_dict(rows, "index").reindex(names).rename_axis("experiment")
    table["n_rows"] = table["n_rows"].fillna(0).astype(int)
    for column in (SLOPE, LEVEL):
        by_experiment: dict[str, float] = {}
        for measure in measures:
            if measure.name == column:
                by_experiment |= measure.sites["value"].to_dict()
        table[column] = pd.Series(by_experiment, dtype=float)
    table["n_selected"] = pd.Series(n_selected, dtype="Int64")
    return table


def _scores(site: HeldOutSite) -> dict[str, float]:
    """Return the site's row of `score`. An ordinal deviance would need the site's thresholds."""
    response = site.data.response
    if not response.family.absorbs_intercept:
        response = replace(response, family=site.rule.family)
    return score_row(response, site.eta, response.likelihood.sampling.sum())


def _measures(design: Design, held_out: list[HeldOutSite], notes: Notes) -> list[SiteMeasure]:
    """Return one response's measures, and name the sites that lack one."""
    has_level = not held_out[0].rule.family.absorbs_intercept
    names = [SLOPE, LEVEL] if has_level else [SLOPE]
    measures = [discrimination(held_out), *(calibration(design, held_out, n) for n in names)]
    for measure in measures:
        if lacking := [s.data.name for s in held_out if s.data.name not in measure.sites.index]:
            notes.add("measure_lacking", measure.name, where=lacking)
    return measures


def run(design: Design, schedule: Schedule, options: FitOptions) -> SiteValidation:
    design.refuse_kinship("validate_sites", "Use cross_validate, with families as its folds.")
    sites = Sites.of(design)
    check_directions(design, sites)
    design.sources.require_frames("validate_sites")
    jobs = [(design, sites, site, options) for site in sites.by_site]
    fits = schedule.run("sites", fit_without, jobs, design.problem.remote)
    with one_blas_thread():
        by_site = dict(zip(sites.by_site, fits, strict=True))
        return SiteValidation(design, sites, by_site, options.criterion_name)
