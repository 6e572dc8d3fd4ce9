"""Pooling with few events, and the intervals for a new site and for tau2.

    python -m benchmarks.rare_events [tables] [families] [new_site] [--share 0.5]

`tables` runs `tests.two_by_two`, which writes out the package's pooling for 2 x 2 tables and is
tested against it. `families` makes whole fits.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pseudolik
from benchmarks.common import print_table
from pseudolik.inference.sites.meta_analysis import pool
from tests import two_by_two

SIZE = 300  # patients a site
EFFECT = 0.5
FAMILIES = ("binomial", "poisson", "cox", "ordinal", "multinomial")
SITES = (5, 20, 100)
RISKS = (0.005, 0.03, 0.2)
TREATED = (0.5, 0.1, 0.9)
# The mean effect, tau, and the share of a site's departure that moves its control arm.
TRUTHS = [(0, 0, 0), (EFFECT, 0, 0), (EFFECT, 0.3, 0), (EFFECT, 0.5, 0), (EFFECT, 0.5, 0.5)]


def draw_tables(replicates: int, *design: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the replicates in which two sites or more have an event."""
    sites, *rest = design
    seed = [round(1000 * value) for value in design]
    events, patients = two_by_two.simulate(
        np.random.default_rng(seed), replicates, sites, SIZE, *rest
    )
    usable = np.count_nonzero(events.sum(axis=0), axis=1) > 1
    return events[:, usable], patients[:, usable]


def _rates(estimate: np.ndarray, reach: np.ndarray, truth: float) -> list[float]:
    """Return the bias of the finite estimates, the coverage and the power."""
    with np.errstate(invalid="ignore"):
        misses, rejects = abs(estimate - truth) > reach, abs(estimate) > reach
    return [np.mean(estimate[np.isfinite(estimate)]) - truth, 1 - misses.mean(), rejects.mean()]


def tables(share: float) -> None:
    """Print the worst of the allocations and truths, and the power for two equal arms."""
    cells = {}
    for design in product(SITES, RISKS, TREATED):
        for truth in TRUTHS:
            counts = draw_tables(round(1000 * share), *design, *truth)
            found = two_by_two.pooled(*counts) | {"MH": two_by_two.mantel_haenszel(*counts)}
            for method, each in found.items():
                cells[method, *design, *truth] = _rates(*each, truth[0])
    keys = ["method", "sites", "risk", "treated", "effect", "tau", "split"]
    table = pd.DataFrame(
        [[*key, *rates] for key, rates in cells.items()], None, [*keys, "bias", "cover", "power"]
    )

    def worst(cell: pd.DataFrame, query: str) -> str:
        cell = cell.query(query)
        return f"{cell.bias.abs().max():.2f}, {100 * cell.cover.min():.0f}"

    columns = {
        "tau up to 0.3": "method == 'random' and tau < 0.4",
        "tau = 0.5": "method == 'random' and tau > 0.4",
        "plain Knapp-Hartung": "method == 'plain Knapp-Hartung'",
        "fixed, tau = 0": "method == 'fixed' and tau == 0",
        "MH, tau = 0": "method == 'MH' and tau == 0",
        "MH, tau = 0.5": "method == 'MH' and tau > 0.4",
    }
    rows = []
    for (sites, risk), cell in table.groupby(["sites", "risk"]):
        power = cell.query("treated == 0.5 and effect > 0 and tau == 0").set_index("method").power
        powers = " / ".join(f"{100 * power[method]:.0f}" for method in ("random", "fixed", "MH"))
        rows.append([sites, f"{risk:.1%}", *(worst(cell, q) for q in columns.values()), powers])
    print_table("Rare events", ["sites", "risk", *columns, "power: random / fixed / MH"], rows)
    short = table.query("method == 'random' and (abs(bias) > 0.1 or cover < 0.92)")
    print_table("With a bias over 0.1 or a coverage under 92%", list(short), short.round(3).values)


