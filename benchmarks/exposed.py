"""The designs on which `benchmarks.ablation` tries each correction, and what it measures there.

Most are the accuracy study's. The rest are added where the study has none that a correction is for.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import pseudolik
from benchmarks import few_subjects, planted, scenarios, selective
from benchmarks.study import NOISE
from pseudolik import PseudoLikelihoodModel
from tests import designs, relatives
from tests.designs import errors, shared_predictors
from tests.weak_effects import WeakEffects, covers

Outcomes = dict[str, float]


class Design(NamedTuple):
    draw: Callable[[np.random.Generator], PseudoLikelihoodModel]
    real: int = 0  # the number of real predictors, which come first


def _pattern(rng: np.random.Generator, layout: str, pattern: str) -> PseudoLikelihoodModel:
    data = designs.pattern_data(rng, layout, pattern)
    triples = [("y ~ .", family, designs.table(x, y=y)) for x, y, family in data]
    return PseudoLikelihoodModel(triples, subject=False if layout == "studies" else None)


def _own_slopes(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """Each of 50 subjects has its own slopes on five of 50 predictors, with a mean of 0."""
    ids = np.repeat(np.arange(50), 10)
    x = rng.normal(size=(500, 50))
    y = np.sum(x[:, :5] * rng.normal(size=(50, 5))[ids], axis=1) + rng.normal(size=500)
    return shared_predictors(x, [y], [None], subject=ids)


def _beside_counts(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """Three predictors act on a Gaussian response, and none on the overdispersed counts."""
    x = rng.normal(size=(300, 100))
    counts = rng.poisson(5 * rng.gamma(1.25, 0.8, 300))  # of five times Poisson's variance
    y = 0.25 * x[:, :3].sum(axis=1) + rng.normal(size=300)
    return shared_predictors(x, [y, counts], [None, "poisson"])


def _steep(rng: np.random.Generator, family: str, slope: float) -> PseudoLikelihoodModel:
    """One of 100 log-normal predictors acts, on a binary response or on overdispersed counts."""
    x = np.minimum((rng.lognormal(size=(200, 100)) - 1) / 2, 6)
    eta = slope * x[:, 0]
    if family == "binomial":
        return shared_predictors(x, [eta + rng.logistic(size=200) > 0], [family])
    return shared_predictors(x, [rng.poisson(2 * np.exp(eta) * rng.gamma(2, 0.5, 200))], [family])


def _crowded(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """20 strong predictors among 100 skewed ones, on 50 subjects with skewed errors."""
    x = rng.lognormal(size=(50, 100))
    return shared_predictors(x, [5 * x[:, :20].sum(axis=1) + rng.lognormal(size=50)], [None])


def _falling_effects(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """Ten effects from 30 down to 0.4, so that the null model's robust scale is far too large."""
    x = rng.normal(size=(200, 200))
    noise = rng.normal(size=200) * np.where(rng.random(200) < 0.1, 100, 1)
    return shared_predictors(x, [x[:, :10] @ np.geomspace(30, 0.4, 10) + noise], ["huber"])


