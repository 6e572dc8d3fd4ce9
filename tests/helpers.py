"""Data for the tests, and oracles that use patsy and statsmodels but nothing of pseudolik."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.linalg import block_diag

from pseudolik import InputError, PseudoLikelihoodModel, families, glm
from tests.relatives import sibships

DATA = Path(__file__).parent / "frozen"
F, L = sm.families, sm.families.links
RIGHT = "x1 + x2 + x3 + x4 + x5 + f"


def frozen_panel():
    """Return the siblings and their traits, on which GEMMA's values were frozen."""
    return sibships(np.random.default_rng(0), 25, 6, 120), pd.read_csv(DATA / "sibling_traits.csv")


def people(n=300, seed=0):
    """Three correlated responses that depend on x1, x2 and f."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"x{j}" for j in range(1, 6)])
    frame["f"] = rng.choice(["a", "b", "c"], n)
    eta = 0.8 * frame.x1 - 0.6 * frame.x2 + 0.9 * (frame.f == "c")
    common = rng.normal(size=n)
    frame["score"] = 2 * eta + common + rng.normal(size=n)
    frame["passed"] = (eta + common + 0.5 * rng.logistic(size=n) > 0).astype(int)
    frame["visits"] = rng.poisson(np.exp(0.5 + 0.5 * eta))
    return frame


def survey():
    """Study c in 25 clusters of unequal size, with sampling weights `w` and a cluster's `arm`."""
    frame = pd.read_csv(DATA / "studies.csv").query("study == 'c'").reset_index(drop=True)
    ids = np.floor(25 * (frame.index / len(frame)) ** 1.5).astype(int)
    hits = frame["count"].clip(upper=5)
    extra = {"id": ids, "arm": 1 * (ids % 6 == 0), "hits": hits, "misses": 1 + frame.index % 4}
    return frame.assign(w=1000 * np.exp(frame.x8.rank(pct=True) * 3), **extra)


def mixed_triples(frame, right=RIGHT):
    kinds = {"score": F.Gaussian(), "passed": F.Binomial(), "visits": F.Poisson()}
    return [(f"{name} ~ {right}", family, frame) for name, family in kinds.items()]


def mixed_model(frame, right=RIGHT, **options):
    return PseudoLikelihoodModel(mixed_triples(frame, right), **options)


# Each family with each link that statsmodels lists for it, and the mean that suits the link.
FAMILIES = {
    f"{family.__name__}-{type(link).__name__}{getattr(link, 'power', '')}{extra or ''}": (
        family(link=link, **extra),
        mean,
    )
    for family, extra, mean, links in [
        (F.Gaussian, {}, 6.0, [L.Identity(), L.Log(), L.InversePower()]),
        (F.Binomial, {}, 0.45, [L.Logit(), L.Probit(), L.Cauchy(), L.CLogLog(), L.LogLog()]),
        (F.Binomial, {}, 0.45, [L.Log(), L.LogC(), L.Identity()]),
        (F.Poisson, {}, 8.0, [L.Log(), L.Identity(), L.Sqrt()]),
        (F.NegativeBinomial, {"alpha": 0.2}, 8.0, [L.Log(), L.Identity(), L.Power(0.5)]),
        (F.NegativeBinomial, {"alpha": 0.2}, 8.0, [L.NegativeBinomial(0.2)]),
        (F.Gamma, {}, 3.0, [L.InversePower(), L.Log(), L.Identity()]),
        (F.InverseGaussian, {}, 2.0, [L.InverseSquared(), L.InversePower(), L.Log(), L.Identity()]),
        (F.Tweedie, {"var_power": 1.5}, 3.0, [L.Log(), L.Power(0.5)]),
        (F.Tweedie, {"var_power": 2.5}, 3.0, [L.Log()]),
    ]
    for link in links
}


def family_frame(name, n=500, seed=0):
    """Draw y from a family, with bounded predictors so that every link keeps its range."""
    family, level = FAMILIES[name]
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n, 5)), columns=[f"x{j}" for j in range(1, 6)])
    frame["f"] = rng.choice(["a", "b", "c"], n)
    frame["w"] = rng.uniform(0.5, 2, n)
    signal = (frame.x1 - 0.7 * frame.x2 + 0.5 * (frame.f == "c")).to_numpy()
    unit = float(family.link.deriv(np.array([level]))[0]) * level
    frame["o"] = 0.02 * unit * rng.uniform(-1, 1, n)
    mu = family.link.inverse(family.link(np.array([level])) + 0.18 * unit * signal + frame.o)
    draws = {
        F.Gaussian: lambda: mu + rng.normal(size=n),
        F.Binomial: lambda: rng.binomial(1, mu),
        F.Poisson: lambda: rng.poisson(mu),
        F.NegativeBinomial: lambda: rng.poisson(mu * rng.gamma(5, 0.2, n)),
        F.Gamma: lambda: rng.gamma(8, mu / 8),
        F.InverseGaussian: lambda: rng.wald(mu, 30),
        F.Tweedie: lambda: rng.gamma(rng.poisson(mu) + 2.0 * (family.var_power > 2), 1.0),
    }
    frame["y"] = draws[type(family)]()
    frame["x3"] = 40 * frame.x3 + 100
    return frame


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def refused(*words):
    """Expect an InputError whose message has all of `words`."""
    with pytest.raises(InputError) as caught:
        yield
    for word in words:
        assert word in str(caught.value)


