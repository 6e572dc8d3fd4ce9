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
# # Market indices
#
# Gao and Carroll model the daily returns of the VIX, the S&P 500 (`GSPC`) and the Dow Jones index
# (`DJI`) on 46 other indices. The data are from Yahoo Finance, as distributed in the CRAN package
# FusionLearn 0.2.1 by Gao, Zhong and Carroll. They do not come with pseudolik.
#
# Set `MARKET_DATA` to a folder with two CSV files of 232 rows, each with the three responses and
# the 46 predictors: `indices_train.csv` from the package's `stockindex*` data sets, and
# `indices_validation.csv` from the odd rows of its `valid*` data sets.

# %%
import os
import warnings
from pathlib import Path

import pandas as pd

import pseudolik

if "MARKET_DATA" not in os.environ:
    raise SystemExit(
        "Set MARKET_DATA to the folder with indices_train.csv and its validation file."
    )
folder = Path(os.environ["MARKET_DATA"])
train = pd.read_csv(folder / "indices_train.csv")
validation = pd.read_csv(folder / "indices_validation.csv")

model = pseudolik.glm(["VIX ~ .", "GSPC ~ .", "DJI ~ ."], train)
scad = model.fit()
print(scad.coef_table())

# %% [markdown]
# The group lasso selects one more index, and warns that the evidence does not support that index.

# %%
with warnings.catch_warnings(record=True) as told:
    warnings.simplefilter("always")
    lasso = model.fit("lasso")
print(*(warning.message for warning in told), sep="\n")

# %% [markdown]
# The indices are nearly collinear, and neither path passes close to the best model. Refinement,
# the dotted lines, goes on from each path's best point by adding and dropping single predictors.

# %%
scad.plot_bic(others=[lasso])

# %% [markdown]
# ## Validation
#
# These are sums of squared errors on the validation days, beside those that the paper reports for
# its group-SCAD model.

# %%
errors = {"paper, 34 predictors": pd.Series({"VIX": 4930, "GSPC": 2.10, "DJI": 15.27})}
for name, fit in {"SCAD": scad, "lasso": lasso}.items():
    residuals = fit.predict(validation) - validation[["VIX", "GSPC", "DJI"]]
    errors[f"{name}, {len(fit.selected)} predictors"] = residuals.pow(2).sum()
print(pd.DataFrame(errors).T.round(3))

# %%
scad.plot_fit(data=validation)
