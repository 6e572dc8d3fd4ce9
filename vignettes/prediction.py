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
# # Prediction
#
# `fit()` looks for the predictors that surely matter. A good prediction also wants the many that
# might, with their effects shrunk. So for prediction, use `cross_validate(penalty="auto")`. It
# blends the group lasso, which suits a few large effects, with ridge regression, which suits many
# small ones.
#
# Here 150 simulated patients have three related outcomes, and 30 of 200 markers have small effects.

# %%
import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(0)
effects = rng.normal(0, 0.2, (30, 1)) + rng.normal(0, 0.1, (30, 3))
outcomes = ["pain", "fatigue", "stiffness"]


def patients(n):
    frame = pd.DataFrame(rng.normal(size=(n, 200))).add_prefix("m")
    responses = frame.iloc[:, :30].to_numpy() @ effects + rng.normal(size=(n, 3))
    return frame.join(pd.DataFrame(responses, columns=outcomes))


training, later = patients(150), patients(2000)
model = pseudolik.glm([f"{outcome} ~ ." for outcome in outcomes], training)
cv = model.cross_validate(seed=0, penalty="auto")
print(cv.summary())

# %% [markdown]
# The rows "per row" are held-out mean squared errors, and "start" is the model without markers.
# They allow for the choice of the lambdas and the shares, though with few rows not in full.

# %%
print(cv.predict(later.head(3)).round(2))

# %% [markdown]
# Here is how each method does on 2,000 later patients.

# %%
selection = model.fit(criterion="adaptive")
methods = {"blend": cv, **cv.parts, f"{len(selection.selected)} selected": selection}
errors = {name: (fit.predict(later) - later[outcomes]) ** 2 for name, fit in methods.items()}
print(pd.DataFrame({name: squares.mean() for name, squares in errors.items()}).round(2))

# %% [markdown]
# The selection predicts worst, since few of these effects are large enough to be selected.
#
# If new patients cannot have every marker measured, take the lasso alone. Its curve is the held-out
# deviance. `predict` uses the lambda at the minimum, and with `"1se"` the largest lambda within one
# standard error of that, which gives a smaller model.

# %%
lasso = cv.parts["lasso"]
lasso.plot()

# %% [markdown]
# Only an unpenalised fit has standard errors. Its intervals are for the mean response, and they
# treat the selected markers as given.

# %%
print(selection.get_prediction(later.head(3), "pain").summary_frame().round(2))

# %% [markdown]
# For one prediction from several kinds of data, see [Omics blocks](omics_blocks.md). For
# predictions at a new site, see [Many sites](many_sites.md).
# [Prediction](../reference/prediction.md) has the limits, and the estimators for scikit-learn.
