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
# # Reporting
#
# The RAND Health Insurance Experiment recorded visits to a doctor. We take 3,000 of its rows and
# model both the number of visits and poor or fair self-rated health. The extract has no person
# identifier, so each row counts as a subject.

# %%
import tempfile
from pathlib import Path

import statsmodels.api as sm

import pseudolik

rand = sm.datasets.randhie.load_pandas().data.sample(3000, random_state=0)
rand["unwell"] = (rand.hlthf + rand.hlthp).astype(bool)
right = "lncoins + idp + lpi + fmde + physlm + disea"
model = pseudolik.glm([f"mdvis ~ {right}", f"unwell ~ {right}"], rand, ["poisson", "binomial"])
results = model.fit(cov_type="HC1")

# %% [markdown]
# ## Tables
#
# `coef_table` is the wide table of a paper. Like `summary()`, it has `as_latex`, `as_html` and
# `as_csv`. The LaTeX needs the booktabs package. A table that is too long or wide for a page is
# split, and `as_latex_tabular(center=False)` keeps it whole.

# %%
table = results.coef_table()
print(table)

# %%
print("\n".join(table.as_latex().splitlines()[:8]))

# %% [markdown]
# `summary_frame` is tidy data, here with rate and odds ratios.

# %%
tidy = results.summary_frame(exponentiate=True).query("predictor != 'Intercept'")
print(tidy[["ratio_type", "ratio", "ratio_lower", "ratio_upper"]].round(3))

# %% [markdown]
# Read the notes before you publish. The visits vary far more than Poisson counts, which both the
# selection and the standard errors allow for.

# %%
print(*results.notes, sep="\n")

# %% [markdown]
# ## One experiment
#
# Indexing gives statsmodels' `GLMResults`, with this fit's covariance.

# %%
print(results["unwell"].get_margeff().summary_frame().iloc[:, :2].round(4))
print(results.get_prediction(rand.head(3), "mdvis").summary_frame().round(2))

# %% [markdown]
# ## Figures and the archive
#
# Each plot returns its figure. `save` writes data only, and with `remove_data` no patient's row.

# %%
with tempfile.TemporaryDirectory() as folder:
    results.plot_coef().savefig(Path(folder) / "forest.pdf")
    results.save(Path(folder) / "fit.pseudolik", remove_data=True)
    again = pseudolik.load(Path(folder) / "fit.pseudolik")
print(str(again.summary()) == str(results.summary()))
