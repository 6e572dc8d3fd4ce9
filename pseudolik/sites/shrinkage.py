"""Each site's coefficients, shrunk towards the pooled ones by empirical Bayes."""

from dataclasses import replace

import numpy as np

from pseudolik import linalg
from pseudolik.messages import InputError, listing
from pseudolik.notes import Notes
from pseudolik.record.estimands import estimands
from pseudolik.record.fit import ExperimentRecord, FitRecord
from pseudolik.record.rules import PredictionRule, refitted
from pseudolik.sites.common_model import CommonModel, Effect, assembled
from pseudolik.sites.groups import Group, doubt_units, on_one_scale
from pseudolik.sites.meta_analysis import pool
from pseudolik.sites.pooled import SitePool

_PRIOR_DF = 10  # with which a site's sandwich is taken to agree with its model-based covariance


class Shrinkage:
    """Slopes vary about the pooled ones by their tau2, each turning about the site's means.

    A site's level is its linear predictor at those means, less the pooled slopes' part. Levels are
    pooled and shrunk like slopes, which gives a new site its intercept.
    """

    def __init__(self, record: FitRecord, group: Group) -> None:
        self._record, self._sites = record, SitePool(record, group)
        self._common = CommonModel(self._sites)
        levels = []
        for one in self._sites.experiments:
            if (shift := self._shift(one)) is not None:
                root = self._root(one)
                precision = root.T @ root
                rest = _observed(one) - one.model_columns.loadings @ self._priors(one)[0]
                level = precision[0] @ rest / precision[0, 0] - shift
                levels.append((level, 1 / precision[0, 0]))
        self._level = Effect(levels[0][0], np.inf) if levels else None
        if len(levels) > 1:
            values, variances = np.array(levels).T
            found = pool(values, np.diag(variances), random=True)
            self._level = Effect(found.coef, found.tau2)

    def _root(self, one: ExperimentRecord) -> np.ndarray:
        """Return R, where R'R is the precision of the site's estimates."""
        place, dispersions = self._record.param_slices[one.name], self._sites.inputs.dispersion
        information, ratio = one.information * one.scale / one.weight, 1.0
        dispersion = one.scale
        if not one.scale_fixed:
            dispersion = dispersions.get(one.name, float(np.median(list(dispersions.values()))))
        if not (one.null_only or one.separated) and len(information):
            seen = np.mean(np.sum(information * self._record.cov[place, place], axis=1))
            df = np.median(np.nan_to_num(one.accuracy.df))
            ratio = (df * seen / one.accuracy.bias.mean() / dispersion + _PRIOR_DF) / (
                df + _PRIOR_DF
            )
        lower = linalg.damped_cholesky(information / (dispersion * ratio))
        return lower.T @ one.from_data_scale()

    def _priors(self, one: ExperimentRecord) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and tau2 of each column's coefficient; the intercept is left free."""
        recipe, free = one.model_columns.recipe, Effect(0.0, np.inf)
        found = [
            self._common.effect(s) if s.coding else None for s in estimands(recipe, one.family)
        ]
        effects = [effect or free for effect in found]
        return np.array([e.mean for e in effects]), np.array([e.tau2 for e in effects])

    def _shift(self, one: ExperimentRecord) -> float | None:
        """Return what constant terms add to the site's intercept; None if it is unlike others'."""
        recipe, common = one.model_columns.recipe, self._common
        slopes = estimands(recipe, one.family)[1:]
        states = {f.label: repr(code.expression.state) for f, code in recipe.factors.items()}
        alike = all(
            label in common.codes and repr(common.codes[label].expression.state) == state
            for label, state in states.items()
        )
        if not (recipe.intercept and alike and all(map(common.effect, slopes))):
            return None
        own = {estimand.term: common.origin(estimand) for estimand in slopes}
        total = sum(own.values())
        for name in (term.name for term, _ in common.parts if term.name not in own):
            effect = (
                common.at_constant(name, one.constants[name]) if name in one.constants else None
            )
            if effect is None:
                return None
            total += effect
        return total

    def rule(self, one: ExperimentRecord) -> PredictionRule:
        if not one.converged:
            return refitted(one)
        recipe, loadings, root = (
            one.model_columns.recipe,
            one.model_columns.loadings,
            self._root(one),
        )
        mean, tau2 = self._priors(one)
        shift, moves = self._shift(one), np.eye(len(mean))
        if shift is not None and self._level is not None:
            mean[0], tau2[0] = self._level.mean + shift, self._level.tau2
        if recipe.intercept:
            centres = root[:, 0] @ root @ loadings
            moves[0, 1:] = -centres[1:] / centres[0]
        free = np.isinf(tau2)
        estimated = np.isin(recipe.labels, one.labels)
        moves *= np.where(free, estimated, np.sqrt(np.where(free, 0, tau2)))
        design = np.vstack([root @ loadings @ moves, np.eye(len(mean))[~free]])
        target = np.append(root @ (_observed(one) - loadings @ mean), np.zeros(np.sum(~free)))
        length = np.linalg.norm(design, axis=0) + 1e-300
        params = mean
        if design.size:
            params = mean + moves @ (
                np.linalg.lstsq(design / length, target, rcond=None)[0] / length
            )
        fitted = None
        if (rows := one.training) is not None:
            fitted = rows.response.offset + params @ (rows.x if rows.whole is None else rows.whole)
        family = one.family
        if family.absorbs_intercept:  # its thresholds or hazard follow the linear predictor's mean
            means = one.center if one.model_columns.means is None else one.model_columns.means
            family = family.shifted(means @ params - one.center @ one.params)
        recipe, params = self._common.extended(recipe, params, one.constants)
        return replace(refitted(one), family=family, recipe=recipe, params=params, fitted=fitted)

    def newcomer(self, like: ExperimentRecord, name: str, site: str) -> PredictionRule:
        """Return the pooled model itself, for a site with no estimates."""
        recipe, common = like.model_columns.recipe, self._common
        if common.unpooled or (recipe.intercept and self._level is None):
            what = listing(common.unpooled) or "the intercept"
            raise InputError(
                f"Site {site!r} has no estimates of its own, and no two sites code {what} alike. "
                "Make such columns for all sites before the fit, or give the term fixed knots."
            )
        intercept = [self._level.mean] if recipe.intercept and self._level else []
        recipe, params = assembled(recipe, np.array(intercept), common.parts)
        return replace(
            refitted(like),
            name=name,
            site=site,
            family=like.family.unfitted(),
            recipe=recipe,
            params=params,
        )


