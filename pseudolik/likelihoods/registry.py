"""From what users and saved files call a family to the class that handles it."""

import copy
import inspect
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from pseudolik.base.linalg import HALF_DIGITS, ROUNDING
from pseudolik.base.messages import InputError, fold, respell, show
from pseudolik.likelihoods import statsmodels_names
from pseudolik.likelihoods.binomial import BinomialFamily, LogisticFamily
from pseudolik.likelihoods.counts import FixedAlphaFamily, PoissonFamily
from pseudolik.likelihoods.cox import Cox
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.gamma import GammaFamily
from pseudolik.likelihoods.gaussian import LinearFamily
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.huber import Huber
from pseudolik.likelihoods.multinomial import Multinomial
from pseudolik.likelihoods.negative_binomial import NegativeBinomial
from pseudolik.likelihoods.ordinal import Ordinal
from pseudolik.likelihoods.statsmodels_names import FAMILIES, QUASI, exact_link, kind_of, rebuild
from pseudolik.likelihoods.tweedie import TweedieFamily

# Our own families, by the names that files and users give them. As a user's text,
# "negative_binomial" is statsmodels' family.
OWN_FAMILIES: dict[str, type[Family]] = {
    "cox": Cox,
    "ordinal": Ordinal,
    "multinomial": Multinomial,
    "huber": Huber,
    "negative_binomial": NegativeBinomial,
}
_BY_KIND_AND_LINK: dict[tuple[str, type], type[GLMFamily]] = {
    ("gaussian", links.Identity): LinearFamily,
    ("binomial", links.Logit): LogisticFamily,
    ("poisson", links.Log): PoissonFamily,
    ("negative_binomial", links.Log): FixedAlphaFamily,
}
_BY_KIND: dict[str, type[GLMFamily]] = {
    "binomial": BinomialFamily,
    "gamma": GammaFamily,
    "tweedie": TweedieFamily,
}


def is_family(value: Any) -> bool:
    """Say whether `value` is one of our families or statsmodels', or the class of one."""
    kind = value if inspect.isclass(value) else type(value)
    return issubclass(kind, Family | families.Family)


def resolve(family: Any) -> Family:
    """Return a private `Family` for a family, its class, its name, or None for the Gaussian."""
    if family is None or isinstance(family, str):
        name = _known_name("gaussian" if family is None else family)
        if name in FAMILIES or name in QUASI:
            return _wrap(_default(FAMILIES[QUASI.get(name, name)]), quasi=name in QUASI)
        return OWN_FAMILIES[name]()
    if not is_family(family):
        raise InputError(
            f"a {type(family).__name__} is not a family. Pass a statsmodels family, such as "
            "sm.families.Binomial(), or its name."
        )
    family = _default(family) if inspect.isclass(family) else copy.deepcopy(family)
    return family if isinstance(family, Family) else _wrap(family, quasi=False)


def describe(family: Family) -> dict[str, Any]:
    """Return a family as plain data. One of our own keeps each argument under its name.

    A subclass is another family, which would not come back as itself.
    """
    kind = type(family)
    for name in (name for name, own in OWN_FAMILIES.items() if own is kind):
        given = {key: getattr(family, key) for key in inspect.signature(kind).parameters}
        arguments = {key: np.asarray(value).tolist() for key, value in given.items()}
        saved = family.saved_attributes.items()
        state = {key: getattr(family, attribute) for key, attribute in saved}
        return {"own": name, "arguments": arguments, "state": state}
    wrappers = (GLMFamily, *_BY_KIND.values(), *_BY_KIND_AND_LINK.values())
    if isinstance(family, GLMFamily) and kind in wrappers:
        return statsmodels_names.describe(family.sm, family.name, family.quasi)
    raise InputError(f"{kind.__name__} cannot be stored as data. Use pickle for this fit.")


def restore(data: dict[str, Any]) -> Family:
    """Invert `describe`."""
    if "own" not in data:
        return _wrap(rebuild(data), quasi=data["family"] in QUASI)
    if data["own"] not in OWN_FAMILIES:
        raise InputError(
            f"The file has the family {show(data['own'])}, which this pseudolik lacks. Open it "
            "with the one that saved it."
        )
    family = OWN_FAMILIES[data["own"]](**data["arguments"])
    saved = family.saved_attributes.items()
    return family.with_attributes(**{name: _frozen(data["state"][key]) for key, name in saved})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _default(kind: type) -> Any:
    return kind(alpha=1.0) if kind is families.NegativeBinomial else kind()  # or statsmodels warns


def _with_its_variance(family: Any) -> Any:
    """Return a family whose deviance belongs to its variance, which a user may have replaced."""
    if type(family) not in FAMILIES.values():
        return family
    parameters = {k: getattr(family, k) for k in ("alpha", "var_power") if hasattr(family, k)}
    mu = np.array([0.1, 0.4, 0.7, 1.0, 3.0])
    variance = family.variance(mu) * np.ones(len(mu))
    if np.allclose(variance, type(family)(**parameters).variance(mu), rtol=ROUNDING, atol=0):
        return family
    with np.errstate(all="ignore"):
        power = round(float(np.log(variance[-1]) / np.log(mu[-1])), 10)
    if not (power == 0 or power >= 1) or not np.allclose(
        variance, mu**power, rtol=HALF_DIGITS, atol=0
    ):
        raise InputError(
            f"the variance of this {type(family).__name__} family was replaced, and no deviance "
            "goes with it. Only a power of the mean, 0 or at least 1, can be fitted."
        )
    return families.Tweedie(link=family.link, var_power=power, check_link=False)


def _wrap(family: Any, quasi: bool) -> Family:
    """Choose the most specific of our classes for a statsmodels family."""
    if isinstance(family, families.Binomial):
        family.n = 1  # a two-column fit in statsmodels leaves its trials on the family
    family = _with_its_variance(family)
    kind = kind_of(family)
    general = _BY_KIND.get(kind, GLMFamily)
    if kind == "negative_binomial" and not 0 < family.alpha < np.inf:
        raise InputError(
            f"the negative binomial's alpha is {show(family.alpha)}, and must be above 0. For 0, "
            "use the Poisson family."
        )
    if type(family) not in FAMILIES.values():  # a closed form would ignore what a subclass changes
        return general(family, quasi)
    return _BY_KIND_AND_LINK.get((kind, exact_link(family.link)), general)(family, quasi)


def _known_name(text: str) -> str:
    key = fold(text).translate(str.maketrans("", "", "_-."))
    names = list(dict.fromkeys([*FAMILIES, *QUASI, *OWN_FAMILIES]))
    for name in names:
        if key == fold(name).replace("_", ""):
            return name
    raise InputError(f"there is no family {show(text)}. {respell(text, names)}")
