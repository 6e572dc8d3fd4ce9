"""What a release made public keeps working: names and arguments may only be added."""

import ast
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pseudolik
from pseudolik import estimators
from tests.helpers import DATA, mixed_model, outcomes, own_model, people, quiet, refused
from tests.public_objects import public_objects

RELEASED = json.loads((DATA / "interface.json").read_text())
BY_LAYOUT = ["stars", "digits"]  # of coef_table, whose defaults now depend on its newer options


def arguments(function):
    """Return [name, kind, default] of each argument; a required one has the default None."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def breaks(old, new):
    """List the ways in which a call that suits the arguments `old` could fail with `new`."""
    then, now = ({name: rest for name, *rest in side} for side in (old, new))
    found = [f"{name} changed or went" for name in then if now.get(name) != then[name]]
    for name, (kind, default) in now.items():
        if name not in then and default is None and not kind.startswith("VAR"):
            found.append(f"{name} is new and required")
    before, after = ([a[0] for a in side if a[1].startswith("POSITIONAL")] for side in (old, new))
    if after[: len(before)] != before:
        found.append("the positions changed")
    return found


@pytest.fixture(scope="module")
def objects():
    learners = estimators.PseudoLikelihoodRegressor(), estimators.PseudoLikelihoodClassifier()
    named = zip(("estimators", "regressor", "classifier"), (estimators, *learners), strict=True)
    related = pseudolik.load(DATA / "version_8.pseudolik")
    return public_objects() | dict(named) | {"related": related}


@pytest.mark.parametrize("owner", RELEASED)
def test_released_names_and_arguments_remain(objects, owner):
    for name, released in RELEASED[owner].items():
        value = getattr(objects[owner], name)
        if released is not None:
            open_now = BY_LAYOUT if name == "coef_table" else ()
            released = [[a, kind, "None" if a in open_now else was] for a, kind, was in released]
            assert not breaks(released, arguments(value)), name


def test_the_tables_released_defaults_still_give_its_default(fit):
    released = {name: default for name, _, default in RELEASED["results"]["coef_table"]}
    given = {name: ast.literal_eval(released[name]) for name in BY_LAYOUT}
    for selective in (False, True):
        tables = fit.coef_table(selective=selective), fit.coef_table(**given, selective=selective)
        assert str(tables[0]) == str(tables[1])


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, z=0, *, c=2, d=3: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, z=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_only_growth_passes_for_compatible(new, broken):
    assert bool(breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(new))) == broken


def test_released_keywords_are_still_taken(frame, model):
    path = {"penalty": "mcp", "a": 3, "lambdas": None, "n_lambda": 30, "lambda_min_ratio": 1e-3}
    path |= {"max_selected": 6, "standardize": True, "tol": 1e-6, "maxiter": 99}
    fit = path | {"c": 2, "small_sample": True, "refine": False, "cov_type": "HC1"}
    assert model.cross_validate(3, 0, **path).path.penalty == "mcp"
    assert "x1" in model.split_inference(1, 0, **fit).significant()
    assert "x1" in model.stability_selection(2, 0, **fit).stable()
    options = {"subject": None, "predictors": None, "unpenalized": (), "penalty_weights": None}
    options |= {"missing": "drop", "eval_env": 0, "scale": None}
    options |= {"offset": None, "exposure": None, "var_weights": None}
    assert pseudolik.glm("score ~ x1", frame, **options).predictor_names == ["x1"]


@pytest.mark.slow
def test_mypy_passes_a_users_script_and_catches_each_wrong_argument(tmp_path):
    """An ignore comment that mypy does not need is an error, so each wrong call must be caught."""
    pytest.importorskip("mypy")
    script = Path(__file__).with_name("typed_script.py")
    options = ["--strict", "--ignore-missing-imports", "--follow-imports=silent"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "--config-file=", script],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(pseudolik.__file__).parents[1])},
    )
    assert done.returncode == 0, done.stdout


def test_every_public_object_can_be_inspected(objects):
    fits = [own_model(outcomes(), subject="id").fit(), mixed_model(people()).fit_subset([])]
    views = [fit[name] for fit in fits for name in fit]
    for fit in fits:
        fit.remove_data()
    loaded = pseudolik.load(DATA / "version_1.pseudolik")
    families = [getattr(pseudolik.families, name)() for name in pseudolik.families.__all__]
    with quiet():
        for public in (*objects.values(), *views, *fits, loaded, *families):
            assert inspect.getmembers(public)
    for owner, name, reason in [
        (objects["results"], "missing_information", "fit_imputed"),
        (objects["imputed"], "evidence", "fit_imputed"),
        (fits[0], "fittedvalues", "remove_data"),
        (loaded, "evidence", "version 1"),
        (loaded, "inflation", "version 5"),
        (views[1], "bsejac", "repeated subjects"),
    ]:
        assert not hasattr(owner, name)
        with refused(reason):
            getattr(owner, name)
