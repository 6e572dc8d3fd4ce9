"""A trial with endpoints of mixed families, whose true effects on the means are known."""

import numpy as np
import pandas as pd
from scipy import special

import pseudolik

FAMILIES = {
    "score": "gaussian",
    "cured": "binomial",
    "visits": pseudolik.families.NegativeBinomial(),
    "grade": "ordinal",
    "relapse": "cox",
    "death": "cox",
}
_LEFT = {"relapse": "Surv(time, cause == 1)", "death": "Surv(time, cause == 2)"}
_CUTS = np.array([-0.5, 1.0])
TIME = 1.0


def _etas(arm, x):
    """The treatment's effect varies with x, most of all on the score."""
    return {
        "score": x + arm * (0.5 + 1.5 * x),
        "cured": -1 + 0.8 * x + 0.6 * arm,
        "visits": 0.5 + 0.4 * x - 0.3 * arm,
        "grade": 0.7 * x + 0.5 * arm,
        "relapse": -0.7 + 0.5 * x - 0.5 * arm,
        "death": -1.0 + 0.3 * x + 0.2 * arm * x,
    }


def true_means(arm, x):
    """Return (outcomes, rows), in the order of `margins`: the grade has three, the others one."""
    eta = _etas(arm, x)
    below = special.expit(_CUTS[:, None] - eta["grade"])
    hazards = np.exp([eta["relapse"], eta["death"]])
    risks = hazards / hazards.sum(axis=0) * -np.expm1(-TIME * hazards.sum(axis=0))
    grades = np.diff(below, axis=0, prepend=0, append=1)
    return np.vstack(
        [eta["score"], special.expit(eta["cured"]), np.exp(eta["visits"]), grades, risks]
    )


def trial(rng, n, visits=1):
    """Draw n rows, `visits` of each subject. A latent health joins the endpoints, and the rows."""
    subject = np.arange(n) // visits
    arm, x = rng.integers(0, 2, n)[subject], rng.normal(size=n)
    noise = (rng.normal(size=n)[subject] + rng.normal(size=(5, n))) / np.sqrt(2)
    uniform, eta = special.ndtr(noise), _etas(arm, x)
    relapse = -np.log(uniform[4]) * np.exp(-eta["relapse"])
    ends = np.array([rng.uniform(0.5, 3, n), relapse, rng.exponential(np.exp(-eta["death"]))])
    return pd.DataFrame(
        {
            "subject": subject,
            "arm": arm,
            "x": x,
            "score": eta["score"] + noise[0],
            "cured": 1 * (uniform[1] < special.expit(eta["cured"])),
            "visits": rng.poisson(np.exp(eta["visits"]) * special.gammaincinv(2, uniform[2]) / 2),
            "grade": np.digitize(eta["grade"] + special.logit(uniform[3]), _CUTS),
            "time": ends.min(axis=0),
            "cause": ends.argmin(axis=0),
        }
    )


def _covers(table, truth):
    return (table.ci_lower <= truth).to_numpy() & (truth <= table.ci_upper).to_numpy()


def coverage(rng, n, cov_type="HC0", visits=1):
    """Return, by kind of interval and outcome, whether it covers the truth in one trial."""
    frame = trial(rng, n, visits)
    formulas = {name: f"{_LEFT.get(name, name)} ~ arm * x" for name in FAMILIES}
    model = pseudolik.glm(formulas, frame, FAMILIES, subject="subject")
    fit = model.fit_subset(model.predictor_names, cov_type=cov_type)
    nodes, weights = special.roots_hermitenorm(40)
    here, everywhere = (
        np.array([np.average(true_means(arm, x), axis=1, weights=w) for arm in (0, 1)])
        for x, w in ((frame.x.to_numpy(), None), (nodes, weights))
    )
    effects = fit.effects("arm", times=TIME)
    of_population = fit.effects("arm", times=TIME, population=True)
    positive = list(FAMILIES)[1:]
    ratios = fit.effects("arm", "ratio", times=TIME, experiment=positive).table
    patient = fit.risk({"arm": [1], "x": [1.0]}, TIME)
    covered = {
        "mean": _covers(fit.margins({"arm": 1}, times=TIME).table, here[1]),
        "difference": _covers(effects.table, here[1] - here[0]),
        "ratio": _covers(ratios, (here[1] / here[0])[1:]),
        "population": _covers(of_population.table, everywhere[1] - everywhere[0]),
        "rows taken as given": _covers(effects.table, everywhere[1] - everywhere[0]),
        "one patient": _covers(patient, true_means(1, np.ones(1))[-2:, 0]),
    }
    names = [*list(FAMILIES)[:3], "grade 0", "grade 1", "grade 2", "relapse", "death"]
    found = {
        (kind, name): hit
        for kind, hits in covered.items()
        for name, hit in zip(names[-len(hits) :], hits, strict=True)
    }
    simultaneous = effects.adjusted().table
    found["simultaneous", "all"] = _covers(simultaneous, here[1] - here[0]).all()
    found["power", "adjusted"] = np.mean(simultaneous.pvalue < 0.05)
    found["power", "Bonferroni"] = np.mean(effects.table.pvalue < 0.05 / len(names))
    return found
