# Paths with a ridge share, for study c. grpreg does not scale its ridge by the response's
# variance, so that is made 1.

library(grpreg)

study <- subset(read_input("studies"), study == "c")
design <- study_design(study)
y <- study$y / sqrt(mean((study$y - mean(study$y))^2))
penalties <- c(lasso = "grLasso", scad = "grSCAD", mcp = "grMCP")

for_each(names(penalties), function(penalty) {
  fit <- function(...) {
    grpreg(design$x, y, design$group, penalties[[penalty]], alpha = 0.4, gamma = 3.7, eps = 1e-12,
           max.iter = 1e7, ...)
  }
  lambda_max <- fit(nlambda = 2, lambda.min = 0.9)$lambda[1]
  for_each(lambda_max * c(1, 0.7, 0.4, 0.2, 0.1, 0.05, 0.01), function(lambda) {
    # Down a falling grid grpreg admits groups late when alpha is below 1. So each fit starts from
    # a lambda near 0, where every group is in.
    slopes <- fit(lambda = c(1e-6, lambda))$beta[-1, 2]
    parameter <- paste0("y.", python_names(names(slopes)))
    data.frame(penalty, lambda, parameter, value = slopes)
  })
})
