"""The accuracy study: ``python -m benchmarks.study``. It prints the figures of docs/accuracy."""

import argparse
import itertools
import warnings
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks import (
    balance,
    few_subjects,
    missing,
    paper,
    patterns,
    planted,
    relatives,
    responses,
    scenarios,
    selective,
    sites,
)
from benchmarks.common import print_table
from pseudolik.resampling.runner import Schedule
from tests import designs

NOISE = scenarios.NOISE | balance.WEIGHTED_NOISE | scenarios.SKEWED | patterns.HARD_NOISE
NOISE_COLUMNS = {
    "any": "`fit()` selects",
    "unwarned": "without a warning",
    "adaptive": "adaptive selects",
    "false alarm": "false alarm",
}


def seeded(function: Callable[..., Any], *arguments: Any) -> tuple[str, Callable[[int], Any]]:
    """Return a cell's name, and what runs a replicate of it. Seeds depend on that name alone."""
    label = " ".join([function.__name__, *map(str, arguments)])

    def replicate(number: int) -> Any:
        rng = np.random.default_rng([zlib.crc32(label.encode()), number])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # separation and limits are part of the study
            return function(rng, *arguments)

    return label, replicate


class Study:
    def __init__(self, share: float, n_jobs: int, data: Path | None = None) -> None:
        self.share = share
        self.n_jobs = n_jobs
        self.data = data  # the folder of real data

    def run(self, replicates: int, function: Callable[..., Any], *arguments: Any) -> pd.DataFrame:
        """Return a row of outcomes for each replicate."""
        label, replicate = seeded(function, *arguments)
        jobs = [(number,) for number in range(max(2, round(replicates * self.share)))]
        return pd.DataFrame(Schedule(None, self.n_jobs, True).run(label[:40], replicate, jobs))


def cell(values: pd.Series, reported: Any = None) -> str:
    """Write 100 x the mean, its Monte Carlo error, and the paper's figure."""
    values = 100 * values.astype(float)
    text = f"{values.mean():.1f} ± {values.sem():.1f}" if values.notna().any() else ""
    return text if reported is None else f"{text} [{reported}]"


def defaults(study: Study) -> None:
    rows = []
    for design, p, n, *r in [*paper.RATES, *(("correlated", 1000, 1000, r) for r in (0.2, 0.5))]:
        found = study.run(100, paper.defaults, design, p, n, *r)
        name = f"{design}{f' at {r[0]}' if r else ''}, p = {p}, n = {n}"
        error = cell(found["default", 0, "SSE"]) if r else ""
        rows.append([name, *_cells(found, "default", 0), error, *_cells(found, "adaptive", 0)])
    header = ["design", "PSR", "FDR", "100 x SSE", "adaptive PSR", "adaptive FDR"]
    print_table("The paper's designs", header, rows)


def pattern(study: Study) -> None:
    kinds, rows = ("fit()", "separate", "adaptive", "fdr=0.1"), []
    for layout, name in itertools.product(designs.LAYOUTS, designs.PATTERNS):
        found = study.run(100, patterns.pattern_study, layout, name)
        rates = [cell(found[kind, "PSR"]) for kind in kinds]
        rows.append([layout, name, *rates, *(cell(found[kind, "FDR"]) for kind in kinds[2:])])
    header = ["layout", "pattern", *kinds, "FDR, adaptive", "FDR, fdr=0.1"]
    print_table("Patterns of effects", header, rows)


