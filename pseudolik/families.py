"""The families that statsmodels' GLM lacks."""

from pseudolik.likelihoods.cox import Cox
from pseudolik.likelihoods.huber import Huber
from pseudolik.likelihoods.multinomial import Multinomial
from pseudolik.likelihoods.negative_binomial import NegativeBinomial
from pseudolik.likelihoods.ordinal import Ordinal

__all__ = ["Cox", "Huber", "Multinomial", "NegativeBinomial", "Ordinal"]
