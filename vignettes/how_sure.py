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
# The p-values in `summary()` treat the selected set as given. That is fair for strong effects and
# too hopeful for weak ones, which are selected when chance has made them look large.
#
# | you want to say | use | report |
# |---|---|---|
# | how large the strong effects are | `fit` | estimates and intervals |
# | that a predictor has an effect | `split_inference` | its adjusted p-value |
# | which predictors deserve follow-up | `stability_selection` | frequencies and the bound |
# | how well the model predicts | `cross_validate` | held-out deviance |
#
# Here `x1` and `x2` have strong effects, `x3` and `x4` weak ones, and 56 predictors none.

# %%
import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(0)
frame = pd.DataFrame(rng.normal(size=(300, 60)), columns=[f"x{j + 1}" for j in range(60)])
latent = frame.iloc[:, :4] @ [0.7, -0.6, 0.25, 0.2] + 0.8 * rng.normal(size=300)
frame["score"] = latent + 0.6 * rng.normal(size=300)
frame["event"] = latent + 0.6 * rng.normal(size=300) > 0
model = pseudolik.glm(["score ~ .", "event ~ ."], frame, ["gaussian", "binomial"])
print(model.fit().predictor_tests()["pvalue"].to_string())

# %% [markdown]
# ## P-values that allow for selection
#
# Each split selects on half of the subjects and tests on the other half. The price is power: a
# p-value near 1 means "not shown", and not "no effect".

# %%
print(model.split_inference(seed=0).summary(top=6))

# %% [markdown]
# ## Selection frequencies
#
# Fix the threshold before you look. The default criterion is strict on half of the data, so to
# rank weak candidates, let each half select more with a small `c`. The bound shows what that costs.

# %%
stability = model.stability_selection(seed=0, c=0.7)
print(stability.stable(0.75), f"expected false: at most {stability.expected_false(0.75):.2f}")
stability.plot(top=12)

# %% [markdown]
# ## Prediction
#
# Cross-validation chooses lambda for prediction and is content with false predictors that do
# little harm. The deviance at its own minimum is slightly optimistic.

# %%
cv = model.cross_validate(seed=0, lambda_min_ratio=0.05)
print("minimum:", cv.results("min").selected)
print("one standard error:", cv.results("1se").selected)
cv.plot()
