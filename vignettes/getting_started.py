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
# # Getting started
#
# The 1996 American National Election Study asked 944 people where they stand between the parties
# (`PID`, 0 to 6) and how they expected to vote (`vote`, 1 for Dole). Which of the other answers
# bear on either? Each response is one *experiment*: a formula, a family and a frame.

# %%
import statsmodels.api as sm

from pseudolik import PseudoLikelihoodModel

survey = sm.datasets.anes96.load_pandas().data
model = PseudoLikelihoodModel(
    [
        ("PID ~ . - popul", sm.families.Gaussian(), survey),
        ("vote ~ . - popul", sm.families.Binomial(), survey),
    ]
)
results = model.fit()
print(results.summary())

# %% [markdown]
# The dot stands for every column that is not a response. A predictor enters both experiments or
# neither, and the coefficients are an ordinary, unpenalised refit on those that entered. The
# standard errors allow for the same people answering both questions.
#
# ## How the predictors were chosen
#
# As the penalty lambda falls, predictors join the path. Each set on the way is refitted and scored
# by pseu-BIC, and the lowest score wins.

# %%
results.plot_path()

# %%
results.plot_bic()

# %% [markdown]
# ## Using the fit
#
# Parameters are labelled `experiment.column`, and the usual statsmodels attributes are there.

# %%
print(results.selected)
print(results.conf_int().loc[["PID.selfLR", "vote.selfLR"]].round(3))
print(results.predict(survey.head(3)).round(3))
