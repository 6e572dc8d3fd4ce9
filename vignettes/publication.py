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
# A simulated trial gives 600 surgical patients a drug or a placebo. We take three of its endpoints
# to a manuscript: a table in Word, a forest plot and a methods paragraph.

# %%
import tempfile
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd

import pseudolik

rng = np.random.default_rng(1)
n = 600
trial = pd.DataFrame(
    {
        "arm": pd.Categorical(rng.choice(["placebo", "drug"], n), ["placebo", "drug"]),
        "asa": rng.choice([1, 2, 3], n),
        "age": rng.normal(60, 10, n),
    }
)
risk = 0.3 * (trial.asa - 2) + ((trial.age - 55) / 20) ** 2 - 0.5 * (trial.arm == "drug")
trial["pain"] = (4 + risk + rng.normal(0, 1.5, n)).mask(rng.random(n) < 0.03)
trial["nausea"] = risk - 1 + rng.logistic(size=n) > 0
relapse = rng.exponential(200 * np.exp(-risk))
trial["days"], trial["readmitted"] = np.minimum(relapse, 90), relapse < 90

responses = ["pain", "nausea", "Surv(days, readmitted)"]
formulas = [f"{response} ~ arm + C(asa) + bs(age, df=3)" for response in responses]
model = pseudolik.glm(formulas, trial, ["gaussian", "binomial", "cox"])
results = model.fit_subset(model.predictor_names)

# %% [markdown]
# ## The table
#
# One dict gives the printed names of variables, levels and experiments. Each column says what it
# holds, and the spline in age has one test.

# %%
labels = {
    "pain": "Pain score",
    "nausea": "Nausea",
    "days": "Readmission",
    "arm": "Treatment",
    ("arm", "placebo"): "Placebo",
    ("arm", "drug"): "Drug",
    "asa": "ASA class",
    "age": "Age",
}
table = results.coef_table(exponentiate=True, intervals=True, labels=labels)
print(table)

# %% [markdown]
# `as_docx` writes it as a Word table, and needs the extra `docx`. There are also `as_markdown`,
# `as_latex`, `as_html` and `as_csv`, on this table and on every summary.

# %%
folder = tempfile.TemporaryDirectory()
table.as_docx(Path(folder.name) / "table_2.docx")

# %% [markdown]
# ## The forest plot
#
# Two of the endpoints have ratios, which share a log axis. Each plot returns its figure.

# %%
figure = results.plot_coef(
    columns="arm", experiment=["nausea", "days"], exponentiate=True, labels=labels
)
figure.savefig(Path(folder.name) / "figure_1.pdf")

# %% [markdown]
# ## The methods paragraph

# %%
print("\n".join(textwrap.fill(line, 88) for line in results.methods(labels).splitlines()))

# %% [markdown]
# ## What reviewers ask
#
# Does the drug's hazard ratio hold over the 90 days? The smooth stays near the dashed estimate.

# %%
print(results.proportional_hazards().round(2))
results.plot_hazards(columns="arm", labels=labels)

# %% [markdown]
# Does one patient drive a result? Without any one of them, the drug's effects would move by at
# most this many standard errors:

# %%
print(results.influence().filter(like="arm").abs().max().round(2))

# %% [markdown]
# ## The archive
#
# `save` writes data only, and with `remove_data` no patient's row. The file gives the same table.

# %%
results.save(Path(folder.name) / "fit.pseudolik", remove_data=True)
again = pseudolik.load(Path(folder.name) / "fit.pseudolik")
print(str(again.coef_table(exponentiate=True, intervals=True, labels=labels)) == str(table))
folder.cleanup()

# %% [markdown]
# For risk differences, see [the guide to trials](trial.md). The rules are in
# [Tables, documents and figures](../reference/reports.md).
