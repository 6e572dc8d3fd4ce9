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
# # Several outcomes
#
# Two scores and a diagnosis are recorded on the same 400 simulated patients. The diagnosis is
# known for only 300 of them and comes in a separate file, in another order. Three of 30 markers
# matter, and `m3` acts on the first score alone.

# %%
import numpy as np
import pandas as pd

from pseudolik import PseudoLikelihoodModel

rng = np.random.default_rng(0)
markers = pd.DataFrame(rng.normal(size=(400, 30)), columns=[f"m{j + 1}" for j in range(30)])
markers = markers.assign(id=[f"P{i:03d}" for i in range(400)], age=rng.uniform(40, 80, 400))
risk = 0.4 * markers.m1 - 0.3 * markers.m2 + 0.02 * (markers.age - 60) + rng.normal(size=400)

scores = markers.assign(
    memory=risk + 0.35 * markers.m3 + 0.5 * rng.normal(size=400),
    speed=risk + 0.5 * rng.normal(size=400),
)
clinic = markers.assign(ill=np.where(risk + 0.5 * rng.normal(size=400) > 0, "yes", "no"))
clinic = clinic.sample(300, random_state=0)

# %% [markdown]
# `subject` says which rows belong together, and `unpenalized` keeps age in every model.

# %%
model = PseudoLikelihoodModel(
    [
        ("memory ~ .", "gaussian", scores),
        ("speed ~ .", "gaussian", scores),
        ("ill ~ .", "binomial", clinic),
    ],
    subject="id",
    unpenalized=["age"],
)
results = model.fit(criterion="adaptive")
print(results.coef_table())
results.plot_coef()

# %% [markdown]
# ## Comparing effects
#
# The two scores share most of their noise, so their estimates move together. The difference
# between them is known much better than their separate standard errors suggest.

# %%
test = results.t_test("memory.m3 = speed.m3")
apart = np.hypot(results.bse["memory.m3"], results.bse["speed.m3"])
print(f"standard error of the difference: {test.sd.item():.3f}; if independent: {apart:.3f}")

# %% [markdown]
# `predictor_tests` asks of each predictor whether it acts anywhere, and whether it acts equally in
# the experiments that have the same link.

# %%
print(results.predictor_tests()[["pvalue", "equal_pvalue", "compared"]].to_string())

# %% [markdown]
# A pseudolikelihood ratio is not chi-square when responses are correlated. `compare_lr_test`
# uses its weighted chi-square distribution. Here it asks whether `m4` would add anything.

# %%
test = model.fit_subset([*results.selected, "m4"]).compare_lr_test(results)
print(f"statistic {test.statistic:.2f} on {test.df} df, p = {test.pvalue:.3f}")
