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
# # Missing data
#
# There are three ways to deal with gaps in the predictors.
#
# | you have | use | its fault |
# |---|---|---|
# | Few incomplete rows | The default, which drops them | With many columns, most rows are lost. |
# | Many columns with few gaps | `missing="fill"` | Correlated predictors can be selected falsely. |
# | Many gaps | Multiple imputation, and `fit_imputed` | It needs a model for the gaps. |
#
# Filling fails because a predictor's neighbours tell of its missing values, and are selected for
# that. This guide shows the third way.
#
# A simulated cohort has two outcomes and ten correlated predictors, of which `x1`, `x2` and `x3`
# are real. One value in seven is missing, so only a fifth of the rows are complete.

# %%
import numpy as np
import pandas as pd
import statsmodels.api as sm

import pseudolik

rng = np.random.default_rng(0)
x = np.sqrt(0.5) * (rng.normal(size=(500, 10)) + rng.normal(size=(500, 1)))
signal = 0.5 * x[:, :3].sum(axis=1)
x[rng.random(x.shape) < 1 / 7] = np.nan
cohort = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, 11)])
cohort["pain"] = signal + rng.normal(size=500)
cohort["relapse"] = 1 * (signal + rng.logistic(size=500) > 0)


def model_of(data):
    return pseudolik.glm(["pain ~ .", "relapse ~ ."], data, ["gaussian", "binomial"])


# %% [markdown]
# pseudolik imputes nothing itself. Here scikit-learn's `IterativeImputer` completes the cohort
# twenty times. It needs `sample_posterior=True` and a seed for each data set, since by default it
# fills every gap with its best guess and hides the uncertainty. The imputer must see the outcomes
# too, or the effects are pulled towards 0. `fit_imputed` takes one model for each completed data
# set.

# %%
from sklearn.experimental import enable_iterative_imputer  # noqa: E402, F401
from sklearn.impute import IterativeImputer  # noqa: E402

imputers = [IterativeImputer(sample_posterior=True, random_state=seed) for seed in range(20)]
completed = [each.set_output(transform="pandas").fit_transform(cohort) for each in imputers]
models = [model_of(data) for data in completed]
results = pseudolik.fit_imputed(models)
print(results.summary())

# %% [markdown]
# There is one selection for all twenty data sets. The last table lists each predictor that any of
# them selected, and the pooled test that kept or dropped it. The standard errors include the
# uncertainty of the imputations, and `missing_information` says how large that part is.

# %%
print(results.missing_information.round(2).to_string())
results.plot_coef()

# %% [markdown]
# statsmodels' `MICEData` serves too.

# %%
imputer = sm.MICEData(cohort)
np.random.seed(0)  # statsmodels 0.14 draws from here,
imputer.rng = np.random.default_rng(0)  # and later versions from here
imputer.update_all(10)  # burn-in
print(pseudolik.fit_imputed([model_of(imputer.next_sample()) for _ in range(20)]).selected)

# %% [markdown]
# R's mice, Stata and SPSS write one long table, with a column that numbers the imputations: `.imp`,
# `_mi_m` or `Imputation_`. Split it by that column, and leave out number 0, which is the data
# before imputation. If the parts list the subjects in different orders, name their ids with
# `subject=`. The dot leaves those programs' own columns out.

# %%
table = pd.concat([cohort, *completed], keys=range(21), names=[".imp", ".id"]).reset_index()
parts = [part for m, part in table.groupby(".imp") if m > 0]
print(np.allclose(pseudolik.fit_imputed(map(model_of, parts)).bse, results.bse))

# %% [markdown]
# The results test, pool, predict and save like any others. [Imputation](../method/imputation.md)
# has the method and its limits.
