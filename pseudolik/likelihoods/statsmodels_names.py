"""statsmodels' families and links by name. Saved files hold these names."""

from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from pseudolik.base.messages import InputError

FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "tweedie": families.Tweedie,
}
QUASI = {"quasipoisson": "poisson", "quasibinomial": "binomial"}
_LINKS = {
    name: getattr(links, name)
    for name in (
        *("Logit", "Probit", "Cauchy", "CLogLog", "LogLog", "Log", "LogC", "Identity"),
        *("Sqrt", "InversePower", "InverseSquared", "Power", "NegativeBinomial"),
    )
}


def kind_of(family: Any) -> str:
    return next((name for name, kind in FAMILIES.items() if isinstance(family, kind)), "other")


def exact_link(link: Any) -> type:
    """Return a link's own class: Probit and its kin subclass Logit, so isinstance cannot tell."""
    kind = type(link)
    old_alias = kind.__name__.islower() and kind.__name__ in dir(links)
    return kind.__mro__[1] if old_alias else kind


def describe(family: Any, name: str, quasi: bool) -> dict[str, Any]:
    """Return a statsmodels family as plain data."""
    kind = kind_of(family)
    link = exact_link(family.link).__name__
    built_in = type(family) is FAMILIES.get(kind) and link in _LINKS
    if not built_in or type(family.link).__module__ != links.__name__:
        raise InputError(
            f"{name} with the link {link} is not built into statsmodels, so it "
            "cannot be stored as data. Use pickle for this fit."
        )
    of_link = {"Power": ["power"], "NegativeBinomial": ["alpha"]}.get(link, [])
    of_family = [key for key in ("alpha", "var_power") if hasattr(family, key)]
    if getattr(family, "eql", False):
        of_family.append("eql")
    return {
        "family": f"quasi{kind}" if quasi and kind in QUASI.values() else kind,
        "arguments": {key: float(getattr(family, key)) for key in of_family},
        "link": link,
        "link_arguments": {key: float(getattr(family.link, key)) for key in of_link},
    }


def rebuild(data: dict[str, Any]) -> Any:
    """Return the statsmodels family that `describe` was given."""
    link = _LINKS[data["link"]](**data["link_arguments"])
    kind = QUASI.get(data["family"], data["family"])
    return FAMILIES[kind](link=link, check_link=False, **data["arguments"])
