# The cases of tests/inference/test_effects_against_r.py. All variances are sandwiches.

suppressPackageStartupMessages({
  library(emmeans)
  library(multcomp)
  library(sandwich)
  library(survey)
})
options(survey.lonely.psu = "adjust")

rows_of <- function(case, ...) {
  quantities <- list(...)
  for_each(names(quantities), function(quantity) {
    value <- as.numeric(quantities[[quantity]])
    data.frame(case, quantity, position = seq_along(value) - 1L, value)
  })
}
from_emmeans <- function(case, grid) {
  rows_of(case, estimate = predict(grid), std_err = summary(grid)$SE)
}

frame <- read_input("outcomes")
frame$f <- factor(frame$f)
models <- list(
  score = glm(score ~ f * x1 + x2, gaussian, frame, control = full_precision),
  passed = glm(passed ~ f * x1 + x2, binomial, frame, control = full_precision),
  visits = glm(visits ~ f * x1 + x2, poisson, frame, control = full_precision)
)

# Means over a grid of x1 with equal weights, on the response's scale, and their contrasts.
on_a_grid <- for_each(names(models), function(name) {
  grid <- ref_grid(models[[name]], at = list(x1 = c(-1, 0, 2), x2 = 0.5),
                   vcov. = sandwich(models[[name]]))
  means <- suppressMessages(emmeans(regrid(grid), "f"))
  links <- suppressMessages(emmeans(grid, "f"))
  rbind(
    from_emmeans(paste(name, "means"), means),
    from_emmeans(paste(name, "differences"), contrast(means, "trt.vs.ctrl")),
    from_emmeans(paste(name, "link"), contrast(links, "trt.vs.ctrl"))
  )
})

# svypredmeans adds the variance of the mean over rows to the coefficients' part, and leaves out
# the covariance of the two.
sample <- read_input("stratified")
sample$f <- factor(sample$f)
design <- svydesign(~unit, strata = ~stratum, weights = ~w, data = sample, nest = TRUE)
margins <- svypredmeans(
  svyglm(event ~ x1, design, family = quasibinomial(), control = full_precision), ~f
)
full <- svyglm(event ~ x1 + f, design, family = quasibinomial(), control = full_precision)
predictions <- sapply(levels(sample$f), function(level) {
  predict(full, transform(sample, f = factor(level, levels(f))), type = "response")
})
in_order <- match(levels(sample$f), names(coef(margins)))
in_a_survey <- rows_of(
  "survey", estimate = coef(margins)[in_order], std_err = SE(margins)[in_order],
  of_rows = SE(svymean(predictions, design))
)

# The slopes of x3, x4 and x2 in three models of the same subjects.
several <- do.call(mmm, lapply(models, function(model) update(model, . ~ x3 + x4 + x2)))
slopes <- !grepl("Intercept", names(coef(several)))
set.seed(1)
precise <- GenzBretz(maxpts = 2e6, abseps = 1e-5)
tests <- glht(parm(coef(several)[slopes], sandwich(several)[slopes, slopes]))
joint <- summary(tests, test = adjusted(algorithm = precise))$test
limits <- confint(tests, calpha = adjusted_calpha(algorithm = precise, ptol = 1e-4))$confint
simultaneous <- rows_of("simultaneous", estimate = joint$coefficients, std_err = joint$sigma,
                        pvalue = joint$pvalues, ci_upper = limits[, "upr"])

rbind(on_a_grid, in_a_survey, simultaneous)
