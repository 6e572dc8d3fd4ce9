# Time cv.glmnet or glm.nb on each numbered problem in a folder, and print the least of a few totals.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
family <- arguments[2]
setwd(arguments[3])
suppressMessages({library(glmnet); library(MASS)})

read <- function(name) as.matrix(read.table(name))
problems <- lapply(seq_along(Sys.glob("x*")), function(k) {
  y <- read(paste0("y", k))
  if (family == "cox") colnames(y) <- c("time", "status") else y <- drop(y)
  list(x = read(paste0("x", k)), y = y, folds = c(read(paste0("folds", k))))
})
fit <- function(problem) {
  if (task == "glm.nb") return(glm.nb(problem$y ~ problem$x))
  law <- if (family == "negative_binomial") negative.binomial(1) else family
  cv.glmnet(problem$x, problem$y, family = law, foldid = problem$folds)
}
# A problem that the peer refuses, such as a school of two pupils, costs it next to nothing.
run <- function() for (problem in problems) try(suppressWarnings(fit(problem)), silent = TRUE)

times <- c()
while (length(times) < 3 && sum(times) < 2) times <- c(times, system.time(run())[[3]])
cat(min(times))
