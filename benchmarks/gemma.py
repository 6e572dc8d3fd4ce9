"""Four traits among relatives, beside GEMMA's four scans: ``python -m benchmarks.gemma``."""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import numpy as np
import pandas as pd

import pseudolik
from benchmarks.common import print_table

_TRAITS = ["a", "b", "c", "d"]
_SIBLINGS = 8
_AT_ONCE = 1000  # markers


def study(n: int, p: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return sibships' traits, each with gaps of its own and five real markers, and genotypes."""
    rng = np.random.default_rng(0)
    family = np.arange(n) // _SIBLINGS
    genotypes = np.empty((n, p), dtype="int8")
    for low in range(0, p, _AT_ONCE):
        parents = rng.binomial(2, 0.3, (2, family[-1] + 1, min(_AT_ONCE, p - low)))
        genotypes[:, low : low + _AT_ONCE] = rng.binomial(1, parents[:, family] / 2).sum(axis=0)
    values = 0.5 * rng.normal(size=(family[-1] + 1, 4))[family] + rng.normal(size=(n, 4))
    values += 0.2 * genotypes[:, :5].sum(axis=1, keepdims=True)
    values[rng.random(values.shape) < 0.02] = np.nan
    return pd.DataFrame(values, columns=_TRAITS), genotypes


def ours(n: int, p: int, call: str) -> tuple[float, float, float]:
    """Return the seconds to build the model and to make the `call`, and the process's peak MB."""
    warnings.simplefilter("ignore")
    for size in ((200, 300), (n, p)):  # the first compiles
        traits, genotypes = study(*size)
        start = time.perf_counter()
        table = pseudolik.wide(traits, genotypes, [f"m{j}" for j in range(size[1])])
        model = pseudolik.glm([f"{name} ~ ." for name in _TRAITS], table, kinship="predictors")
        built = time.perf_counter()
        if call == "associations":
            model.associations(estimates=True)
        else:
            model.fit(criterion=call)
    return built - start, time.perf_counter() - built, getrusage(RUSAGE_SELF).ru_maxrss / 1e3


def gemma(n: int, p: int) -> tuple[float, float, float]:
    """Return the same for its kinship and its four scans by Wald's test, from PLINK's files."""
    traits, genotypes = study(n, p)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        codes = np.pad(np.array([3, 2, 0], "uint8")[genotypes.T], ((0, 0), (0, -n % 4)))
        packed = sum(codes[:, k::4] << 2 * k for k in range(4))
        (folder / "s.bed").write_bytes(bytes([0x6C, 0x1B, 1]) + np.asarray(packed).tobytes())
        (folder / "s.bim").write_text("".join(f"1 m{j} 0 {j} A T\n" for j in range(p)))
        people = pd.DataFrame({"family": range(n), "id": range(n), "f": 0, "m": 0, "sex": 0})
        people.join(traits).assign(all=1.0).to_csv(
            folder / "s.fam", sep=" ", na_rep="NA", header=False, index=False
        )

        def run(*options: str) -> tuple[float, float]:
            start = time.perf_counter()
            command = ["gemma", "-bfile", "s", "-outdir", ".", *options]
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise RuntimeError(f"{' '.join(command)} failed")
            return time.perf_counter() - start, usage.ru_maxrss / 1e3

        kinship = run("-gk", "2", "-n", "5")
        scans = [run("-k", "result.sXX.txt", "-lmm", "1", "-n", str(k + 1)) for k in range(4)]
    return kinship[0], sum(seconds for seconds, _ in scans), max(peak for _, peak in scans)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=2000)
    parser.add_argument("--markers", type=int, default=50_000)
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    size = options.subjects, options.markers
    jobs = {
        "`fit()`": (ours, *size, "pseu-bic"),
        '`fit(criterion="adaptive")`': (ours, *size, "adaptive"),
        "`associations(estimates=True)`": (ours, *size, "associations"),
    }
    rows = []
    for name, (function, *arguments) in jobs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak
            rows.append([name, *(f"{x:,.0f}" for x in pool.submit(function, *arguments).result())])
    if shutil.which("gemma"):
        rows.append(["GEMMA, four scans", *(f"{x:,.0f}" for x in gemma(*size))])
    print_table("Relatives", ["job", "kinship, s", "analysis, s", "peak MB"], rows)


if __name__ == "__main__":
    main()
