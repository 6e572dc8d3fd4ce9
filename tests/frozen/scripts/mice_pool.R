# Rubin's rules, with Barnard and Rubin's degrees of freedom, for `~ f + x1 + x2` on five imputed
# data sets. `pool.scalar` is the arithmetic of `pool`, and takes any variance: here the sandwich.

library(survival)

data_sets <- split(read_input("imputations"), ~imputation)

glm_estimates <- function(response, family) function(data) {
  fit <- glm(reformulate(c("f", "x1", "x2"), response), family, data, control = full_precision)
  list(coef = coef(fit), variance = diag(sandwich::vcovHC(fit, "HC0")), n = nobs(fit))
}
estimators <- list(
  score = glm_estimates("score", gaussian()),
  passed = glm_estimates("passed", binomial()),
  visits = glm_estimates("visits", poisson()),
  time = function(data) {
    fit <- coxph(Surv(time, died) ~ f + x1 + x2, data, robust = TRUE)
    list(coef = coef(fit), variance = diag(vcov(fit)), n = fit$nevent)
  }
)

for_each(names(estimators), function(experiment) {
  fits <- lapply(data_sets, estimators[[experiment]])
  coefs <- sapply(fits, `[[`, "coef")
  variances <- sapply(fits, `[[`, "variance")
  for_each(seq_len(nrow(coefs)), function(j) {
    pooled <- mice::pool.scalar(coefs[j, ], variances[j, ], n = fits[[1]]$n, k = nrow(coefs))
    std_err <- sqrt(pooled$t)
    reach <- qt(0.975, pooled$df) * std_err
    data.frame(term = paste0(experiment, ".", python_names(rownames(coefs)[j])), coef = pooled$qbar,
               std_err, df = pooled$df, pvalue = 2 * pt(-abs(pooled$qbar) / std_err, pooled$df),
               ci_lower = pooled$qbar - reach, ci_upper = pooled$qbar + reach,
               missing_information = pooled$fmi)
  })
})
