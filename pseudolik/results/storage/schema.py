"""The format: the objects of the current version's document, and the classes they stand for.

Tags and keys are what files hold, so they change only with a new version in `migrations`. To rename
a field, keep its key and name the new attribute in `renamed`.
"""

from dataclasses import dataclass, field
from typing import Any

from pseudolik.base.notes import Note
from pseudolik.design.kinship.polygenic import MarkerEffects, Polygenic, SubjectEffects
from pseudolik.design.recipe import Offsets, OptionSource, Recipe
from pseudolik.inference.record.experiment import (
    Aliasing,
    AncillaryEstimates,
    BiasReducedEstimates,
    ExperimentRecord,
    MixedEstimates,
    PenalizedEstimates,
    SandwichAccuracy,
    Training,
    WorkingEstimates,
)
from pseudolik.inference.record.fit import (
    EvidenceRecord,
    FitRecord,
    Imputation,
    PathRecord,
    Relatives,
    SelectionEvent,
    Settings,
)
from pseudolik.inputs.data.survey import SurveyDesign
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.namespace import Imported
from pseudolik.likelihoods.likelihood import Response


@dataclass(frozen=True)
class Kind:
    """One kind of object in the document."""

    cls: type
    keys: str  # separated by spaces
    renamed: dict[str, str] = field(default_factory=dict)  # attributes not called as their keys

    @property
    def attributes(self) -> dict[str, str]:
        return {key: self.renamed.get(key, key) for key in self.keys.split()}

    def take_apart(self, value: Any) -> dict[str, Any]:
        return {key: getattr(value, name) for key, name in self.attributes.items()}

    def put_together(self, content: dict[str, Any]) -> Any:
        return self.cls(**{name: content[key] for key, name in self.attributes.items()})


class OffsetsKind(Kind):
    """A file holds each option as its column's name, as true for an array, or as false for none."""

    def take_apart(self, value: Any) -> dict[str, Any]:
        content = super().take_apart(value)
        for option in ("offset", "exposure"):
            source = content[option]
            content[option] = False if source is None else source.column or True
        return content

    def put_together(self, content: dict[str, Any]) -> Any:
        sources = {
            option: OptionSource(None if saved is True else saved) if saved else None
            for option, saved in (("offset", content["offset"]), ("exposure", content["exposure"]))
        }
        return super().put_together(content | sources)


KINDS = {
    "fit": Kind(
        FitRecord,
        """experiments cov cov_type chosen_by selected unpenalized aliased strength n_predictors
        n_subjects n_shared n_repeated matched_by c llf df gamma omega table path point notes
        row_labels pseu_bic fdr evidence tests by left_out selection_event imputation
        n_rows settings curve_pvalues relatives""",
    ),
    "experiment": Kind(
        ExperimentRecord,
        """name formula family event weight scale scale_fixed n_rows n_dropped measured labels
        predictors params center gain information separated fingerprint encoder training
        sampled n_subjects support design_effect llf deviance balance constant converged
        n_filled site resting weights constants penalized absorbed steady
        ancillary n_events n_strata levels is_imputed competing n_successes working
        independent_trials is_from_older_file mixed""",
        renamed={
            "encoder": "recipe",
            "gain": "inverse_sd",
            "resting": "null_only",
            "support": "accuracy",
            "absorbed": "aliasing",
            "steady": "bias_reduced",
        },
    ),
    "path": Kind(
        PathRecord,
        """penalty lambdas lambda_max converged stop_reason measured positions values predictors
        norms needed l1_ratio""",
    ),
    "evidence": Kind(
        EvidenceRecord, "predictors log_p pattern lead count log_threshold alternatives inflation"
    ),
    "selection_event": Kind(SelectionEvent, "gaps obstacle"),
    "settings": Kind(
        Settings, "version penalty l1_ratio criterion small_sample refine subject sampling_strata"
    ),
    "imputation": Kind(Imputation, "count within df ancillary_df candidates fits"),
    "coefficients": Kind(PenalizedEstimates, "recipe params family gap polygenic"),
    "relatives": Kind(Relatives, "n_markers excess"),
    "mixed": Kind(MixedEstimates, "heritability lower upper polygenic means sds"),
    "polygenic": Kind(Polygenic, "effects of_training"),
    "subject_effects": Kind(SubjectEffects, "column ids values"),
    "marker_effects": Kind(MarkerEffects, "names center slopes"),
    "absorbed": Kind(Aliasing, "recipe loadings means"),
    "steady": Kind(BiasReducedEstimates, "params variance null_variance"),
    "working": Kind(WorkingEstimates, "params information variance_ratio events n_sites settled"),
    "ancillary": Kind(AncillaryEstimates, "labels values cov"),
    "note": Kind(Note, "kind wording columns facts experiments"),
    "support": Kind(SandwichAccuracy, "df bias"),
    "training": Kind(
        Training,
        "x response rows subjects penalized whole survey n_design_units decorrelated",
        {"whole": "model_x"},
    ),
    "survey": Kind(SurveyDesign, "units strata unit_of_row"),
    "response": Kind(Response, "family y prior offset trials sampling counts log_jacobian"),
    "encoder": Kind(Recipe, "intercept terms take offsets responses", {"take": "kept_columns"}),
    "offsets": OffsetsKind(Offsets, "terms offset exposure"),
    "term": Kind(TermCode, "name factors blocks labels"),
    "coded_factor": Kind(FactorCode, "expression levels width"),
    "expression": Kind(
        Expression,
        "factor namespace state rowwise dtypes every_row",
        {"every_row": "uses_row_order"},
    ),
    "imported": Kind(Imported, "module attribute"),
}
TAGS = {kind.cls: tag for tag, kind in KINDS.items()}