def planted_effects(study: Study) -> None:
    if study.data is None:
        print("\nPlanted effects need real data: give --data.")
        return

    def recovery(rng: np.random.Generator, name: str, varying: bool) -> dict[Any, float]:
        return planted.recovery(rng, study.data, name, varying)

    def selects(rng: np.random.Generator, name: str, flipped: bool) -> dict[str, bool]:
        return _false_selections(planted.noise_model(rng, study.data, name, flipped))

    methods = ("fit()", "separate", "adaptive")
    rows = []
    cells = [*itertools.product(planted.SOURCES, (False, True)), (planted.SIMULATED, True)]
    for name, varying in cells:
        outcomes = study.run(100, recovery, name, varying)
        psr = [cell(outcomes[method, "PSR"]) for method in methods]
        rows.append(
            [name, "varying" if varying else "fixed", *psr, cell(outcomes["adaptive", "FDR"])]
        )
    print_table(
        "Planted effects", ["predictors; responses", "effect", *methods, "FDR, adaptive"], rows
    )
    rows = []
    for name, source in planted.SOURCES.items():
        for flipped in (False, True) if source.family == "gaussian" else (False,):
            outcomes = study.run(200, selects, name, flipped)
            kind = "flipped" if flipped else "permuted"
            rows.append([name, kind, *(cell(outcomes[key]) for key in NOISE_COLUMNS)])
    print_table("Real noise", ["predictors; responses", "noise", *NOISE_COLUMNS.values()], rows)


def after_selection(study: Study) -> None:
    rows = []
    kinds = ("ordinary", "selective")
    for name, search in itertools.product(selective.DESIGNS, selective.SEARCHES):
        if search != "fdr=0.1" or name in list(selective.DESIGNS)[:4]:
            sums = study.run(200, selective.coverage, name, search)
            total = sums.sum()
            covered = [selective.share(sums[f"{kind} covers"], sums.slopes) for kind in kinds]
            width = f"{total['selective width'] / total['ordinary width']:.3f}"
            bias = ", ".join(f"{total[f'{kind} estimate'] / total.truth:.2f}" for kind in kinds)
            rows.append([name, search, *covered, width, bias])
    header = ["true z", "search", "ordinary", "selective", "width", "estimate over truth"]
    print_table("After selection", header, rows)
    rows = []
    for name, search in itertools.product(selective.WHERE, ("pseu-BIC", "adaptive")):
        counts = study.run(100, selective.where, name, search)
        rates = [
            selective.share(counts[f"{kind} {mark}"], counts[whole])
            for kind in ("adjusted", "ordinary")
            for mark, whole in (("wrong", "selected"), ("right", "real"))
        ]
        rows.append([name, search, str(counts.selected.sum()), *rates])
    marks = ["wrong", "right", "wrong, ordinary", "right, ordinary"]
    print_table("Where a predictor acts", ["design", "search", "selected", *marks], rows)


def separation(study: Study) -> None:
    outcomes = study.run(200, patterns.separation)
    header = [", ".join(key) for key in outcomes]
    print_table("Near separation", header, [[cell(outcomes[key]) for key in outcomes]])


def related(study: Study) -> None:
    rows = []
    for structure, remedy in patterns.RELATED:
        outcomes = study.run(100, patterns.related, structure, remedy)
        figures = f"{outcomes.inflation.median():.2f}", cell(outcomes.selects), cell(outcomes.warns)
        rows.append([structure, "yes" if remedy else "", *figures])
    print_table("Related subjects", ["design", "remedy", "inflation", "selects", "warns"], rows)


def kinship(study: Study) -> None:
    if (folder := study.data) is None:
        print("\nThe wheat lines are real data: give --data.")
        return

    def selects(rng: np.random.Generator, name: str) -> dict[str, bool]:
        return relatives.noise(rng, folder, name)

    def finds(rng: np.random.Generator, name: str) -> dict[str, float]:
        return relatives.planted(rng, folder, name)

    columns = {"fit()": "`fit()` selects", "adaptive": "adaptive selects"}
    _table(study, "Noise among relatives", relatives.NOISE, 200, selects, columns)
    rows, methods = [], ["scans", "adaptive", "no kinship"]
    for name in relatives.PLANTED:
        outcomes = study.run(100, finds, name)
        false = [f"{outcomes[f'false, {method}'].mean():.2f}" for method in methods]
        rows.append([name, *(cell(outcomes[method]) for method in methods), *false])
    header = ["design", *methods, *(f"false, {method}" for method in methods)]
    print_table("Planted markers", header, rows)