def reference(formula, family, frame, *, fit=None, **options):
    """Fit a GLM with statsmodels, to full precision."""
    with quiet():
        model = smf.glm(formula, frame, family=family, **options)
        return model.fit(tol=1e-14, tol_criterion="params", maxiter=300, **(fit or {}))


def sandwich(fits, subjects, weights=None):
    """Return H and V from statsmodels' Hessians and scores, and each row's subject."""
    weights = weights or [1] * len(fits)
    scores, blocks = [], []
    for one, ids, weight in zip(fits, subjects, weights, strict=True):
        scale = ml_scale(one)
        own = weight * one.model.score_obs(one.params.to_numpy(), scale=scale)
        scores.append(pd.DataFrame(own).groupby(np.asarray(ids)).sum())
        blocks.append(-weight * one.model.hessian(one.params.to_numpy(), scale=scale))
    stacked = pd.concat(scores, axis=1).fillna(0).to_numpy()
    return block_diag(*blocks), stacked.T @ stacked


def ml_scale(one):
    return one.deviance / one.nobs if isinstance(one.family, F.Gaussian) else 1.0


def assert_same_fit(first, second, rtol=1e-7):
    """Compare two fits whose parameters stand in the same order, whatever their names."""
    assert len(first.selected) == len(second.selected)
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(first.bse, second.bse, rtol=rtol)
    np.testing.assert_allclose(first.pseu_bic, second.pseu_bic, rtol=rtol)


def flat(text):
    """Undo line wrapping."""
    return " ".join(str(text).split())


def penalty_slope(penalty, t, level, a=3.7):
    if penalty == "lasso":
        return level
    if penalty == "mcp":
        return max(level - t / a, 0)
    return level if t <= level else max(a * level - t, 0) / (a - 1)


def optimality_residuals(path, experiments, n, standardize, unpenalized=(), weights=None):
    """Return the worst violation of the stationarity conditions at each point of a path.

    `experiments` maps a name to (formula, family, frame, w_k, options for `sm.GLM`).
    """
    models, terms, information = {}, {}, {}
    for name, (formula, family, frame, weight, options) in experiments.items():
        y, x = patsy.dmatrices(formula, frame, return_type="dataframe")
        slices = x.design_info.term_name_slices
        free = [c for t in ("Intercept", *unpenalized) if t in slices for c in x.columns[slices[t]]]
        with quiet():
            null = sm.GLM(y, x[free], family=family, **options).fit(
                tol=1e-14, tol_criterion="params"
            )
            model = sm.GLM(y, x, family=family, **options)
        fixed = isinstance(family, F.Binomial | F.Poisson | F.NegativeBinomial)
        scale = 1.0 if fixed else null.pearson_chi2 / len(y)
        working = options.get("var_weights", 1) * family.weights(null.mu) * weight / scale / n
        centred = x - np.average(x, axis=0, weights=working)
        models[name] = model, weight / n, scale, [f"{name}.{column}" for column in x]
        for term, where in slices.items():
            terms.setdefault(term, []).extend(models[name][3][where])
            block = centred.iloc[:, where].to_numpy()
            information.setdefault(term, []).append(block.T * np.asarray(working) @ block)
    worst = []
    for level, theta in path.params.iterrows():
        gradient = pd.concat(
            pd.Series(factor * model.score(theta[labels].to_numpy(), scale=scale), labels)
            for model, factor, scale, labels in models.values()
        )
        violations = []
        for term, labels in terms.items():
            g, b = gradient[labels].to_numpy(), theta[labels].to_numpy()
            if term in ("Intercept", *unpenalized):
                violations.append(np.abs(g).max())
                continue
            own = level * (weights or {}).get(term, 1)
            if standardize:
                root = np.linalg.cholesky(block_diag(*information[term]))
                g, b, own = np.linalg.solve(root, g), root.T @ b, own * np.sqrt(len(b))
            g, own = g - (1 - path.l1_ratio) * own * b, own * path.l1_ratio
            norm = np.linalg.norm(b)
            if norm == 0:
                violations.append(np.linalg.norm(g) - own)
            else:
                violations.append(
                    np.linalg.norm(g - penalty_slope(path.penalty, norm, own) * b / norm)
                )
        worst.append(max(violations))
    return np.array(worst)


