"""Tests within and across experiments."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from pseudolik.fitted.record import ExperimentRecord, FitRecord
from pseudolik.formula.constraints import Unreadable, linear_constraint
from pseudolik.inference.statistics import ratio_weights, wald, weighted_chi2_tail
from pseudolik.messages import InputError, SeparationWarning, listing, show, suggest, warn


class RatioTest(NamedTuple):
    """What `compare_lr_test` returns; it unpacks like statsmodels' triple."""

    statistic: float
    pvalue: float
    df: int


def constraints(record: FitRecord, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of the hypothesis R params = q."""
    if isinstance(hypothesis, list) and all(isinstance(item, str) for item in hypothesis):
        hypothesis = ", ".join(hypothesis)
    try:
        if isinstance(hypothesis, str):
            text, aliases = _substitute(record, hypothesis)
            return linear_constraint(text, aliases)
        return linear_constraint(hypothesis, record.names)
    except Unreadable as error:
        raise InputError(
            f"The hypothesis {show(hypothesis)} cannot be read ({error})."
            f" Write linear equations in {listing(record.names, 3)}, or a matrix with "
            f"{len(record.names)} columns."
        ) from error


def _substitute(record: FitRecord, text: str) -> tuple[str, list[str]]:
    """Replace whole labels by plain names, so that y.x10 is never read as y.x1 and a 0."""
    aliases = {name: f"b{number}_" for number, name in enumerate(record.names)}
    text = text if any("`" in name for name in aliases) else text.replace("`", "")
    labels = "|".join(map(re.escape, sorted(aliases, key=len, reverse=True))) or "(?!)"
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

    def replace(match: re.Match[str]) -> str:
        if match["other"] is None:
            return aliases.get(match[0], match[0])
        word = match["other"]
        if any(
            word == f"{one.name}.{label}" for one in record.experiments for label in one.measured
        ):
            raise InputError(
                f"{show(word)} is not in the fitted model, so it has no estimate to test. Fit a "
                "model that has it with fit_subset."
            )
        raise InputError(f"There is no parameter {show(word)}. {suggest(word, aliases)}")

    pattern = rf"(?:{labels}|{number})(?![^\s=,+*/()-])|(?P<other>[^\s=,+*/()-]+)"
    return re.sub(pattern, replace, text), list(aliases.values())


def predictor_tests(record: FitRecord, cov: np.ndarray) -> pd.DataFrame:
    params, rows = record.params, []
    owner = np.array([name for one in record.experiments for name in one.predictors], dtype=object)
    for name, strength in zip(record.selected, record.strength, strict=True):
        own = np.flatnonzero(owner == name)
        effect, block = params[own], cov[np.ix_(own, own)]
        statistic, df = wald(effect, block)
        contrast, compared = _equality(record, name)
        equal, equal_df = wald(contrast @ effect, contrast @ block @ contrast.T)
        equal = equal if equal_df else np.nan
        tests = [statistic, df, special.chdtrc(df, statistic)]
        tests += [equal, equal_df, special.chdtrc(equal_df, equal)]
        rows.append((np.linalg.norm(effect), strength, *tests, compared))
    columns = ["strength", "std_strength", "statistic", "df", "pvalue"]
    columns += ["equal_statistic", "equal_df", "equal_pvalue", "compared"]
    return pd.DataFrame(rows, pd.Index(record.selected, name="predictor"), columns)


def _equality(record: FitRecord, predictor: str) -> tuple[np.ndarray, str]:
    """Contrast a predictor's parameters between experiments in which they mean the same."""
    classes: dict[Any, list[tuple[str, list[int]]]] = {}
    size = 0
    for one in record.experiments:
        labels = [a for a, b in zip(one.labels, one.predictors, strict=True) if b == predictor]
        if labels:
            positions = (size + np.argsort(labels)).tolist()
            classes.setdefault(_meaning(one, labels), []).append((one.name, positions))
        size += len(labels)
    unit, rows = np.eye(size), [np.zeros((0, size))]
    groups = [members for members in classes.values() if len(members) > 1]
    for (_, first), *others in groups:
        rows += [unit[positions] - unit[first] for _, positions in others]
    return np.vstack(rows), "; ".join(" = ".join(name for name, _ in group) for group in groups)


def _meaning(one: ExperimentRecord, labels: list[str]) -> tuple[Any, ...]:
    """Return what must agree for coefficients to be comparable: link, columns and coding."""
    codings = []
    for term in one.recipe.terms:
        for code in term.factors if set(term.labels) & set(labels) else ():
            # Centring a main effect moves only the intercept; knots and scales change its meaning.
            state = {k: v for k, v in code.expression.state.items() if "__center__" not in k}
            with np.printoptions(precision=12, threshold=10**6):
                codings.append(repr((term.name, code.levels, state)))
    return one.family.effect_scale, tuple(sorted(labels)), tuple(sorted(codings))


def ratio_test(full: FitRecord, restricted: FitRecord) -> RatioTest:
    same_rows = {e.name: e.fingerprint for e in full.experiments} == {
        e.name: e.fingerprint for e in restricted.experiments
    }
    if not same_rows or not _same_columns(full, restricted):
        raise InputError(
            "The two fits differ in their experiments, rows, columns, families or weights. Get "
            "the restricted one from fit_subset on the same model."
        )
    large, small = set(full.names), set(restricted.names)
    extra = [name for name in restricted.names if name not in large]
    tested = [position for position, name in enumerate(full.names) if name not in small]
    if extra or not tested:
        problem = f"has {listing(extra)}, which this fit lacks" if extra else "is no smaller"
        raise InputError(f"The restricted fit {problem}. It must be nested in this one.")
    if any(one.separated for one in full.experiments):
        warn("An experiment is separated, so this test's p-value is unreliable.", SeparationWarning)
    naive = block_diag(*(np.linalg.inv(one.information) for one in full.experiments))
    block = np.ix_(tested, tested)
    statistic = max(2 * (full.llf - restricted.llf), 0.0)
    pvalue = weighted_chi2_tail(ratio_weights(naive[block], full.cov[block]), statistic)
    return RatioTest(statistic, pvalue, len(tested))


def _same_columns(full: FitRecord, restricted: FitRecord) -> bool:
    """Say whether columns with one label have the same mean and spread in both fits."""
    for small in restricted.experiments:
        large = full.experiment(small.name)
        shared = [label for label in small.labels if label in large.labels]
        a, b = ([one.labels.index(label) for label in shared] for one in (small, large))
        if small.recipe.intercept == large.recipe.intercept:
            drift = (small.center[a] - large.center[b]) * small.gain[a]
            if not (np.allclose(small.gain[a] / large.gain[b], 1) and np.allclose(drift, 0)):
                return False
    return True
