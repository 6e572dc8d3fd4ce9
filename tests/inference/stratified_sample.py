"""A stratified sample, which the tests and R's survey both analyse."""

from tests.helpers import survey


def stratified():
    """Eight strata of three units, numbered within each, and one of a single unit."""
    frame = survey()
    frame = frame.assign(stratum=frame.id // 3, unit=frame.id % 3)
    # The domain lacks two whole units and a whole stratum.
    inside = (frame.x2 > -0.5) & ~frame.id.isin([1, 9, 15, 16, 17])
    return frame.assign(inside=inside, gappy=frame.x1.where(inside), zeroed=frame.w * inside)