R_MODELS = {
    "gaussian": ("y", None),
    "logit": ("event", "binomial"),
    "probit": ("event", F.Binomial(L.Probit())),
    "poisson": ("count", "quasipoisson"),
    "trials": ("hits + misses", "quasibinomial"),
}


def from_r(method, model, unit):
    """Return frozen values for a model of `survey()`."""
    table = pd.read_csv(DATA / "sandwiches.csv").set_index(["method", "model", "unit"])
    return table[table.index == (method, model, unit)]


def sites(sizes, seed=0, tau=0.2):
    """Sites s0, s1, ... whose slopes of x1 vary by `tau` about 0.6; those of x2 are all -0.5."""
    rng = np.random.default_rng(seed)
    number = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(rng.normal(size=(len(number), 4)), columns=["x1", "x2", "x3", "x4"])
    frame["f"] = rng.choice(["a", "b", "c"], len(frame))
    levels, slopes = rng.normal([[0], [0.6]], [[0.5], [tau]], (2, len(sizes)))[:, number]
    eta = levels + slopes * frame.x1 - 0.5 * frame.x2 + 0.8 * (frame.f == "c")
    return frame.assign(
        site=[f"s{k}" for k in number],
        y=eta + rng.normal(size=len(frame)),
        event=1 * (eta + rng.logistic(size=len(frame)) > 0),
        count=rng.poisson(np.exp(eta / 2)),
    )


def outcomes(n=300, seed=0):
    """`people`, with a response for each of `pseudolik.families`; they share a latent effect."""
    frame, rng = people(n, seed), np.random.default_rng(seed + 1000)
    eta = (0.8 * frame.x1 - 0.6 * frame.x2 + 0.9 * (frame.f == "c")).to_numpy()
    common = (frame.score - 2 * eta).to_numpy() / np.sqrt(2)
    time, end = rng.exponential(np.exp(-eta - 0.4 * common)), rng.exponential(3, n)
    grade = np.digitize(eta + common + rng.logistic(size=n) / 2, [-1, 0.2, 1.5])
    utility = np.outer(eta + common / 2, [0, 1, -1]) + rng.gumbel(size=(n, 3))
    time, died = np.ceil(10 * np.minimum(time, end)) / 10, 1 * (time < end)
    return frame.assign(
        time=time,
        died=died,
        entry=np.floor(10 * time * rng.random(n) ** 2) / 10,
        centre=rng.choice(["n", "s", "w"], n),
        grade=pd.Categorical.from_codes(grade, ["none", "mild", "bad", "dire"], ordered=True),
        kind=np.array(["bus", "car", "foot"])[utility.argmax(axis=1)],
        claims=rng.poisson(2 * np.exp(eta / 2 + common / 3) * rng.gamma(2, 0.5, n)),
        wild=2 * eta + common + rng.standard_t(2, n),
        w=rng.uniform(0.3, 3, n),
        o=rng.normal(0, 0.3, n),
        id=np.arange(n) // 3,
    )


# By experiment's name, the left of its formula and its family.
OWN = {
    "time": ("Surv(time, died)", "cox"),
    "grade": ("grade", "ordinal"),
    "kind": ("kind", "multinomial"),
    "claims": ("claims", families.NegativeBinomial()),
    "wild": ("wild", "huber"),
}


def own_model(frame, names=tuple(OWN), right=RIGHT, **options):
    names = [names] if isinstance(names, str) else names
    formulas = [f"{OWN[name][0]} ~ {right}" for name in names]
    return glm(formulas, frame, [OWN[name][1] for name in names], **options)


def values_of(problem):
    """Return the first experiment's design as a (columns, rows) array."""
    matrix = problem.experiments[0].matrix
    return matrix.dense(np.arange(len(matrix.predictor)))


def causes(n=250, seed=0):
    """`outcomes` with untied times `t`, which `cause` 1 or 2 ends, or with 0 the censoring."""
    frame, rng = outcomes(n, seed), np.random.default_rng(seed + 2000)
    first = rng.exponential(2 * np.exp(-0.6 * frame.x1 - 0.5 * (frame.f == "c")))
    ends = np.array([rng.exponential(3, n), first, rng.exponential(2 * np.exp(0.5 * frame.x2))])
    t = ends.min(axis=0)
    return frame.assign(t=t, cause=ends.argmin(axis=0), t0=t * rng.random(n) ** 3)