def _observed(one: ExperimentRecord) -> np.ndarray:
    return one.params if one.steady is None else one.steady.params


class PooledRules:
    """The rules of all experiments, each made when it is first needed."""

    def __init__(self, record: FitRecord) -> None:
        self._record, self._groups = record, on_one_scale(record.experiments)
        self._made: dict[int, Shrinkage] = {}
        self._rules: dict[str, PredictionRule] = {}

    def _shrinkage(self, name: str, notes: Notes) -> Shrinkage:
        number, group = next(
            (n, own) for n, own in enumerate(self._groups) if name in (one.name for one in own)
        )
        if len(group) < 2 or not any(one.converged and not one.null_only for one in group):
            raise InputError(
                f"Experiment {name!r}: no other is on its scale, so there is nothing to pool it "
                "with. Name another with experiment=, or use estimates='refit'."
            )
        if group[0].family.classes:
            raise InputError(
                f"Experiment {name!r}: the {group[0].family.name} family has pooled() effects, but "
                "no pooled predictions. Use estimates='refit' or 'penalized'."
            )
        doubt_units(group, notes)
        if number not in self._made:
            self._made[number] = Shrinkage(self._record, group)
        return self._made[number]

    def rule(self, name: str, notes: Notes) -> PredictionRule:
        shrinkage = self._shrinkage(name, notes)
        if name not in self._rules:
            self._rules[name] = shrinkage.rule(self._record.experiment(name))
        return self._rules[name]

    def newcomer(self, like: str, name: str, site: str, notes: Notes) -> PredictionRule:
        return self._shrinkage(like, notes).newcomer(self._record.experiment(like), name, site)
