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
# # Tutorial
#
# In ten minutes you will fit two regressions together, read the summary, test a hypothesis and
# predict. The data come with statsmodels.
#
# The 1996 American National Election Study asked 944 people where they stand between the parties
# (`PID`, from 0 to 6) and how they expected to vote (`vote`, 1 for Dole). Which of their other
# answers bear on either?
#
# ## Build the model
#
# Each response is one *experiment*: a formula, a family and a table. In a formula, the dot stands
# for every column that is not a response. We leave out `popul`, since its logarithm is there too.

# %%
import statsmodels.api as sm

import pseudolik

survey = sm.datasets.anes96.load_pandas().data
model = pseudolik.PseudoLikelihoodModel(
    [("PID ~ . - popul", "gaussian", survey), ("vote ~ . - popul", "binomial", survey)]
)
print(model.predictor_names)

# %% [markdown]
# Rows with the same index label count as one person. If your tables have a column of ids, name it
# with `subject="id"`. If they are separate studies, pass `subject=False`. When all experiments use
# one table, `pseudolik.glm(formulas, table, families)` is a shorter way to build the same model.
#
# ## Fit it, and read the summary
#
# The adaptive criterion is [the one to start with](../start/which_call.md).

# %%
results = model.fit(criterion="adaptive")
print(results.summary())

# %% [markdown]
# Read it from the top.
#
# 1. **The header** says how many predictors were selected, and that all 944 people are in both
#    experiments.
# 2. **Each experiment** has a table of ordinary, unpenalised estimates. A predictor is in both
#    tables or in neither. So it can be selected for one response, and do little for the other.
# 3. **The last table** shows the models that were tried: first along a path, then by adding or
#    dropping single predictors. The star marks the winner.
# 4. **The notes** say what to beware of. Always read them.
#
# ## See how the predictors were chosen
#
# As the penalty lambda falls, predictors join the model one by one.

# %%
results.plot_path()

# %% [markdown]
# Each model on the way is scored by pseu-BIC, which weighs its fit against its size. The
# adaptive search goes on from the lowest score, and here exchanges one weak predictor for another.

# %%
results.plot_bic()

# %% [markdown]
# `evidence` has a test of every predictor, given the selected ones. It shows how clear the choice
# was. The adjusted p-value allows for having looked at all of them.

# %%
columns = ["selected", "pvalue", "pvalue_adjusted"]
print(results.evidence[columns].to_string(float_format="{:.1g}".format))

# %% [markdown]
# ## Use the results
#
# Parameters are labelled `experiment.column`, and statsmodels' usual attributes are there. A test
# may span experiments, since the covariance allows for the same people answering both questions.

# %%
print(results.conf_int().loc[["PID.selfLR", "vote.selfLR"]].round(2))
test = results.wald_test("PID.income = 0, vote.income = 0")
print(f"income has no effect on either: p = {test.pvalue:.1g}")

# %% [markdown]
# `predict` gives a column for each experiment. For `vote` that is the chance of voting for Dole.

# %%
print(results.predict(survey.head(3)).round(2))

# %% [markdown]
# `coef_table` is the table for a paper, and `plot_coef` the figure.

# %%
print(results.coef_table())
results.plot_coef()

# %% [markdown]
# Next, read [the ideas](../start/ideas.md), or pick the [guide](index.md) for your kind of study.
