"""Simulated rates, with checks that refuse to run on too few replicates to mean anything."""

import numpy as np
import pandas as pd
from scipy import stats

from tests.helpers import quiet

FALSE_ALARM = 0.01  # the chance, over seeds, that a method with the right rate fails one side
LEAST_POWER = 0.9  # the chance that a method with twice the rate fails


def replicate(count, function, *arguments):
    """Return a frame with a row for each of `count` seeded calls of `function(rng, ...)`."""
    with quiet():
        return pd.DataFrame(
            function(np.random.default_rng(seed), *arguments) for seed in range(count)
        )


def assert_rate_at_most(events, rate):
    limit = stats.binom.isf(FALSE_ALARM, len(events), rate)
    power = stats.binom.sf(limit, len(events), 2 * rate)
    assert power >= LEAST_POWER, f"{len(events)} replicates would miss a doubled rate"
    assert events.sum() <= limit, f"{events.sum()} of {len(events)} is above {rate:.0%}"


def assert_rate_near(events, rate):
    """Also fail a test that never rejects, or an interval that always covers."""
    assert_rate_at_most(events, rate)
    least = stats.binom.ppf(FALSE_ALARM, len(events), rate)
    assert events.sum() >= least, f"{events.sum()} of {len(events)} is below {rate:.0%}"


def recovery(selected, n_real):
    """Return the PSR and FDR of a selection, where x1 to x<n_real> are the real predictors."""
    right = len({f"x{j + 1}" for j in range(n_real)}.intersection(selected))
    return {"PSR": right / n_real, "FDR": (len(selected) - right) / max(len(selected), 1)}
