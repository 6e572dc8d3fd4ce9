# cv.glmnet's grouped multinomial lasso, by its held-out log loss and percentage correct:
# Rscript subtypes.R FOLDER SEED
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[1], name))
train <- read("train")
test <- read("test")
set.seed(as.integer(arguments[2]))
fit <- cv.glmnet(as.matrix(train[-1]), train$subtype, family = "multinomial", type.multinomial = "grouped")
chances <- predict(fit, as.matrix(test[-1]), s = "lambda.min", type = "response")[, , 1]
observed <- chances[cbind(seq_len(nrow(test)), match(test$subtype, colnames(chances)))]
cat(-mean(log(observed)), 100 * mean(observed == apply(chances, 1, max)))
