"""The pooled effect of each column that a group of experiments shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pseudolik.fitted.groups import Group, chosen_group
from pseudolik.fitted.other_estimates import AMPLE_DF
from pseudolik.fitted.record import ExperimentRecord, FitRecord
from pseudolik.fitted.senses import Sense, senses
from pseudolik.inference.pooling import Pooled, moderated, pool, steadied
from pseudolik.inference.statistics import critical_value, two_sided
from pseudolik.messages import listing, show
from pseudolik.notes import Notes

_COLUMNS = [
    *("coef", "std_err", "pvalue", "ci_lower", "ci_upper"),
    *("tau2", "i2", "heterogeneity_pvalue", "pi_lower", "pi_upper", "n_experiments"),
]


@dataclass(frozen=True)
class Column:
    """One effect, in the experiments that estimate it."""

    label: str
    members: list[tuple[ExperimentRecord, int]]  # with its position among their parameters


class Pool:
    """The experiments of one group that have estimates, by what their coefficients mean."""

    def __init__(self, record: FitRecord, group: Group) -> None:
        self._record = record
        self.experiments = [one for one in group if one.converged and not one.resting]
        self.columns: dict[Sense, Column] = {}
        self.entangled: dict[str, list[str]] = {}  # by label, where it absorbs an aliased column
        self._to_data = {one.name: one.to_data_scale() for one in self.experiments}
        self._model = {}  # model-based variances at unit dispersion
        for one in self.experiments:
            scale = self._to_data[one.name]
            inverse = np.linalg.inv(one.information) * one.weight / one.scale
            self._model[one.name] = np.einsum("ij,ij->i", scale @ inverse, scale)
            own, loadings = senses(one.whole.recipe, one.family), one.whole.loadings
            for position, (label, row) in enumerate(zip(one.labels, loadings, strict=True)):
                if np.count_nonzero(row) > 1:
                    self.entangled.setdefault(label, []).append(one.name)
                else:
                    column = self.columns.setdefault(own[int(row.argmax())], Column(label, []))
                    column.members.append((one, position))
        self.dispersion = self._dispersions()

    def _dispersions(self) -> dict[str, float]:
        scale = np.array([one.scale for one in self.experiments])
        rows, size = (
            np.array([(e.n_rows, len(e.params)) for e in self.experiments]).reshape(-1, 2).T
        )
        free = np.array([not one.scale_fixed for one in self.experiments], dtype=bool)
        biased = np.array([not one.family.quasi for one in self.experiments], dtype=bool)
        unbiased = np.where(biased, scale * rows / (rows - size), scale)
        scale[free] = moderated(unbiased[free], (rows - size)[free])
        return dict(zip((one.name for one in self.experiments), scale.tolist(), strict=True))

    def _sandwich(self, column: Column) -> np.ndarray:
        places = [self._record.where[one.name] for one, _ in column.members]
        rows = [self._to_data[one.name][position] for one, position in column.members]
        used = np.concatenate(
            [at.start + np.flatnonzero(r) for at, r in zip(places, rows, strict=True)]
        )
        contrasts = block_diag(*(row[row != 0] for row in rows))
        return contrasts @ self._record.cov[np.ix_(used, used)] @ contrasts.T

    def estimates(self, column: Column) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the values to pool, their covariance, and its df.

        They are the fit's own where a variance has ample df. Below that they pass, by half as
        many, to bias-reduced values with variances that borrow from the other experiments.
        """
        sandwich, pairs = self._sandwich(column), column.members
        coef, df, bias, model, scale, dispersion = np.array(
            [
                (
                    e.params[j],
                    e.support.df[j],
                    e.support.bias[j],
                    self._model[e.name][j],
                    e.scale,
                    self.dispersion[e.name],
                )
                for e, j in pairs
            ]
        ).T
        own, variance = np.clip(2 * np.nan_to_num(df) / AMPLE_DF - 1, 0, 1), sandwich.diagonal()
        spread = np.sqrt(np.where(variance > 0, variance, np.inf))
        correlation = sandwich / np.outer(spread, spread)
        np.fill_diagonal(correlation, 1.0)
        known = np.nan_to_num(df, nan=1.0)
        shared = np.count_nonzero(correlation) > len(pairs)
        correlation = steadied(correlation, float(known.min()))
        if own.min() < 1:
            spent = np.array(
                [
                    1 if e.scale_fixed or e.family.quasi else 1 - len(e.params) / e.n_rows
                    for e, _ in pairs
                ]
            )
            sound = np.array([not one.separated for one, _ in pairs])
            ratio = moderated(
                variance / bias / (model * scale / spent), np.where(sound, df, np.nan)
            )
            steady = [(n, e.steady, j) for n, (e, j) in enumerate(pairs) if e.steady is not None]
            if steady:
                at = [n for n, _, _ in steady]
                value, fitted, null = np.array(
                    [(s.params[j], s.variance[j], s.null_variance[j]) for _, s, j in steady]
                ).T
                coef[at] += (1 - own[at]) * (value - coef[at])
                model[at] = null * np.sum(1 / null) / np.sum(1 / fitted)
            variance = own * variance + (1 - own) * model * dispersion * ratio
        weights = (1 - own) / variance / np.sum(1 / variance)
        noise = np.sum(weights / np.sqrt(known)) ** 2 if shared else np.sum(weights**2 / known)
        cov = correlation * np.sqrt(np.outer(variance, variance))
        return coef, cov, 1 / noise if noise else np.inf

    def pooled(self, column: Column, random: bool) -> Pooled:
        coef, cov, df = self.estimates(column)
        return pool(coef, cov, random, df)

    def rows(self, notes: Notes) -> list[Column]:
        """Return each label's commonest sense, and say what that leaves out."""
        variants: dict[str, list[Column]] = {}
        for column in self.columns.values():
            variants.setdefault(column.label, []).append(column)
        found, unlike, lone = [], dict[tuple[str, ...], list[str]](), []
        for label, own in variants.items():
            best = max(own, key=lambda column: len(column.members))
            if len(best.members) > 1:
                found.append(best)
            elif len(own) == 1:
                lone.append(label)
            others = [c for c in own if len(own) > 1 and (c is not best or len(c.members) < 2)]
            if names := tuple(one.name for column in others for one, _ in column.members):
                unlike.setdefault(names, []).append(label)
        for names, labels in unlike.items():
            say = notes.add if all(a.startswith("Intercept") for a in labels) else notes.warn
            say(
                f"Pooling leaves out {listing(labels)} of {listing(names)}, where the reference "
                "level, the basis or the terms beside it give it another meaning."
            )
        for label, where in self.entangled.items():
            say = notes.add if label.startswith("Intercept") else notes.warn
            say(f"Pooling leaves out {show(label)} of {listing(where)}, where it is aliased.")
        if lone:
            notes.add(f"Only one experiment estimates {listing(lone)}.")
        return found


