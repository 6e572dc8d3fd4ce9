"""Each site's coefficients, shrunk towards the pooled ones by empirical Bayes."""

from dataclasses import replace

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import TINY
from pseudolik.base.messages import InputError, listing
from pseudolik.base.notes import Notes
from pseudolik.inference.record.estimands import estimands
from pseudolik.inference.record.experiment import ExperimentRecord, with_whole_model
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.rules import PredictionRule, has_pooled_predictions, refit_rule
from pseudolik.inference.sites.common_model import CommonModel, Effect, assembled
from pseudolik.inference.sites.groups import Group, doubt_units, on_one_scale
from pseudolik.inference.sites.meta_analysis import pool
from pseudolik.inference.sites.pooled import SitePool
from pseudolik.likelihoods.abilities import AbsorbsIntercept, unfitted

# A site's sandwich over its model-based variance is shrunk to 1 as if by so many more df, since
# a small site's ratio is mostly noise.
_PRIOR_DF = 10


class Shrinkage:
    """Slopes vary about the pooled ones by their tau2, each turning about the site's means.

    A site's level is its linear predictor at those means, less the pooled slopes' part. Levels are
    pooled and shrunk like slopes, which gives a new site its intercept.
    """

    def __init__(self, record: FitRecord, group: Group) -> None:
        self._record = record
        self._sites = SitePool(record, group)
        self._common = CommonModel(self._sites)
        levels = []
        for site in self._sites.experiments:
            if (shift := self._intercept_shift(site)) is not None:
                root = self._precision_root(site)
                precision = root.T @ root
                rest = self._estimates(site) - site.model_columns.loadings @ self._priors(site)[0]
                level = precision[0] @ rest / precision[0, 0] - shift
                levels.append((level, 1 / precision[0, 0]))
        self._level = Effect(levels[0][0], np.inf) if levels else None
        if len(levels) > 1:
            values, variances = np.array(levels).T
            pooled = pool(values, np.diag(variances), random=True)
            self._level = Effect(pooled.coef, pooled.tau2)

    def _estimates(self, site: ExperimentRecord) -> np.ndarray:
        return (self._sites.inputs.working.get(site.name) or site.bias_reduced or site).params

    def _precision_root(self, site: ExperimentRecord) -> np.ndarray:
        """Return R, where R'R is the site's information over its dispersion and sandwich ratio."""
        place = self._record.param_slices[site.name]
        dispersions = self._sites.inputs.dispersion
        information, dispersion = site.unit_information, site.scale
        if not site.scale_fixed:
            dispersion = dispersions.get(site.name, float(np.median(list(dispersions.values()))))
        if with_whole_model([site]) and not site.separated and len(information):
            sandwich = np.mean(np.sum(information * self._record.cov[place, place], axis=1))
            df = np.median(np.nan_to_num(site.accuracy.df))
            weighted_ratio = df * sandwich / site.accuracy.bias.mean() / dispersion
            dispersion *= (weighted_ratio + _PRIOR_DF) / (df + _PRIOR_DF)
        if working := self._sites.inputs.working.get(site.name):
            information = working.information
        return linalg.damped_cholesky(information / dispersion).T @ site.from_data_scale()

    def _priors(self, site: ExperimentRecord) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and tau2 of each column's coefficient; the intercept is left free."""
        recipe = site.model_columns.recipe
        free = Effect(0.0, np.inf)
        columns = estimands(recipe, site.family)
        pooled = [self._common.effect(column) if column.coding else None for column in columns]
        effects = [effect or free for effect in pooled]
        return np.array([e.mean for e in effects]), np.array([e.tau2 for e in effects])

    def _intercept_shift(self, site: ExperimentRecord) -> float | None:
        """Return what constant terms add to the site's intercept; None if it is unlike others'."""
        recipe, common = site.model_columns.recipe, self._common
        slopes = estimands(recipe, site.family)[1:]
        centres = [common.at_centre(code) for code in recipe.factors.values()]
        alike = None not in centres
        if not (recipe.intercept and alike and all(map(common.effect, slopes))):
            return None
        origins = {estimand.term: common.origin(estimand) for estimand in slopes}
        total = sum(origins.values()) + sum(filter(None, centres))
        for name in (term.name for term, _ in common.parts if term.name not in origins):
            value = site.constants.get(name)
            if value is None or (effect := common.at_constant(name, value)) is None:
                return None
            total += effect
        return total

    def rule(self, site: ExperimentRecord) -> PredictionRule:
        """Return the site's model at its posterior mode.

        The coefficients are mean + M u, with u standard normal where tau2 is finite and free where
        it is not. M scales by tau, and centres the predictors at the site's means so that a slope
        does not move its average prediction. u minimises |R (estimates - A coef)|^2 + |u|^2,
        for the aliasing loadings A.
        """
        if not site.converged:
            return refit_rule(site)
        recipe = site.model_columns.recipe
        loadings = site.model_columns.loadings
        root = self._precision_root(site)
        mean, tau2 = self._priors(site)
        shift = self._intercept_shift(site)
        prior_root = np.eye(len(mean))
        if shift is not None and self._level is not None:
            mean[0] = self._level.mean + shift
            tau2[0] = self._level.tau2
        if recipe.intercept:
            centres = root[:, 0] @ root @ loadings
            prior_root[0, 1:] = -centres[1:] / centres[0]
        free = np.isinf(tau2)
        estimated = np.isin(recipe.labels, site.labels)
        prior_root *= np.where(free, estimated, np.sqrt(np.where(free, 0, tau2)))
        design = np.vstack([root @ loadings @ prior_root, np.eye(len(mean))[~free]])
        target = np.append(
            root @ (self._estimates(site) - loadings @ mean), np.zeros(np.sum(~free))
        )
        length = np.linalg.norm(design, axis=0) + TINY
        params = mean
        if design.size:
            u = np.linalg.lstsq(design / length, target, rcond=None)[0] / length
            params = mean + prior_root @ u
        fitted = None
        if (rows := site.training) is not None:
            x = rows.x if rows.model_x is None else rows.model_x
            fitted = rows.response.offset + params @ x
        family = site.family
        if isinstance(family, AbsorbsIntercept):  # its thresholds or hazard follow eta's mean
            means = site.center if site.model_columns.means is None else site.model_columns.means
            family = family.shifted(means @ params - site.center @ site.params)
        recipe, params = self._common.extended(recipe, params, site.constants)
        return replace(refit_rule(site), family=family, recipe=recipe, params=params, fitted=fitted)

    def newcomer(self, like: ExperimentRecord, name: str, site: str) -> PredictionRule:
        """Return the pooled model itself, for a site with no estimates."""
        recipe, common = like.model_columns.recipe, self._common
        unpooled = common.unpooled + common.learnt_apart
        if unpooled or (recipe.intercept and self._level is None):
            what = listing(unpooled) or "the intercept"
            raise InputError(
                f"Site {site!r} has no estimates of its own, and the sites do not code {what} "
                "alike. Make such columns for all sites before the fit, or give the term fixed "
                "knots."
            )
        intercept = [self._level.mean] if recipe.intercept and self._level else []
        recipe, params = assembled(recipe, np.array(intercept), common.parts)
        rule = PredictionRule.of(like, unfitted(like.family), recipe, params)
        return replace(rule, name=name, site=site)


class PooledRules:
    """The rules of all experiments, each made when it is first needed."""

    def __init__(self, record: FitRecord) -> None:
        self._record = record
        self._groups = on_one_scale(record.experiments)
        self._made: dict[int, Shrinkage] = {}
        self._rules: dict[str, PredictionRule] = {}

    def _shrinkage(self, name: str, notes: Notes) -> Shrinkage:
        """Return that of the named experiment's group, or say why it cannot be pooled."""
        number, group = next(
            (n, members)
            for n, members in enumerate(self._groups)
            if name in (site.name for site in members)
        )
        if len(group) < 2 or not any(site.can_be_pooled for site in group):
            raise InputError(
                f"Experiment {name!r}: no other is on its scale, so there is nothing to pool it "
                "with. Name another with experiment=, or use estimates='refit'."
            )
        if not has_pooled_predictions(group[0].family):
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
