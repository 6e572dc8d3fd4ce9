"""What ``cross_validate(penalty="auto")`` returns: the group lasso blended with ridge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, checks_options
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.resampling.resampled import Resampled
from pseudolik.resampling.runner import Outcomes, Schedule
from pseudolik.resampling.tuning import fold_paths
from pseudolik.resampling.tuning.blending import Blending
from pseudolik.resampling.tuning.cross_validation import CrossValidation
from pseudolik.resampling.tuning.fold_paths import Run, per_subject
from pseudolik.resampling.tuning.penalized_fit import PenalizedFit, weight_rows
from pseudolik.results.report.figures import canvas
from pseudolik.results.report.formats.render import Report, Table, number
from pseudolik.results.report.summary import MOST_IN_FULL
from pseudolik.search.options import RIDGE, PathOptions
from pseudolik.typing import Axes, Figure, GridLike, Label, Names, TableLike, VectorLike

_PENALTIES = ["lasso", RIDGE]


class Blend(Resampled):
    """The group lasso and ridge regression, mixed in the shares that predict best.

    The lasso suits a few large effects, and ridge many small ones.

    Attributes
    ----------
    table : DataFrame
        A row for the start, which has no predictors, for the lasso, for ridge and for their blend.
        The two penalties have their ``share`` and ``lambda``. ``deviance``, ``std_err`` and
        ``deviance.<name>`` are as in `CrossValidation`. But each fold is scored with the lambdas
        and shares that the other folds chose, which removes part of that choice's optimism.
    parts : dict
        The `CrossValidation` of "lasso" and of "ridge".
    params : Series
        The blended estimates, on the data's scale.
    n_failed : int
        Folds that failed. They are left out.
    failures : list of str
        Why each of those failed.

    Examples
    --------
    >>> import pseudolik
    >>> data = pseudolik.simulate.continuous(n=300, p=100, q=2, seed=0)
    >>> cv = pseudolik.PseudoLikelihoodModel(data.experiments).cross_validate(5, 0, penalty="auto")
    >>> cv.table["share"].dropna().round(1).to_dict()
    {'lasso': 1.0, 'ridge': 0.0}
    """

    def __init__(self, model: Any, runs: Sequence[Run]) -> None:
        self._design = design = runs[0].design
        self.parts = {
            name: CrossValidation(model, run) for name, run in zip(_PENALTIES, runs, strict=True)
        }
        blending = Blending(runs)
        folds = blending.folds
        if len(folds) < 2:
            raise InputError("Fewer than two folds could be fitted, which a blend needs. Use more.")
        failures = max((run.outcomes.failures for run in runs), key=len)
        notes = list(dict.fromkeys(note for run in runs for note in run.outcomes.notes))
        super().__init__(design, Outcomes(folds, failures, notes))
        positions, share = blending.choice(range(len(folds)))
        fits = [run.at(position) for run, position in zip(runs, positions, strict=True)]
        self._fit = PenalizedFit.blended(fits, [share, 1 - share])
        deviances = np.array(list(map(blending.deviances, range(len(folds)))))
        multipliers = np.array([fold.multiplier for fold in folds])
        mean, error = per_subject(np.einsum("fmk,fk->fm", deviances, multipliers), folds)
        lambdas = [
            run.path.lambdas[position] for run, position in zip(runs, positions, strict=True)
        ]
        columns: dict[str, Any] = {
            "share": [np.nan, share, 1 - share, np.nan],
            "lambda": [np.nan, *lambdas, np.nan],
        }
        columns |= {"deviance": mean, "std_err": error}
        with np.errstate(invalid="ignore"):
            per_row = deviances.sum(axis=0) / sum(fold.rows for fold in folds)
        columns |= {f"deviance.{e.name}": per_row[:, k] for k, e in enumerate(design.experiments)}
        self.table = pd.DataFrame(
            columns, pd.Index(["start", *_PENALTIES, "blend"], name="penalty")
        )

    @cached_property
    def params(self) -> pd.Series:
        """The blended estimates, labelled ``experiment.column``."""
        return self._fit.params()

    def results(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse, since a blend selects nothing.

        Parameters
        ----------
        *args, **kwargs
            Those of `CrossValidation.results`.

        Returns
        -------
        None
            It raises an error. ``parts["lasso"].results()`` refits the lasso's predictors.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> cv = pseudolik.glm("PID ~ selfLR + TVnews", survey).cross_validate(5, 0, penalty="auto")
        >>> cv.parts["lasso"].results("1se").selected
        ['selfLR']
        """
        raise InputError(
            "penalty='auto' blends in ridge regression, which selects nothing. Use predict or "
            "params, or parts['lasso'].results() to refit the lasso's predictors."
        )

    @checks_options
    def predict(
        self,
        data: TableLike,
        experiment: Label | None = None,
        *,
        which: str = "mean",
        times: GridLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predict from the blended estimates.

        Parameters
        ----------
        data, experiment, which, times, offset, exposure
            As in `CrossValidation.predict`. There is no choice of lambda.

        Returns
        -------
        DataFrame or Series
            A column for each experiment, or for each level of a response that has levels.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> model.cross_validate(5, 0, penalty="auto").predict(survey[:2], "vote").round(1).tolist()
        [1.0, 0.1]
        """
        if experiment in ("min", "1se") and experiment not in self._design.experiment_names:
            raise InputError(
                f"A blend has one prediction, so leave out {experiment!r}. Each of its parts has "
                "both choices of lambda."
            )
        return self._fit.predict(data, experiment, which, times, offset, exposure)

    @checks_options
    def score(
        self,
        data: TableLike,
        experiment: Label | None = None,
        *,
        weights: VectorLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> pd.DataFrame:
        """Measure how well `predict` does on new rows.

        Parameters
        ----------
        data, experiment, weights, offset, exposure
            As in the results' `score`.

        Returns
        -------
        DataFrame
            A row for each experiment, as in the results' `score`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey[::2], "binomial")
        >>> model.cross_validate(5, 0, penalty="auto").score(survey[1::2]).columns.tolist()
        ['n_rows', 'deviance', 'explained', 'auc']
        """
        return self._fit.score(data, experiment, weights, offset, exposure)

    @checks_options
    def weights(self, *, experiments: Names | None = None) -> pd.Series:
        """Return the weight of each experiment's linear predictor in the combined prediction.

        Parameters
        ----------
        experiments : list of str, optional
            Gives the weights for a subject who has only these blocks.

        Returns
        -------
        Series
            A weight for each experiment. The penalties' shares are in `table`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> formulas = ["vote ~ selfLR + ClinLR", "vote ~ age + educ + income"]
        >>> cv = pseudolik.glm(formulas, survey, "binomial").cross_validate(5, 0, penalty="auto")
        >>> cv.weights().index.tolist()
        ['vote_1', 'vote_2']
        """
        return self._fit.weights(experiments)

    def summary(self) -> Report:
        """Report each penalty's share and held-out deviance, beside the blend's.

        Returns
        -------
        Report
            Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> cv = pseudolik.glm("PID ~ selfLR + TVnews", survey).cross_validate(5, 0, penalty="auto")
        >>> "Share" in str(cv.summary())
        True
        """
        table, experiments = self.table, self._design.experiments
        sizes = [
            part.table["n_selected"].loc[table.at[name, "lambda"]]
            for name, part in self.parts.items()
        ]
        rows = [
            ["Share", "", *(f"{share:.2f}" for share in table["share"][_PENALTIES]), ""],
            ["lambda", "", *(f"{level:.4g}" for level in table["lambda"][_PENALTIES]), ""],
            ["Predictors", "", *map(str, sizes), ""],
        ]
        names = {"deviance": "Deviance per subject", "std_err": "Its standard error"}
        for experiment in experiments if len(experiments) <= MOST_IN_FULL else ():
            names[f"deviance.{experiment.name}"] = f"{experiment.name}, per row"
        rows += [[name, *map(number, table[key])] for key, name in names.items()]
        more, remarks = weight_rows([self._fit])
        rows += [[name, "", "", "", *cells] for name, *cells in more]
        notes = [
            "The overall deviance divides each experiment's by its null dispersion and applies "
            "its weight. `table` has each one's own.",
            "Each fold is scored with the lambdas and shares that the other folds chose, so these "
            "deviances can be above the minima of `parts`. With few subjects they are still a "
            "little too low.",
        ]
        body = Table(rows, ["", *table.index], "lrrrr")
        return self._report(
            "Cross-Validation", "Folds", {"Penalty": "auto"}, [body], notes + remarks
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the held-out deviance of the lasso, of ridge and of the blend.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on. Each of the `parts` draws its own path.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> cv = pseudolik.glm("PID ~ selfLR + TVnews", survey).cross_validate(5, 0, penalty="auto")
        >>> figure = cv.plot()
        """
        figure, ax = canvas.single(ax, (6.0, 2.2))
        table = self.table
        ax.errorbar(table["deviance"], range(4), xerr=table["std_err"], ls="", **canvas.style(0))
        shares = [
            f"{name}, share {share:.2f}" for name, share in table["share"][_PENALTIES].items()
        ]
        canvas.label_rows(ax, ["no predictors", *shares, "blend"])
        ax.set_xlabel("Held-out deviance per subject, \u00b1 std err")
        return figure


def run(
    model: Any, design: Design, masks: list[np.ndarray], schedule: Schedule, options: PathOptions
) -> Blend:
    """Follow both penalties on the same folds, and blend them."""
    each = [replace(options, penalty=name) for name in _PENALTIES]
    runs = [fold_paths.follow(design, masks, schedule, one, for_blend=True) for one in each]
    with one_blas_thread():
        return Blend(model, runs)