def stand_ins(study: Study) -> None:
    rows = []
    for design in patterns.STAND_INS:
        found = study.run(400, patterns.stand_in, *design)
        rows.append(
            [*design, cell(found["wrong"]), cell(found["covered"]), f"{found['size'].mean():.1f}"]
        )
    header = ["correlation", "copies", "responses", "a copy selected", "set covers", "its size"]
    print_table("Stand-ins", header, rows)


def rates(study: Study) -> None:
    rows = {"continuous": [], "mixed": []}
    for (design, p, n), reported in paper.RATES.items():
        found = study.run(100, paper.rates, design, p, n)
        for c, (together, alone) in ((1, reported[:2]), (6, reported[2:])):
            both = _cells(found, "integrated", c, together) + _cells(found, "single", c, alone)
            rows[design].append([p, n, c, *both])
    header = ["p", "n", "c", "integrated PSR", "integrated FDR", "single PSR", "single FDR"]
    print_table("Continuous responses", header, rows["continuous"])
    print_table("Mixed responses", header, rows["mixed"])


def correlated(study: Study) -> None:
    rows = []
    for r in (0.2, 0.5):
        found = study.run(100, paper.correlated, r)
        for penalty, c in itertools.product(("lasso", "scad"), (1, 6)):
            reported = paper.CORRELATED[r, penalty]
            last = cell(found[penalty, c, "last SSE"], reported[2])
            rows.append([r, penalty, c, *_cells(found, penalty, c, (*reported[:2], None)), last])
    header = ["r", "penalty", "c", "PSR", "FDR", "100 x SSE, first", "100 x SSE, last"]
    print_table("Correlated predictors", header, rows)


def sensitivity(study: Study) -> None:
    found = study.run(100, paper.sensitivity)
    rows = [[*key, *_cells(found, *key)] for key in dict.fromkeys(column[:2] for column in found)]
    print_table("Other settings", ["cell", "c", "PSR", "FDR"], rows)


def _cells(found: pd.DataFrame, kind: str, c: int, reported: Any = (None, None)) -> list[str]:
    names = zip(("PSR", "FDR", "SSE"), reported, strict=False)
    return [cell(found[kind, c, name], figure) for name, figure in names]


def any_selected(rng: np.random.Generator, name: str) -> dict[str, bool]:
    return _false_selections(NOISE[name](rng))


