"""What each correction is worth: ``python -m benchmarks.ablation [names]``.

It switches one correction off at a time, by patching the package from outside, and runs the designs
where that should matter most. The runs with and without it have the same seeds. The table in
docs/method/corrections.md quotes these figures.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import exposed, planted
from benchmarks.common import print_table
from benchmarks.exposed import adaptive, alone, default, evidence, joint
from benchmarks.study import Study
from pseudolik.design.kinship.cross_covariance import CrossCovariance
from pseudolik.inference.estimation import conditioning
from pseudolik.inference.testing import joint as joint_tests
from pseudolik.inference.testing import selection_event
from pseudolik.search.calibration import design_effects, pilot, price, robust_scale
from pseudolik.search.evidence import (
    alternatives,
    check,
    likelihood_ratios,
    patterns,
    precise,
    screening,
    tester,
    variance,
)
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.selection import criterion, refine, search, walk

Patch = tuple[Any, str, Any]  # a module or class, one of its names, and what replaces that


class Trial(NamedTuple):
    """A number of replicates of `measure(rng, design)`."""

    replicates: int
    measure: Callable[..., exposed.Outcomes]
    design: Any


class Correction(NamedTuple):
    off: list[Patch]
    trials: list[Trial]


def _returning(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def _wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Patch:
    """Replace a function by `wrapper`, which gets the original before its arguments."""
    original = getattr(owner, name)
    return owner, name, lambda *arguments, **options: wrapper(original, *arguments, **options)


def _with_fields(**fields: Any) -> Callable[..., Any]:
    """Return a wrapper that replaces some fields of a function's result."""
    return lambda original, *arguments: replace(original(*arguments), **fields)


def _gamma_at_null(scaled: Any, _: Any, c: float | str) -> price.Gamma:
    return price.choose_gamma(scaled, Candidates(scaled)(()), c)


def _no_noise(shrunk: Any, values: np.ndarray, noise: np.ndarray, count: int) -> Any:
    return shrunk(values, 0 * noise, count)


def _infinite_df(precision: Any, cov: np.ndarray, owner: np.ndarray, df: np.ndarray) -> np.ndarray:
    return precision(cov, owner, np.inf * df)


def _not_understated(subjects_df: Any, *arguments: Any) -> tuple[np.ndarray, float]:
    return subjects_df(*arguments)[0], 1.0


def _no_votes(weights: Any, possible: np.ndarray, votes: np.ndarray) -> np.ndarray:
    return weights(possible, 0 * votes)


def _undiscounted(without: Any, *arguments: Any, **options: Any) -> patterns.PatternTests:
    tests = without(*arguments, **options)
    return replace(tests, discount=np.ones_like(tests.discount))


def _no_tail(contributions: list[np.ndarray], _: Any, counts: Any) -> np.ndarray:
    return np.zeros(len(contributions[0]))


def _only_dropped(candidates: Candidates, _: Any, model: Any, predictor: int) -> Any:
    return candidates(candidates.scaled.hierarchy.without(model.selected, predictor))


# The limits of a gradual rule, set so that it applies to every value or to none.
ALWAYS, NEVER = (-2.0, -1.0), (1e300, 2e300)
# Short names for designs.
SLIGHT = "counts of 1.3 times Poisson's variance, K = 1, n = 100, p = 500"
OVERDISPERSED = "counts of 6 times Poisson's variance, n = 100, p = 500"
SKEWED = "log-normal predictors and response, n = 100, p = 500"
RARE_STUDIES = "rare binary predictors, 4 studies of rare events, n = 200, p = 200"
FIVE_EFFECTS = "two Gaussian, 5 effects of 0.5, n = 100, p = 1000"
DRUGS, GAUSSIAN_COUNTS, PROBES, BINARY_DRUGS, _, TIMES = planted.SOURCES

