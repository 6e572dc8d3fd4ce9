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
# # How sure is this selection?
#
# How predictors were chosen decides what you can say about them. This guide tries each way on one
# data set, and says what to report.
#
# Here five responses are correlated at 0.8. `x1` acts on all of them, and `x2` on the first only.
# `x4` is nearly a copy of `x1`, and 57 predictors are noise.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(0)
frame = pd.DataFrame(rng.normal(size=(400, 60)), columns=[f"x{j + 1}" for j in range(60)])
frame["x4"] = frame.x1 + 0.15 * frame.x4
common = 0.4 * frame.x1 + 0.9 * rng.normal(size=400)
for k in range(5):
    frame[f"y{k + 1}"] = common + 0.2 * (k == 0) * frame.x2 + 0.45 * rng.normal(size=400)
model = pseudolik.glm([f"y{k + 1} ~ ." for k in range(5)], frame)

with warnings.catch_warnings(record=True) as told:
    warnings.simplefilter("always")
    default = model.fit()
print(default.selected, *(warning.message for warning in told), sep="\n")

# %% [markdown]
# ## What the default left out
#
# pseu-BIC adds up the experiments' likelihood ratios. It pays for five coefficients where an effect
# has one, and for the responses' correlation, although that correlation makes a difference between
# them easier to see. `evidence` tests every predictor for equal, scattered and single effects.

# %%
print(default.evidence.head(4).to_string(float_format="{:.1g}".format))
default.plot_evidence()

# %% [markdown]
# ## Choosing by evidence
#
# The adaptive search holds the chance of any false predictor to 5%. With `fdr` it holds their
# expected share. Choose the criterion before you look at the answers.

# %%
adaptive = model.fit(criterion="adaptive")
print("adaptive:", adaptive.selected)
print("fdr=0.1: ", model.fit(fdr=0.1).selected)

# %% [markdown]
# ## Stand-ins
#
# No criterion can tell `x1` from its near copy. Report the set.

# %%
print(adaptive.alternatives().round(2).to_string(index=False))

# %% [markdown]
# A fit asks what each predictor adds to the others, so it needs only one of the two.
# `associations` asks about each predictor alone, and lists both.

# %%
print(model.associations().query("qvalue <= 0.05").to_string(float_format="{:.1g}".format))

# %% [markdown]
# ## Estimates of weak effects
#
# A weak effect is selected when chance has made it look large, so its ordinary interval lies too
# far from 0. Here are two studies in which ten predictors have a slope of 0.13, about the least
# that can be found. The selective intervals allow for how narrowly each predictor was selected.

# %%
studies = {}
for name in ("north", "south"):
    study = pd.DataFrame(rng.normal(size=(400, 60)), columns=[f"x{j + 1}" for j in range(60)])
    study["y"] = 0.13 * study.iloc[:, :10].sum(axis=1) + rng.normal(size=400)
    studies[name] = ("y ~ .", "gaussian", study)
weak = pseudolik.PseudoLikelihoodModel(studies, subject=False).fit()

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for shift, selective in ((-0.15, False), (0.15, True)):
    rows = weak.summary_frame(selective=selective).query("predictor != 'Intercept'")
    arms = rows.coef - rows.ci_lower, rows.ci_upper - rows.coef
    heights = np.arange(len(rows)) + shift
    ax.errorbar(rows.coef, heights, xerr=arms, fmt="o", label=rows.attrs["intervals"])
ax.axvline(0.13, color="grey", linestyle=":", label="truth")
ax.set(yticks=range(len(rows)), yticklabels=rows.index, xlabel="Slope, with its 95% interval")
ax.invert_yaxis()
figure.legend(loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# `pvalue_adjusted` says where a selected predictor acts. Being selected does not settle that.
# In the first example `x1` is shown to act on every response. `x2` was found through the
# differences between the responses, and no single one can be named.

# %%
print(adaptive.selective().filter(like=".x", axis=0).round(3).to_string())

# %% [markdown]
# ## Splitting
#
# Splitting selects on half of the subjects and tests on the rest, and so assumes the least. The
# price is power: a p-value near 1 means "not shown", and not "no effect". Near copies share the
# splits between them, and both can come out significant.

# %%
print(model.split_inference(seed=0, criterion="adaptive").summary(top=4))

# %% [markdown]
# ## Stability
#
# Stability selection repeats the fit on halves of the subjects, and counts how often each predictor
# is chosen. Near copies share their count, so read them together.

# %%
model.stability_selection(n_resamples=40, seed=0, criterion="adaptive").plot(top=5)
