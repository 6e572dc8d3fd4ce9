"""Held-out deviance along the path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, check_count, checks_options, choose, warn
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.design.predictors import as_list
from pseudolik.inference.estimation import search_cautions
from pseudolik.inference.estimation.assembly import fit_record
from pseudolik.inference.estimation.other_estimates import at_point, recipe_of
from pseudolik.inference.estimation.path_record import path_record
from pseudolik.inference.prediction.forecaster import COMBINED, OWN, Forecaster
from pseudolik.inference.prediction.requests import predicted
from pseudolik.inference.record.fit import PathRecord
from pseudolik.inference.record.rules import PredictionRule
from pseudolik.likelihoods.abilities import fitted_family
from pseudolik.likelihoods.likelihood import Response
from pseudolik.resampling import held_out
from pseudolik.resampling.combined import Combination, is_dict_of_tables
from pseudolik.resampling.folds import deal, from_labels
from pseudolik.resampling.resampled import Resampled
from pseudolik.resampling.runner import FAILURES, Outcomes, Schedule
from pseudolik.resampling.stacking import obstacle
from pseudolik.results.penalized_path import PenalizedPath
from pseudolik.results.report import canvas
from pseudolik.results.report.render import Report, Table, number
from pseudolik.results.report.summary import MOST_IN_FULL
from pseudolik.results.results import PseudoLikelihoodResults
from pseudolik.search.options import FitOptions, PathOptions
from pseudolik.search.selection.search import score_subset
from pseudolik.search.selection.whole_path import WholePath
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

    def __init__(
        self,
        model: Any,
        design: Design,
        path: PathRecord,
        outcomes: Outcomes,
        responses: Sequence[Response],
    ) -> None:
        """Average the folds by their subjects, and find both choices of lambda.

        The `responses` are as the path tuned them.
        """
        super().__init__(design, outcomes)
        self._model = model
        self._design = design
        self._path = path
        self.path = PenalizedPath(path)
        folds: list[held_out.Fold] = outcomes.values
        size = min(len(path.lambdas), *(len(fold.deviance) for fold in folds))
        shares = np.array([fold.subjects for fold in folds]) / sum(fold.subjects for fold in folds)
        per_subject = np.array([np.divide(fold.total[:size], fold.subjects) for fold in folds])
        mean = shares @ per_subject
        with np.errstate(invalid="ignore"):
            error = np.sqrt(shares @ (per_subject - mean) ** 2 / (len(folds) - 1 or np.nan))
            n_rows = sum(fold.rows for fold in folds)
            per_row = np.sum([fold.deviance[:size] for fold in folds], axis=0) / n_rows
        columns = {"n_selected": self.path.n_selected[:size], "deviance": mean, "std_err": error}
        columns |= {f"deviance.{e.name}": per_row[:, k] for k, e in enumerate(design.experiments)}
        self.table = pd.DataFrame(columns, pd.Index(path.lambdas[:size], name="lambda"))
        best = int(np.argmin(mean))
        simplest = int(np.argmax(mean <= mean[best] + np.nan_to_num(error[best])))
        self._position = {"min": best, "1se": simplest}
        self.lambda_min, self.lambda_1se = float(path.lambdas[best]), float(path.lambdas[simplest])
        if size < len(path.lambdas):
            self._notes.append(f"Only the first {size} lambdas were reached in every fold.")
        at_end = best == size - 1 and not held_out.all_saturated(folds)
        if at_end and self.path.n_selected[best] < design.problem.n_predictors:
            self._notes.append(
                "The held-out deviance is lowest at the end of the path, so a smaller lambda may "
                "be better. Lower lambda_min_ratio or raise max_selected."
            )
            warn(self._notes[-1])
        self._combinations: dict[int, Combination] = {}  # by position on the path
        problem = design.searched.problem
        for position in {best, simplest} if any(fold.scored for fold in folds) else ():
            etas = held_out.held_out_linear(problem, folds, position)
            estimates = at_point(design, path, position)
            self._combinations[position] = Combination(
                design, self._rules(position), estimates, responses, etas
            )

    def results(self, choice: str = "min", *, cov_type: str = "HC0") -> PseudoLikelihoodResults:
        """Refit the predictors that cross-validation chose, without a penalty.

        The refit can predict much worse than the penalised estimates that were validated. So its
        predictions warn where the two differ by 5% of the dispersion, unless you name `estimates`.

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
        position = self._position_of(choice)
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

    def _position_of(self, choice: str) -> int:
        return self._position[choose("choice", choice, ["min", "1se"])]

    def _rules(self, position: int) -> list[PredictionRule]:
        """Return each experiment's penalised estimates at a position on the path."""
        design = self._design.searched
        rules = []
        for k, (columns, params) in enumerate(at_point(self._design, self._path, position)):
            named = design.experiments[k]
            training = design.problem.experiments[k]
            family = fitted_family(training.response.likelihood, training.linear(columns, params))
            rules.append(PredictionRule.of(named, family, recipe_of(named, columns), params))
        return rules

    def _combination(self, choice: str) -> Combination:
        if not self._combinations:
            raise InputError(
                "A combined prediction needs several experiments for one response of the same "
                f"subjects, but {obstacle(self._design.searched.problem)}."
            )
        return self._combinations[self._position_of(choice)]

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
        if experiment == COMBINED and COMBINED not in design.experiment_names:
            with one_blas_thread():
                predictions = self._combination(choice).on_new(data, offset, exposure)
        elif is_dict_of_tables(data):
            raise InputError(
                "A dict of tables needs experiment='combined'. For one experiment, pass its table "
                "and its name."
            )
        else:
            forecaster = Forecaster(
                self._rules(self._position_of(choice)), design.by, design.left_out
            )
            predictions = forecaster.on_new(data, experiment, offset, exposure)
        return predicted(predictions, which, times)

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
        combination = self._combination(choice)
        names = self._design.experiment_names if experiments is None else as_list(experiments)
        with one_blas_thread():
            return combination.weights(combination.numbers(names))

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
            "Cross-validation tunes prediction, and its minimum tends to keep false predictors.",
        ]
        if self._combinations:
            more, note = self._weight_rows()
            rows += more
            notes.append(note)
        body = Table(rows, ["", "start", "one std err", "minimum"], "lrrr")
        facts = {"Penalty": self.path.penalty}
        return self._report("Cross-Validation", "Folds", facts, [body], notes)

    def _weight_rows(self) -> tuple[list[list[str]], str]:
        """Return the summary's rows for the combined prediction, and their note."""
        try:
            weights = pd.concat([self.weights("1se"), self.weights("min")], axis=1)
        except FAILURES as error:
            return [], f"There are no weights for all the blocks together. {error}"
        rows = [[f"{name}, weight", "", *map(number, pair)] for name, *pair in weights.itertuples()]
        return rows, (
            "predict(data, experiment='combined') adds up the linear predictors with these "
            "weights. A subject who lacks a block gets weights of its own: see weights()."
        )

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
            labels.append(f"{choice}: {self.path.n_selected[position]} selected")
        canvas.lambda_axis(ax)
        canvas.legend(ax, handles, labels)
        ax.set_ylabel("Held-out deviance per subject")
        return figure


