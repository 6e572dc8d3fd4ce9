# `~ f + x1` under stratified designs. The last stratum has a single unit.

suppressPackageStartupMessages(library(survey))
options(survey.lonely.psu = "adjust")

frame <- read_input("stratified")
frame$one <- 1
design_of <- function(data = frame, units = ~unit, weights = ~w) {
  svydesign(units, strata = ~stratum, weights = weights, data = data, nest = TRUE)
}
designs <- list(
  "units" = design_of(),
  "rows" = design_of(units = ~1),
  "no lone unit" = design_of(subset(frame, stratum < 8)),
  "unweighted" = design_of(weights = ~one),
  "domain" = subset(design_of(), inside == "True")
)

for_each(names(survey_models), function(model) {
  formula <- reformulate(c("f", "x1"), str2lang(survey_models[[model]]$response))
  family <- survey_models[[model]]$family
  tested <- setdiff(names(designs), if (!model %in% c("gaussian", "logit")) "domain")
  for_each(tested, function(design) {
    fit <- svyglm(formula, designs[[design]], family = family, control = full_precision)
    data.frame(model, design, column = names(coef(fit)), coef = coef(fit), std_err = SE(fit))
  })
})
