# The cases of tests/inference/test_risks.py: the first three rows, each at the `times`.

suppressPackageStartupMessages({
  library(survival)
  library(prodlim)
  library(riskRegression)
})

cohort <- read_input("causes")
cohort <- transform(cohort, f = factor(f), centre = factor(centre), row = seq_along(t),
                   state = factor(cause), rounded = ceiling(10 * t) / 10)
times <- c(0.35, 1.25)
first <- cohort[1:3, ]
precise <- coxph.control(eps = 1e-11, iter.max = 100)

rows_of <- function(case, risk, std_err = NA) {
  data.frame(case, position = seq_along(risk) - 1L, risk = c(risk), std_err = c(std_err))
}

# One cause, with errors from the influence function.
one_cause <- for_each(c("plain", "strata"), function(case) {
  formula <- Surv(t, cause == 1) ~ f + x1
  if (case == "strata") formula <- update(formula, ~ . + strata(centre))
  fit <- coxph(formula, cohort, x = TRUE, control = precise)
  predicted <- predictCox(fit, times, newdata = first, se = TRUE, type = "survival")
  rows_of(case, 1 - t(predicted$survival), t(predicted$survival.se))
})

# The mean risk if everyone had each level of f. Its errors allow for the sampling of the rows.
cohort$event <- as.integer(cohort$cause == 1)
fit <- coxph(Surv(t, event) ~ f + x1, cohort, x = TRUE, control = precise)
means <- ate(fit, treatment = "f", data = cohort, times = times, product.limit = FALSE,
             verbose = FALSE)$meanRisk
means <- means[order(means$treatment, means$time), ]
standardised <- rows_of("standardised", means$estimate, means$se)

# Two causes by survival's multi-state model: cause 1 for all rows, and then cause 2.
several <- list(
  "competing" = coxph(Surv(t, state) ~ f + x1 + x2, cohort, id = row, ties = "breslow",
                      control = precise),
  "ties and weights" = coxph(Surv(rounded, state) ~ f + x1 + x2, cohort, id = row, weights = w,
                             ties = "breslow", control = precise),
  "late entry" = coxph(Surv(t0, t, state) ~ f + x1 + x2, cohort, id = row, ties = "breslow",
                       control = precise)
)
competing <- for_each(names(several), function(case) {
  curves <- survfit(several[[case]], first, stype = 2)
  rows_of(case, curves$pstate[findInterval(times, curves$time), , 2:3])
})

# riskRegression sums S(t-) dH where we integrate over each step, so it agrees only to about 1%.
fit <- CSC(Hist(t, cause) ~ f + x1 + x2, data = cohort[c("t", "cause", "f", "x1", "x2")])
influence <- lapply(1:2, function(cause) {
  predict(fit, first, times = times, cause = cause, se = TRUE, product.limit = FALSE)
})
approximate <- rows_of("competing errors", sapply(influence, function(p) t(p$absRisk)),
                       sapply(influence, function(p) t(p$absRisk.se)))

rbind(one_cause, standardised, competing, approximate)
