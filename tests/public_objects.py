"""One of each kind of object that a user can hold."""

import numpy as np

import pseudolik
from tests.helpers import mixed_model, people, sites
from tests.imputed_data import completed


def public_objects():
    model = mixed_model(people())
    fit = model.fit()
    return {
        "pseudolik": pseudolik,
        "simulate": pseudolik.simulate,
        "families": pseudolik.families,
        "wide": pseudolik.wide({"y": [0]}, np.zeros((1, 1)), ["x"]),
        "simulation": pseudolik.simulate.mixed(10, 2, q=1, seed=0),
        "experiment": pseudolik.Experiment("y ~ x", None, {}),
        "model": model,
        "results": fit,
        "imputed": pseudolik.fit_imputed(mixed_model(frame) for frame in completed(people())),
        "path": fit.path,
        "prediction": fit.get_prediction(),
        "estimates": fit.effects("x1"),
        "summary": fit.summary(),
        "coef_table": fit.coef_table(),
        "ratio_test": fit.compare_lr_test(model.fit_subset("x1")),
        "splits": model.split_inference(1, seed=0),
        "stability": model.stability_selection(2, seed=0),
        "cross_validation": model.cross_validate(3, seed=0),
        "blend": model.cross_validate(3, seed=0, penalty="auto", n_lambda=10),
        "site_validation": pseudolik.glm("y ~ x1", sites([80] * 3), by="site").validate_sites(),
    }
