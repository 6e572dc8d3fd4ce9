# Meta-analyses of this package's estimates, so that only the pooling is compared.

suppressPackageStartupMessages(library(metafor))

summary_row <- function(response, method, column, fit) {
  interval <- if (method == "random") predict(fit, pi.type = "riley") else list(pi.lb = NA, pi.ub = NA)
  tau2 <- if (method == "random") confint(fit, control = list(tol = 1e-14))$random[1, ] else rep(NA, 3)
  data.frame(response, method, column, coef = c(fit$beta), std_err = fit$se, pvalue = fit$pval,
             ci_lower = fit$ci.lb, ci_upper = fit$ci.ub, tau2 = fit$tau2, i2 = fit$I2 / 100,
             heterogeneity_pvalue = fit$QEp, pi_lower = interval$pi.lb, pi_upper = interval$pi.ub,
             tau2_lower = tau2[[2]], tau2_upper = tau2[[3]])
}

# Independent sites have REML with Knapp and Hartung's test, or fixed effects.
estimates <- read_input("site_estimates")
independent <- for_each(unique(estimates$response), function(response) {
  for_each(unique(estimates$column), function(column) {
    sites <- estimates[estimates$response == response & estimates$column == column, ]
    random <- rma(sites$coef, sei = sites$std_err, method = "REML", test = "knha",
                  control = list(threshold = 1e-14, maxiter = 1000))
    fixed <- rma(sites$coef, sei = sites$std_err, method = "FE")
    rbind(summary_row(response, "random", column, random),
          summary_row(response, "fixed", column, fixed))
  })
})

# Estimates from shared subjects have a full covariance matrix. Only some figures are kept.
shared <- read_input("shared_estimates")
covariance <- unname(as.matrix(shared[-1]))
shared$experiment <- seq_len(nrow(shared))
random <- rma.mv(coef, covariance, random = ~ 1 | experiment, data = shared)
fixed <- rma.mv(coef, covariance, data = shared)
correlated <- data.frame(
  response = "shared", method = c("random", "fixed"), column = "x1",
  coef = c(random$beta, fixed$beta), std_err = c(NA, fixed$se), tau2 = c(random$sigma2, 0),
  heterogeneity_pvalue = c(random$QEp, fixed$QEp)
)
correlated[setdiff(names(independent), names(correlated))] <- NA
rbind(independent, correlated)
