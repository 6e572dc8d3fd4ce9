# Usage: Rscript run.R FOLDER [REFERENCE ...]
#
# Runs the script of each reference, or of all, on FOLDER/inputs. A script's last value is its
# table. That is written to FOLDER and compared with the committed file, which is never changed.

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
scripts <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
references <- arguments[-1]
if (length(references) == 0) {
  references <- setdiff(sub("\\.R$", "", list.files(scripts, "\\.R$")), c("run", "common"))
}
source(file.path(scripts, "common.R"))

# Print the largest differences of each numeric column. Rows are matched by their labels, and by
# their order among rows with the same labels.
compare <- function(made, committed) {
  is_number <- vapply(committed, is.double, logical(1))
  key <- function(table) make.unique(do.call(paste, table[names(which(!is_number))]))
  rows <- match(key(committed), key(made))
  cat(sprintf("  %d rows made; %d of the %d committed are among them\n",
              nrow(made), sum(!is.na(rows)), nrow(committed)))
  for (column in names(which(is_number))) {
    new <- made[[column]][rows[!is.na(rows)]]
    old <- committed[[column]][!is.na(rows)]
    stopifnot(is.na(new) == is.na(old))
    difference <- abs(new - old)
    cat(sprintf("  %-22s absolute %.0e, relative %.0e\n", column, max(difference, na.rm = TRUE),
                max((difference / abs(old))[abs(old) > 1e-12], 0, na.rm = TRUE)))
  }
}

for (reference in references) {
  file <- paste0(reference, ".csv")
  cat(file, "\n")
  made <- source(file.path(scripts, paste0(reference, ".R")), local = new.env())$value
  write.csv(made, file.path(folder, file), quote = FALSE, row.names = FALSE)
  compare(made, read.csv(file.path(scripts, "..", file)))
}
