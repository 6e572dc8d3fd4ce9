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
# # Omics blocks
#
# Gene expression, methylation and proteins were measured on 300 simulated patients, and each block
# tells part of who responds to a treatment. We want one prediction from all three. Each block is a
# table of its own, with the patient's `id` and the response.

# %%
import numpy as np
import pandas as pd
from matplotlib import pyplot

import pseudolik

rng = np.random.default_rng(0)
widths = {"rna": 200, "methylation": 150, "protein": 40}


def patients(n):
    values = {block: rng.normal(size=(n, width)) for block, width in widths.items()}
    log_odds = sum(0.9 * x[:, :2].sum(axis=1) for x in values.values())
    known = {"id": np.arange(n), "responds": 1 * (log_odds + rng.logistic(size=n) > 0)}
    return {block: pd.DataFrame(x).add_prefix(block).assign(**known) for block, x in values.items()}


training, later = patients(300), patients(2000)

# %% [markdown]
# Each block is an experiment, and `subject` says which rows are one patient. Cross-validation tunes
# the penalties, and predicts every patient from a fit that did not see them. From those predictions
# it learns a weight for each block.

# %%
experiments = {block: ("responds ~ .", "binomial", table) for block, table in training.items()}
model = pseudolik.PseudoLikelihoodModel(experiments, subject="id")
cv = model.cross_validate(seed=0, penalty="auto")
print(cv.summary())

# %% [markdown]
# `experiment="combined"` gives the one prediction. The weights are above 1, which undoes some of
# the shrinkage. A patient who lacks a block is predicted from the others, with weights that
# are learnt for just those.

# %%
without_proteins = {block: later[block] for block in ("rna", "methylation")}
chances = {block: cv.predict(table, experiment=block) for block, table in later.items()}
chances["combined, no proteins"] = cv.predict(without_proteins, experiment="combined")
chances["combined"] = cv.predict(later, experiment="combined")
print(cv.weights(experiments=list(without_proteins)).round(2).to_dict())

# %% [markdown]
# On 2,000 later patients, the combined prediction has a far lower log loss than any one block.

# %%
responds = later["rna"].responds
loss = pd.Series(
    {name: -np.log(p.where(responds == 1, 1 - p)).mean() for name, p in chances.items()}
)
print(loss.round(3).to_string())

figure, ax = pyplot.subplots(figsize=(6.5, 2.6), layout="constrained")
loss[::-1].plot.barh(ax=ax, xlabel="Log loss on later patients (lower is better)")
