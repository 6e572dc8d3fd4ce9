# Write the linear predictors of new rows by each of four cv.glmnet models, at lambda.min:
# Rscript predictions.R FAMILY FOLDER MODEL...
arguments <- commandArgs(trailingOnly = TRUE)
family <- arguments[1]
setwd(arguments[2])
suppressMessages(library(glmnet))

read <- function(name) as.matrix(read.table(name))
x <- read("x")
y <- read("y")
if (family == "cox") colnames(y) <- c("time", "status")
linear <- function(y, ...) {
  fit <- suppressWarnings(cv.glmnet(x, y, foldid = c(read("folds")), ...))
  drop(predict(fit, read("new"), s = "lambda.min"))
}
for (model in arguments[-(1:2)]) {
  alpha <- c(group = 1, lasso = 1, net = 0.5, ridge = 0)[[model]]
  eta <- if (family != "gaussian") {
    linear(drop(y), family = family, alpha = alpha,
           type.multinomial = if (model == "group") "grouped" else "ungrouped")
  } else if (model == "group") {
    linear(y, family = "mgaussian")
  } else {
    apply(y, 2, linear, alpha = alpha)
  }
  write.table(eta, model, row.names = FALSE, col.names = FALSE)
}
