"""Bringing an older file's record up to the current version, before any class is built."""

import ast
import re
from collections.abc import Callable
from typing import Any

VERSION = 8
_UNKNOWN = {"float": "nan"}


def _from_1(record: Any) -> Any:
    """Version 1 has no evidence, subject numbers, design effects or small-sample tests."""
    fit = record["fit"]
    llf, df, gamma = (_number(fit[key]) for key in ("llf", "df", "gamma"))
    fit |= {"pseu_bic": -2 * llf + gamma * df, "fdr": None, "evidence": None, "tests": None}
    for path in (fit["path"], fit["point"]):
        if path is not None:
            path["path"]["needed"] = None
    for item in fit["experiments"]["tuple"]:
        experiment = item["experiment"]
        subjects = min(experiment["n_rows"], fit["n_subjects"])
        size = len(experiment["labels"])
        # These are what a normal predictor would have. They only decide when a test warns.
        df = max((subjects - size) / 3, 1.0)
        bias = max(1 - (size + 2) / subjects, 0.1)
        accuracy = {"df": {"values": [df] * size}, "bias": {"values": [bias] * size}}
        experiment["support"] = {"support": accuracy}
        experiment |= {"n_subjects": subjects, "sampled": False, "constant": None, "n_filled": 0}
        experiment |= dict.fromkeys(["design_effect", "llf", "deviance", "balance"], _UNKNOWN)
        failed = f"Experiment {experiment['name']!r}: the refit did not converge"
        experiment["converged"] = not any(note.startswith(failed) for note in fit["notes"])
        _add_to_expressions(experiment["encoder"])
        if experiment["training"] is not None:
            training = experiment["training"]["training"]
            training["subjects"] = training["response"]["response"]["sampling"] = None
    return record


def _add_to_expressions(node: Any) -> None:
    """Version 1 gave expressions their numbers as floats."""
    if isinstance(node, dict) and list(node) == ["expression"]:
        node["expression"] |= {"dtypes": None, "every_row": False}
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            _add_to_expressions(child)


def _from_2(record: Any) -> Any:
    """Version 2 has only GLMs and no ridge, knows no sites, and predicts from the refit alone."""
    fit = record["fit"]
    fit |= {"by": None, "left_out": {"dict": []}}
    for experiment in (item["experiment"] for item in fit["experiments"]["tuple"]):
        experiment |= {"resting": False, "constants": {"dict": []}}
        experiment |= dict.fromkeys(["site", "weights", "penalized", "absorbed", "steady"])
        experiment |= {"ancillary": None, "n_events": None}
        if experiment["training"] is not None:
            experiment["training"]["training"] |= {"penalized": None, "whole": None}
    for path in (fit["path"], fit["point"]):
        if path is not None:
            path["path"]["l1_ratio"] = 1.0
    return record


_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_LISTED = rf"{_QUOTED}(?:, {_QUOTED})*"
_ABOUT = re.compile(rf"Experiments? (?P<names>{_LISTED}): (?P<sentence>.*)", re.S)
_PARTICULARS = re.compile(rf"(?<!\w){_LISTED}(?: and [\d,]+ more)?|\d[\d,.e+-]*%?(?: [a-z]+)?")


def _from_3(record: Any) -> Any:
    """Version 3 has its notes as finished sentences."""
    record["fit"]["notes"] = [{"note": _as_note(text)} for text in record["fit"]["notes"]]
    return record


def _as_note(text: str) -> dict[str, Any]:
    """Recover the experiments, a kind (the sentence without its particulars) and a test's size."""
    about = _ABOUT.fullmatch(text)
    sentence = about["sentence"] if about else text
    percent = max(map(int, re.findall(r"(\d+)%", sentence)), default=0)
    return {
        "kind": _PARTICULARS.sub("", sentence),
        "wording": sentence.replace("{", "{{").replace("}", "}}"),
        "columns": {"tuple": []},
        "facts": {"dict": [["size", percent / 100]]},
        "experiments": {"tuple": ast.literal_eval(f"[{about['names']}]") if about else []},
    }


def _from_4(record: Any) -> Any:
    """Version 4 has no inflation, selection event, sampling strata or levels of a response."""
    for item in record["fit"]["experiments"]["tuple"]:
        item["experiment"] |= {"n_strata": None, "levels": None}
    record["fit"]["selection_event"] = None
    if (evidence := record["fit"]["evidence"]) is not None:
        evidence["evidence"]["inflation"] = None
    return record


def _from_5(record: Any) -> Any:
    """Version 5 has no fits that were pooled over imputations."""
    for item in record["fit"]["experiments"]["tuple"]:
        item["experiment"]["is_imputed"] = False
    record["fit"]["imputation"] = None
    return record


def _from_6(record: Any) -> Any:
    """Version 6 has no competing causes, survey design, settings, or fits to single data sets.

    Nor has it working estimates or independent trials. It does not count the rows of all
    experiments: where they share repeated subjects, the largest experiment's rows stand in.
    """
    fit = record["fit"]
    sizes = [item["experiment"]["n_rows"] for item in fit["experiments"]["tuple"]]
    n_rows = max(fit["n_subjects"], *sizes) if fit["n_shared"] else sum(sizes)
    fit |= {"settings": None, "curve_pvalues": None, "n_rows": n_rows}
    for experiment in (item["experiment"] for item in fit["experiments"]["tuple"]):
        experiment["competing"] = experiment["n_successes"] = None
        experiment |= {"working": None, "independent_trials": False, "is_from_older_file": True}
        if experiment["training"] is not None:
            experiment["training"]["training"] |= {"survey": None, "n_design_units": 0}
            experiment["training"]["training"]["response"]["response"]["counts"] = None
    if (imputation := record["fit"]["imputation"]) is not None:
        imputation["imputation"]["fits"] = {"tuple": []}
    return record


def _from_7(record: Any) -> Any:
    """Version 7 has no kinship."""
    fit = record["fit"]
    fit["relatives"] = None
    for experiment in (item["experiment"] for item in fit["experiments"]["tuple"]):
        experiment["mixed"] = None
        if experiment["penalized"] is not None:
            experiment["penalized"]["coefficients"]["polygenic"] = None
        if experiment["training"] is not None:
            training = experiment["training"]["training"]
            training["decorrelated"] = None
            training["response"]["response"]["log_jacobian"] = 0.0
    if (imputation := fit["imputation"]) is not None:
        for data_set in imputation["imputation"]["fits"]["tuple"]:
            _from_7(data_set)
    return record


def _number(value: Any) -> float:
    return float(value["float"] if isinstance(value, dict) else value)


# By version, what turns the JSON of its record into that of the next version.
STEPS: dict[int, Callable[[Any], Any]] = {
    1: _from_1,
    2: _from_2,
    3: _from_3,
    4: _from_4,
    5: _from_5,
    6: _from_6,
    7: _from_7,
}


def upgrade(record: Any, version: int) -> Any:
    for old in range(version, VERSION):
        record = STEPS[old](record)
    return record
