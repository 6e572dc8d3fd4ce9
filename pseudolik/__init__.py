"""Data integration by penalised pseudolikelihood, after Gao and Carroll."""

from pseudolik import families, simulate
from pseudolik.base.messages import InputError, PseudolikWarning
from pseudolik.base.version import __version__
from pseudolik.design.experiments import Experiment
from pseudolik.inputs.data.wide import wide
from pseudolik.model import PseudoLikelihoodModel, fit_imputed
from pseudolik.results.results import PseudoLikelihoodResults

glm = PseudoLikelihoodModel.from_formula
load = PseudoLikelihoodResults.load

__all__ = [
    "Experiment",
    "InputError",
    "PseudoLikelihoodModel",
    "PseudoLikelihoodResults",
    "PseudolikWarning",
    "__version__",
    "families",
    "fit_imputed",
    "glm",
    "load",
    "simulate",
    "wide",
]
