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
# # Many sites
#
# Thirty simulated clinics record whether a wound healed. Most have 40 to 200 patients, and two have
# a handful. The effect of treatment varies between clinics; those of age and smoking do not.

# %%
import warnings

import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(0)
level, benefit = rng.normal(0, 0.5, 31), rng.normal(0.9, 0.4, 31)


def patients(sizes):
    clinic = np.repeat(np.arange(len(sizes)), sizes)
    n = len(clinic)
    frame = pd.DataFrame(
        {
            "clinic": clinic + 1,
            "treated": rng.integers(0, 2, n),
            "age": rng.normal(60, 10, n),
            "smoker": rng.choice(["no", "yes"], n),
            "bmi": rng.normal(27, 4, n),
        }
    )
    eta = level[clinic] + benefit[clinic] * frame.treated - 0.05 * (frame.age - 60)
    return frame.assign(healed=eta - 0.5 * (frame.smoker == "yes") + rng.logistic(size=n) > 0)


trial = patients([*rng.integers(40, 200, 28), 7, 2])

# %% [markdown]
# `by` makes an experiment of each clinic. A weak effect that all share is what the adaptive
# criterion is for. The notes say what became of the two small clinics.

# %%
with warnings.catch_warnings(action="ignore"):  # the summary repeats them
    model = pseudolik.glm("healed ~ .", trial, "binomial", by="clinic")
    results = model.fit(criterion="adaptive")
print(results.summary())

# %% [markdown]
# `pooled` has the same table as data, here with odds ratios. The confidence interval is for the
# average clinic, and the prediction interval for the next one.

# %%
treated = results.pooled(exponentiate=True).loc["treated"]
print(treated.filter(like="ratio").drop("ratio_type").astype(float).round(2))

# %%
results.plot_coef()

# %% [markdown]
# A clinic's own estimates are noisy. Shrinking them towards the pooled ones predicts its later
# patients better, and also covers clinic 31, which the fit never saw.

# %%
later = patients([200] * 31)
for estimates in ("refit", "pooled"):
    scores = results.score(later[later.clinic <= 28], estimates=estimates)
    print(estimates, scores[["deviance", "auc"]].mean().round(3).to_dict())
print(results.score(later, estimates="pooled").tail(3).round(3))

# %%
results.plot_fit(data=later, estimates="pooled")

# %% [markdown]
# ## Does the model travel?
#
# A real study has no later patients to try. `validate_sites` leaves out each clinic in turn,
# selects and pools on the others, and predicts it. `summary()` prints every clinic's figures, and
# `pooled` has their means.

# %%
with warnings.catch_warnings(action="ignore"):
    validation = model.validate_sites(criterion="adaptive")
print(validation.pooled().loc["healed"].round(2).to_string())

# %% [markdown]
# The model ranks patients about equally well everywhere, and its slope is near 1. But clinics
# differ in their overall rate of healing: the interval for a new clinic's `calibration_level` is
# wide. So a new clinic should estimate its own intercept.

# %%
validation.plot()
