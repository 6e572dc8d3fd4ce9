"""Panels of related subjects with simulated traits, for the tests and the accuracy study."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import pseudolik


@dataclass(frozen=True)
class Panel:
    """The (subjects, markers) genotypes, and the relationships by pedigree."""

    markers: np.ndarray
    pedigree: np.ndarray

    @cached_property
    def names(self):
        return [f"m{j}" for j in range(self.markers.shape[1])]

    @cached_property
    def standardized(self):
        spread = self.markers.std(axis=0)
        return (self.markers - self.markers.mean(axis=0)) / np.where(spread, spread, 1)

    @cached_property
    def roots(self):
        """By the source of the noise, R with RR' its covariance, of mean diagonal 1."""
        values, vectors = np.linalg.eigh(self.pedigree / self.pedigree.diagonal().mean())
        # Eigenvectors differ between builds of LAPACK. The symmetric root V sqrt(D) V' is unique,
        # so a seed gives the same traits on every machine.
        by_pedigree = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return {"pedigree": by_pedigree, "markers": self.standardized / np.sqrt(len(self.names))}

    def traits(self, rng, count=4, noise="markers", h2=0.5, genetic=0.0, residual=0.0, gaps=0.0):
        """Return traits that no single marker acts on, with these correlations of their parts."""

        def correlated(size, r):
            shared, own = rng.normal(size=(size, 1)), rng.normal(size=(size, count))
            return np.sqrt(r) * shared + np.sqrt(1 - r) * own

        root = self.roots[noise]
        values = np.sqrt(h2) * root @ correlated(root.shape[1], genetic)
        values += np.sqrt(1 - h2) * correlated(len(root), residual)
        values[rng.random(values.shape) < gaps] = np.nan
        return pd.DataFrame(values, columns=[f"y{k}" for k in range(count)])

    def plant(self, rng, traits, effect, count=5):
        """Return the traits with an effect of some common markers on each, and those markers."""
        frequency = self.markers.mean(axis=0) / self.markers.max()
        real = rng.choice(np.flatnonzero(np.abs(frequency - 0.5) < 0.4), count, replace=False)
        signal = effect * self.standardized[:, real] @ rng.choice([-1, 1], count)
        return traits.add(signal, axis=0), [self.names[j] for j in real]

    def table(self, traits):
        return pseudolik.wide(traits, self.markers, self.names)

    def model(self, traits, kinship="markers", sites=0, **options):
        """`kinship` is "markers", "pedigree", or None. Sites cut across families."""
        formulas = [f"{name} ~ ." for name in traits if name.startswith("y")]
        if isinstance(kinship, str):
            kinship = "predictors" if kinship == "markers" else pd.DataFrame(self.pedigree)
        if sites:
            traits, options["by"] = traits.assign(site=np.arange(len(traits)) % sites), "site"
        return pseudolik.glm(formulas, self.table(traits), kinship=kinship, **options)


def sibships(rng, families=30, size=8, markers=300):
    """Full siblings of unrelated parents, with unlinked markers. A `size` of 1 relates nobody."""
    family = np.repeat(np.arange(families), size)
    parents = rng.binomial(2, rng.uniform(0.15, 0.5, markers), (2, families, markers))
    genotypes = rng.binomial(1, parents[:, family] / 2).sum(axis=0).astype("int8")
    return Panel(genotypes, (np.eye(len(family)) + (family[:, None] == family)) / 2)


def selects_any(rng, panel, kinship="markers", sites=0, **noise):
    """Say whether each criterion selects a marker for traits that none acts on."""
    model = panel.model(panel.traits(rng, 1 if sites else 4, **noise), kinship, sites)
    fit = model.fit()
    # With nothing selected and nothing significant, the adaptive search makes no move.
    moves = bool(fit.selected) or fit.evidence["pvalue_adjusted"].min() <= 0.05
    return {
        "fit()": bool(fit.selected),
        "adaptive": moves and bool(model.fit(criterion="adaptive").selected),
    }
