"""One int8 matrix as a memory map and on a local cluster: ``python -m benchmarks.large``."""

import argparse
import gc
import os
import signal
import tempfile
import threading
import time
import timeit
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
import psutil
from dask.distributed import Client, wait
from threadpoolctl import threadpool_limits

import pseudolik
from benchmarks import race_compact
from benchmarks.common import print_table
from pseudolik.columns.block import Standardization
from pseudolik.columns.cluster import ClusterBlock
from pseudolik.columns.dense import DenseBlock

WIDTH = 4000  # columns of a chunk


def chunk(n: int, number: int) -> np.ndarray:
    return race_compact.genotypes(np.random.default_rng(number), n, WIDTH)


def with_peak(run: Callable[[], Any]) -> tuple[Any, float, float]:
    """Return the value, the seconds, and the most MB that this process held, less mapped files."""
    done, sizes, process = threading.Event(), [], psutil.Process()

    def watch() -> None:
        while not done.wait(0.01):
            memory = process.memory_info()
            sizes.append(memory.rss - getattr(memory, "shared", 0))

    threading.Thread(target=watch, daemon=True).start()
    start, value = time.perf_counter(), run()
    done.set()
    return value, time.perf_counter() - start, max(sizes) / 1e6


def passes(run: Callable[[], Any], size: int) -> int:
    """Count the products with a whole matrix of `size` columns."""
    seen, plain = [], {form: form.sums for form in (DenseBlock, ClusterBlock)}

    def sums(block: Any, *arguments: Any) -> np.ndarray:
        seen.append(block.shape[1] == size)
        return plain[type(block)](block, *arguments)

    DenseBlock.sums = ClusterBlock.sums = sums
    try:
        run()
    finally:
        DenseBlock.sums, ClusterBlock.sums = plain.values()
    return sum(seen)


def seconds_to_stop(run: Callable[[], Any], after: float) -> float:
    """Press Ctrl-C during `run`."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        run()
    except KeyboardInterrupt:
        return time.perf_counter() - start - after
    raise RuntimeError("The fit ended before it was interrupted.")


def model_of(x: Any) -> pseudolik.PseudoLikelihoodModel:
    real = chunk(len(x), 0)[:, : race_compact.REAL]
    frame = race_compact.responses(np.random.default_rng(0), real)
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    return race_compact.model_of(pseudolik.wide(frame, x, names))


def whole_fit(x: Any, n_jobs: int = 1) -> tuple[np.ndarray, list[Any]]:
    """Return the estimates, errors and evidence as one array, and what they cost."""

    def run() -> tuple[np.ndarray, int]:
        fit = model_of(x).fit(n_jobs=n_jobs)
        str(fit.summary())
        return np.r_[fit.params, fit.bse, fit.evidence["pvalue"].sort_index()], len(fit.selected)

    gc.collect()
    (numbers, selected), seconds, peak = with_peak(run)
    return numbers, [selected, round(seconds, 1), round(peak)]


def measure(x: Any) -> tuple[np.ndarray, list[Any]]:
    numbers, figures = whole_fit(x)
    model = model_of(x)
    count = passes(lambda: model.fit_path(lambda_min_ratio=0.25), x.shape[1])
    return numbers, [*figures, count, f"{seconds_to_stop(model.fit, figures[1] / 10):.2f}"]


def profile_passes(x: np.ndarray) -> None:
    """Print what a whole fit spends on reading the matrix, beside one plain product with it."""
    n, p = x.shape
    vector = np.ones((1, n), np.float32)
    unscaled = Standardization(np.zeros(p), np.ones(p), None)
    block = DenseBlock(x)
    plain = min(timeit.repeat(lambda: block.sums(None, unscaled, vector, vector[:0]), number=1))
    spent = defaultdict(list)

    def timed(name: str) -> Any:
        method = getattr(DenseBlock, name)

        def run(block: DenseBlock, *arguments: Any) -> Any:
            start, value = time.perf_counter(), method(block, *arguments)
            if block.shape[1] == p:
                many = name == "sums" and len(value.of_values) + len(value.of_squares) > 6
                spent["sums of many vectors" if many else name].append(time.perf_counter() - start)
            return value

        return mock.patch.object(DenseBlock, name, run)

    with timed("summary"), timed("sums"), timed("row_squares"), timed("fetch"):
        seconds = whole_fit(x)[1][1]
    totals = [(name, len(times), sum(times)) for name, times in spent.items()]
    totals += [("the rest", "", seconds - sum(total for *_, total in totals)), ("all", "", seconds)]
    rows = [[name, calls, f"{total:.1f}", f"{total / plain:.0f}"] for name, calls, total in totals]
    print_table(f"A plain pass takes {plain:.2f} s", ["step", "calls", "seconds", "passes"], rows)


def memory_map(n: int, count: int) -> tuple[np.ndarray, list[list[Any]]]:
    threadpool_limits(1)
    with tempfile.TemporaryFile() as file:
        x = np.memmap(file, np.int8, "w+", shape=(n, count * WIDTH))
        for number in range(count):
            x[:, number * WIDTH : (number + 1) * WIDTH] = chunk(n, number)
        x.flush()
        expected, figures = measure(x)
        found, threaded = whole_fit(x, n_jobs=2)
        profile_passes(x)
        gap = f"{np.abs(found - expected).max():.0e}"
        return expected, [["memory map", *figures, ""], ["`n_jobs=2`", *threaded, "", "", gap]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--chunks", type=int, default=50, help=f"of {WIDTH} columns")
    options = parser.parse_args()
    n, count = options.rows, options.chunks
    threadpool_limits(1)
    with ProcessPoolExecutor(1) as pool:  # so that its memory does not count for the cluster
        expected, rows = pool.submit(memory_map, n, count).result()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as c:
        x = da.map_blocks(
            lambda block_id: chunk(n, block_id[1]),
            chunks=((n,), (WIDTH,) * count),
            meta=np.empty((0, 0), np.int8),
        ).persist()
        wait(x)
        found, figures = measure(x)
        rows.append(["two workers", *figures, f"{np.abs(found - expected).max():.0e}"])
        victim = next(iter(c.run(os.getpid).values()))
        threading.Timer(figures[1] / 3, os.kill, (victim, signal.SIGKILL)).start()
        again, figures = whole_fit(x)
        rows.append(["one of them killed", *figures, "", "", f"{np.abs(again - found).max():.0e}"])
    header = ["matrix", "selected", "seconds", "caller's MB", "passes a path", "Ctrl-C, seconds"]
    print_table(f"{n:,} x {count * WIDTH:,} int8", [*header, "gap to the row above"], rows)


if __name__ == "__main__":
    main()