def run(
    model: Any, design: Design, folds: Any, schedule: Schedule, options: PathOptions
) -> CrossValidation:
    """Make the folds, follow them down the grid, and follow the whole path as far as they went."""
    problem = design.searched.problem
    rng = schedule.generator()
    if isinstance(folds, str) or np.ndim(folds):
        fold = from_labels(design, folds)
    elif check_count("folds", folds, 2) > problem.n_subjects:
        raise InputError(
            f"folds={folds} is more than the {problem.n_subjects} subjects. Use fewer."
        )
    else:
        (fold,) = deal(problem, folds, rng)
    whole_grid = options.lambdas is not None or options.lambda_min_ratio is not None
    with one_blas_thread():
        path = WholePath(problem, options)
        path.advance()
        held_out.require_points(path)
        masks = [fold != number for number in np.unique(fold)]
        outcomes, end = held_out.follow(problem, masks, schedule, path, whole_grid)
        while len(path.points) != end and path.advance():
            pass
    if len(path.points) == end and end != len(path.grid):
        path.stop_reason = "the held-out deviance is clearly past its minimum"
        if held_out.all_saturated(outcomes.values):
            path.stop_reason = "the fit is so near the unpenalised one that little can change"
    outcomes.notes.extend(search_cautions.warn_of_path(design, path))
    record = path_record(design, path, path.points)
    return CrossValidation(model, design, record, outcomes, path.responses)
