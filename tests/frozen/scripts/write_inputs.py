"""Write the data that the R scripts read, as CSV files in the folder that is given."""

import sys
from itertools import product
from pathlib import Path

import pandas as pd

import pseudolik
from tests.helpers import DATA, causes, frozen_panel, outcomes, people, sites, survey
from tests.imputed_data import completed
from tests.inference.stratified_sample import stratified
from tests.search.hard_problems import KINDS, OTHERS, hard_problem


def imputations():
    return pd.concat(frame.assign(imputation=m) for m, frame in enumerate(completed(outcomes())))


def hard_problems():
    return pd.concat(
        hard_problem(family, kind, seed).assign(family=family, kind=kind, seed=seed)
        for family, kind, seed in product(OTHERS, KINDS, range(8))
    )


def site_estimates():
    """Return each site's own estimates and standard errors, which metafor is to pool."""
    frame, tables = sites([400, 500, 600, 700, 800, 900]), []
    for response, family in (("y", None), ("event", "binomial")):
        model = pseudolik.glm(f"{response} ~ x1 + x2", frame, family, by="site")
        table = model.fit_subset(["x1", "x2"]).summary_frame()
        tables.append(table[["column", "coef", "std_err"]].assign(response=response))
    return pd.concat(tables)


def shared_estimates():
    """Return three slopes from the same subjects: `coef`, and then their covariance matrix."""
    formulas = ["score ~ x1", "I(score + x3 + 0.5 * x1) ~ x1", "I(0.7 * score - x4) ~ x1"]
    fit = pseudolik.glm(formulas, people(600)).fit_subset("x1")
    slopes = [name for name in fit.params.index if name.endswith(".x1")]
    return fit.params[slopes].to_frame("coef").join(fit.cov_params().loc[slopes, slopes])


def relatives():
    """Return the traits, the markers m0, m1, ... and the kinships k0, k1, ... of some siblings."""
    panel, traits = frozen_panel()
    markers = pd.DataFrame(panel.markers, columns=panel.names)
    return traits.join(markers).join(pd.DataFrame(panel.pedigree).add_prefix("k"))


def studies():
    return pd.read_csv(DATA / "studies.csv")


INPUTS = [
    studies,
    survey,
    stratified,
    outcomes,
    causes,
    imputations,
    hard_problems,
    site_estimates,
    shared_estimates,
    relatives,
]

if __name__ == "__main__":
    folder = Path(sys.argv[1]) / "inputs"
    folder.mkdir(parents=True, exist_ok=True)
    for make in INPUTS:
        make().to_csv(folder / f"{make.__name__}.csv", index=False)
