# ---
# jupyter:
#   jupytext:
#     formats: py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Genotypes
#
# We simulate 800 people in 100 families, with 5,000 markers. Two markers affect both height and a
# disease. Genotypes are 0, 1 or 2, so they are stored in one byte each, with -9 for a failed call.

# %%
import warnings

import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(0)
family = np.repeat(range(100), 8)
parents = rng.binomial(2, 0.3, (2, 100, 5000))
genotypes = rng.binomial(1, parents[:, family] / 2).sum(axis=0).astype("int8")
liability = 0.7 * genotypes[:, 7] - 0.6 * genotypes[:, 2500] + rng.normal(size=100)[family]
people = pd.DataFrame({"family": family, "age": rng.normal(50, 10, 800)})
people["height"] = liability + rng.normal(0, 0.7, 800)
people["ill"] = liability + rng.logistic(size=800) > 0.5
genotypes[rng.random(genotypes.shape) < 0.01] = -9

# %% [markdown]
# `wide` joins the ordinary columns to the matrix without copying it. The matrix may also be sparse,
# a memory map or a Dask array. With so many columns nearly every row has a gap, so
# `missing="fill"` is needed.

# %%
data = pseudolik.wide(people, genotypes, [f"snp{j}" for j in range(5000)], missing_code=-9)
formulas = ["height ~ . - family", "ill ~ . - family"]
options = {"family": ["gaussian", "binomial"], "unpenalized": "age", "missing": "fill"}

with warnings.catch_warnings(action="ignore"):  # it warns that the statistics are inflated
    naive = pseudolik.glm(formulas, data, **options).fit(criterion="adaptive")
print(len(naive.selected), "selected, with an inflation of", round(naive.inflation, 2))

# %% [markdown]
# That fit took the people as independent. But siblings share their genotypes and their homes, so
# useless markers are associated with the traits. `inflation` shows this: it should be near 1. For
# Gaussian traits the best remedy is [a kinship](relatives.md). One trait here is binary, so we make
# the family the subject.

# %%
model = pseudolik.glm(["height ~ .", "ill ~ ."], data, subject="family", **options)
results = model.fit(criterion="adaptive")
print(results.selected, "with an inflation of", round(results.inflation, 2))
results.plot_evidence(top=2)

# %% [markdown]
# If the cause is ancestry, add the leading principal components of the genotypes to the frame, and
# name them in `unpenalized`. Neither remedy is enough for a breeding panel, in which all
# lines are related.
#
# [Large data and parallel jobs](../reference/wide.md) has the rules for matrices.
