"""The wording of each kind of note. `notes.Note` says how its fields are filled.

A note about experiments follows their names, and so starts in lower case.
"""

_AS_NUMBERS = "To use them as 0 and 1, write 1 * before each, as in I(1 * a + 1 * b)."
_LINK_ADVICE = (
    "A link that lets means leave their range (identity, or log for a binomial) can do this"
)
_USE_HC2 = "Use cov_type='HC2', whose t tests allow for that."
_LONE_INTERACTION = (
    "The model has an interaction without its lower-order terms {columns}, so its fit depends on "
    "the predictors' origins and the factors' reference levels."
)
_LEFT_OUT = "left out {count:predictor} with an adjusted p-value under {level}: {columns}."

WORDING = {
    # Columns and rows
    "levels_alike": "{columns} has the levels {levels[0]!r} and {levels[1]!r}, which differ only "
    "{difference}. Merge them with .str.normalize('NFKC').str.strip().str.lower(), or if they are "
    "distinct, rename one.",
    "text_as_factor": "column {columns} holds whole numbers as text ({levels:3}) and is taken as a "
    "factor. Write C({term}) to confirm, or use pd.to_numeric.",
    "text_as_numbers": "column {columns} holds numbers as text and is taken as numeric. Use "
    "pd.to_numeric to confirm, or write C({term}) for a factor.",
    "missing_mark": "column {columns} has the level {level!r}. If that means missing, replace it "
    "by NaN; {remedy} to keep it as a level.",
    "undefined": "{columns} is not a number in {count:row} with no missing input. They were "
    "dropped: check its domain.",
    "rows_dropped": "{count:,} of {total:,} rows were dropped for missing values in {gaps!s}. Fill "
    "those columns or leave them out to keep the rows.{advice}",
    "not_measured": "not measured, being {reason}: {columns:12}.",
    "no_exposure": "the exposure and the count are 0 in {count:row}, left out.",
    "zero_weights": "{option} is 0 in {count:row}, left out.",
    "weights_as_counts": "{option} holds whole numbers, but a 0/1 response is no average, and each "
    "row counts as one subject. If they count identical rows, use freq_weights; if they are a "
    "survey's, use sampling_weights.",
    "duplicate_column": "'.' took in {columns}, which is how pandas renames a second column called "
    "{original!r}. Drop or rename it.",
    "identifier": "'.' took in {columns}, which looks like an identifier or a row number. Leave it "
    "out with '- {term!s}', or name it in the formula.",
    "collinear_powers": "{columns} are nearly collinear, so selection can miss the curve, or take "
    "a power for aliased. Centre the column, as in I(center({term})**2), or write "
    "poly({term}, {degree}).",
    "unused_levels": "no row of {columns} has {levels}, so that is no outcome here.",
    "rare_classes": "{columns} has under {least} rows of {levels}, so {affected} are unreliable. "
    "Merge rare classes, and put a common one first.",
    "baseline_class": "the baseline class is {level!r}.",
    # Terms
    "depends_on_all_rows": "the term {columns} depends on all the rows, so it cannot predict new "
    "ones.",
    "lagged_comparison": "the term {columns} compares values from other rows, and is false where "
    "those are missing. Make the lagged column first, and compare that.",
    "overflow": "the term {columns} overflows {dtype!s}, so it was computed in wider numbers and "
    "is not what NumPy would give. Use astype(float) on the column.",
    "nothing_to_remove": "'- {term}' removes a term, and there is none to remove. For a "
    "difference, write I(a - {term}).",
    "product_with_itself": "'{term}{operator}{term}' means just {columns}. For its square, write "
    "I({term}**2).",
    "nesting": "'{outer}/{inner}' means '{outer} + {outer}:{inner}'. For a ratio, write "
    "I({outer} / {inner}).",
    "power_of_term": "'{term}**{power!s}' means just {columns}. For a power, write "
    "I({term}**{power!s}) or poly({term}, {power!s}).",
    "sum_of_flags": "the term {columns} adds true and false values, which gives 'or' and no "
    "count. " + _AS_NUMBERS,
    "difference_of_flags": "the term {columns} subtracts true and false values. " + _AS_NUMBERS,
    "negated_flag": "the term {columns} negates a true or false value, which gives 'not'. For 0 "
    "and -1, write -1 * a.",
    "inverted_number": "the term {columns} applies ~ to numbers, which gives -1 - x. For 'not', "
    "write I(x == 0).",
    "floats_as_text": "the term {columns} makes text such as '2.0' from floats, not '2'. Compare "
    "the numbers themselves, or write C({term}).",
    # Experiments beside each other
    "paired_by_index": "Rows of different frames were paired by index label. For independent "
    "studies, subject=False is right.",
    "copies_share_subject": "The copies that freq_weights makes of a row share its {columns}.",
    "no_shared_ids": "No id in the subject column {columns} occurs in two experiments, so they "
    "count as independent. If they share subjects, check that the ids have one form.",
    "names_alike": "{columns} and {other!r} differ only by case or spaces and count as two "
    "predictors. Drop or rename one.",
    "factor_and_number": "{columns} is a factor in experiment {as_factor!r} and a number in "
    "{as_number!r}. If it is one variable, give it one type.",
    "levels_alike_across": "{columns} has the level {levels[0]!r} in experiment {where[0]!r} and "
    "{levels[1]!r} in {where[1]!r}, which differ only {difference}. Give them one spelling, or "
    "their coefficients will not line up.",
    "references_differ": "The reference level of {columns} is {references!s}.",
    "reference_moved": "The reference level of {columns} is {level!r}, since some sites lack the "
    "levels before it.",
    "experiment_left_out": "left out of the model, since {reason}.{advice}",
    # The search
    "path_unconverged": "{count} of {total:path point} did not converge, the first at lambda = "
    "{level:.4g}; `converged` marks them. Raise maxiter. " + _LINK_ADVICE + ".",
    "refits_unconverged": "{count} of {total:refit} on the path did not converge, so their "
    "pseu-BIC may be too high. " + _LINK_ADVICE + ".",
    "path_frozen": "too few {unit} to follow the path below lambda = {level:.4g}. From there its "
    "coefficients stay as they are, and the other experiments go on.",
    "null_only": "too few {unit} for the model. It took no part in the search, and has only the "
    "unpenalised terms. predict(estimates='pooled') lends it the others' slopes.",
    "excluded_from_search": "it took no part in the search, which so few {unit} would have "
    "limited.",
    "no_penalty": "With one predictor, c * log(p) is 0 and nothing is penalised. Use c='auto'.",
    "separation_ruled_out": "Models that separate an experiment were ruled out "
    "(small_sample=False).",
    "at_max_selected": "The best model, with {count:predictor}, is at the limit set by "
    "max_selected (by default two rows or events per parameter), so a larger one may be better. "
    "Raise max_selected if the rows allow.",
    "at_end_of_path": "The best model is at the end of the path, so a larger one may be better. "
    "Use smaller lambdas, a larger n_lambda or the default grid.",
    "lone_interaction": _LONE_INTERACTION,
    "lone_interaction_chosen": _LONE_INTERACTION + " Add them, or leave them out of the formula.",
    "intercept_added": "the formula takes its constant from {columns}, which is not in the model, "
    "so an intercept stands in.",
    "design_effect": "its design effect, from {causes}, is {effect:.3g}, and pseu-BIC counts a "
    "parameter about that many times.",
    "design_effect_balanced": "its design effect, from {causes}, is {effect:.3g}, and pseu-BIC "
    "counts a parameter about that many times. The search multiplies its weight by {balance:.3g}.",
    "adaptive_left_out": f"The adaptive search {_LEFT_OUT} Raise max_selected if the rows allow.",
    "bic_left_out": f"pseu-BIC {_LEFT_OUT} See `evidence`; fit(criterion='adaptive') selects by "
    "it.",
    "unconfirmed": "The complete rows do not confirm {columns} (p > {level}). With filled gaps, a "
    "predictor can be selected for what it tells of another's missing values. Leave it out with "
    "fit_subset, or consider multiple imputation.",
    # The estimates
    "estimates_filled": "too few rows are complete in the selected terms, so the estimates use the "
    "filled values. That pulls the effects of factors towards 0, moves effects between correlated "
    "predictors, and makes the intervals too narrow. Consider multiple imputation.",
    "search_filled": "the search filled the predictors' gaps with their mean or commonest level. "
    "The estimates use the rows that are complete in the selected terms.",
    "firth_unconverged": "separation. {cause}, and not even Firth's estimates converge. Do not use "
    "its estimates or standard errors. Look for a predictor that is derived from the response.",
    "separation": "separation. {cause}, so the estimates are Firth's (Jeffreys prior) and their "
    "variances at least the model-based ones. Read its tests with care.",
    "refit_unconverged": "the refit did not converge, so do not use its estimates or standard "
    "errors. " + _LINK_ADVICE + ": try another.",
    "exact_fit": "the chosen predictors reproduce the response exactly, so its standard errors are "
    "rounding error. Check whether a column is derived from the response.",
    "few_clusters": "{n_subjects:subject} for {n_params:parameter} are too few for the {cov_type} "
    "covariance, and the standard errors of {columns} may be far too small. " + _USE_HC2,
    "few_subjects": "the {cov_type} standard errors of {columns} rest on few subjects, and a 5% "
    "test could reject up to {size:.0%} of true nulls. " + _USE_HC2,
    "untestable": "a {unit} has a parameter to itself, as with a level seen once or a single "
    "treated cluster, so no sandwich can test {columns}. {advice}. Merge rare levels, or add "
    "subjects.",
    "high_leverage": "a row has leverage {leverage:.2f}, so a predictor may owe its selection to "
    "that row. Transform skewed predictors, or check with split_inference.",
    "aliased_in_term": "{columns} is aliased with {partners} and left out.",
    "aliased": "{columns} is aliased with {partners} and left out. The data cannot tell their "
    "effects apart.{advice}",
    "more_aliased": "{count} more columns are aliased: see `aliased`.",
    # Pooling
    "responses_pooled": "The responses {columns} are pooled as though they had one unit. If they "
    "do, name them in pooled(experiments=...).",
    "response_units": "The residual spread of {columns} differs {ratio:,.0f}-fold between "
    "experiments. Pooling is meaningful only if it has one unit in all.",
    "predictor_units": "The spread of {columns} differs over {ratio}-fold between experiments. "
    "Pooling is meaningful only if a predictor has one unit in all.",
    "other_scales": "Pooling takes {taken:3}, and leaves out {others}, whose link or response is "
    "another. Choose with experiments=.",
    "unlike_estimands": "Pooling leaves out {columns} of {where}, where the reference level, the "
    "basis or the terms beside it give it another meaning.",
    "aliased_unpooled": "Pooling leaves out {columns} of {where}, where it is aliased.",
    "estimated_once": "Only one experiment estimates {columns}.",
    "small_unpooled": "Pooling leaves out {where}, with too few rows for the model.",
    "unconverged_unpooled": "Pooling leaves out {where}, where the refit did not converge.",
    "close_agreement": "The estimates of {columns} agree so closely that the random-effects "
    "interval is under half as wide as a common effect's. Report method='fixed' for that.",
    # Prediction
    "new_site": "There is no site {site!r}, so it takes the pooled estimates.",
    "site_left_out": "it was left out of the model, so its rows are NaN. "
    "results.predict(estimates='pooled') covers them.",
    "level_not_at_site": "it has no level {level!r} of {columns}, so such rows are NaN.{advice}",
    "no_thresholds": "a site without estimates has no thresholds, so its probabilities are NaN. "
    "which='linear' gives the pooled slopes' part.",
    "impossible_means": "the {link} link puts {count:predicted mean} outside the range of the "
    "{family} family. Use a link that cannot, such as log or logit.",
}
