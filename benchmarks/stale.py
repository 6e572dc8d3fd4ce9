"""Which tables of the accuracy study are out of date: ``python -m benchmarks.stale``.

It runs the first replicate of every cell, and condenses each number that the package returns in it
to a fingerprint. Seeds are fixed, so a part whose fingerprints are those of fingerprints.json is
taken to print the same tables. A change that touches only rare data sets can go unseen.
"""

import argparse
import inspect
import io
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import wraps
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.study import PARTS, Study, seeded
from pseudolik import PseudoLikelihoodModel, PseudoLikelihoodResults

RECORD = Path(__file__).with_name("fingerprints.json")
_TOLERANCE = 1e-4  # above what rounding and the solver's tolerance move


def figures_of(value: Any) -> list[float]:
    """Return the numbers that a result holds."""
    if isinstance(value, PseudoLikelihoodResults):
        value = value.params, value.bse, getattr(value, "pseu_bic", 0.0), len(value.notes)
    elif isinstance(value, dict):
        value = list(value.values())
    elif isinstance(value, pd.DataFrame):  # in an order that ties cannot change
        value = np.sort(value.select_dtypes("number").to_numpy(float), axis=0)
    if isinstance(value, tuple | list):
        return [figure for item in value for figure in figures_of(item)]
    if isinstance(value, pd.Series | np.ndarray | np.generic | float | int):
        array = np.ravel(value)
        return array.astype(float).tolist() if array.dtype.kind in "fiub" else []
    return figures_of([getattr(value, key) for key in ("table", "pvalue") if hasattr(value, key)])


def condensed(value: Any) -> float:
    """Return a weighted sum of its figures, on a scale where no one of them drowns the rest."""
    figures = np.arcsinh(np.nan_to_num(figures_of(value), nan=0.5, posinf=1e9, neginf=-1e9))
    return float(np.sin(np.arange(1, len(figures) + 1)) @ figures / np.sqrt(len(figures) or 1))


@contextmanager
def listening(heard: list[float]) -> Iterator[None]:
    """Append a figure for whatever a public method or property returns to the study."""
    depth = 0

    def overheard(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*arguments: Any, **options: Any) -> Any:
            nonlocal depth
            depth += 1
            try:
                value = method(*arguments, **options)
                by_evidence = options.get("criterion") == "adaptive" or options.get("fdr")
                evidence = getattr(value, "evidence", ()) if by_evidence else ()
                if depth == 1:  # calls within the package may change freely
                    heard.append(condensed(value) + condensed(evidence))
                return value
            finally:
                depth -= 1

        return call

    with ExitStack() as stack:
        for owner in (PseudoLikelihoodModel, PseudoLikelihoodResults):
            for name, member in inspect.getmembers(owner):
                if isinstance(member, property) and member.fget:
                    stack.enter_context(
                        mock.patch.object(owner, name, property(overheard(member.fget)))
                    )
                elif inspect.isfunction(member) and not name.startswith("_"):
                    stack.enter_context(mock.patch.object(owner, name, overheard(member)))
        yield


class Probe(Study):
    """A study that runs one replicate a cell, and keeps its fingerprint by the cell's name."""

    def __init__(self, data: Path | None) -> None:
        super().__init__(0, 1, data)
        self.fingerprints: dict[str, float] = {}
        self.minutes = 0.0  # that all replicates would take on one core

    def run(self, replicates: int, function: Callable[..., Any], *arguments: Any) -> pd.DataFrame:
        label, replicate = seeded(function, *arguments)
        heard: list[float] = []
        start = time.process_time()
        with listening(heard):
            outcomes = replicate(0)
        self.minutes += replicates * (time.process_time() - start) / 60
        self.fingerprints[label] = round(condensed(heard) + condensed(outcomes), 6)
        return pd.DataFrame([outcomes] * 2)


def probed(part: str, data: Path | None) -> Probe:
    probe = Probe(data)
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        PARTS[part](probe)
    return probe


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    parser.add_argument("--accept", action="store_true", help="once their tables are rewritten")
    options = parser.parse_args()
    recorded = json.loads(RECORD.read_text("utf-8"))
    jobs = (delayed(probed)(part, options.data) for part in options.parts)
    probes = Parallel(options.jobs, return_as="generator")(jobs)
    stale = []
    for part, probe in zip(options.parts, probes, strict=True):
        now, then = pd.Series(probe.fingerprints), pd.Series(recorded.get(part), dtype=float)
        verdict = "holds"
        if now.empty:
            verdict = "not checked, since it needs --data"
        elif moved := np.sum(~(abs(now - then) < _TOLERANCE)):
            verdict = (
                f"{moved} of {len(now)} cells moved; it takes {probe.minutes:.0f} core-minutes"
            )
            stale.append(part)
            recorded[part] = probe.fingerprints
        print(f"{part}: {verdict}", flush=True)
    if options.accept:
        RECORD.write_text(json.dumps(recorded, indent=0) + "\n", "utf-8")
    elif stale:
        print(f"\nRun: python -m benchmarks.study --parts {' '.join(stale)}")
    return int(bool(stale) and not options.accept)


if __name__ == "__main__":
    sys.exit(main())
