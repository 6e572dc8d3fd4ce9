"""What a report says that depends on whether the fit is of one data set or of imputed ones.

Reports ask `data_sets(record)`, and both of its classes answer the same questions.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pseudolik.base.linalg import TINY, row_dots
from pseudolik.base.messages import Unavailable, show
from pseudolik.design.sample_size import MANY_PREDICTORS
from pseudolik.inference.record.fit import FitRecord, Imputation
from pseudolik.inference.testing import rubin
from pseudolik.results.report import evidence_tables, search_tables
from pseudolik.results.report.formats.render import Table


@dataclass(frozen=True)
class OneDataSet:
    record: FitRecord

    table_note = ""  # for the foot of `coef_table`
    selection_caveat = ""  # in place of the remark on selective intervals

    def header(self) -> dict[str, str]:
        """Return the right half of the summary's header: the penalty and the criterion's parts."""
        record = self.record
        penalty, lambda_ = "none", ""
        if record.point is not None:
            penalty = record.point.penalty
            penalty = f"group {penalty if penalty == 'lasso' else penalty.upper()}"
            if record.point.l1_ratio < 1:
                penalty += f", l1_ratio {record.point.l1_ratio:g}"
            lambda_ = f"{record.point.lambdas[0]:.4g}"
        c = record.c if isinstance(record.c, str) else f"{record.c:g}"
        facts = {
            "Penalty": penalty,
            "Lambda": lambda_,
            "Log-pseudolikelihood": f"{record.llf:.2f}",
            "Effective df": f"{record.df:.2f}",
            f"Gamma (c = {c})": f"{record.gamma:.3f}",
            "pseu-BIC": f"{record.pseu_bic:.2f}",
        }
        inflation = record.evidence.inflation if record.evidence else None
        if inflation and record.n_predictors - len(record.selected) >= MANY_PREDICTORS:
            facts["Inflation"] = f"{inflation:.2f}"
        return {key: value for key, value in facts.items() if value}

    def search_tables(self, compact: bool) -> list[Table]:
        record = self.record
        if record.chosen_by not in ("pseu-BIC", "adaptive"):
            return []
        tables = [] if compact else [search_tables.criterion(record)]
        if record.evidence is not None and len(missed := evidence_tables.left_out(record)):
            tables.append(search_tables.left_out(record, missed))
        return tables

    def tidy_columns(self) -> dict[str, np.ndarray]:
        """Return what `summary_frame` has beside the estimates and their tests."""
        return {}

    def remarks(self, tidy: pd.DataFrame) -> list[str]:
        return []

    def missing_information(self) -> pd.Series:
        raise Unavailable("Only results of fit_imputed have missing_information.")


@dataclass(frozen=True)
class ImputedDataSets:
    record: FitRecord
    imputation: Imputation

    selection_caveat = (
        "Intervals and p-values treat the selected set as given, and overstate weak effects."
    )

    @property
    def table_note(self) -> str:
        return f" Pooled over {self.imputation.count} imputations by Rubin's rules."

    def header(self) -> dict[str, str]:
        return {"Imputations": str(self.imputation.count), "Pooled by": "Rubin's rules"}

    def search_tables(self, compact: bool) -> list[Table]:
        if not self.imputation.candidates["predictor"]:
            return []
        return [search_tables.candidates(self.record, self.imputation)]

    def tidy_columns(self) -> dict[str, np.ndarray]:
        return {"missing_information": self.missing_information().to_numpy()}

    def remarks(self, tidy: pd.DataFrame) -> list[str]:
        """Give the largest fraction of missing information, and the imputations that it calls for.

        That is one for each percent (White, Royston and Wood 2011).
        """
        fractions = tidy["missing_information"].dropna()
        if fractions.empty:
            return []
        remark = (
            f"The fraction of missing information is at most {fractions.max():.0%}, for "
            f"{show(fractions.idxmax())}; see missing_information."
        )
        if (enough := 10 * round(10 * fractions.max())) > self.imputation.count:
            remark += f" About {enough} imputations would make the standard errors reproducible."
        return [remark]

    def missing_information(self) -> pd.Series:
        """Return each parameter's fraction of missing information."""
        record = self.record
        to_data = record.to_data_scale()
        within, total = (row_dots(to_data @ cov, to_data) for cov in (record.within, record.cov))
        fractions = rubin.missing_information(1 - within / (total + TINY), record.t_df)
        return pd.Series(fractions, record.names, name="missing_information")


def data_sets(record: FitRecord) -> OneDataSet | ImputedDataSets:
    return ImputedDataSets(record, record.imputation) if record.imputation else OneDataSet(record)
