"""The checks of simulated rates can fail."""

import numpy as np
import pytest

from tests.rates import assert_rate_at_most, assert_rate_near


@pytest.mark.parametrize(
    ("check", "events", "count", "message"),
    [
        (assert_rate_at_most, 0, 50, "would miss a doubled rate"),
        (assert_rate_at_most, 40, 400, "above 5%"),
        (assert_rate_near, 0, 400, "below 5%"),
    ],
)
def test_a_wrong_rate_or_too_few_replicates_fail(check, events, count, message):
    check(np.arange(400) < 20, 0.05)
    with pytest.raises(AssertionError, match=message):
        check(np.arange(count) < events, 0.05)
