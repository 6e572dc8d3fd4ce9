"""Time adelie or skglm on the problem in a folder. It runs in the peer's own interpreter."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

peer, folder = sys.argv[1], Path(sys.argv[2])
spec = json.loads((folder / "spec.json").read_text())
n, p, count = spec["n"], spec["p"], spec["count"]
xs = [] if "stored" in spec else np.fromfile(folder / "x").reshape(-1, p, n).transpose(0, 2, 1)
ys = np.fromfile(folder / "y").reshape(count, n)
lambdas = np.fromfile(folder / "lambdas")
responses = np.ascontiguousarray(ys.T)


def stacked(intercepts: bool) -> sparse.csc_matrix:
    """Return the block-diagonal design with each predictor's columns side by side."""
    blocks = [np.column_stack([np.ones(n), x]) if intercepts else x for x in xs]
    order = np.arange(count * (p + intercepts)).reshape(count, -1).T.ravel()
    return sparse.block_diag([sparse.csc_matrix(block) for block in blocks], format="csc")[:, order]


def adelie_paths() -> Iterator[tuple[str, Callable[[], Any]]]:
    import adelie as ad

    options = {"lmda_path": lambdas / count, "early_exit": False, "progress_bar": False}
    options |= {"n_threads": 1, "intercept": False}
    if "stored" in spec:  # weighting the penalty spares it standardising
        if spec["stored"] == "sparse":
            held = ad.matrix.sparse(sparse.load_npz(folder / "x.npz"))
        else:
            file = ad.io.snp_unphased(str(folder / "x.snpdat"))
            file.write(np.asfortranarray(np.load(folder / "x.npy")))
            held = ad.matrix.snp_unphased(file)
        options |= {"intercept": True, "penalty": np.sqrt(count) * np.fromfile(folder / "spread")}
        glm = ad.glm.multigaussian(responses)
        name = "sparse matrix" if spec["stored"] == "sparse" else "SNP matrix"
        yield name, lambda: ad.grpnet(held, glm, **options).betas
        return
    if "family" in spec:
        options |= {"lmda_path": lambdas / spec["width"], "intercept": spec["width"] > 1}
        options["penalty"] = np.ones(p)
        if spec["family"] == "cox":
            glm = ad.glm.cox(np.zeros(n), ys[0], ys[1])
        else:
            glm = ad.glm.multinomial(1.0 * (ys[0, :, None] == np.arange(spec["width"])))
        yield spec["family"], lambda: ad.grpnet(xs[0], glm, **options).betas
        return
    if len(xs) == 1:
        glm = ad.glm.multigaussian(responses)
        yield "multigaussian", lambda: ad.grpnet(xs[0], glm, **options).betas
        return
    binary = spec["binary"]
    design, glm = stacked(binary), (ad.glm.binomial if binary else ad.glm.gaussian)(ys.ravel())
    options["groups"] = np.arange(0, design.shape[1], count)
    options["penalty"] = np.r_[[0.0] * binary, np.full(p, np.sqrt(count))]
    if design.shape[0] * design.shape[1] < 1e8:
        dense = design.toarray(order="F")
        yield "dense stacked", lambda: ad.grpnet(dense, glm, **options).betas
    held = ad.matrix.sparse(design)
    yield "sparse stacked", lambda: ad.grpnet(held, glm, **options).betas


def skglm_paths() -> Iterator[tuple[str, Callable[[], Any]]]:
    import skglm

    def multitask() -> np.ndarray:
        estimator = skglm.MultiTaskLasso(fit_intercept=False, tol=1e-5)
        coefs = estimator.path(xs[0], responses, lambdas * np.sqrt(count))[1]
        return coefs.transpose(2, 1, 0).reshape(len(lambdas), -1)

    def grouped() -> list[np.ndarray]:
        estimator = skglm.GroupLasso(count, fit_intercept=False, tol=1e-5, warm_start=True)
        alphas = lambdas / np.sqrt(count)
        return [estimator.set_params(alpha=a).fit(design, ys.ravel()).coef_.copy() for a in alphas]

    if len(xs) == 1:
        yield "MultiTaskLasso", multitask
    else:
        design = stacked(False)
        yield "GroupLasso", grouped


report = {}
for name, run in {"adelie": adelie_paths, "skglm": skglm_paths}[peer]():
    times = []
    while len(times) < 2 or (len(times) < 6 and sum(times) < 20):  # the first may compile
        start = time.perf_counter()
        betas = run()
        times.append(time.perf_counter() - start)
    betas = betas.toarray() if sparse.issparse(betas) else np.array(betas)
    betas[:, -p * spec.get("width", count) :].tofile(folder / f"beta{len(report)}")
    report[name] = float(np.median(times[1:]))
(folder / "report.json").write_text(json.dumps(report))
