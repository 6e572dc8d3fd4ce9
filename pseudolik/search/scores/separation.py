"""How much of a fall in deviance is owed to nearing separation, and not to a real effect."""

import numpy as np

from pseudolik.likelihoods.likelihood import Likelihood


def overfitted_deviance(likelihood: Likelihood, high: float, low: float, n_params: int) -> float:
    """Return the part of a fall in deviance from `high` to `low` that Firth's penalty takes back.

    Near separation only the rows by the boundary are informative, and a useless predictor's
    likelihood ratio is far above its chi-square. Penalising the deviance by -log |X'WX| mends that
    (Firth 1993; Heinze and Schemper 2002). That needs no further fit here: as the deviance D falls,
    the information falls like D in each of the d directions, and like D^3 along the linear
    predictor. So the penalty is -(d + 2) log D, and the penalised fit stops at D = d + 2. The
    result is the integral of min(1, (d + 2) / D), with D at weights of mean 1.

    It is 0 unless the response's law is known, as that of classes is.
    """
    if not likelihood.law_is_known or low >= high:
        return 0.0
    turn = (n_params + 2) * float(likelihood.response.own_prior.mean())
    return min(high, turn) - min(low, turn) + turn * float(np.log(max(high, turn) / max(low, turn)))
