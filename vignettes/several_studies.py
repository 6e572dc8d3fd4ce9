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
# # Several studies
#
# Three simulated studies measure 1,000 genes in different patients, on platforms with very
# different units. One lacks 300 of the genes, and one measures `G1` as a protein. Four genes
# matter.

# %%
import numpy as np
import pandas as pd

from pseudolik import PseudoLikelihoodModel

rng = np.random.default_rng(1)
genes = [f"G{j + 1}" for j in range(1000)]


def study(patients, unit):
    x = rng.normal(size=(patients, len(genes)))
    return pd.DataFrame(unit * (x + 5), columns=genes), x[:, :4] @ [1.0, -0.9, 0.8, 0.8]


array, signal = study(120, 800.0)
array = array.assign(relapse=signal + rng.logistic(size=120) > 0)

sequencing, signal = study(150, 1.0)
sequencing = sequencing[genes[:700]].assign(relapse=signal + rng.logistic(size=150) > 0)

proteomic, signal = study(80, 0.01)
proteomic = proteomic.rename(columns={"G1": "G1_protein"})
proteomic = proteomic.assign(size=20 + 2 * signal + 4 * rng.normal(size=80))

# %% [markdown]
# Genes are matched by name, and `predictors` joins two names into one. `subject=False` says that
# no patient is in two studies. Nothing needs rescaling: the selection does not depend on units.

# %%
studies = {
    "array": ("relapse ~ .", "binomial", array),
    "sequencing": ("relapse ~ .", "binomial", sequencing),
    "proteomic": ("size ~ .", "gaussian", proteomic),
}
model = PseudoLikelihoodModel(studies, subject=False, predictors={"G1": ["G1", "G1_protein"]})
results = model.fit(criterion="adaptive")
print("together:", results.selected)
for name, triple in studies.items():
    print(f"{name} alone:", PseudoLikelihoodModel([triple]).fit(criterion="adaptive").selected)

# %% [markdown]
# `coef` has 0 for a gene that was not selected and NaN for one that a study did not measure.

# %%
print(results.coef.loc[["G1", "G1_protein", "G2", "G999"]])

# %% [markdown]
# The heatmap shows the selected genes in each study, with patients ordered by their response.

# %%
results.plot_heatmap()

# %% [markdown]
# Coefficients stay in each platform's units, so a test of equal effects means little here unless
# you first put the platforms on one scale. When the studies are rows of one frame, write
# `pseudolik.glm("relapse ~ .", frame, "binomial", by="study")`.