def _false_selections(model: Any) -> dict[str, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit()
    warned = " ".join(str(warning.message) for warning in caught)
    evidence = fit.evidence
    # With nothing selected and nothing significant, the adaptive search makes no move.
    moves = bool(fit.selected) or evidence["pvalue_adjusted"].min() <= 0.05
    return {
        "any": bool(fit.selected),
        "adaptive": moves and bool(model.fit(criterion="adaptive").selected),
        "unwarned": bool(fit.selected) and "pseu-BIC kept" not in warned,
        "false alarm": "pseu-BIC left out" in warned or "inflated" in warned,
    }


def noise(study: Study) -> None:
    _table(study, "Pure noise", NOISE, 400, any_selected, NOISE_COLUMNS)


def recovery(rng: np.random.Generator, name: str) -> dict[str, float]:
    make, q = scenarios.SMALL[name]
    model = make(rng)
    found = [
        patterns.rates(model.fit(criterion=kind).selected, q) for kind in ("pseu-bic", "adaptive")
    ]
    return dict(
        zip(("PSR", "FDR", "adaptive PSR", "adaptive FDR"), (*found[0], *found[1]), strict=True)
    )


def small(study: Study) -> None:
    columns = {name: name for name in ("PSR", "FDR", "adaptive PSR", "adaptive FDR")}
    _table(study, "Small samples", scenarios.SMALL, 400, recovery, columns)


def intervals(study: Study) -> None:
    found = study.run(2000, scenarios.coverage)
    names = dict.fromkeys(name for name, _ in found)
    rows = [[name, cell(found[name, "Godambe"]), cell(found[name, "naive"])] for name in names]
    print_table("Coverage of 95% intervals", ["quantity", "Godambe", "naive"], rows)
    found = {n: study.run(4000, designs.ratio_test, n) for n in (100, 300, 1000)}
    rows = [[n, cell(own["weighted"]), cell(own["plain"])] for n, own in found.items()]
    print_table("Size of the 5% ratio test", ["n", "weighted chi-square", "plain chi-square"], rows)


def splitting(study: Study) -> None:
    rows = []
    for name in scenarios.SPLITS:
        found = study.run(50, scenarios.split_errors, name)
        rows.append([name, *(cell(found[column]) for column in found)])
    header = ["design", "split error", "split power", "naive error", "naive power"]
    print_table("Family-wise error at 5%", header, rows)


def _table(
    study: Study, title: str, names: Any, replicates: int, function: Any, columns: dict[str, str]
) -> None:
    rows = []
    for name in names:
        found = study.run(replicates, function, name)
        rows.append([name, *(cell(found[key]) for key in columns)])
    print_table(title, ["design", *columns.values()], rows)


def drowning(study: Study) -> None:
    columns = {"x5": "Gaussian's predictor", "x1": "the other's", "false": "any false"}
    columns["x5, literal"] = "Gaussian's, unbalanced"
    _table(study, "Beside a loud experiment", designs.LOUD, 200, designs.drowning, columns)


def interactions(study: Study) -> None:
    rows = []
    for product, hierarchy in itertools.product((0.0, 0.3), (True, False)):
        found = study.run(200, designs.interactions, product, hierarchy)
        rows.append([product, hierarchy, cell(found["truth"]), cell(found["beaten"])])
    print_table("Interactions", ["interaction", "`hierarchy`", "true model", "beaten"], rows)


def filling(study: Study) -> None:
    found = study.run(100, missing.first_design)
    print_table("The first design with gaps", ["PSR", "FDR"], [[cell(found[key]) for key in found]])
    rows = []
    for design in missing.COVERAGE:
        found = study.run(500, missing.coverage, *design)
        rows.append([*design, *(cell(found[key]) for key in found)])
    header = ["correlation", "missing", "real", "coverage", "FDR", "FDR of the confirmed"]
    header.append("estimates use the fills")
    print_table("Intervals after filling", header, rows)


def imputation(study: Study) -> None:
    rows = []
    for name, (_, m) in missing.IMPUTED.items():
        found = study.run(400, missing.imputed, name).astype(float)
        rows.append([name, m, *(cell(found[key].dropna()) for key in found)])
    header = ["design", "m", "PSR before the gaps", "PSR", "FDR", "coverage", "equality rejected"]
    print_table("Multiple imputation", header, rows)


def joint(study: Study) -> None:
    columns = {name: name for name in ("no effect", "equal effects", "at 0.5%", "power")}
    columns |= {
        "Wald, warned or not": "Wald",
        "Wald": "quiet Wald",
        "F": "quiet F",
        "ratio": "quiet ratio",
    }
    _table(study, "Joint tests", few_subjects.JOINT, 300, few_subjects.joint_tests, columns)


def single(study: Study) -> None:
    columns = {name: name for name in ("HC0", "warned", "HC2")}
    _table(study, "One coefficient", few_subjects.TREATED, 1000, few_subjects.single_tests, columns)


def pooling(study: Study) -> None:
    rows = []
    for kind, k, least, most in sites.DESIGNS:
        found = study.run(400, sites.coverage, kind, k, least, most)
        size = least if least == most else f"{least} to {most}"
        rows.append([kind, k, size, *(cell(found[key]) for key in found)])
    print_table("Pooled intervals", ["design", "sites", "rows", *found], rows)


def site_validation(study: Study) -> None:
    rows = []
    sizes = [(5, 60, 0.0), (5, 300, 0.3), (12, 60, 0.3)]
    for family, size in itertools.product(["gaussian", "binomial", "poisson"], sizes):
        found = study.run(400, designs.validated_sites, family, *size)
        rows.append([family, *size, *(cell(found[key]) for key in found)])
    header = ["family", "sites", "rows", "tau", "r2 or AUC", "calibration slope"]
    print_table("Validation at held-out sites", header, rows)


def family_noise(study: Study) -> None:
    rows = []
    for number, (names, *design) in enumerate(responses.NOISE):
        found = study.run(400, responses.noise, number)
        rows.append(
            [
                "all five" if len(names) > 1 else names[0],
                *design,
                *(cell(found[key]) for key in found),
            ]
        )
    print_table("Noise in other families", ["family", "n", "p", "with", *found], rows)


def family_intervals(study: Study) -> None:
    runs = {"n = 300": (300, 1), "100 subjects of 3 rows": (300, 3)}
    found = {name: study.run(600, responses.coverage, *design) for name, design in runs.items()}
    keys = list(itertools.product(runs, ("HC0", "HC2")))
    labels = dict.fromkeys(label for label, _ in found["n = 300"])
    rows = [
        [label.replace("|", r"\|"), *(cell(found[run][label, kind]) for run, kind in keys)]
        for label in labels
    ]
    print_table("Intervals in other families", ["quantity", *map(", ".join, keys)], rows)
    cov = responses.sandwich().filter(like=".x1").filter(like=".x1", axis=0)
    draws, spread = study.run(1000, responses.resampled)[cov.columns], np.sqrt(np.diag(cov))
    correlation, upper = (cov / np.outer(spread, spread)).to_numpy(), np.triu_indices(len(cov), 1)
    ratios, gaps = spread / draws.std(), np.abs(correlation - draws.corr().to_numpy())[upper]
    figures = [
        ratios.min(),
        ratios.max(),
        np.abs(correlation[upper]).max(),
        gaps.mean(),
        gaps.max(),
    ]
    header = ["least ratio of errors", "largest", "largest correlation", "mean gap", "largest gap"]
    print_table("The sandwich beside a bootstrap", header, [[f"{value:.3f}" for value in figures]])


def robustness(study: Study) -> None:
    rows = []
    for kind, slope in itertools.product(responses.ERRORS, (0.3, 0.4, 0.5)):
        found = study.run(200, responses.robustness, kind, slope)
        rows.append([kind, slope, *(cell(found[key]) for key in found)])
    print_table("Outliers", ["errors", "slope", *map(" ".join, found)], rows)


PARTS = {
    part.__name__: part
    for part in (
        defaults,
        pattern,
        planted_effects,
        separation,
        related,
        kinship,
        stand_ins,
        rates,
        correlated,
        sensitivity,
        noise,
        small,
        drowning,
        interactions,
        intervals,
        after_selection,
        filling,
        imputation,
        joint,
        single,
        splitting,
        pooling,
        site_validation,
        family_noise,
        family_intervals,
        robustness,
    )
}


def main(arguments: Any = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--data", type=Path, help="the folder of real data, for planted effects")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    parser.add_argument("--dask", metavar="ADDRESS", help="run on the Dask scheduler there")
    options = parser.parse_args(arguments)
    with ExitStack() as stack:
        if options.dask:
            import cloudpickle
            from dask.distributed import Client

            for module in (
                balance,
                few_subjects,
                missing,
                paper,
                patterns,
                planted,
                relatives,
                responses,
                scenarios,
                selective,
                sites,
            ):  # workers have pseudolik but not this folder
                cloudpickle.register_pickle_by_value(module)
            stack.enter_context(Client(options.dask))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        for part in options.parts:
            PARTS[part](Study(options.share, options.jobs, options.data))


if __name__ == "__main__":
    main()