CORRECTIONS = {
    # The criterion.
    "eigenvalue_shrinkage": Correction(
        [_wrapped(price, "_shrunk", _no_noise)], [Trial(20, default, "30 responses, independent")]
    ),
    "second_price": Correction(
        [(criterion, "choose_gamma", _gamma_at_null)], [Trial(30, default, "shared, equal")]
    ),
    "trace_floor": Correction(
        [(criterion, "max", lambda trace, _: trace)],  # which hides the built-in in that module
        [Trial(100, default, "K = 1, n = 100, p = 1000")],
    ),
    "small_sample_factor": Correction(
        [(criterion, "small_sample_factor", _returning(1.0))],
        [Trial(100, default, FIVE_EFFECTS)],
    ),
    "separation_price": Correction(
        [(criterion, "_NEAR_SEPARATION", 0.0)], [Trial(40, default, "near separation")]
    ),
    "balance": Correction(
        [(design_effects, "_inverse_weights", np.ones_like)],
        [Trial(40, default, "Gaussian beside overdispersed counts")],
    ),
    "fixed_prices": Correction(
        [_wrapped(search, "design_effects", _with_fields(prices={}))],
        [Trial(60, default, OVERDISPERSED)],
    ),
    "own_trace": Correction(
        [(design_effects, "_CLEARLY", NEVER)], [Trial(60, default, "subjects' own slopes")]
    ),
    "slight_dispersion": Correction(
        [_wrapped(search, "design_effects", _with_fields(slight_dispersion=1.0))],
        [Trial(300, default, SLIGHT)],
    ),
    "exact_pilot": Correction(
        [(pilot, "_LEFT", ALWAYS)], [Trial(15, exposed.heaviest_weight, "poisson")]
    ),
    "repeated_pilots": Correction(
        [(robust_scale, "_PILOTS", 1)],
        [Trial(30, default, "Huber, effects of all sizes")],
    ),
    "refinement": Correction(
        [(search, "refine", _returning(()))], [Trial(40, default, f"{PROBES}, fixed")]
    ),
    "second_start": Correction(
        [(search, "spanning_set", _returning(()))],
        [Trial(60, exposed.spectra_fit, True), Trial(300, exposed.spectra_fit, False)],
    ),
    "short_search": Correction(
        [(walk, "_PAST_MINIMUM", 10**6), (refine, "_SHORTLIST", 10**6), (refine, "_REFITS", 20)],
        [Trial(30, default, f"{PROBES}, fixed")],
    ),
    # The evidence.
    "common_scale": Correction(
        [(module, "heteroskedasticity", _returning(1.0)) for module in (variance, screening)],
        [Trial(200, evidence, "predictors and errors of one random scale, n = 200, p = 300")],
    ),
    "parameters_between": Correction(
        [(variance, "_params_between", lambda scores: scores.n_params)],
        [Trial(100, evidence, "3, in each of two; 60 subjects of 5 rows, HC2")],
    ),
    "shrunk_correlations": Correction(
        [_wrapped(patterns, "shrunk_precision", _infinite_df)],
        [Trial(100, evidence, "30 responses, equal")],
    ),
    "votes": Correction(
        [_wrapped(tester, "_pattern_weights", _no_votes)], [Trial(30, adaptive, "studies, equal")]
    ),
    "least_weight": Correction(
        [(tester, "_LEAST_WEIGHT", 0.0)], [Trial(80, exposed.odd_one_out, 30)]
    ),
    "sign_flips": Correction([(check, "_UNCHECKED", 1e-300)], [Trial(50, evidence, SKEWED)]),
    "flip_allowance": Correction(
        [(check, "_CHANCE", 0.0)], [Trial(60, evidence, "2, in each of three")]
    ),
    "quadratic_tail": Correction(
        [(check, "log_quadratic_tail", _no_tail)], [Trial(40, evidence, "30 responses, scattered")]
    ),
    "directed_tail": Correction(
        [(check, "log_directed_tail", _no_tail)], [Trial(30, evidence, f"{DRUGS}, varying")]
    ),
    "flip_df": Correction(
        [_wrapped(check, "_subjects_df", _not_understated)],
        [Trial(150, evidence, "20 effects on 50 subjects, skewed")],
    ),
    "exact_laws": Correction(
        [(precise, "has_exact_ratio", _returning(False))], [Trial(20, evidence, f"{TIMES}, fixed")]
    ),
    "runners_up": Correction(
        [(precise, "_SINGLES_CHECKED", 1)],
        [Trial(200, evidence, f"{GAUSSIAN_COUNTS}, varying")],
    ),
    "likelihood_ratios": Correction(
        [(tester, "with_ratios", lambda scores: scores)],
        [Trial(100, alone, "a skewed marker, binary"), Trial(40, evidence, RARE_STUDIES)],
    ),
    "small_scores": Correction(
        [
            (likelihood_ratios, "_WORTH_REPLACING", ALWAYS),
            (likelihood_ratios, "_WORTH_A_REFIT", 0.0),
        ],
        [Trial(20, evidence, "30 sites, rare predictors and events")],
    ),
    "half_ratio": Correction(
        [(likelihood_ratios, "_QUASI_SHARE", 1.0)],
        [Trial(400, evidence, "counts whose spread follows the predictors")],
    ),
    "ranked_residuals": Correction(
        [(likelihood_ratios, "_more_telling", lambda plain, *_: plain)],
        [Trial(50, alone, "a steep slope, counts")],
    ),
    "separation_discount": Correction(
        [(likelihood_ratios, "overfitted_deviance", _returning(0.0))],
        [Trial(60, evidence, "near separation")],
    ),
    "wald_rescaling": Correction(
        [(tester, "with_wald_statistics", lambda scores: scores)],
        [Trial(40, exposed.stepping_back, "one strong effect, Cox")],
    ),
    "few_rivals": Correction(
        [(alternatives, "_RELATED", 0.0), (alternatives, "_CLOSE", 0.0)],
        [Trial(100, exposed.stand_ins, 0.0)],
    ),
    "stand_in_discount": Correction(
        [_wrapped(tester.PredictorTester, "without", _undiscounted)],
        [Trial(100, exposed.stand_ins, 1.0)],
    ),
    "between_relatives": Correction(
        [(CrossCovariance, "excess", _returning(np.zeros((1, 1, 1))))],
        [
            Trial(100, exposed.among_relatives, {"genetic": 0.8}),
            Trial(100, exposed.among_relatives, {"sites": 4}),
        ],
    ),
    # Inference.
    "fragile_constraints": Correction(
        [(joint_tests, "_FRAGILE", np.inf)], [Trial(40, joint, "a level seen twice, 2 responses")]
    ),
    "noisiest_directions": Correction(
        [(joint_tests.SandwichNoise, "df_at", lambda noise, _: noise.wishart_df)],
        [Trial(2000, exposed.joint_size, 10)],
    ),
    "best_rival": Correction(
        [(conditioning, "best_without", _only_dropped)],
        [Trial(60, exposed.intervals, "the same, with effects of opposite signs")],
    ),
    "matched_threshold": Correction(
        [(selection_event, "matched_threshold", lambda wald, statistic, needed: needed)],
        [Trial(30, exposed.intervals, "3, in each of two; binary")],
    ),
}

