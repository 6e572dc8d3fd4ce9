"""Seeded data sets for the tests. The accuracy study and the benchmarks draw on them too."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel


def table(x: np.ndarray, **responses: Any) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])]).assign(**responses)


def errors(rng: np.random.Generator, n: int, count: int, correlation: float) -> np.ndarray:
    """Return (count, n) standard normals with one correlation between rows."""
    common = np.sqrt(correlation) * rng.normal(size=n)
    return common + np.sqrt(1 - correlation) * rng.normal(size=(count, n))


def own_predictors(
    rng: np.random.Generator,
    respond: Callable[[np.ndarray], np.ndarray],
    family: str | None,
    n: int,
    p: int,
    count: int = 2,
    draw: Callable[..., np.ndarray] | None = None,
) -> PseudoLikelihoodModel:
    """Each experiment measures the predictors afresh; `respond` maps them to a response."""
    xs = [(draw or rng.normal)(size=(n, p)) for _ in range(count)]
    return PseudoLikelihoodModel([("y ~ .", family, table(x, y=respond(x))) for x in xs])


def shared_predictors(
    x: np.ndarray, ys: Any, families: list[Any], **options: Any
) -> PseudoLikelihoodModel:
    frame = table(x, **{f"y{k + 1}": y for k, y in enumerate(ys)})
    if "subject" in options:
        frame["id"], options["subject"] = options["subject"], "id"
    triples = [(f"y{k + 1} ~ .", family, frame) for k, family in enumerate(families)]
    return PseudoLikelihoodModel(triples, **options)


def gaussian_noise(
    rng: np.random.Generator, n: int = 100, p: int = 1000, count: int = 2
) -> PseudoLikelihoodModel:
    return own_predictors(rng, lambda x: rng.normal(size=n), "gaussian", n, p, count)


def repeated(
    rng: np.random.Generator,
    subjects: int = 50,
    rows: int = 4,
    effect: float = 0.0,
    binary: bool = False,
) -> PseudoLikelihoodModel:
    """Half of the predictors vary only between subjects."""
    ids = np.repeat(np.arange(subjects), rows)
    x = rng.normal(size=(subjects, 200))[ids]
    x[:, 1::2] = rng.normal(size=(len(ids), 100))
    ys = effect * x[:, :3].sum(axis=1) + rng.normal(size=(2, subjects))[:, ids]
    ys += 0.7 * rng.normal(size=ys.shape)
    families = ["binomial" if binary else "gaussian"] * 2
    return shared_predictors(x, ys > 0 if binary else ys, families, subject=ids)


def counts(
    rng: np.random.Generator, alpha: float, n: int = 100, count: int = 2, effect: float = 0.0
) -> PseudoLikelihoodModel:
    """Negative binomial counts, of variance mu + alpha mu^2, fitted as Poisson."""

    def respond(x: np.ndarray) -> np.ndarray:
        mean = 5 * np.exp(effect * x[:, :3].sum(axis=1))
        return rng.poisson(mean * rng.gamma(1 / alpha, alpha, n))

    return own_predictors(rng, respond, "poisson", n, 500, count)


def signed_effects(
    rng: np.random.Generator, size: Any, q: int, logistic: bool
) -> PseudoLikelihoodModel:
    def respond(x: np.ndarray) -> np.ndarray:
        eta = x[:, :q] @ (size * rng.choice([-1, 1], q))
        return eta + rng.logistic(size=100) > 0 if logistic else eta + rng.normal(size=100)

    return own_predictors(rng, respond, "binomial" if logistic else "gaussian", 100, 1000)


def three_families(
    rng: np.random.Generator,
    n: int,
    p: int,
    effects: np.ndarray,
    correlation: float = 0.7,
    between: float = 0.0,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Two Gaussian and one probit response with correlated errors, on shared predictors."""
    x = errors(rng, n, p, between).T
    latent = x[:, : len(effects)] @ effects + errors(rng, n, 3, correlation)
    return x, [latent[0], latent[1], latent[2] > 0]


