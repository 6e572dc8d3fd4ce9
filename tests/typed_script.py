"""A user's program, for mypy. The calls in `wrong` are errors of the kind that each one ignores."""

from typing import assert_type

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudoLikelihoodResults


def right(frame: pd.DataFrame) -> None:
    model = PseudoLikelihoodModel(
        [
            ("y ~ x", "gaussian", frame),
            ("z ~ x", sm.families.Binomial(), {"z": [0, 1], "x": [1.0, 2.0]}),
            Experiment("n ~ x", sm.families.Poisson, frame, exposure="years"),
        ],
        subject="id",
    )
    results = model.fit("mcp", lambdas=np.geomspace(1, 0.1, 5))
    assert_type(results, PseudoLikelihoodResults)
    assert_type(results.selected, list[str])
    assert_type(results.summary().as_latex(), str)
    assert_type(model.fit_path(lambdas=[0.2, 0.1]).lambda_max, float)
    assert_type(model.split_inference(seed=0, c=1).significant(), list[str])
    assert_type(pseudolik.load("fit.pseudolik").llf, float)
    results.plot_coef().savefig("coef.png")
    pseudolik.glm(["y ~ x", "z ~ x"], frame, [None, "binomial"], by="site", offset=np.zeros(3))
    PseudoLikelihoodModel(pseudolik.simulate.mixed().experiments)
    table = pseudolik.wide(frame, np.zeros((3, 2)), ["a", "b"])
    pseudolik.glm("y ~ .", table).fit().predict(table.iloc[:2])


def wrong(model: PseudoLikelihoodModel, frame: pd.DataFrame) -> None:
    PseudoLikelihoodModel(["y ~ x"])  # type: ignore[list-item]
    Experiment("y ~ x", 3, frame)  # type: ignore[arg-type]
    pseudolik.glm("y ~ x", "data.csv")  # type: ignore[arg-type]
    pseudolik.glm("y ~ x", frame, subjects="id")  # type: ignore[call-arg]
    model.fit(lambdas="auto")  # type: ignore[arg-type]
    model.cross_validate(cov_type="HC3")  # type: ignore[call-overload]
    model.stability_selection(seed="one")  # type: ignore[arg-type]
    model.fit().predict([1, 2])  # type: ignore[arg-type]
    model.fit().save(3)  # type: ignore[arg-type]