def table(
    record: FitRecord, group: Group, random: bool, alpha: float, notes: Notes
) -> pd.DataFrame:
    if resting := [one.name for one in group if one.resting]:
        notes.add(f"Pooling leaves out {listing(resting)}, with too few rows for the model.")
    if failed := [one.name for one in group if not one.converged]:
        notes.warn(f"Pooling leaves out {listing(failed)}, where the refit did not converge.")
    sites = Pool(record, group)
    columns = sites.rows(notes)
    found = pd.DataFrame(
        [vars(sites.pooled(column, random)) for column in columns],
        pd.Index([column.label for column in columns], name="column"),
        list(Pooled.__annotations__),
        dtype=float,
    )
    coef, error, df = (found[key].to_numpy() for key in ("coef", "std_err", "df"))
    critical = critical_value(alpha, df)
    if lucky := found.index[2 * critical * error < critical_value(alpha) * found["least"]].tolist():
        notes.warn(
            f"The estimates of {listing(lucky)} agree so closely that the random-effects interval "
            "is under half as wide as a common effect's. Report method='fixed' for that."
        )
    ahead = critical * np.sqrt(error**2 + found["tau2"].to_numpy()) if random else np.nan
    with np.errstate(all="ignore"):
        pvalue = two_sided(coef / error, df)
    found = found.assign(
        pvalue=pvalue,
        ci_lower=coef - critical * error,
        ci_upper=coef + critical * error,
        pi_lower=coef - ahead,
        pi_upper=coef + ahead,
        n_experiments=np.array([len(column.members) for column in columns], dtype=int),
    )
    return found[_COLUMNS]


def pooled_frame(record: FitRecord, experiments: Any, random: bool, alpha: float) -> pd.DataFrame:
    notes = Notes()
    found = table(record, chosen_group(record, experiments, notes), random, alpha, notes)
    notes.raise_warnings()
    found.attrs["notes"] = notes.texts
    return found