def ratio_test(rng: np.random.Generator, n: int = 300) -> dict[Any, Any]:
    """Say whether a true null is rejected at 5%, by the weighted and by the plain chi-square."""
    x, ys = three_families(rng, n, 2, np.array([0.5]), correlation=0.8)
    model = shared_predictors(x, ys, [None, None, "binomial"])
    larger, smaller = (model.fit_subset(terms, c=1) for terms in (["x1", "x2"], "x1"))
    statistic, pvalue, df = larger.compare_lr_test(smaller)
    return {"weighted": pvalue < 0.05, "plain": stats.chi2.sf(statistic, df) < 0.05}


def _respond(rng: np.random.Generator, eta: Any, noise: np.ndarray, family: str) -> np.ndarray:
    if family == "binomial":
        return eta + 1.7 * noise > 0
    if family == "poisson":
        return rng.poisson(np.exp(1 + eta + 0.5 * noise))
    return eta + noise


def responses(
    rng: np.random.Generator,
    effect: float,
    count: int,
    n: int,
    family: str = "gaussian",
    spread: float = 0.0,
    weights: float = 0.0,
) -> PseudoLikelihoodModel:
    """Responses correlated at 0.5 on one set of subjects; errors grow as exp(`spread` (x + z))."""
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    noise = errors(rng, n, count, 0.5) * np.exp(spread * (frame.x + frame.z)).to_numpy()
    ys = {
        f"y{k}": _respond(rng, 0.5 * frame.x + effect * frame.z, noise[k], family)
        for k in range(count)
    }
    sampling = rng.lognormal(0, weights, n) if weights else None
    formulas = [f"{y} ~ x + z" for y in ys]
    return pseudolik.glm(formulas, frame.assign(**ys), family, sampling_weights=sampling)


def rare_level(
    rng: np.random.Generator, effect: float, seen: int, count: int
) -> PseudoLikelihoodModel:
    z = np.array(["d"] * seen + list("abc") * 66)
    frame = pd.DataFrame({"x": rng.normal(size=len(z)), "z": z})
    noise = errors(rng, len(z), count, 0.5)
    ys = {f"y{k}": 0.5 * frame.x + effect * (z == "b") + noise[k] for k in range(count)}
    return pseudolik.glm([f"{y} ~ x + z" for y in ys], frame.assign(**ys))


def treated_clusters(
    rng: np.random.Generator, count: int, rows: int, treated: int
) -> PseudoLikelihoodModel:
    """`count` clusters of `rows` each, of which the first `treated` get a useless treatment."""
    ids = np.repeat(np.arange(count), rows)
    frame = pd.DataFrame({"id": ids, "t": 1 * (ids < treated), "x": rng.normal(size=len(ids))})
    frame["y"] = frame.x + 0.5 * rng.normal(size=count)[ids] + rng.normal(size=len(ids))
    return pseudolik.glm("y ~ t + x", frame, subject="id")


N, P, K, REAL = 300, 500, 8, 12

LAYOUTS, PATTERNS = ("studies", "shared", "binary"), ("equal", "scattered", "single", "mixed")

# A slope is z / sqrt(n), with the first z for studies and the second for shared subjects.
_Z = {"equal": (1.8, 4.2), "scattered": (2.4, 1.7), "single": (5.5, 4.2)}


def _slopes(rng: np.random.Generator, layout: str, pattern: str) -> np.ndarray:
    slopes = np.zeros((REAL, K))
    for j, row in enumerate(slopes):
        kind = PATTERNS[j % 3] if pattern == "mixed" else pattern
        row[:] = rng.choice([-1, 1], K if kind == "scattered" else 1)
        if kind == "single":
            row *= np.arange(K) == rng.integers(K)
        row *= _Z[kind][layout != "studies"] / np.sqrt(N)
    return slopes


