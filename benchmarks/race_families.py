"""Cox and multinomial lasso paths beside glmnet's and adelie's, at n = 1000 and p = 2000."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import pseudolik
from benchmarks.race import PATIENCE, peer_command, timed
from tests.designs import table

N, P, CLASSES, RATIO = 1000, 2000, 3, 0.1
WORKS = {"F": "cox", "G": "multinomial"}


def make(family: str) -> tuple[np.ndarray, np.ndarray]:
    """Return standardised columns, and (times, status) or a class."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, P))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    eta = x[:, :20] @ rng.normal(0, 0.4, (20, CLASSES))
    if family == "multinomial":
        return x, 1.0 * np.argmax(eta + rng.gumbel(size=eta.shape), axis=1)[None]
    time, end = rng.exponential(np.exp(-eta[:, 0])), rng.exponential(3, N)
    return x, np.array([np.minimum(time, end), time < end])


def judge(
    x: np.ndarray, y: np.ndarray, slopes: np.ndarray, lambdas: np.ndarray
) -> tuple[float, float]:
    """Return the mean objective and the worst optimality residual of (lambda, p, class) slopes."""
    objectives, worst = [], 0.0
    for b, level in zip(slopes, lambdas, strict=False):
        if len(y) == 2:
            eta, at_risk = x @ b[:, 0], y[0] >= y[0, y[1] == 1, None]
            totals = at_risk @ np.exp(eta)
            loss = np.log(totals).sum() - y[1] @ eta
            score = (y[1] - np.exp(eta) * (1 / totals @ at_risk))[:, None]
        else:
            b = b - b.mean(axis=1, keepdims=True)
            eta, observed = x @ b, y[0, :, None] == np.arange(CLASSES)
            for _ in range(200):  # the best intercepts
                eta += np.log(observed.sum(axis=0) / special.softmax(eta, axis=1).sum(axis=0))
            loss = -special.log_softmax(eta, axis=1)[observed].sum()
            score = observed - special.softmax(eta, axis=1)
        norm = np.linalg.norm(b, axis=1)
        pull = level * b / np.where(norm > 0, norm, np.inf)[:, None]
        worst = max(
            worst, np.max(np.linalg.norm(x.T @ score / N - pull, axis=1) - level * (norm == 0))
        )
        objectives.append(loss / N + level * norm.sum())
    return float(np.mean(objectives)), worst


def race(name: str, adelie_python: str, with_peers: bool = True) -> Iterator[tuple[Any, ...]]:
    """Yield what `race.race` does."""
    family = WORKS[name]
    x, y = make(family)
    frame = table(x, **dict(zip(["y", "died"], y, strict=False)))
    formula, width = ("Surv(y, died) ~ .", 1) if family == "cox" else ("y ~ .", CLASSES)
    model, options = (
        pseudolik.glm(formula, frame, family),
        {"standardize": False, "max_selected": P},
    )
    lambdas = model.fit_path(n_lambda=1, **options).lambda_max * np.geomspace(1, RATIO, 100)
    for tol, task in ((1e-8, "lasso path"), (1e-4, "lasso path, `tol=1e-4`")):
        run = partial(model.fit_path, "lasso", lambdas=lambdas, tol=tol, **options)
        seconds, path = timed(run)
        slopes = path.params.filter(like=".x").to_numpy().reshape(len(lambdas), P, -1)
        slopes = np.pad(slopes, [(0, 0), (0, 0), (width - slopes.shape[2], 0)])
        yield "pseudolik", task, seconds, *judge(x, y, slopes, lambdas)
    seconds, _ = timed(lambda: str(pseudolik.glm(formula, frame, family).fit().summary()))
    yield "pseudolik", "frames to summary", seconds, None, None
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for file, values in (("x", x.T), ("y", y), ("lambdas", lambdas)):
            values.tofile(folder / file)
        spec = {"n": N, "p": P, "count": len(y), "family": family, "width": width}
        (folder / "spec.json").write_text(json.dumps(spec))
        for peer in ("adelie", "glmnet") if with_peers else ():
            command = peer_command(
                peer, folder, [*map(str, (N, P, len(y), 0)), family], adelie_python
            )
            if command is None:
                yield peer, "not installed", None, None, None
                continue
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=PATIENCE)
            ((task, seconds),) = json.loads((folder / "report.json").read_text()).items()
            slopes = np.fromfile(folder / "beta0").reshape(-1, P, width)
            yield peer, task, seconds, *judge(x, y, slopes, lambdas)
