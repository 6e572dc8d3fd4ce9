# Time glmnet, grpreg or FusionLearn on the problem in a folder.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
setwd(arguments[2])
sizes <- as.integer(arguments[3:6])
n <- sizes[1]; p <- sizes[2]; count <- sizes[3]; n_binary <- sizes[4]
suppressMessages(library(peer, character.only = TRUE))

numbers <- function(name) readBin(name, "double", file.size(name) / 8)
x <- numbers("x")
x <- array(x, c(n, p, length(x) / (n * p)))
y <- matrix(numbers("y"), n)
lambdas <- numbers("lambdas")

if (!is.na(arguments[7])) {
  name <- arguments[7]
  x <- x[, , 1]
  y <- if (name == "cox") cbind(time = y[, 1], status = y[, 2]) else factor(y)
  run <- function() {
    glmnet(x, y, name, lambda = lambdas, standardize = FALSE, type.multinomial = "grouped")
  }
  slopes <- function(fit) {
    if (name == "cox") as.matrix(fit$beta)
    else aperm(simplify2array(lapply(fit$beta, as.matrix)), c(3, 1, 2))
  }
} else if (peer == "glmnet") {
  name <- "mgaussian"
  x <- x[, , 1]
  run <- function() glmnet(x, y, "mgaussian", lambda = lambdas * sqrt(count), standardize = FALSE)
  slopes <- function(fit) aperm(simplify2array(lapply(fit$beta, as.matrix)), c(3, 1, 2))
} else if (peer == "grpreg") {
  name <- "SCAD, dense stacked"
  design <- matrix(0, n * count, p * count)
  for (k in 1:count) design[(k - 1) * n + 1:n, seq(k, p * count, count)] <- x[, , k]
  run <- function() {
    grpreg(design, c(y), rep(1:p, each = count), "grSCAD", gamma = 3.7, lambda = lambdas / sqrt(count))
  }
  slopes <- function(fit) fit$beta[-1, ]
} else {
  name <- "10 lambdas with its criterion"
  xs <- lapply(1:count, function(k) x[, , min(k, dim(x)[3])])
  ys <- lapply(1:count, function(k) y[, k])
  grid <- sqrt(count) * lambdas[round(seq(1, length(lambdas), length.out = 10))]
  run <- function() {
    if (n_binary == 0) fusionbase.fit(xs, ys, grid, n, p, count, depen = "CORR")
    else fusionmixed.fit(xs, ys, grid, n, p, count - n_binary, n_binary, depen = "CORR")
  }
  slopes <- function(fit) numeric(0)  # it returns the criterion only
}

times <- c()
while (length(times) < 5 && sum(times) < 10) times <- c(times, system.time(fit <- run())[[3]])
writeBin(c(slopes(fit)), "beta0")
writeLines(sprintf('{"%s": %f}', name, median(times)), "report.json")
