"""Many sites: the coverage of pooled intervals, and the size of the test of heterogeneity."""

import numpy as np

from tests.designs import SLOPE, fit_sites

# The kind of response, the number of sites, and the fewest and most rows of one.
DESIGNS = [
    *((kind, k, 30, 30) for kind in ("normal", "binary") for k in (5, 20, 60)),
    ("normal", 20, 30, 400),
    ("unequal variances", 5, 30, 30),
    ("unequal variances", 60, 30, 30),
    ("variance grows with x", 20, 30, 30),
    ("binary", 20, 30, 400),
    ("binary", 60, 160, 160),
    ("rare binary predictor", 20, 30, 30),
    ("overdispersed counts", 20, 30, 30),
    ("three rows a subject", 20, 30, 30),
    ("shared subjects", 5, 30, 30),
    ("shared subjects", 20, 60, 60),
    ("shared subjects", 5, 400, 400),
]


def coverage(rng: np.random.Generator, kind: str, k: int, least: int, most: int) -> dict[str, bool]:
    rows = np.geomspace(least, most, k).round().astype(int)
    alike, unlike = (fit_sites(rng, kind, rows, tau) for tau in (0.0, 0.25))
    tables = {
        "fixed": alike.pooled(method="fixed"),
        "random": alike.pooled(),
        "random, tau = 0.25": unlike.pooled(),
    }
    found = {key: own.ci_lower["x"] <= SLOPE <= own.ci_upper["x"] for key, own in tables.items()}
    own = alike.summary_frame().query("column == 'x'")
    weights = own.std_err**-2
    distance = abs(np.average(own.coef, weights=weights) - SLOPE)
    found["plain weights"] = distance <= 1.96 / np.sqrt(weights.sum())
    return found | {"heterogeneity found": tables["fixed"].heterogeneity_pvalue["x"] < 0.05}
