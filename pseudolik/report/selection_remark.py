"""What a summary says of the effect of selection on its intervals."""

import pandas as pd

from pseudolik.inference.selective import obstacle, selective_frame
from pseudolik.messages import listing
from pseudolik.record.fit import FitRecord
from pseudolik.report.frames import is_selective

# Of an ordinary interval's width. A 95% limit that is off by this much errs 6% of the time, where
# it should in 2.5%.
_MATERIAL = 0.1
_NAMED = 8


def selection_remark(record: FitRecord, tidy: pd.DataFrame, alpha: float) -> str | None:
    """Explain selective numbers, or name the predictors whose ordinary ones mislead."""
    if is_selective(tidy):
        return (
            "Estimates, intervals and p-values hold given that their predictor was selected. The "
            "adjusted P allows for all of that predictor's coefficients, by Holm's rule."
        )
    if record.imputation is not None:
        return "Intervals and p-values treat the selected set as given, and overstate weak effects."
    if why := obstacle(record):
        return (
            "Intervals and p-values treat the selected set as given, which holds for strong "
            "effects only. There are no selective ones: {}. {}".format(*why)
        )
    limits = ["ci_lower", "ci_upper"]
    selective = selective_frame(record, tidy["std_err"].to_numpy(), alpha)
    shift = abs(selective[limits].to_numpy() - tidy[limits].to_numpy()).max(axis=1)
    changed = tidy["predictor"][shift > _MATERIAL * (tidy["ci_upper"] - tidy["ci_lower"])]
    if changed.empty:
        return None
    return (
        f"Selection changes the intervals of {listing(list(changed.unique()), _NAMED)}, whose "
        "effects may be overstated here. summary(selective=True) allows for it."
    )
