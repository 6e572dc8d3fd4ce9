"""The test of proportional odds, for docs/method/diagnostics.md."""

import argparse
import warnings

import pseudolik
from benchmarks.common import print_table
from benchmarks.study import Study
from tests.designs import ordinal_scores

DESIGNS = [(60, "plain"), (300, "plain"), (300, "rare class"), (300, "weighted"), (100, "repeated")]
DESIGNS += [(300, "repeated")]


def odds(study: Study) -> None:
    rows = []
    for n, design in DESIGNS:
        size = 100 * (study.run(500, ordinal_scores, n, design) < 0.05).mean()
        power = 100 * (study.run(150, ordinal_scores, n, design, -0.5) < 0.05).mean()
        rates = size["x"], size["rare"], size["(global)"], power["x"]
        rows.append([f"{n} rows, {design}", *(f"{rate:.1f}" for rate in rates)])
    print_table("Rejections at 5%", ["design", "a number", "a rare level", "all", "power"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates to run")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pseudolik.PseudolikWarning)
    odds(Study(options.share, options.jobs))


if __name__ == "__main__":
    main()