# These save time, and the answer jumps where one stops applying. The jump is at most what the
# answer moves by when the shortcut is never taken.
SHORTCUTS = {
    "price_sample": Correction(
        [(price, "_LEAST_SAMPLED", 10**6)],
        [Trial(20, exposed.log_gamma, "four responses correlated at 0.8, n = 200, p = 500")],
    ),
    "screening": Correction(
        [(tester, "_WORTH_SCREENING", 10**6)],
        [
            Trial(10, exposed.log10_adjusted_p, f"{BINARY_DRUGS}, varying"),
            Trial(50, exposed.log10_adjusted_p, "a skewed marker, binary"),
        ],
    ),
    "no_step": Correction(
        [(likelihood_ratios, "_WORTH_A_REFIT", 0.0)],
        [Trial(10, exposed.log10_adjusted_p, f"{BINARY_DRUGS}, varying")],
    ),
    "one_step": Correction(
        [(likelihood_ratios, "_QUADRATIC_ENOUGH", 0.0)],
        [Trial(10, exposed.log_statistic_alone, f"{BINARY_DRUGS}, varying")],
    ),
    "step_back": Correction(
        [(tester, "_BEYOND_DOUBT", 1e-300)],
        [Trial(20, exposed.log_statistic, "five strong effects, binary")],
    ),
    "clear_gain": Correction(
        [(conditioning, "_CLEAR_GAIN", np.inf)],
        [Trial(20, exposed.limits_in_errors, family) for family in ("gaussian", "binomial")],
    ),
}


@contextmanager
def patched(patches: list[Patch]) -> Iterator[None]:
    """Apply the patches in this process, so the replicates must run in it too."""
    with ExitStack() as stack:
        for owner, name, value in patches:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


def paired_runs(
    study: Study, correction: Correction
) -> Iterator[tuple[Trial, pd.DataFrame, pd.DataFrame]]:
    """Yield each trial's outcomes with and without the correction, if it has its data."""
    for trial in correction.trials:
        if study.data or not str(trial.design).startswith(tuple(planted.SOURCES)):
            on = study.run(*trial).astype(float)
            with patched(correction.off):
                off = study.run(*trial).astype(float)
            yield trial, on, off


def print_rates(study: Study, name: str) -> None:
    """Print percentages with and without a correction, and the error of their difference."""
    rows = []
    for trial, on, off in paired_runs(study, CORRECTIONS[name]):
        for outcome, change in (100 * (off - on)).items():
            means = (f"{100 * frame[outcome].mean():.1f}" for frame in (on, off))
            difference = f"{change.mean():+.1f} ± {change.sem():.1f}"
            label = f"{trial.measure.__name__}: {outcome}"
            rows.append([trial.design, len(on), label, *means, difference])
    print_table(name, ["design", "replicates", "%", "with", "without", "difference"], rows)


def print_moves(study: Study, name: str) -> None:
    """Print how many reported numbers a shortcut moves by over 0.01, and the largest move."""
    rows = []
    for trial, on, off in paired_runs(study, SHORTCUTS[name]):
        moves = (off - on).abs().stack().dropna()
        figures = len(moves), np.sum(moves > 0.01), f"{moves.max():.3f}"
        rows.append([trial.design, len(on), trial.measure.__name__, *figures])
    print_table(name, ["design", "replicates", "number", "count", "moved", "largest move"], rows)


def main(arguments: list[str] | None = None) -> None:
    known = [*CORRECTIONS, *SHORTCUTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--data", type=Path, help="the folder of real data, for planted effects")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(known):
        parser.error(f"no such correction: {', '.join(sorted(unknown))}")
    if options.data:
        exposed.add_real_designs(options.data)
    study = Study(options.share, 1, options.data)
    for name in options.names or known:
        (print_rates if name in CORRECTIONS else print_moves)(study, name)


if __name__ == "__main__":
    main()
