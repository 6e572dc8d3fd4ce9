"""What the view of any family adds to statsmodels' results: new rows, terms and subjects.

Each public method either agrees with statsmodels, or refuses with the reason.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, Unavailable, listing, warn
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.likelihoods.abilities import outcomes
from pseudolik.results.compat.experiment_view import ExperimentView, hushed
from pseudolik.results.compat.subject_tests import SubjectTests

_SANDWICH = {"description": "Standard errors are from the Godambe sandwich."}


class ViewResults(SubjectTests):
    """Goes before a statsmodels results class that shows a `_view`."""

    _view: ExperimentView

    def _show(self, view: ExperimentView, places: np.ndarray | None = None) -> None:
        """`places` are those of the experiment's parameters among statsmodels'."""
        self._view, self.converged = view, view.experiment.converged
        self.cov_type = view.cov_type
        self.cov_kwds = dict(_SANDWICH)
        self._use_tests(view.tests, places)
        if rebuilt := view.formula_and_frame():
            self.model.formula, self.model.data.frame = rebuilt

    def remove_data(self) -> None:
        raise InputError(
            "This is a view of one experiment. Call remove_data() or save() on the whole results."
        )

    def _encoded(self, exog: Any, transform: bool, options: dict[str, Any]) -> tuple[Any, Any]:
        """Return new rows as exog, and the keywords `options` with their offset.

        Given an offset or an exposure, just those count, as in statsmodels. Given neither, the rows
        have those that the fit would give them.
        """
        view, options = self._view, dict(options)
        given = [name for name in ("offset", "exposure") if options.get(name) is not None]
        if exog is None and view.offset_option and not given:
            return view.exog.to_numpy(), options | {"offset": view.response.offset}
        encoded = view.encode(exog, not given) if transform else None
        if encoded is not None:
            exog, fitted_offset = encoded
            frame = Frame(pd.DataFrame(index=exog.index))
            options |= {name: read_vector(frame, options[name], name)[0] for name in given}
            if view.offset_option:
                options["offset"] = fitted_offset + (options["offset"] if "offset" in given else 0)
        return exog, options

    @contextmanager
    def _as_arrays(self) -> Iterator[None]:
        """Hide the model's formula, which statsmodels' `get_prediction` applies unasked."""
        formula = self.model.__dict__.pop("formula", None)
        try:
            yield
        finally:
            if formula is not None:
                self.model.formula = formula

    def _require_independent_rows(self, what: str, instead: str) -> None:
        if self._view.repeated_or_sampled:
            raise Unavailable(
                f"statsmodels' {what} knows neither repeated subjects nor sampling weights or "
                f"strata, and takes a row of independent trials for one subject. {instead}"
            )

    def _require_equal_rows(self, options: dict[str, Any]) -> None:
        """Refuse an average of predictions that would not count the rows as the fit does."""
        is_plain_average = options.get("average") and options.get("agg_weights") is None
        if is_plain_average and self._view.has_unequal_rows:
            raise InputError(
                "statsmodels' average allows for neither sampling weights nor binomial trials. Use "
                "results.margins()."
            )

    def _lacks(self, what: str, instead: str) -> NoReturn:
        family = self._view.experiment.family.name
        raise InputError(f"statsmodels has no {what} for this {family} model. {instead}")


class WithMarginalEffects(ViewResults):
    """For statsmodels' GLMs and discrete models."""

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects, with NaN for columns that cannot change alone."""
        view = self._view
        if view.offset_option == "offset" or view.has_unequal_rows:
            raise InputError(
                "statsmodels' marginal effects allow for no offset, sampling weights or binomial "
                "trials. Use results.effects()."
            )
        with hushed():
            effects = super().get_margeff(*args, **kwargs)
        equations = view.experiment.family.equations
        signature = inspect.signature(super().get_margeff)
        switches_dummies = signature.bind(*args, **kwargs).arguments.get("dummy", False)
        tied = np.zeros(view.exog.shape[1], dtype=bool)
        for term in view.tests.terms:
            others = [other for other in view.tests.terms if other is not term]
            shared = any(term.variables & other.variables for other in others)
            columns = equations.column_of(term.columns)
            # Switching one dummy on would leave some rows in two levels at once.
            in_two_levels = switches_dummies and len(set(columns)) > 1
            tied[columns] = term.basis or shared or in_two_levels
        if tied.any():
            warn(
                f"The marginal effects of {listing(list(view.exog.columns[tied]))} are NaN, since "
                "their variables are in several columns, which statsmodels would move one at a "
                "time. Use results.effects()."
            )
            constant = self.model.data.const_idx
            tied = np.delete(tied, [] if constant is None else constant)
            _blank(effects, tied, len(outcomes(view.experiment.family)))
        return effects


def _blank(effects: Any, tied: np.ndarray, n_outcomes: int) -> None:
    """Set the effects of the `tied` columns to NaN. With outcomes, each has a row of them."""
    effects.margeff[(..., tied, slice(None)) if n_outcomes else (..., tied)] = np.nan
    if getattr(effects, "margeff_se", None) is not None:
        effects.margeff_se[tied] = np.nan
        cells = np.tile(tied, n_outcomes or 1)
        # For classes, statsmodels does not keep the covariance in the shape of the effects.
        lost = cells if len(cells) == len(effects.margeff_cov) else slice(None)
        effects.margeff_cov[lost] = effects.margeff_cov[:, lost] = np.nan
