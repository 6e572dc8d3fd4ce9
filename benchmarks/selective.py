"""Intervals that allow for selection: their coverage, width and bias, and where an effect is."""

import numpy as np
import pandas as pd

from tests.weak_effects import WeakEffects, covers

DESIGNS = {
    "3, in one study": WeakEffects((3,)),
    "2, in each of three": WeakEffects((2, 2, 2)),
    "3.5, in one of three": WeakEffects((3.5, 0, 0)),
    "6, in each of three": WeakEffects((6, 6, 6)),
    "3, 3 and 0; responses correlated at 0.6": WeakEffects((3, 3, 0), responses=0.6),
    "3, in each of two; binary": WeakEffects((3, 3), "binomial"),
    "3, in each of two; Cox": WeakEffects((3, 3), "cox"),
    "3.5, in each of two; predictors correlated at 0.5": WeakEffects((3.5, 3.5), predictors=0.5),
    "the same, with effects of opposite signs": WeakEffects(
        (3.5, 3.5), predictors=0.5, opposed=True
    ),
    "3, in each of two; counts": WeakEffects((3, 3), "poisson", real=10),
    "4, in one of three classes": WeakEffects((4,), "multinomial", real=5),
    "2.5, in each of two; 50 factors": WeakEffects((2.5, 2.5), p=50, real=10, factors=True),
    "2.5, in each of two; sampling weights": WeakEffects((2.5, 2.5), weighted=True),
    "3, in each of two; 60 subjects of 5 rows, HC2": WeakEffects((3, 3), responses=0.3, visits=5),
}
WHERE = {
    "5, in one of eight studies": WeakEffects((5, *[0] * 7)),
    "7, in one of eight studies": WeakEffects((7, *[0] * 7), real=5),
    "5, in one of eight responses correlated at 0.6": WeakEffects((5, *[0] * 7), responses=0.6),
}
SEARCHES = {"pseu-BIC": {}, "adaptive": {"criterion": "adaptive"}, "fdr=0.1": {"fdr": 0.1}}


def coverage(rng: np.random.Generator, name: str, search: str) -> dict[str, float]:
    """Return sums over the selected slopes, from which the study takes ratios."""
    cov_type = "HC2" if "HC2" in name else "HC0"
    rows = DESIGNS[name].intervals(rng, cov_type=cov_type, **SEARCHES[search])
    acts = rows[rows.real & (rows.target.abs() > 0.02)]
    sums = {"slopes": len(rows), "truth": acts.target.abs().sum()}
    for kind, suffix in (("ordinary", ""), ("selective", "_selective")):
        sums[f"{kind} covers"] = covers(rows, suffix).sum()
        sums[f"{kind} width"] = (rows[f"ci_upper{suffix}"] - rows[f"ci_lower{suffix}"]).sum()
        sums[f"{kind} estimate"] = (acts[f"coef{suffix}"] * np.sign(acts.target)).sum()
    return sums


def where(rng: np.random.Generator, name: str, search: str) -> dict[str, float]:
    """Count the selected predictors, and those with a wrong or the right experiment marked."""
    rows = WHERE[name].intervals(rng, **SEARCHES[search])
    marks = {"adjusted": rows.pvalue_adjusted < 0.05, "ordinary": rows.pvalue < 0.05}
    counts = {"selected": rows.predictor.nunique(), "real": rows.predictor[rows.real].nunique()}
    for kind, marked in marks.items():
        counts[f"{kind} wrong"] = rows.predictor[marked & (rows.target == 0)].nunique()
        counts[f"{kind} right"] = (marked & (rows.target != 0)).sum()
    return counts


def share(part: pd.Series, whole: pd.Series) -> str:
    """Write 100 x a ratio of sums over replicates, with its Monte Carlo error."""
    if not whole.any():
        return ""
    ratio = part.sum() / whole.sum()
    return f"{100 * ratio:.1f} ± {100 * (part - ratio * whole).sem() / whole.mean():.1f}"
