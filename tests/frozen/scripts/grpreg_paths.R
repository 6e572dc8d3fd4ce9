# Group lasso, SCAD and MCP paths with warm starts, at shares of grpreg's own lambda_max.

library(grpreg)

studies <- split(read_input("studies"), ~study)
ratios <- c(1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.07, 0.04)
penalties <- c(lasso = "grLasso", scad = "grSCAD", mcp = "grMCP")

path <- function(case, penalty, x, y, group, parameters) {
  fit <- function(...) {
    grpreg(x, y, group, penalties[[penalty]], case, gamma = 3.7, eps = 1e-12, max.iter = 1e7, ...)
  }
  lambda_max <- fit(nlambda = 2, lambda.min = 0.9)$lambda[1]
  slopes <- fit(lambda = ratios * lambda_max)$beta[-1, ]
  data.frame(case, penalty, lambda_ratio = rep(ratios, each = ncol(x)), parameter = parameters,
             value = c(slopes))
}

# grpreg fits one regression, so the three studies are stacked with a block-diagonal design.
# Centring each removes its intercept, and dividing its rows by the response's standard deviation
# gives it the weight 1 / (null dispersion).
blocks <- lapply(names(studies), function(name) {
  design <- study_design(studies[[name]])
  y <- studies[[name]]$y - mean(studies[[name]]$y)
  null_sd <- sqrt(mean(y^2))
  list(x = scale(design$x, scale = FALSE) / null_sd, y = y / null_sd, group = design$group,
       parameters = paste0(name, ".", python_names(colnames(design$x))))
})
joined <- function(part) unlist(lapply(blocks, `[[`, part))
stacked_x <- as.matrix(Matrix::bdiag(lapply(blocks, `[[`, "x")))
gaussian_paths <- for_each(names(penalties), function(penalty) {
  path("gaussian", penalty, stacked_x, joined("y"), joined("group"), joined("parameters"))
})

design <- study_design(studies$c)
parameters <- paste0("c.", python_names(colnames(design$x)))
rbind(
  gaussian_paths,
  path("binomial", "lasso", design$x, studies$c$event, design$group, parameters),
  path("poisson", "lasso", design$x, studies$c$count, design$group, parameters)
)
