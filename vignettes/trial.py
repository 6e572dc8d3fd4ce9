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
# # A trial with several endpoints
#
# A simulated trial gives 400 surgical patients a drug or a placebo. It has five endpoints: a pain
# score, nausea, a complication, the doses of a rescue drug, and the days until discharge. The drug
# relieves pain more in women than in men.

# %%
import numpy as np
import pandas as pd

import pseudolik
from pseudolik.families import NegativeBinomial

rng = np.random.default_rng(0)
n = 400
trial = pd.DataFrame(
    {
        "arm": pd.Categorical(rng.choice(["placebo", "drug"], n), ["placebo", "drug"]),
        "sex": rng.choice(["female", "male"], n),
        "age": rng.normal(60, 10, n),
    }
)
drug = trial.arm == "drug"
frailty = (trial.age - 60) / 20 + rng.normal(0, 0.7, n)
trial["pain"] = 5 + frailty - drug * np.where(trial.sex == "female", 1.4, 0.4) + rng.normal(size=n)
trial["nausea"] = frailty - 0.8 * drug + rng.logistic(size=n) > 0
trial["complication"] = frailty - 1.2 - 0.2 * drug + rng.logistic(size=n) > 0
trial["doses"] = rng.poisson(3 * np.exp(frailty / 2 - 0.3 * drug))
stay = rng.exponential(5 * np.exp(frailty / 2 - 0.3 * drug))
trial["days"], trial["discharged"] = np.minimum(stay, 14), stay < 14

# %% [markdown]
# The terms of a trial are fixed in advance, so name them all as `unpenalized`, and nothing is
# selected. HC2 suits a trial of this size.

# %%
responses = ["pain", "nausea", "complication", "doses", "Surv(days, discharged)"]
model = pseudolik.glm(
    [f"{response} ~ arm * sex + age" for response in responses],
    trial,
    ["gaussian", "binomial", "binomial", NegativeBinomial(), "cox"],
    unpenalized=["arm", "sex", "arm:sex", "age"],
)
results = model.fit(cov_type="HC2")

# %% [markdown]
# ## The effect on each endpoint
#
# `margins` gives each endpoint's mean if all patients had the placebo, and if all had the drug.

# %%
means = results.margins({"arm": ["placebo", "drug"]}, times=7).table
print(means.pivot_table("estimate", "experiment", "arm", sort=False).round(2))

# %% [markdown]
# `effects` gives their difference. For discharge it is that of the chance by day 7. `adjusted`
# makes the five intervals and p-values hold together, and allows for the endpoints' correlation.

# %%
effects = results.effects("arm", times=7).adjusted()
print(effects.summary())

# %%
effects.plot()

# %% [markdown]
# ## Subgroups
#
# `by` gives the effect within each subgroup, and `compare` the test of interaction. The model must
# have that interaction, as `arm * sex` does.

# %%
subgroups = results.effects("arm", by="sex", experiment="pain")
print(subgroups.table[["sex", "estimate", "ci_lower", "ci_upper"]].round(2))
print(subgroups.compare().joint_test.round(4))

# %% [markdown]
# ## Is the effect the same on two endpoints?
#
# Here are the risk ratios for nausea and for a complication, and the ratio of the two. Its interval
# allows for both being measured on the same patients.

# %%
ratios = results.effects("arm", "ratio", experiment=["nausea", "complication"])
columns = ["experiment", "estimate", "ci_lower", "ci_upper", "pvalue"]
print(pd.concat([ratios.table, ratios.compare().table], ignore_index=True)[columns].round(3))
