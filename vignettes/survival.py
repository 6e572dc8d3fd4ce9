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
# # Survival
#
# A simulated cohort of 500 patients has 200 markers, of which four drive the disease. Only about
# 100 patients relapse during follow-up, but all have a tumour stage and a count of admissions.

# %%
import numpy as np
import pandas as pd

import pseudolik
from pseudolik.families import NegativeBinomial

rng = np.random.default_rng(0)


def cohort(n):
    frame = pd.DataFrame(rng.normal(size=(n, 200)), columns=[f"M{j + 1}" for j in range(200)])
    severity = frame[["M1", "M2", "M3", "M4"]] @ [0.7, -0.5, 0.4, 0.4] + rng.normal(0, 0.4, n)
    hospital = rng.choice(["north", "south"], n)
    relapse = rng.exponential(np.where(hospital == "north", 40, 25) * np.exp(-severity))
    follow_up = rng.uniform(2, 8, n)
    stage = pd.cut(
        severity + rng.logistic(size=n), [-np.inf, -1, 1, np.inf], labels=["I", "II", "III"]
    )
    return frame.assign(
        hospital=hospital,
        years=np.minimum(relapse, follow_up),
        relapsed=relapse < follow_up,
        stage=stage,
        admissions=rng.poisson(2 * np.exp(severity / 2) * rng.gamma(3, 1 / 3, n)),
    )


patients = cohort(500)

# %% [markdown]
# So few events show only the strongest markers. The other outcomes lend their information,
# and the covariance allows for their being measured on the same patients.

# %%
formulas = ["Surv(years, relapsed) ~ . + strata(hospital)", "stage ~ .", "admissions ~ ."]
families = ["cox", "ordinal", NegativeBinomial()]
results = pseudolik.glm(formulas, patients, families).fit(criterion="adaptive")
survival_only = pseudolik.glm(formulas[0], patients.drop(columns=["stage", "admissions"]), "cox")
alone = survival_only.fit(criterion="adaptive")
print("survival alone:", alone.selected)
print(results.coef_table())

# %% [markdown]
# Hazard ratios, and the test that they stay the same over time:

# %%
ratios = results.summary_frame(exponentiate=True).query("experiment == 'years'")
print(ratios[["ratio", "ratio_lower", "ratio_upper"]].round(2))
print(results.proportional_hazards().round(3))

# %% [markdown]
# For new patients, `predict` gives survival at chosen times and the chance of each stage. `score`
# and the curves by risk group are fair only on patients that the fit has not seen.

# %%
new = cohort(1000)
print(results.predict(new.head(3), "years", times=[2, 5]).round(2))
print(results.predict(new.head(3), "stage").round(2))
print(results.score(new).round(3))

# %%
results.plot_survival(data=new)

# %% [markdown]
# ## Competing causes
#
# In an older cohort, many patients die before they can relapse. Give each cause an experiment, with
# the time to the first event. pseudolik sees that the two exclude each other.

# %%
n = 1000
older = pd.DataFrame({"age": rng.normal(75, 7, n), "treated": rng.integers(0, 2, n)})
ends = {
    "censored": rng.uniform(5, 15, n),
    "relapse": rng.exponential(15 * np.exp(0.7 * older.treated)),
    "death": rng.exponential(8 * np.exp(-0.08 * (older.age - 75))),
}
older["years"], older["cause"] = pd.DataFrame(ends).min(axis=1), pd.DataFrame(ends).idxmin(axis=1)
formulas = {
    cause: f"Surv(years, cause == '{cause}') ~ age + treated" for cause in ("relapse", "death")
}
causes = pseudolik.glm(formulas, older, "cox").fit_subset(["age", "treated"])

# %% [markdown]
# `risk` gives each cause's cumulative incidence. Age does not act on the hazard of relapse, yet the
# older patient is less likely to relapse, since death comes first.

# %%
patients = pd.DataFrame({"age": [65, 85], "treated": 0}, index=["aged 65", "aged 85"])
print(causes.risk(patients, times=10).round(3))

# %% [markdown]
# `margins` and `effects` average such risks over the cohort. The treatment prevents relapses, and
# so leaves more patients to die without one.

# %%
print(causes.effects("treated", times=10).summary())

# %%
causes.margins({"treated": [0, 1]}, times=np.linspace(0, 10, 51)).plot()
