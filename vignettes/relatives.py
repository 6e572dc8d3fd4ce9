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
# # Related subjects
#
# Relatives share their markers and much else, so markers that do nothing seem to affect their
# traits. `kinship=` allows for that with a mixed model. We simulate 500 plant lines from 25 crosses
# of 12 founders, with 1,000 markers on five chromosomes. Three traits have a polygenic background,
# and two markers have large effects on all of them. The last 100 lines were never grown.

# %%
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot

import pseudolik

rng = np.random.default_rng(0)
founders = rng.binomial(1, 0.5, (12, 1000))
mother, father = founders[rng.choice(12, (2, 25))[:, rng.integers(25, size=500)]]
from_mother = np.cumsum(rng.random((500, 1000)) < 0.1, axis=1) % 2 == 1
markers = np.where(from_mother, mother, father).astype("int8")
names = [f"m{j}" for j in range(1000)]

traits = ["height", "weight", "protein"]
genetic = markers @ rng.normal(0, 0.06, (1000, 3)) + (markers[:, [150]] - markers[:, [720]])
lines = pd.DataFrame(genetic + rng.normal(size=(500, 3)), columns=traits)
grown = pseudolik.wide(lines[:400], markers[:400], names)
formulas = [f"{trait} ~ ." for trait in traits]

with warnings.catch_warnings(action="ignore"):  # it warns that the statistics are inflated
    naive = pseudolik.glm(formulas, grown).associations()
print((naive.qvalue < 0.05).sum(), "markers; inflation", round(naive.attrs["inflation"], 1))

# %% [markdown]
# That scan took the lines as independent. Its inflation should be near 1. `kinship="predictors"`
# measures the relationships from the markers. You can also pass a
# [matrix of your own](../reference/kinship.md#the-matrix), such as a pedigree's.

# %%
model = pseudolik.glm(formulas, grown, kinship="predictors")
results = model.fit(criterion="adaptive")
print(results.selected, "with an inflation of", round(results.inflation, 1))
print(results.heritability.round(2))

# %% [markdown]
# ## A scan
#
# `associations()` tests each marker alone, on all traits together. With `estimates=True` it also
# has each trait's slope and standard error, as a genome scan reports them.

# %%
scan = model.associations(estimates=True)
print(scan.filter(["pvalue_adjusted", "coef.height", "std_err.height"]).head(3).round(3))

# %% [markdown]
# The Manhattan plot puts the markers in the order of the map. The quantile plot sets their p-values
# against those of useless markers, so only real effects should rise above the diagonal. A joint
# test of several traits is a little cautious, and lies below it.

# %%
figure, (manhattan, quantiles) = pyplot.subplots(
    1, 2, figsize=(9, 3), width_ratios=[5, 2], layout="constrained"
)
position = np.arange(1000)
colours = np.where(position // 200 % 2, "grey", "tab:blue")
manhattan.scatter(position, -np.log10(scan.pvalue[names]), 6, colours)
manhattan.axhline(-np.log10(0.05 / 1000), color="black", ls=":")
manhattan.set_xticks(range(100, 1000, 200), range(1, 6))
manhattan.set(xlabel="Chromosome", ylabel="-log10 p")

expected = -np.log10((position + 0.5) / 1000)
for label, table in {"no kinship": naive, "kinship": scan}.items():
    quantiles.plot(expected, -np.log10(table.pvalue), ".", label=label)
quantiles.axline((0, 0), slope=1, color="black", ls=":")
quantiles.set(xlabel="Expected -log10 p", ylabel="Observed")
quantiles.legend()

# %% [markdown]
# A fit keeps one marker of a linked group. `results.alternatives()` lists the others that could
# stand in its place.
#
# ## Prediction
#
# A prediction adds each line's polygenic effect, as its relatives show it. That is the best linear
# unbiased prediction, or BLUP. `which="fixed"` leaves it out. These are the correlations with the
# lines that were not grown.

# %%
new = pseudolik.wide(lines[400:], markers[400:], names)
for which in ("mean", "fixed"):
    print(which, results.predict(new, which=which).corrwith(lines[400:]).round(2).to_dict())

# %% [markdown]
# All of this needs each subject's traits and genotypes. Published summary statistics cannot stand
# in for the rows. [Kinship](../reference/kinship.md) has the rules and the limits.
