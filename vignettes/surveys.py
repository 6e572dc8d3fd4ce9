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
# # Surveys
#
# A simulated health survey samples three districts in each of 30 regions, and 25 people in each
# district. Smokers were sampled three times as often as others, and the weights undo that.

# %%
import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(0)
district = np.repeat(range(90), 25)
n = len(district)
sample = pd.DataFrame({"region": district // 3, "district": district % 3})
sample["smoker"] = rng.integers(0, 2, n)
sample["weight"] = np.where(sample.smoker == 1, 100, 300)
sample["age"] = rng.uniform(10, 80, n)
sample["urban"] = rng.integers(0, 2, 90)[district]
sample["sleep"] = rng.normal(7, 1, n)
risk = 0.03 * sample.age + 0.5 * sample.smoker + rng.normal(0, 0.5, 90)[district]
sample["pressure"] = 100 + 12 * risk + rng.normal(0, 12, n)
sample["diabetes"] = risk + rng.logistic(size=n) > 3

# %% [markdown]
# The design is three columns: the weights, the sampling units as `subject`, and the strata. The
# estimates and standard errors are then those of R's `svyglm` for the selected terms.

# %%
formulas, families = ["pressure ~ .", "diabetes ~ ."], ["gaussian", "binomial"]
design = {"sampling_weights": "weight", "subject": "district", "sampling_strata": "region"}
results = pseudolik.glm(formulas, sample, families, **design).fit(criterion="adaptive")
print(results.coef_table())
results.plot_coef()

# %% [markdown]
# ## A domain
#
# To study only the adults, do not filter the frame. Their variance needs all of the survey's
# districts, also any that have no adult. Give the other rows a weight of 0, or use `by`.

# %%
adults = sample.assign(weight=sample.weight * (sample.age >= 18))
domain = pseudolik.glm(formulas, adults, families, **design).fit(criterion="adaptive")
print(domain.summary_frame().loc["pressure.smoker", ["coef", "std_err"]].astype(float).round(2))

# %% [markdown]
# With few sampling units, pass `cov_type="HC2"`. [Formulas and data](../reference/data.md#surveys)
# has the limits.