def _rare_sites(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """30 sites of 100 subjects have 10 events each, and 30 predictors that 5% carry."""
    return designs.own_predictors(
        rng,
        lambda x: np.arange(100) < 10,
        "binomial",
        100,
        30,
        count=30,
        draw=lambda size: 1.0 * (rng.random(size) < 0.05),
    )


def _many_responses(
    rng: np.random.Generator, pattern: str, correlation: float = 0.5
) -> PseudoLikelihoodModel:
    """Three of 50 predictors act on 30 responses of 80 subjects, equally or with random signs."""
    x = rng.normal(size=(80, 50))
    slopes = np.full((30, 3), 0.35) if pattern == "equal" else rng.choice([-0.16, 0.16], (30, 3))
    return shared_predictors(x, slopes @ x[:, :3].T + errors(rng, 80, 30, correlation), [None] * 30)


def _uneven_counts(rng: np.random.Generator) -> PseudoLikelihoodModel:
    """Counts have one mean, but are far more skewed for the carriers of x1."""
    x = 1.0 * (rng.random((200, 10)) < 0.2)
    shape = np.where(x[:, 0], 0.1, 2)
    return shared_predictors(x, [rng.poisson(5 * rng.gamma(shape, 1 / shape))], ["quasipoisson"])


def _simulated() -> dict[str, Design]:
    known = {name: Design(draw) for name, draw in NOISE.items()}
    known |= {name: Design(*design) for name, design in scenarios.SMALL.items()}
    known |= {name: Design(weak.model, weak.real) for name, weak in selective.DESIGNS.items()}
    for layout in designs.LAYOUTS:
        for pattern in designs.PATTERNS:
            draw = partial(_pattern, layout=layout, pattern=pattern)
            known[f"{layout}, {pattern}"] = Design(draw, designs.REAL)
    for pattern in ("equal", "scattered"):
        known[f"30 responses, {pattern}"] = Design(partial(_many_responses, pattern=pattern), 3)
    return known | {
        "near separation": Design(designs.nearly_separated, 3),
        "subjects' own slopes": Design(_own_slopes),
        "Gaussian beside overdispersed counts": Design(_beside_counts, 3),
        "a skewed marker, binary": Design(partial(_steep, family="binomial", slope=1.0), 1),
        "a steep slope, counts": Design(partial(_steep, family="quasipoisson", slope=2.0), 1),
        "one strong effect, Cox": Design(WeakEffects((7,), "cox", n=100, p=10, real=1).model, 1),
        "five strong effects, binary": Design(WeakEffects((7,), "binomial", p=20, real=5).model, 5),
        "counts whose spread follows the predictors": Design(_uneven_counts),
        "Huber, effects of all sizes": Design(_falling_effects, 10),
        "20 effects on 50 subjects, skewed": Design(_crowded, 20),
        "30 sites, rare predictors and events": Design(_rare_sites),
        "30 responses, independent": Design(
            partial(_many_responses, pattern="scattered", correlation=0.0), 3
        ),
    }


DESIGNS = _simulated()


def add_real_designs(folder: Path) -> None:
    """Add the designs of `benchmarks.planted`, which read the real data in `folder`."""

    def with_effects(rng: np.random.Generator, name: str, varying: bool) -> PseudoLikelihoodModel:
        x, y, family, _ = planted.planted_data(rng, folder, name, varying)
        return PseudoLikelihoodModel(planted.triples_of(x, y, family))

    for name in planted.SOURCES:
        for kind, flag in (("permuted", False), ("flipped", True)):
            draw = partial(planted.noise_model, folder=folder, name=name, flipped=flag)
            DESIGNS[f"{name}, {kind}"] = Design(draw)
        for kind, flag in (("fixed", False), ("varying", True)):
            draw = partial(with_effects, name=name, varying=flag)
            DESIGNS[f"{name}, {kind}"] = Design(draw, planted.EFFECTS)


def _judged(selected: list[str], real: int) -> Outcomes:
    found = sum(int(name[1:]) <= real for name in selected)
    return {"any false": len(selected) > found} | ({"PSR": found / real} if real else {})


def default(rng: np.random.Generator, name: str) -> Outcomes:
    """Judge what `fit()` selects."""
    draw, real = DESIGNS[name]
    return _judged(draw(rng).fit().selected, real)


def adaptive(rng: np.random.Generator, name: str) -> Outcomes:
    """Judge what the adaptive search selects."""
    draw, real = DESIGNS[name]
    return _judged(draw(rng).fit(criterion="adaptive").selected, real)


def evidence(rng: np.random.Generator, name: str) -> Outcomes:
    """Judge the evidence at the true model, which takes no search and so allows more replicates.

    A size from all useless predictors is more precise than the chance that any of them passes.
    """
    draw, real = DESIGNS[name]
    model, truth = draw(rng), [f"x{j + 1}" for j in range(real)]
    tests = model.fit_subset(truth).evidence if real else model.associations()
    size = np.mean(tests.pvalue.drop(truth) < 0.01)
    return _judged(list(tests.index[tests.pvalue_adjusted <= 0.05]), real) | {"size at 1%": size}


def alone(rng: np.random.Generator, name: str) -> Outcomes:
    """Judge `associations()`, which tests each predictor at the null model."""
    draw, real = DESIGNS[name]
    tests = draw(rng).associations()
    return _judged(list(tests.index[tests.pvalue_adjusted <= 0.05]), real)


def heaviest_weight(rng: np.random.Generator, family: str) -> Outcomes:
    """Say whether one of twelve steep counts on 21 subjects is taken for very underdispersed."""
    frame = designs.skewed_counts(rng, n=21, count=12)
    fit = pseudolik.glm([f"y{k} ~ ." for k in range(12)], frame, family).fit()
    return {"a design effect under 0.1": fit.design_effect.min() < 0.1}


def joint(rng: np.random.Generator, name: str) -> Outcomes:
    """Return the size and the power of `predictor_tests`, which rejects nothing where it is NaN."""
    draw, effect = few_subjects.JOINT[name]
    null, real = (
        draw(rng, size).fit_subset(["x", "z"], c=1).predictor_tests().pvalue["z"]
        for size in (0.0, effect)
    )
    return {"size at 5%": null < 0.05, "size at 0.5%": null < 0.005, "power": real < 0.05}


def joint_size(rng: np.random.Generator, rows: int) -> Outcomes:
    """Return its size far in the tail, for three sites of 200 and one of so many `rows`."""
    model = few_subjects.sites(rng, 0.0, [200, 200, 200, rows])
    pvalue = model.fit_subset("z", c=1).predictor_tests().pvalue["z"]
    return {"size at 0.5%": pvalue < 0.005, "size at 0.1%": pvalue < 0.001}


def stepping_back(rng: np.random.Generator, name: str) -> Outcomes:
    """Return the mean z^2 of the selected x1, over the z^2 that it has when it is not selected."""
    model = DESIGNS[name].draw(rng)
    tests = model.fit_subset("x1").evidence, model.associations()
    inside, outside = (stats.chi2.isf(each.pvalue["x1"], 1) for each in tests)
    return {"z^2 in the model over z^2 outside": inside / outside}


def stand_ins(rng: np.random.Generator, spread: float) -> Outcomes:
    """Say whether x1 is among the stand-ins, if ten predictors correlate with it at 0.9.

    The errors grow as |x1| to the power `spread`, and are largest where its copies stray from it.
    """
    x = rng.normal(size=(200, 50))
    size = np.abs(x[:, 0]) ** spread
    x[:, 1:11] = 0.9 * x[:, :1] + 0.44 * size[:, None] * x[:, 1:11]
    fit = shared_predictors(x, [0.6 * x[:, 0] + size * rng.normal(size=200)], [None]).fit()
    return {"covers": "x1" in set(fit.alternatives().alternative) if fit.selected else np.nan}


def intervals(rng: np.random.Generator, name: str) -> Outcomes:
    """Return the share of one fit's selective intervals that cover."""
    return {"covers": covers(selective.DESIGNS[name].intervals(rng)).mean()}


def odd_one_out(rng: np.random.Generator, usual: int) -> Outcomes:
    """Say whether an effect on one response of eight is found, beside `usual` effects on all."""
    x = rng.normal(size=(300, 50))
    ys = 0.3 * x[:, 1 : usual + 1].sum(axis=1) + rng.normal(size=(8, 300))
    ys[0] += 0.27 * x[:, 0]
    fit = shared_predictors(x, ys, [None] * 8).fit_subset([f"x{j + 2}" for j in range(usual)])
    return {"found": fit.evidence.pvalue_adjusted["x1"] <= 0.05}


# The rest return reported numbers, for the size of a shortcut's jump.


def log10_adjusted_p(rng: np.random.Generator, name: str) -> Outcomes:
    """Return that of each predictor alone."""
    return np.log10(DESIGNS[name].draw(rng).associations().pvalue_adjusted).to_dict()


def spectra_fit(rng: np.random.Generator, has_signal: bool) -> Outcomes:
    """Say whether anything is selected from spectra with a sloping baseline."""
    frame = designs.spectra(rng)
    frame = frame if has_signal else frame.assign(y=rng.normal(size=len(frame)))
    return {"any": bool(pseudolik.glm("y ~ .", frame).fit().selected)}


def log_statistic(rng: np.random.Generator, name: str) -> Outcomes:
    """Return the log of each real predictor's z^2, at the true model."""
    draw, real = DESIGNS[name]
    truth = [f"x{j + 1}" for j in range(real)]
    pvalues = draw(rng).fit_subset(truth).evidence.pvalue[truth]
    return dict(zip(truth, np.log(stats.chi2.isf(pvalues, 1)), strict=True))


def log_statistic_alone(rng: np.random.Generator, name: str) -> Outcomes:
    """Return the log of each predictor's z^2 alone, where its p-value is under 0.05."""
    pvalues = DESIGNS[name].draw(rng).associations().pvalue.loc[lambda p: p < 0.05]
    return dict(zip(pvalues.index, np.log(stats.chi2.isf(pvalues, 1)), strict=True))


def log_gamma(rng: np.random.Generator, name: str) -> Outcomes:
    """Return the log of the automatic price of a parameter."""
    return {"gamma": np.log(DESIGNS[name].draw(rng).fit_subset([]).gamma)}


def limits_in_errors(rng: np.random.Generator, family: str) -> Outcomes:
    """Return the lower selective limits in standard errors, for gains of about three prices."""
    rows = WeakEffects((7,), family, p=50, real=5).intervals(rng)
    return (rows.ci_lower_selective / rows.std_err).to_dict()


def among_relatives(rng: np.random.Generator, options: dict[str, Any]) -> Outcomes:
    """Twenty large sibships, with traits that no marker acts on."""
    panel = relatives.sibships(rng, 20, 15, 500)
    count = 1 if "sites" in options else 4
    traits = panel.traits(rng, count, "pedigree", genetic=options.get("genetic", 0))
    scan = panel.model(traits, "pedigree", options.get("sites", 0)).associations()
    return {"false": scan["pvalue_adjusted"].min() <= 0.05}