def pattern_data(
    rng: np.random.Generator, layout: str, pattern: str
) -> list[tuple[np.ndarray, np.ndarray, str | None]]:
    """Return each experiment's predictors, response and family."""
    slopes = _slopes(rng, layout, pattern)
    xs = (
        [rng.normal(size=(N, P)) for _ in range(K)]
        if layout == "studies"
        else [rng.normal(size=(N, P))] * K
    )
    noise = errors(rng, N, K, 0.0 if layout == "studies" else 0.6)
    data: list[tuple[np.ndarray, np.ndarray, str | None]] = []
    for k, x in enumerate(xs):
        y = x[:, :REAL] @ slopes[:, k] + noise[k]
        data.append((x, y > 0, "binomial") if layout == "binary" and k >= K // 2 else (x, y, None))
    return data


def hidden_effect(rng: np.random.Generator) -> tuple[PseudoLikelihoodModel, pd.DataFrame]:
    """Five responses correlated at 0.8; x1 acts on all of them, and x2 on the first only."""
    x = rng.normal(size=(600, 30))
    ys = 0.5 * x[:, 0] + errors(rng, 600, 5, 0.8)
    ys[0] += 0.2 * x[:, 1]
    frame = table(x, **{f"y{k + 1}": y for k, y in enumerate(ys)})
    return pseudolik.glm([f"y{k + 1} ~ ." for k in range(5)], frame), frame


def _counts(rng: np.random.Generator, x: np.ndarray, mean: float) -> Experiment:
    y = rng.poisson(mean * np.exp(0.5 * x[:, 0]) * rng.gamma(3, 1 / 3, len(x)))
    return Experiment("loud ~ .", "poisson", table(x, loud=y))


def _trials(rng: np.random.Generator, x: np.ndarray, trials: int) -> Experiment:
    hits = rng.binomial(trials, special.expit(0.5 * x[:, 0] + rng.normal(size=len(x))))
    return Experiment("hits + misses ~ .", "binomial", table(x, hits=hits, misses=trials - hits))


def _weighted(rng: np.random.Generator, x: np.ndarray, mean: float) -> Experiment:
    frame = table(x, loud=2 * x[:, 0] + rng.logistic(size=len(x)) > 0)
    return Experiment(
        "loud ~ .", "binomial", frame, var_weights=mean * rng.lognormal(0, 0.5, len(x))
    )


def _repeated(rng: np.random.Generator, x: np.ndarray, rows: int) -> Experiment:
    ids = np.repeat(np.arange(len(x)), rows)
    y = (x[:, 0] + rng.normal(size=len(x)))[ids] + 0.5 * rng.normal(size=len(ids))
    return Experiment("loud ~ .", None, table(x[ids], loud=y).set_axis(pd.Index(ids, name="id")))


LOUD = {f"counts of mean {mean:,}": (_counts, mean) for mean in (2, 200, 10_000)} | {
    "overdispersed successes in 500 trials": (_trials, 500),
    "binary, with var_weights near 5,000": (_weighted, 5000),
    "binary, with var_weights near 0.0002": (_weighted, 2e-4),
    "30 rows a subject": (_repeated, 30),
}


def drowning(rng: np.random.Generator, name: str) -> dict[str, Any]:
    """Say what is selected when x1 acts in the loud experiment only, and x5 in a Gaussian one."""
    make, size = LOUD[name]
    x = rng.normal(size=(300, 20))
    loud = make(rng, x, size)
    plain = table(x, y=x[:, 4] + rng.normal(size=300))
    for frame in (loud.data, plain):
        frame.index.name = "id"
    model = PseudoLikelihoodModel([loud, ("y ~ .", None, plain)], subject="id")
    found = set(model.fit().selected)
    literal = model.fit(c=2, small_sample=False).selected
    return {
        "x5": "x5" in found,
        "x1": "x1" in found,
        "false": bool(found - {"x1", "x5"}),
        "x5, literal": "x5" in literal,
    }


def vitals(rng: np.random.Generator, product: float = 0.0) -> pd.DataFrame:
    """Predictors far from 0; age and sbp have additive effects, and `product` on top."""
    z = rng.normal(size=(400, 3))
    frame = pd.DataFrame(z * [10, 15, 4] + [50, 130, 26], columns=["age", "sbp", "bmi"])
    return frame.assign(
        y=0.5 * (z[:, 0] + z[:, 1]) + product * z[:, 0] * z[:, 1] + rng.normal(size=400)
    )


def interactions(rng: np.random.Generator, product: float, hierarchy: bool) -> dict[str, Any]:
    """Say whether the truth is selected, and whether a model of the same size beats the chosen."""
    model = pseudolik.glm("y ~ (age + sbp + bmi)**2", vitals(rng, product))
    fit = model.fit(c=4, hierarchy=hierarchy)
    rivals = [
        own
        for own in itertools.combinations(model.predictor_names, len(fit.selected))
        if not hierarchy or all(part in own for term in own for part in term.split(":"))
    ]
    best = min(model.fit_subset(own, c=4).pseu_bic for own in rivals)
    truth = ["age", "sbp", "age:sbp"] if product else ["age", "sbp"]
    return {"truth": fit.selected == truth, "beaten": best < fit.pseu_bic - 1e-4}


SLOPE = 0.5


def _site(rng: np.random.Generator, kind: str, n: int, slope: float) -> pd.DataFrame:
    x, z, noise = rng.normal(size=(3, n))
    subject = np.arange(n)
    if kind == "rare binary predictor":
        x = 1.0 * (rng.random(n) < 0.15)
    if kind == "three rows a subject":
        subject //= 3
        x, noise = x[subject], noise + rng.normal(size=n)[subject]
    eta = rng.normal(0, 0.3) + slope * x + 0.5 * z
    if kind == "unequal variances":
        noise *= np.exp(rng.normal(0, 0.7))
    if kind == "variance grows with x":
        noise *= np.sqrt((1 + x**2) / 2)
    y = eta + noise
    if kind == "binary":
        y = 1 * (rng.random(n) < special.expit(eta))
    if kind == "overdispersed counts":
        y = rng.poisson(2 * np.exp(eta) * rng.gamma(3, 1 / 3, n))
    return pd.DataFrame({"y": y, "x": x, "z": z, "subject": subject})


def fit_sites(rng: np.random.Generator, kind: str, rows: np.ndarray, tau: float) -> Any:
    slopes = rng.normal(SLOPE, tau, len(rows))
    if kind == "shared subjects":
        x = rng.normal(size=rows[0])
        ys = slopes[:, None] * x + errors(rng, rows[0], len(rows), 0.5)
        triples = [("y ~ x", None, {"y": y, "x": x}) for y in ys]
        return pseudolik.PseudoLikelihoodModel(triples).fit_subset("x")
    sites = [_site(rng, kind, n, slope) for n, slope in zip(rows, slopes, strict=True)]
    frame = pd.concat(sites, keys=range(len(rows)), names=["site", None]).reset_index(level=0)
    frame["subject"] += 1000 * frame.site
    family = {"binary": "binomial", "overdispersed counts": "poisson"}.get(kind)
    model = pseudolik.glm("y ~ x + z", frame.reset_index(), family, by="site", subject="subject")
    return model.fit_subset(["x", "z"])


def gaussian(
    rng: np.random.Generator, n: int, p: int, count: int, q: int, shared: bool
) -> list[tuple[str, Any, pd.DataFrame]]:
    xs = [rng.normal(size=(n, p)) for _ in range(1 if shared else count)]
    noise = errors(rng, n, count, 0.7)
    ys = [xs[k % len(xs)][:, :q] @ rng.uniform(0.05, 0.5, q) + noise[k] for k in range(count)]
    if shared:
        frames = [table(xs[0], **{f"y{k}": y for k, y in enumerate(ys)})] * count
    else:
        frames = [table(xs[k], **{f"y{k}": y}) for k, y in enumerate(ys)]
    return [(f"y{k} ~ .", "gaussian", frame) for k, frame in enumerate(frames)]


def varying_effects(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return 60 skewed predictors and 18 responses, which three move by amounts that vary."""
    high = rng.random((500, 60)) < 0.08
    x = 0.4 * rng.normal(size=high.shape) + high * rng.gamma(4, 0.5, high.shape)
    amounts = high[:, :3] * rng.exponential(1.5, (500, 3))
    return x, amounts @ rng.normal(size=(3, 18)) + rng.normal(size=(500, 18))


def outlying_counts(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """Rare predictors, and counts of which the largest is often a third of their total."""
    x = 1.0 * (rng.random((150, 100)) < np.geomspace(0.01, 0.2, 100))
    counts = rng.poisson(rng.lognormal(1, 2.5, 150))
    return shared_predictors(x[:, x.any(axis=0)], [counts], ["quasipoisson"])


def nearly_separated(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """Three of 180 predictors classify 95% of 150 subjects."""
    y = np.repeat([0, 1], 75)
    x = rng.normal(size=(150, 180))
    x[:, :3] += 1.9 * y[:, None]
    return shared_predictors(x, [y], ["binomial"])


def genotype_study(
    rng: np.random.Generator, structure: str, remedy: bool = False, markers: int = 1000
) -> PseudoLikelihoodModel:
    """Two traits of 600 subjects, which no marker acts on unless the markers are linked.

    "Sibships" and "ancestry" give 40 families or 3 populations their own genotypes and trait means.
    The `remedy` is the family as `subject`, or two principal components as unpenalised terms. In
    "linked", subjects are independent, blocks of 50 markers are correlated, and 3 markers act.
    """
    group = np.arange(600) % {"sibships": 40, "ancestry": 3}.get(structure, 600)
    traits = rng.normal(size=(600, 2))
    frequency = np.full((2, 600, markers), 0.4)
    if structure == "sibships":
        frequency = rng.binomial(2, 0.4, (2, 40, markers))[:, group] / 2
        traits += 0.6 * rng.normal(size=(40, 2))[group]
    if structure == "ancestry":
        frequency += 0.06 * rng.normal(size=(3, markers))[group]
        traits += 0.7 * np.array([[1, 0], [0, 1], [-1, -1]])[group]
    draws = rng.random(frequency.shape)
    if structure == "linked":
        shared = np.repeat(draws[:, :, ::50], 50, axis=2)[:, :, :markers]
        draws = np.where(rng.random(draws.shape) < 0.9, shared, draws)
    genotypes = np.sum(draws < frequency, axis=0).astype("int8")
    if structure == "linked":
        traits += 0.3 * genotypes[:, [0, 100, 200]].sum(axis=1, keepdims=True)
    frame = pd.DataFrame(traits, columns=["a", "b"])
    options: dict[str, Any] = {}
    if remedy and structure == "sibships":
        frame["family"] = group
        options["subject"] = "family"
    if remedy and structure == "ancestry":
        centred = genotypes - genotypes.mean(axis=0)
        frame[["pc1", "pc2"]] = np.linalg.eigh(centred @ centred.T)[1][:, -2:]
        options["unpenalized"] = ["pc1", "pc2"]
    data = pseudolik.wide(frame, genotypes, [f"x{j + 1}" for j in range(markers)])
    return pseudolik.glm(["a ~ .", "b ~ ."], data, **options)


def skewed_counts(rng, n, count):
    """Return six correlated predictors, then overdispersed counts that each follow one steeply."""
    x = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 6))
    means = (np.exp(-0.5 + 2.5 * rng.choice([-1, 1]) * x[:, k % 6]) for k in range(count))
    counts = {f"y{k}": rng.negative_binomial(1, 1 / (1 + mean)) for k, mean in enumerate(means)}
    return pd.DataFrame(x).add_prefix("x").assign(**counts)


def imputations(
    rng: np.random.Generator, frame: pd.DataFrame, m: int, sweeps: int = 3
) -> list[pd.DataFrame]:
    """Complete a frame of numbers m times, by chained Bayesian linear regressions on all the rest.

    Parameters are drawn from their posterior, so the imputations are proper for normal predictors.
    """
    values = frame.to_numpy(dtype=float, copy=True)
    gaps = np.isnan(values)
    values = np.column_stack(
        [np.where(gaps, np.nanmean(values, axis=0), values), np.ones(len(gaps))]
    )
    completed = []
    for sweep in range(sweeps * (m + 2)):
        for j in np.flatnonzero(gaps.any(axis=0)):
            x, y, lost = np.delete(values, j, axis=1), values[:, j], gaps[:, j]
            known = x[~lost]
            root = np.linalg.inv(np.linalg.cholesky(known.T @ known))
            coef = root.T @ root @ (y[~lost] @ known)
            squares = np.sum((y[~lost] - known @ coef) ** 2)
            sd = np.sqrt(squares / rng.chisquare(len(known) - len(coef)))
            coef += sd * rng.normal(size=len(coef)) @ root
            values[lost, j] = x[lost] @ coef + sd * rng.normal(size=lost.sum())
        if sweep >= 2 * sweeps and sweep % sweeps == 0:
            completed.append(pd.DataFrame(values[:, :-1], frame.index, frame.columns, copy=True))
    return completed


def omics_blocks(rng: np.random.Generator, n: int, p: int, binary: bool) -> pd.DataFrame:
    """Three independent blocks a, b and c of p columns. The first three of each are real."""
    x = rng.normal(size=(3, n, p))
    eta = np.array([0.8, 0.7, 0.6]) @ x[:, :, :3].sum(axis=2)
    y = 1 * (eta + rng.logistic(size=n) > 0) if binary else eta + 2 * rng.normal(size=n)
    names = [f"{block}{j + 1}" for block in "abc" for j in range(p)]
    return pd.DataFrame(np.hstack(x), columns=names).assign(y=y)


def block_model(frame: pd.DataFrame, family: Any) -> PseudoLikelihoodModel:
    tables = {block: frame.filter(regex=rf"^({block}\d+|y)$") for block in "abc"}
    return PseudoLikelihoodModel({name: ("y ~ .", family, each) for name, each in tables.items()})


def validated_sites(
    rng: np.random.Generator, family: str, count: int, size: int, tau: float
) -> dict[str, bool]:
    """Say whether each pooled interval of `validate_sites` covers the mean of the true measures.

    Sites have 0.5 to 1.5 times `size` rows, and levels and slopes that vary by `tau`. The truth is
    the mean over the fits' predictions of fresh rows from sites of the same population.
    """

    def draw(sizes: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        site = np.repeat(np.arange(len(sizes)), sizes)
        x = rng.normal(size=(len(site), 2))
        level, slope = rng.normal([[-0.5], [1.0]], tau, (2, len(sizes)))[:, site]
        eta = level + slope * x[:, 0]
        respond = {
            "gaussian": lambda: eta + rng.normal(size=len(site)),
            "binomial": lambda: 1 * (eta + rng.logistic(size=len(site)) > 0),
            "poisson": lambda: rng.poisson(np.exp(eta / 2 + 0.5)),
        }
        return table(x, y=respond[family](), site=site), site

    frame, _ = draw(np.linspace(size / 2, 1.5 * size, count).astype(int))
    validation = pseudolik.glm("y ~ .", frame, family, by="site", unpenalized="x1").validate_sites()
    pooled = validation.pooled().loc["y"]
    eta = validation.predictions.droplevel(0)
    rule = sm.OLS(eta, sm.add_constant(frame.x1[eta.index])).fit().params
    later, site = draw(np.full(40, 1000))
    later["eta"] = sm.add_constant(later.x1) @ rule
    if family == "binomial":
        name, ranks = "auc", later.groupby("site").eta.rank()
        events = later.groupby("site").y.sum()
        wins = (ranks * later.y).groupby(site).sum() - events * (events + 1) / 2
        truth = special.expit(special.logit(wins / (events * (1000 - events))).mean())
    else:
        name, mean = "r2", np.exp(later.eta) if family == "poisson" else later.eta
        shares = ((later.y - mean) ** 2).groupby(site).mean() / later.groupby("site").y.var()
        truth = 1 - np.exp(np.log(shares).mean())
    slope = {"gaussian": 1, "binomial": 1, "poisson": 0.5}[family] / rule["x1"]
    truths = {name: truth, "calibration_slope": slope}
    return {key: pooled.ci_lower[key] <= v <= pooled.ci_upper[key] for key, v in truths.items()}


def gappy_cohort(
    rng: np.random.Generator,
    correlation: float,
    share: float,
    p: int = 30,
    n: int = 500,
    effect: float = 0.5,
    binary: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two correlated responses on p predictors, three real: whole, and with a `share` of gaps."""
    x = errors(rng, n, p, correlation).T
    eta = effect * x[:, :3].sum(axis=1)
    noise = errors(rng, n, 2, 0.5)
    y1, y2 = 1.0 * (eta + special.logit(special.ndtr(noise)) > 0) if binary else eta + noise
    gappy = np.where(rng.random(x.shape) < share, np.nan, x)
    return table(x, y1=y1, y2=y2), table(gappy, y1=y1, y2=y2)


def imputed_fit(
    rng: np.random.Generator, gappy: pd.DataFrame, m: int, effect: float = 0.5, family: Any = None
) -> dict[str, Any]:
    """Impute a `gappy_cohort`, and judge the selection, y1.x1's interval and x1's equal effects."""
    frames = imputations(rng, gappy, m)
    fit = pseudolik.fit_imputed(pseudolik.glm(["y1 ~ .", "y2 ~ ."], f, family) for f in frames)
    real = len({"x1", "x2", "x3"}.intersection(fit.selected)) if effect else 0
    low, high = fit.conf_int().reindex(["y1.x1"]).iloc[0]
    kept = "x1" in fit.selected
    return {
        "PSR": real / 3,
        "FDR": 1 - real / len(fit.selected) if fit.selected else 0.0,
        "covered": low <= effect <= high if kept else np.nan,
        "unequal": fit.predictor_tests().equal_pvalue["x1"] < 0.05 if kept else np.nan,
    }


def ordinal_scores(
    rng: np.random.Generator, n: int, design: str, bend: float = 0.0
) -> dict[str, float]:
    """Return the p-values of proportional odds, for a number, a rare level and all terms.

    With a `bend`, x's slope is larger by that much at the top threshold.
    """
    visits = 5 if design == "repeated" else 1
    subject = np.arange(n) // visits
    x, rare = rng.uniform(-1.7, 1.7, n), rng.random(n) < 0.1
    x = x[subject] if design == "repeated" else x
    noise = np.sqrt(0.5) * (rng.normal(size=n)[subject] + rng.normal(size=n))
    latent = 0.6 * x + 0.5 * rare + special.logit(special.ndtr(noise))
    cuts = [-1, 0.2, 3.2] if design == "rare class" else [-1.2, 0, 1.2]
    y = (latent > cuts[0]) * 1 + (latent > cuts[1]) + (latent + bend * x > cuts[2])
    frame = pd.DataFrame({"y": y, "x": x, "rare": 1 * rare, "z": rng.normal(size=n), "id": subject})
    weights = {"sampling_weights": rng.lognormal(0, 0.6, n)} if design == "weighted" else {}
    model = pseudolik.glm("y ~ x + rare + z", frame, "ordinal", subject="id", **weights)
    return model.fit_subset(model.predictor_names).proportional_odds().pvalue["y"].to_dict()


def spectra(rng: np.random.Generator, n: int = 100, channels: int = 200) -> pd.DataFrame:
    """Broad bands on a large, sloping baseline. y is a second difference of three channels."""
    axis = np.linspace(0, 1, channels)
    bands = np.exp(-0.5 * ((axis - np.linspace(0, 1, 12)[:, None]) / 0.05) ** 2)
    x = 40 * rng.normal(size=(n, 2)) @ [np.ones(channels), axis] + rng.normal(size=(n, 12)) @ bands
    x += 0.01 * rng.normal(size=x.shape)
    signal = x[:, channels * np.array([9, 10, 11]) // 20] @ [1, -2, 1]
    return table(x, y=signal / signal.std() + 0.3 * rng.normal(size=n))


def blend_error(rng: np.random.Generator, n: int, real: int) -> dict[str, float]:
    """Return the blend's true mean squared error, the one that it reports, and the flattering one.

    There are 200 predictors, of which `real` explain half of the variance.
    """
    x, beta = rng.normal(size=(n, 200)), np.zeros(200)
    beta[:real] = rng.choice([-1, 1], real) / np.sqrt(max(real, 1))
    model = pseudolik.glm("y ~ .", table(x, y=x @ beta + rng.normal(size=n)))
    cv = model.cross_validate(10, rng, penalty="auto")
    intercept, *slopes = cv.params
    return {
        "true": 1 + intercept**2 + float(np.sum((slopes - beta) ** 2)),
        "reported": cv.table.at["blend", "deviance.y"],
        "least": min(part.table["deviance.y"].min() for part in cv.parts.values()),
    }
