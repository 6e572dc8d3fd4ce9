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
# might, with their effects shrunk. So for prediction, use `cross_validate(penalty="lasso")`.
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
cv = model.cross_validate(seed=0, penalty="lasso")
cv.plot()

# %% [markdown]
# The curve is the held-out deviance. `cv.predict` uses the lambda at its minimum. With `"1se"` it
# uses the largest lambda within one standard error of that, which gives a smaller model.

# %%
print(cv.predict(later.head(3)).round(2))

# %% [markdown]
# `score` measures predictions on rows that the fit did not see. `cv.results()` gives results that
# have it, and that you can save. Ask them for the `"penalized"` estimates, which are the ones that
# were validated.

# %%
lasso, selection = cv.results(), model.fit(criterion="adaptive")
scores = {
    f"lasso, {len(lasso.selected)} markers": lasso.score(later, estimates="penalized").r2,
    f"adaptive, {len(selection.selected)} markers": selection.score(later).r2,
}
print(pd.DataFrame(scores).round(2))

# %% [markdown]
# The lasso predicts far better here, since few of these effects are large enough to be selected.
#
# Only an unpenalised fit has standard errors. Its intervals are for the mean response, and they
# treat the selected markers as given.

# %%
print(selection.get_prediction(later.head(3), "pain").summary_frame().round(2))

# %% [markdown]
# For one prediction from several kinds of data, see [Omics blocks](omics_blocks.md). For
# predictions at a new site, see [Many sites](many_sites.md).
