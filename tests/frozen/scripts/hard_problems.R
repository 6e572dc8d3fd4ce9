# The log-likelihood of `~ g + a + b` on each hard problem that R fits without a warning or error.
# `total`, the sum of y times b, lets the test check that it has drawn the same data.

library(survival)

log_likelihoods <- list(
  alpha = function(data) logLik(MASS::glm.nb(y ~ g + a + b, data, maxit = 100, epsilon = 1e-10)),
  cox = function(data) logLik(coxph(Surv(y, event) ~ g + a + b, data, iter.max = 200)),
  multinomial = function(data) {
    fit <- nnet::multinom(factor(y) ~ g + a + b, data, maxit = 1000, reltol = 1e-12, trace = FALSE)
    if (fit$convergence != 0) warning("not converged")
    logLik(fit)
  },
  ordinal = function(data) logLik(ordinal::clm(factor(y) ~ g + a + b, data = data))
)

problems <- split(read_input("hard_problems"), ~ seed + kind + family)
for_each(problems, function(data) {
  failed <- function(condition) NULL
  llf <- tryCatch(log_likelihoods[[data$family[1]]](data), warning = failed, error = failed)
  if (!is.null(llf)) {
    data.frame(data[1, c("family", "kind", "seed")], total = sum(data$y * data$b), llf = c(llf))
  }
})
