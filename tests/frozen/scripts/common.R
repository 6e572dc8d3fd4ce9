# What several of the scripts use.

read_input <- function(name) read.csv(file.path(folder, "inputs", paste0(name, ".csv")))

# Call `make` on each of `cases`, and stack the tables that it returns.
for_each <- function(cases, make) do.call(rbind, lapply(cases, make))

# Turn R's names of coefficients into this package's: "fq" is "f[T.q]".
python_names <- function(names) {
  sub("^f(.)$", "f[T.\\1]", sub("(Intercept)", "Intercept", names, fixed = TRUE))
}

full_precision <- glm.control(epsilon = 1e-14, maxit = 200)

# These are `R_MODELS` of tests/helpers.py. A sandwich does not depend on the dispersion, and the
# quasi families accept weights that are not whole numbers.
survey_models <- list(
  gaussian = list(response = "y", family = gaussian()),
  logit = list(response = "event", family = quasibinomial()),
  probit = list(response = "event", family = quasibinomial("probit")),
  poisson = list(response = "count", family = quasipoisson()),
  trials = list(response = "cbind(hits, misses)", family = quasibinomial())
)

# Return a study's predictors `x`, and the `group` of each column. One that it lacks is left out.
study_design <- function(study) {
  terms <- c(paste0("x", 1:8), "f")
  measured <- terms[colSums(is.na(study[terms])) == 0]
  x <- model.matrix(reformulate(measured), study)
  list(x = x[, -1], group = match(measured, terms)[attr(x, "assign")[-1]])
}
