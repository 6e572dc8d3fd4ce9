"""pseudolik and each installed peer, on the same data and grid."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik import PseudoLikelihoodModel, simulate
from pseudolik.search.penalties import PENALTIES
from tests import designs
from tests.designs import gaussian

PEERS = Path(__file__).with_name("peers")
PATIENCE = 120  # seconds for all of one peer's runs


def binary_studies(rng: np.random.Generator) -> list[tuple[str, Any, pd.DataFrame]]:
    triples = []
    for k in range(2):
        x = rng.normal(size=(300, 20_000))
        y = x[:, :5] @ rng.choice([-1.0, 1.0], 5) + rng.logistic(size=300) > 0
        triples.append((f"y{k} ~ .", "binomial", designs.table(x, **{f"y{k}": y * 1.0})))
    return triples


@dataclass(frozen=True)
class Work:
    make: Callable
    ratio: float  # of the last lambda to the first
    peers: tuple[str, ...]


WORKS = {
    "A": Work(
        lambda rng: simulate.continuous(1000, 1000, seed=rng).experiments,
        0.02,
        ("adelie", "skglm", "grpreg", "FusionLearn"),
    ),
    "B": Work(lambda rng: simulate.mixed(1000, 1000, seed=rng).experiments, 0.1, ("FusionLearn",)),
    "C": Work(
        lambda rng: gaussian(rng, 1000, 1000, 4, 50, True), 0.06, ("adelie", "skglm", "glmnet")
    ),
    "D": Work(binary_studies, 0.3, ("adelie",)),
    "E1": Work(lambda rng: simulate.mixed(100_000, 200, seed=rng).experiments, 0.02, ()),
    "E2": Work(lambda rng: gaussian(rng, 100_000, 200, 4, 50, True), 0.02, ("adelie", "glmnet")),
    "E3": Work(lambda rng: gaussian(rng, 500, 1000, 50, 20, False), 0.15, ("adelie",)),
}


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """Return the median time after one warm-up, and the last value."""
    times = []
    while len(times) < 2 or (len(times) < 6 and sum(times) < 20):
        start = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:])), value


class Standardized:
    """The objective on columns of unit null information, for peers and for judging any path."""

    def __init__(self, triples: list[tuple[str, Any, pd.DataFrame]]) -> None:
        self.names = [formula.split()[0] for formula, _, _ in triples]
        frames = [frame for _, _, frame in triples]
        self.columns = [column for column in frames[0] if column not in self.names]
        self.shared = all(frame is frames[0] for frame in frames)
        ys = [frame[name].to_numpy(float) for name, frame in zip(self.names, frames, strict=True)]
        self.binary = [len(np.unique(y)) == 2 for y in ys]
        self.x, self.y, self.unit = [], [], []
        for k, (frame, y) in enumerate(zip(frames, ys, strict=True)):
            if k == 0 or not self.shared:
                x = frame[self.columns].to_numpy()
                spread = x.std(axis=0)
                x = np.asfortranarray((x - x.mean(axis=0)) / spread)
            self.x.append(x)
            self.y.append(y if self.binary[k] else (y - y.mean()) / y.std())
            self.unit.append(spread * (y.std() if self.binary[k] else 1 / y.std()))
        self.gain = [1 / y.std() if b else 1.0 for y, b in zip(ys, self.binary, strict=True)]

    def write(self, folder: Path, lambdas: np.ndarray) -> list[str]:
        n, p = self.x[0].shape
        with open(folder / "x", "wb") as file:
            for x, gain in list(zip(self.x, self.gain, strict=True))[: 1 if self.shared else None]:
                (gain * x.T).tofile(file)
        np.array(self.y).tofile(folder / "y")
        lambdas.tofile(folder / "lambdas")
        spec = {"n": n, "p": p, "count": len(self.y), "binary": all(self.binary)}
        (folder / "spec.json").write_text(json.dumps(spec))
        return [str(size) for size in (n, p, len(self.y), sum(self.binary))]

    def slopes(self, path: Any) -> np.ndarray:
        own = [path.params[[f"{name}.{c}" for c in self.columns]].to_numpy() for name in self.names]
        return np.stack(
            [values * unit for values, unit in zip(own, self.unit, strict=True)], axis=2
        )

    def judge(self, slopes: np.ndarray, lambdas: np.ndarray, penalty: str) -> tuple[float, float]:
        """Return the mean objective and the worst optimality residual, at the best intercepts."""
        loss, gradient = 0.0, np.empty_like(slopes)
        for k, (x, y, gain) in enumerate(zip(self.x, self.y, self.gain, strict=True)):
            eta = gain * slopes[:, :, k] @ x.T
            mean = eta
            for _ in range(50 * self.binary[k]):
                mean = special.expit(eta)
                step = (y - mean).sum(axis=1) / ((mean * (1 - mean)).sum(axis=1) + 1e-12)
                eta = eta + np.clip(step, -1, 1)[:, None]
            own = np.logaddexp(0, eta) - y * eta if self.binary[k] else (y - eta) ** 2 / 2
            loss += own.mean(axis=1)
            gradient[:, :, k] = gain * (y - mean) @ x / len(y)
        return objective_and_residual(loss, gradient, slopes, lambdas, penalty)


def objective_and_residual(
    loss: np.ndarray, gradient: np.ndarray, slopes: np.ndarray, lambdas: np.ndarray, penalty: str
) -> tuple[float, float]:
    """Return the mean objective and the worst optimality residual along a path.

    `slopes` and minus the loss's `gradient` are (lambda, p, response), for standardised columns.
    """
    shape, level = PENALTIES[penalty](3.7), lambdas[:, None] * np.sqrt(slopes.shape[2])
    norm = np.linalg.norm(slopes, axis=2)
    pull = shape.slope(norm, level) / np.where(norm > 0, norm, np.inf)
    residual = np.linalg.norm(gradient - pull[..., None] * slopes, axis=2) - level * (norm == 0)
    return np.mean(loss + shape.value(norm, level).sum(axis=1)), residual.max()


def peer_command(peer: str, folder: Path, sizes: list[str], adelie_python: str) -> list[Any] | None:
    """Return the command for a peer, or None where it is not installed."""
    if peer in ("adelie", "skglm"):
        python = adelie_python if peer == "adelie" else sys.executable
        probe, command = [python, "-c", f"import {peer}"], [python, PEERS / "python_peer.py"]
    else:
        probe, command = ["Rscript", "-e", f"library({peer})"], ["Rscript", PEERS / "r_peer.R"]
    if shutil.which(probe[0]) and subprocess.run(probe, capture_output=True).returncode == 0:
        return [*command, peer, folder, *sizes]
    return None


def race(name: str, adelie_python: str, with_peers: bool = True) -> Iterator[tuple[Any, ...]]:
    """Yield (program, task, seconds, objective, residual) for one work."""
    work = WORKS[name]
    triples = work.make(np.random.default_rng(0))
    model, problem = PseudoLikelihoodModel(triples), Standardized(triples)
    lambdas = model.fit_path(n_lambda=1).lambda_max * np.geomspace(1, work.ratio, 100)
    for penalty in ("lasso", "scad"):
        seconds, path = timed(
            lambda p=penalty: model.fit_path(p, lambdas=lambdas, max_selected=10**6)
        )
        task = f"{penalty} path" + f" ({len(path.lambdas)} points)" * (len(path.lambdas) < 100)
        yield (
            "pseudolik",
            task,
            seconds,
            *problem.judge(problem.slopes(path), path.lambdas, penalty),
        )
    seconds, _ = timed(lambda: str(PseudoLikelihoodModel(triples).fit().summary()))
    yield "pseudolik", "frames to summary", seconds, None, None
    if name == "E2":
        yield "NumPy", "one X'X", timed(lambda: problem.x[0].T @ problem.x[0])[0], None, None
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sizes = problem.write(folder, lambdas)
        for peer in work.peers if with_peers else ():
            command = peer_command(peer, folder, sizes, adelie_python)
            if command is None:
                yield peer, "not installed", None, None, None
                continue
            try:
                subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=PATIENCE)
            except subprocess.TimeoutExpired:
                yield peer, f"unfinished after {PATIENCE} s", None, None, None
                continue
            report = json.loads((folder / "report.json").read_text())
            for number, (task, seconds) in enumerate(report.items()):
                slopes = np.fromfile(folder / f"beta{number}").reshape(
                    -1, *np.shape(problem.unit)[::-1]
                )
                penalty = "scad" if "SCAD" in task else "lasso"
                quality = (
                    problem.judge(slopes, lambdas[: len(slopes)], penalty)
                    if len(slopes)
                    else (None, None)
                )
                yield peer, task, seconds, *quality
