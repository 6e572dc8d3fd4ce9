# The `CASES` of tests/likelihoods/test_cox.py, with robust standard errors.

library(survival)

frame <- read_input("outcomes")
frame$row <- seq_len(nrow(frame))
frame$w <- frame$w / mean(frame$w)
precise <- coxph.control(eps = 1e-11, iter.max = 100)

fits_with <- function(ties) list(
  plain = coxph(Surv(time, died) ~ f + x1 + x2, frame, cluster = row, ties = ties,
                control = precise),
  everything = coxph(Surv(entry, time, died) ~ f + x1 + x2 + strata(centre) + offset(o), frame,
                     cluster = row, ties = ties, control = precise),
  clusters = coxph(Surv(time, died) ~ f + x1 + x2, frame, cluster = id, ties = ties,
                   control = precise),
  weights = coxph(Surv(time, died) ~ f + x1 + x2, frame, weights = w, cluster = row, ties = ties,
                  control = precise)
)

# Return the survival of the first three rows, each at the times 0.5 and 1.5.
survival_of_first_rows <- function(fit) {
  c(sapply(1:3, function(i) {
    summary(survfit(fit, frame[i, ], se.fit = FALSE), times = c(0.5, 1.5))$surv
  }))
}

for_each(c("efron", "breslow"), function(ties) {
  fits <- fits_with(ties)
  for_each(names(fits), function(case) {
    fit <- fits[[case]]
    quantities <- list(
      coef = coef(fit),
      std_err = sqrt(diag(vcov(fit))),
      llf = fit$loglik[2],
      concordance = concordance(fit)$concordance,
      martingale = residuals(fit, "martingale")[1:5],
      deviance = residuals(fit, "deviance")[1:5],
      survival = survival_of_first_rows(fit)
    )
    if (case %in% c("plain", "everything")) {
      for (transform in c("km", "rank", "log", "identity")) {
        quantities[[transform]] <- cox.zph(fit, transform)$table[, "chisq"]
      }
      residuals <- as.matrix(residuals(fit, "schoenfeld"))
      scaled <- t(coef(fit) + fit$nevent * fit$naive.var %*% t(residuals))
      quantities$scaled_schoenfeld <- quantile(scaled[, names(coef(fit)) == "x1"], 0:4 / 4)
    }
    for_each(names(quantities), function(quantity) {
      value <- unname(quantities[[quantity]])
      data.frame(case, ties, quantity, position = seq_along(value) - 1L, value)
    })
  })
})
