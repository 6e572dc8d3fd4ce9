# Sandwich standard errors for `~ f + x1 + arm`, with the rows or with `id` as the units.

suppressPackageStartupMessages({
  library(survey)
  library(clubSandwich)
})

frame <- read_input("survey")
frame$row <- seq_len(nrow(frame))
units <- c("row", "id")

# Return a fit's CR2 standard errors, with Satterthwaite's degrees of freedom.
cr2 <- function(method, model, unit, fit, ...) {
  tests <- coef_test(fit, vcovCR(fit, frame[[unit]], "CR2", ...), test = "Satterthwaite")
  data.frame(method, model, unit, term = names(coef(fit)), coef = tests$beta, se = tests$SE,
             df = tests$df_Satt)
}

by_family <- for_each(names(survey_models), function(model) {
  formula <- reformulate(c("f", "x1", "arm"), str2lang(survey_models[[model]]$response))
  family <- survey_models[[model]]$family
  for_each(units, function(unit) {
    design <- svydesign(reformulate(unit), weights = ~w, data = frame)
    fit <- svyglm(formula, design, family = family, control = full_precision)
    rbind(
      data.frame(method = "svyglm", model, unit, term = names(coef(fit)), coef = coef(fit),
                 se = SE(fit), df = NA),
      cr2("CR2", model, unit, glm(formula, family, frame, control = full_precision))
    )
  })
})

weighted <- lm(y ~ f + x1 + arm, frame, weights = w)
unweighted <- lm(y ~ f + x1 + arm, frame)
weights_and_contrasts <- for_each(units, function(unit) {
  q_less_arm <- matrix(c(0, 1, 0, 0, -1), nrow = 1)
  contrast <- linear_contrast(unweighted, vcovCR(unweighted, frame[[unit]], "CR2"), q_less_arm)
  rbind(
    cr2("CR2 sampling_weights", "gaussian", unit, weighted, inverse_var = FALSE),
    cr2("CR2 var_weights", "gaussian", unit, weighted, inverse_var = TRUE),
    # The committed file labels this contrast by fb, although the level is q.
    data.frame(method = "CR2 contrast", model = "gaussian", unit, term = "fb - arm",
               coef = contrast$Est, se = contrast$SE, df = contrast$df)
  )
})

fixed_effects <- cr2("CR2 fixed effects", "gaussian", "id", lm(y ~ factor(id) + x1, frame))
rbind(by_family, weights_and_contrasts, subset(fixed_effects, term == "x1"))
