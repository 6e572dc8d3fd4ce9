"""Held-out deviance along the path."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, checks_options, choose, listing, warn
from pseudolik.base.runtime import one_blas_thread
from pseudolik.inference.estimation.assembly import fit_record
from pseudolik.inference.prediction.forecaster import COMBINED, OWN
from pseudolik.resampling.resampled import Resampled
from pseudolik.resampling.tuning import held_out
from pseudolik.resampling.tuning.fold_paths import Run, per_subject
from pseudolik.resampling.tuning.penalized_fit import PenalizedFit, weight_rows
from pseudolik.results.penalized_path import PenalizedPath
from pseudolik.results.report.figures import canvas
from pseudolik.results.report.formats.render import Report, Table, number
from pseudolik.results.report.summary import MOST_IN_FULL
from pseudolik.results.results import PseudoLikelihoodResults
from pseudolik.search.options import RIDGE, FitOptions
from pseudolik.search.selection.search import score_subset
from pseudolik.search.small_sites import cannot_estimate, small_experiments
from pseudolik.typing import Axes, Figure, GridLike, Label, Names, TableLike, VectorLike


class CrossValidation(Resampled):
    """Held-out deviance, as returned by `cross_validate`.

    Attributes
    ----------
    table : DataFrame
        A row for each lambda that every fold reached. ``n_selected`` is on the path of all
        subjects. ``deviance`` is per subject, with each experiment's weighted and divided by its
        null dispersion in the training rows. ``std_err`` is its standard error over the folds.
        ``deviance.<name>`` is one experiment's own deviance per row.
    lambda_min, lambda_1se : float
        The minimum, and the largest lambda within one standard error of it.
    path : PenalizedPath
        The path on all subjects.
    n_failed : int
        Folds that failed. They are left out.
    failures : list of str
        Why each of those failed.

    Examples
    --------
    >>> import pseudolik
    >>> data = pseudolik.simulate.continuous(n=600, p=20, q=2, seed=0)
    >>> model = pseudolik.PseudoLikelihoodModel(data.experiments)
    >>> model.cross_validate(folds=5, seed=1).results("1se").selected
    ['x1', 'x2']
    """

    def __init__(self, model: Any, run: Run) -> None:
        """Average the folds by their subjects, and find both choices of lambda."""
        design, path, folds = run.design, run.path, run.folds
        super().__init__(design, run.outcomes)
        self._model = model
        self._design = design
        self._path = path
        self._two_rows = run.options.max_selected is None
        self.path = PenalizedPath(path)
        size = run.size
        mean, error = per_subject(np.array([fold.total[:size] for fold in folds]), folds)
        with np.errstate(invalid="ignore"):
            n_rows = sum(fold.rows for fold in folds)
            per_row = np.sum([fold.deviance[:size] for fold in folds], axis=0) / n_rows
        columns = {"n_selected": self.path.n_selected[:size], "deviance": mean, "std_err": error}
        columns |= {f"deviance.{e.name}": per_row[:, k] for k, e in enumerate(design.experiments)}
        self.table = pd.DataFrame(columns, pd.Index(path.lambdas[:size], name="lambda"))
        self._position = _choices(self.table)
        best, simplest = self._position.values()
        self.lambda_min, self.lambda_1se = float(path.lambdas[best]), float(path.lambdas[simplest])
        if size < len(path.lambdas):
            self._notes.append(f"Only the first {size} lambdas were reached in every fold.")
        is_ridge = path.penalty == RIDGE
        at_end = best == size - 1 and not held_out.all_saturated(folds)
        if at_end and (is_ridge or self.path.n_selected[best] < design.problem.n_predictors):
            limit = " or raise max_selected" if run.is_limited else ""
            self._notes.append(
                "The held-out deviance is lowest at the end of the path, so a smaller lambda may "
                f"be better. Lower lambda_min_ratio{limit}."
            )
            warn(self._notes[-1])
        self._fits = {position: run.at(position) for position in (best, simplest)}

    def results(self, choice: str = "min", *, cov_type: str = "HC0") -> PseudoLikelihoodResults:
        """Refit the predictors that cross-validation chose, without a penalty.

        The refit can predict much worse than the penalised estimates that were validated. So its
        predictions warn where the two differ by 5% of the dispersion, unless you name `estimates`.
        If the chosen model is too large to refit, it warns and takes the best smaller one.

        Parameters
        ----------
        choice : {"min", "1se"}
            `lambda_min` or `lambda_1se`.
        cov_type : {"HC0", "HC1", "HC2", "HC3"}
            As in `fit`.

        Returns
        -------
        PseudoLikelihoodResults
            Their ``penalized_params`` are the estimates that were cross-validated.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> cv = model.cross_validate(folds=5, seed=0, penalty="lasso")
        >>> cv.results("1se").selected
        ['selfLR', 'ClinLR']
        """
        position = self._refittable(choice)
        path = self._path
        options = FitOptions(cov_type=cov_type)
        design = self._design
        chosen = design.predictors.subset(self.path.selected[position])
        by_lambda = "lambdas", "converged", "values", "norms"
        rows = {key: getattr(path, key)[[position]] for key in by_lambda}
        point = replace(
            path, needed=None if path.needed is None else path.needed[[position]], **rows
        )
        with one_blas_thread():
            selection = score_subset(design.searched.problem, chosen, options)
            record = fit_record(design, selection, options, path, point)
        return PseudoLikelihoodResults(record, self._model)

    def _refittable(self, choice: str) -> int:
        """Return the chosen position, or else the choice among those that can be refitted."""
        position = self._position_of(choice)
        if self._path.penalty == RIDGE:
            raise InputError(
                "penalty='ridge' selects nothing, so there is no model to refit. Use predict, or "
                "path.params.loc[lambda_min] for its estimates."
            )
        problem = self._design.searched.problem
        large = np.setdiff1d(range(len(problem.experiments)), small_experiments(problem)).tolist()
        numbers = pd.Index(self._design.predictors.names).get_indexer(self._path.predictors)

        def lacking(row: int) -> list[str]:
            selected = numbers[self._path.included[row]].tolist()
            found = cannot_estimate(problem, selected, large, self._two_rows) & set(large)
            return [problem.experiments[k].name for k in sorted(found)]

        if not (names := lacking(position)):
            return position
        size = next(row for row in range(position + 1) if lacking(row))
        facts = (
            f"The {self.path.n_selected[position]:,} predictors of the chosen lambda are too many "
            f"for an unpenalised refit of {listing(names)}"
        )
        if not size:
            raise InputError(f"{facts}, and so are the first lambda's. Start the grid higher.")
        position = _choices(self.table.iloc[:size])[choose("choice", choice, ["min", "1se"])]
        warn(
            f"{facts}. These results have the {self.path.n_selected[position]:,} of the best "
            "lambda that can be refitted, and may predict much worse. To predict, use the "
            "cross-validation's own predict."
        )
        return position

    def _position_of(self, choice: str) -> int:
        return self._position[choose("choice", choice, ["min", "1se"])]

    def _fit(self, choice: str) -> PenalizedFit:
        return self._fits[self._position_of(choice)]

    @checks_options
    def predict(
        self,
        data: TableLike,
        choice: str = "min",
        *,
        experiment: Label | None = None,
        which: str = "mean",
        times: GridLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predict from the penalised estimates that were cross-validated.

        Parameters
        ----------
        data : DataFrame or dict
            New rows. For "combined" it may be a dict of tables by experiment, whose rows are
            paired as the model's were. The result is then labelled by the subjects' ids, and
            also by their strata if the ids repeat across those.
        choice : {"min", "1se"}
            The lambda. This argument may also be the `experiment`.
        experiment : str, optional
            A name, "own" for each row's site, or "combined". That is one prediction from
            experiments that model one response of the same subjects, with their `weights`. A
            subject who lacks some of these blocks is predicted from the rest.
        which, times, offset, exposure
            As in the results' `predict`.

        Returns
        -------
        DataFrame or Series
            A column for each experiment, or for each level of a response that has levels.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> formulas = ["vote ~ selfLR + ClinLR", "vote ~ age + educ + income"]
        >>> cv = pseudolik.glm(formulas, survey, "binomial").cross_validate(5, 0, penalty="lasso")
        >>> cv.predict(survey.head(2), experiment="combined").round(1).tolist()
        [1.0, 0.0]
        """
        design = self._design
        is_name = str(choice) in (OWN, COMBINED, *design.experiment_names, *design.left_out)
        if is_name and experiment is None and str(choice) not in self._position:
            experiment, choice = choice, "min"
        return self._fit(choice).predict(data, experiment, which, times, offset, exposure)

    @checks_options
    def score(
        self,
        data: TableLike,
        choice: str = "min",
        *,
        experiment: Label | None = None,
        weights: VectorLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> pd.DataFrame:
        """Measure how well `predict` does on new rows.

        Parameters
        ----------
        data, experiment, weights, offset, exposure
            As in the results' `score`.
        choice : {"min", "1se"}
            The lambda.

        Returns
        -------
        DataFrame
            A row for each experiment, as in the results' `score`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey[::2], "binomial")
        >>> model.cross_validate(5, 0, penalty="lasso").score(survey[1::2]).columns.tolist()
        ['n_rows', 'deviance', 'explained', 'auc']
        """
        return self._fit(choice).score(data, experiment, weights, offset, exposure)

    @checks_options
    def weights(self, choice: str = "min", *, experiments: Names | None = None) -> pd.Series:
        """Return the weight of each experiment's linear predictor in the combined prediction.

        They are at least 0, and are learnt on the held-out rows. They need not sum to 1.

        Parameters
        ----------
        choice : {"min", "1se"}
            The lambda.
        experiments : list of str, optional
            Gives the weights for a subject who has only these blocks.

        Returns
        -------
        Series
            A weight for each experiment.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> formulas = ["vote ~ selfLR + ClinLR", "vote ~ age + educ + income"]
        >>> cv = pseudolik.glm(formulas, survey, "binomial").cross_validate(5, 0, penalty="lasso")
        >>> cv.weights().round(1).to_dict()
        {'vote_1': 1.0, 'vote_2': 0.6}
        """
        return self._fit(choice).weights(experiments)

    def summary(self) -> Report:
        """Report both choices of lambda, and the weights of any combined prediction.

        Returns
        -------
        Report
            Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> cv = model.cross_validate(folds=5, seed=0, penalty="lasso")
        >>> "Deviance per subject" in str(cv.summary())
        True
        """
        chosen = self.table.iloc[[0, self._position["1se"], self._position["min"]]]
        rows = [
            ["lambda", *(f"{level:.4g}" for level in chosen.index)],
            ["Predictors", *map(str, chosen["n_selected"])],
            ["Deviance per subject", *map(number, chosen["deviance"])],
            ["Its standard error", *map(number, chosen["std_err"])],
        ]
        in_full = len(self._design.experiments) <= MOST_IN_FULL
        for experiment in self._design.experiments if in_full else ():
            name = experiment.name
            rows.append([f"{name}, per row", *map(number, chosen[f"deviance.{name}"])])
        notes = [
            "The overall deviance divides each experiment's by its null dispersion and applies "
            "its weight. `table` has each one's own.",
        ]
        if self.path.penalty != RIDGE:
            notes.append(
                "Cross-validation tunes prediction, and its minimum tends to keep false predictors."
            )
        more, remarks = weight_rows([self._fit("1se"), self._fit("min")])
        rows += [[name, "", *cells] for name, *cells in more]
        notes += remarks
        body = Table(rows, ["", "start", "one std err", "minimum"], "lrrr")
        facts = {"Penalty": self.path.penalty}
        return self._report("Cross-Validation", "Folds", facts, [body], notes)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the held-out deviance and its standard error against lambda.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> cv = model.cross_validate(folds=5, seed=0, penalty="lasso")
        >>> figure = cv.plot()
        """
        figure, ax = canvas.single(ax)
        table = self.table[self.table.index > 0]
        mean = table["deviance"]
        error = table["std_err"]
        colour = canvas.COLOURS[0]
        ax.fill_between(table.index, mean - error, mean + error, color=colour, alpha=0.2, lw=0)
        handles, labels = ax.plot(table.index, mean, color=colour), ["mean \u00b1 std err"]
        for (choice, position), dashes in zip(self._position.items(), ("--", ":"), strict=True):
            handles.append(ax.axvline(self.table.index[position], color="black", ls=dashes, lw=1))
            size = f": {self.path.n_selected[position]} selected"
            labels.append(choice if self.path.penalty == RIDGE else choice + size)
        canvas.lambda_axis(ax)
        canvas.legend(ax, handles, labels)
        ax.set_ylabel("Held-out deviance per subject")
        return figure


def _choices(table: pd.DataFrame) -> dict[str, int]:
    """Return the position of the minimum, and the first within a standard error of it."""
    mean, error = table["deviance"].to_numpy(), np.nan_to_num(table["std_err"])
    best = int(np.argmin(mean))
    return {"min": best, "1se": int(np.argmax(mean <= mean[best] + error[best]))}
