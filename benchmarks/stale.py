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
_TOLERANCE = 1e-4  # above what rounding and the solver's tolerance move, on any machine


def numbers(value: Any) -> list[float]:
    """Return the figures that a result holds."""
    if isinstance(value, PseudoLikelihoodResults):
        value = value.params, value.bse, getattr(value, "evidence", None), len(value.notes)
    elif isinstance(value, pd.DataFrame):  # in an order that ties cannot change
        value = np.sort(value.select_dtypes("number").to_numpy(float), axis=0)
    elif isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [figure for item in value for figure in numbers(item)]
    for name in ("table", "pvalue"):
        if hasattr(value, name) and not isinstance(value, pd.Series):
            return numbers(getattr(value, name))
    array = (
        np.asarray(value)
        if isinstance(value, pd.Series | np.ndarray | np.generic | float | int)
        else None
    )
    return (
        array.astype(float).ravel().tolist()
        if array is not None and array.dtype.kind in "fiub"
        else []
    )


def condensed(figures: list[float]) -> float:
    """Return a weighted mean, on a scale where no one figure drowns the rest."""
    finite = np.arcsinh(np.nan_to_num(figures, nan=0.5, posinf=1e9, neginf=-1e9))
    return float(np.sin(np.arange(1, len(finite) + 1)) @ finite / np.sqrt(max(len(finite), 1)))


@contextmanager
def listening(heard: list[float]) -> Iterator[None]:
    """Append a figure for whatever a public method returns to the study."""
    depth = 0

    def overheard(method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*arguments: Any, **options: Any) -> Any:
            nonlocal depth
            depth += 1
            try:
                value = method(*arguments, **options)
                if depth == 1:  # calls within the package may change freely
                    heard.append(condensed(numbers(value)))
                return value
            finally:
                depth -= 1

        return call

    with ExitStack() as stack:
        for owner in (PseudoLikelihoodModel, PseudoLikelihoodResults):
            for name, method in inspect.getmembers(owner, inspect.isfunction):
                if not name.startswith("_"):
                    stack.enter_context(mock.patch.object(owner, name, overheard(method)))
        yield


class Probe(Study):
    """A study that runs one replicate a cell, and keeps its fingerprint by the cell's name."""

    def __init__(self, data: Path | None) -> None:
        super().__init__(0, 1, data)
        self.fingerprints: dict[str, float] = {}

    def run(self, replicates: int, function: Callable[..., Any], *arguments: Any) -> pd.DataFrame:
        label, replicate = seeded(function, *arguments)
        heard: list[float] = []
        with listening(heard):
            outcomes = replicate(0)
        self.fingerprints[label] = round(condensed(heard) + condensed(numbers(outcomes)), 6)
        return pd.DataFrame([outcomes] * 2)


def fingerprints(part: str, data: Path | None) -> dict[str, float]:
    probe = Probe(data)
    with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        PARTS[part](probe)
    return probe.fingerprints


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--jobs", type=int, default=-1, help="workers, as in joblib")
    parser.add_argument("--accept", action="store_true", help="once their tables are rewritten")
    options = parser.parse_args()
    recorded = json.loads(RECORD.read_text("utf-8"))
    jobs = (delayed(fingerprints)(part, options.data) for part in options.parts)
    stale = []
    for part, now in zip(
        options.parts, Parallel(options.jobs, return_as="generator")(jobs), strict=True
    ):
        then = recorded.get(part, {})
        moved = [
            cell
            for cell in now | then
            if not abs(now.get(cell, np.nan) - then.get(cell, np.nan)) < _TOLERANCE
        ]
        if not now:
            print(f"{part}: not checked, since it needs --data", flush=True)
        elif moved:
            print(
                f"{part}: {len(moved)} of {len(now)} cells moved, such as {moved[0]!r}", flush=True
            )
            stale.append(part)
            recorded[part] = now
        else:
            print(f"{part}: holds", flush=True)
    if options.accept:
        RECORD.write_text(json.dumps(recorded, indent=0) + "\n", "utf-8")
    elif stale:
        print(f"\nRun: python -m benchmarks.study --parts {' '.join(stale)}")
    return int(bool(stale) and not options.accept)


if __name__ == "__main__":
    sys.exit(main())