def fit_family(rng: np.random.Generator, family: str, sites: int, effect: float, tau: float) -> Any:
    """A risk of about 1%, three treated for each control, and a covariate."""
    site, treated = np.repeat(np.arange(sites), SIZE), np.arange(sites * SIZE) % 4 > 0
    frame = pd.DataFrame({"site": site, "x": 1 * treated, "z": rng.normal(size=len(site))})
    level, slope = rng.normal([[np.log(0.01)], [effect]], [[0.3], [tau]], (2, sites))[:, site]
    eta = level + slope * treated + 0.4 * frame.z.to_numpy()
    frame["time"] = np.minimum(rng.exponential(np.exp(-eta)), 1)
    classes = np.array([0 * eta, eta, level]) + rng.gumbel(size=(3, len(eta)))
    frame["y"] = {
        "binomial": 1 * (rng.random(len(eta)) < special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "cox": 1 * (frame.time < 1),
        "ordinal": np.digitize(eta + rng.logistic(size=len(eta)), [0, 0.7]),
        "multinomial": classes.argmax(axis=0),
    }[family]
    left = "Surv(time, y)" if family == "cox" else "y"
    return pseudolik.glm(f"{left} ~ x + z", frame, family, by="site").fit_subset(["x", "z"])


def families(share: float, kinds: Any = FAMILIES, truths: Any = ((0, 0), (EFFECT, 0.3))) -> None:
    rows = []
    for family, (effect, tau) in product(kinds, truths):
        label = "x[1]" if family == "multinomial" else "x"
        found = []
        for seed in range(round(80 * share)):
            fit = fit_family(np.random.default_rng(seed), family, 20, effect, tau)
            row = fit.pooled().loc[label]
            own = fit.summary_frame().query(f"column == '{label}'")
            plain = np.average(own.coef, weights=own.std_err**-2) - effect
            found.append([row.coef, row.ci_upper - row.coef, plain])
        estimate, reach, plain = np.array(found).T
        bias, *rates = _rates(estimate, reach, effect)
        error = estimate.std() / np.sqrt(len(estimate))
        cells = [f"{bias:.2f} ± {error:.2f}", *(f"{100 * rate:.0f}" for rate in rates)]
        rows.append([family, effect, tau, *cells, f"{plain.mean():.2f}" if not tau else ""])
    header = ["family", "effect", "tau", "bias", "coverage", "rejects", "bias of plain weights"]
    print_table("Rare events in each family", header, rows)


def _covers(effect: Any, mean: float, tau: float) -> list[float]:
    """Return the chance that a new site is covered, whether tau2 is, and the interval's reach."""
    reach, (lower, upper) = effect.new_site_reach(0.05), effect.tau2_limits(0.05)
    ends = (effect.coef + np.array([-reach, reach]) - mean) / tau
    return [np.diff(special.ndtr(ends)).item(), lower <= tau**2 <= upper, reach]


def new_site(share: float) -> None:
    """Normal estimates have variances from 0.25 to 4 times their typical one, which is 1."""
    rows, replicates = [], round(500 * share)
    for sites in (3, 4, 5, 10, 20, 100):
        rng, cells = np.random.default_rng(sites), []
        variances = np.geomspace(0.25, 4, sites)
        for tau in (0.3, 0.6, 1, 3):
            draws = rng.normal(0, np.sqrt(variances + tau**2), (replicates, sites))
            effects = [pool(y, np.diag(variances), random=True) for y in draws]
            cells.append(np.mean([_covers(each, 0, tau) for each in effects], axis=0))
        for risk in (0.005, 0.03):
            counts = draw_tables(replicates, sites, risk, 0.5, EFFECT, 0.5)
            effects = [
                pool(z[used], np.diag(v[used]), True, events=events[used])
                for z, v, events, used, _ in zip(*two_by_two.working_values(*counts), strict=True)
                if used.sum() > 2
            ]
            cells.append(np.mean([_covers(each, EFFECT, 0.5) for each in effects], axis=0))
        shown = [f"{100 * new:.0f} / {100 * tau2:.0f}" for new, tau2, _ in cells]
        rows.append([sites, *shown, f"{cells[2][2] / 1.96:.1f}"])
    header = ["sites", *(f"tau = {tau}" for tau in (0.3, 0.6, 1, 3)), "risk 0.5%", "risk 3%"]
    print_table("A new site / tau2", [*header, "width at tau = 1"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (tables, families, new_site)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--share", type=float, default=1.0, help="of the usual replicates")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.parts:
        parts[part](options.share)


if __name__ == "__main__":
    main()
