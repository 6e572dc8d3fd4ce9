"""Sparse and int8 data, through `wide` and as DataFrames, beside adelie's own matrices."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import pseudolik
from benchmarks.race import objective_and_residual, peer_command, timed
from tests import designs

RESPONSES, REAL = 2, 20
RATIO = 0.2  # of the last lambda to the first, which is among the false predictors
WORKS = {"S": ("sparse", 10_000, 20_000), "I": ("int8", 5000, 40_000)}


def genotypes(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Return counts of alleles whose frequencies are between 5 and 50%."""
    frequency = rng.integers(13, 128, p, dtype=np.uint8)
    first, second = (rng.integers(0, 256, (n, p), dtype=np.uint8) < frequency for _ in range(2))
    return first.view(np.int8) + second.view(np.int8)


def responses(rng: np.random.Generator, real: np.ndarray) -> pd.DataFrame:
    """Return correlated Gaussian responses, with slopes of 5 to 15 standard errors on `real`."""
    n, x = len(real), (real - real.mean(axis=0)) / real.std(axis=0)
    means = x @ rng.uniform(5, 15, (x.shape[1], RESPONSES)) / np.sqrt(n)
    return pd.DataFrame(means + designs.errors(rng, n, RESPONSES, 0.5).T).add_prefix("y")


def make(kind: str, n: int, p: int, density: float = 0.01) -> tuple[pd.DataFrame, Any, list[str]]:
    rng = np.random.default_rng(0)
    if kind == "sparse":
        x = sparse.random(n, p, density, "csc", random_state=rng, data_rvs=rng.standard_normal)
    else:
        x = genotypes(rng, n, p)
    real = x[:, :REAL].toarray() if kind == "sparse" else x[:, :REAL]
    return responses(rng, real), x, [f"x{j + 1}" for j in range(p)]


def as_frame(frame: pd.DataFrame, x: Any, names: list[str]) -> pd.DataFrame:
    make = pd.DataFrame.sparse.from_spmatrix if sparse.issparse(x) else pd.DataFrame
    return pd.concat([frame, make(x, columns=names)], axis=1)


def model_of(data: Any) -> pseudolik.PseudoLikelihoodModel:
    return pseudolik.glm([f"y{k} ~ ." for k in range(RESPONSES)], data)


def summarize(data: Any) -> str:
    """`data` is a DataFrame, or the arguments of `wide`."""
    return str(model_of(pseudolik.wide(*data) if isinstance(data, tuple) else data).fit().summary())


def judge(
    x: Any, y: np.ndarray, spread: np.ndarray, slopes: np.ndarray, lambdas: np.ndarray
) -> Any:
    """Return the mean objective and the worst residual of (lambda, p, response) raw slopes."""
    used = np.flatnonzero(slopes.any(axis=(0, 2)))
    residuals = np.array([y - x[:, used] @ own[used] for own in slopes])
    residuals -= residuals.mean(axis=1, keepdims=True)
    stacked = np.hstack(list(residuals))
    parts = [x[:, low : low + 1000].T @ stacked for low in range(0, x.shape[1], 1000)]
    gradient = np.vstack(parts).reshape(x.shape[1], len(slopes), -1).swapaxes(0, 1) / len(y)
    slopes, gradient = slopes * spread[:, None], gradient / spread[:, None]
    loss = np.mean(residuals**2, axis=1).sum(axis=1) / 2
    return objective_and_residual(loss, gradient, slopes, lambdas, "lasso")


def race(name: str, adelie_python: str, with_peers: bool = True) -> Iterator[tuple[Any, ...]]:
    """Yield what `race.race` does."""
    frame, x, names = data = make(*WORKS[name])
    model, y = model_of(pseudolik.wide(*data)), (frame / frame.std(ddof=0)).to_numpy()
    parts = (x[:, low : low + 1000] for low in range(0, len(names), 1000))
    spread = np.concatenate([(a.toarray() if sparse.issparse(a) else a).std(axis=0) for a in parts])
    lambdas = model.fit_path(n_lambda=1).lambda_max * np.geomspace(1, RATIO, 100)
    seconds, path = timed(partial(model.fit_path, "lasso", lambdas=lambdas))
    own = [path.params[[f"{k}.{j}" for j in names]] / frame[k].std(ddof=0) for k in frame]
    task = f"lasso path, to {path.n_selected[-1]} predictors"
    yield "pseudolik", task, seconds, *judge(x, y, spread, np.stack(own, axis=2), lambdas)
    for task, given in (("`wide` to summary", data), ("DataFrame to summary", as_frame(*data))):
        yield "pseudolik", task, timed(partial(summarize, given))[0], None, None
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        command = peer_command("adelie", folder, [], adelie_python) if with_peers else None
        if command is None:
            yield "adelie", "not installed", None, None, None
            return
        if sparse.issparse(x):
            sparse.save_npz(folder / "x.npz", x)
        else:
            np.save(folder / "x.npy", x)
        for file, values in (("spread", spread), ("y", y.T), ("lambdas", lambdas)):
            values.tofile(folder / file)
        spec = {"n": len(y), "p": len(names), "count": RESPONSES, "stored": WORKS[name][0]}
        (folder / "spec.json").write_text(json.dumps(spec))
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        ((task, seconds),) = json.loads((folder / "report.json").read_text()).items()
        slopes = np.fromfile(folder / "beta0").reshape(-1, len(names), RESPONSES)
        yield "adelie", task, seconds, *judge(x, y, spread, slopes, lambdas)
