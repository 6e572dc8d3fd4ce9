"""The speed benchmark: ``python -m benchmarks.speed``. It prints the tables of docs/speed.md."""

import argparse
import os
import sys
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import costs, race_compact, race_families
from benchmarks.common import print_table
from benchmarks.everyday import everyday
from benchmarks.race import WORKS, race
from pseudolik import PseudolikWarning

RACES = dict.fromkeys(WORKS, race) | dict.fromkeys(race_families.WORKS, race_families.race)
RACES |= dict.fromkeys(race_compact.WORKS, race_compact.race)
COSTS = {
    part.__name__: part
    for part in (
        costs.evidence,
        costs.growth,
        costs.compact_growth,
        costs.memory,
        costs.overheads,
        costs.parallel,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*RACES, "everyday", *COSTS]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="the folder of real data, for the everyday jobs")
    parser.add_argument(
        "--adelie-python", default=sys.executable, help="an interpreter with adelie"
    )
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    os.environ.update(
        dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    )
    threadpool_limits(1)
    warnings.simplefilter("ignore", PseudolikWarning)
    rows = []
    for name in (name for name in options.parts if name in RACES):
        for row in RACES[name](name, options.adelie_python, not options.no_peers):
            rows.append([name, *row])
            print(*rows[-1], file=sys.stderr)
    if rows:
        formats = ["", "", "", ".3f", ".7f", ".0e"]
        cells = [
            ["" if v is None else format(v, f) for v, f in zip(row, formats, strict=True)]
            for row in rows
        ]
        print_table("Paths", ["work", "program", "task", "seconds", "objective", "residual"], cells)
    if "everyday" in options.parts:
        everyday(options.data)
    for name in options.parts:
        if name in COSTS:
            COSTS[name]()


if __name__ == "__main__":
    main()
