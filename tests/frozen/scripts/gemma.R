# GEMMA's heritability of each trait, and its Wald estimates with the variance ratio held there.

frame <- read_input("relatives")
scratch <- tempfile()
dir.create(scratch)

# Write a table for GEMMA, and return its path.
as_file <- function(table, name) {
  path <- file.path(scratch, name)
  write.table(table, path, quote = FALSE, row.names = FALSE, col.names = FALSE)
  path
}

markers <- grep("^m[0-9]", names(frame), value = TRUE)
inputs <- c("-g", as_file(data.frame(markers, "A", "T", t(frame[markers])), "genotypes"),
            "-c", as_file(cbind(1, frame$age), "covariates"), "-outdir", scratch, "-lmm", "1")
kinships <- list(pedigree = frame[grep("^k[0-9]", names(frame))],
                 markers = tcrossprod(scale(frame[markers])))

# Run a scan, and return a function that reads a figure from its log.
scan <- function(...) {
  system2("gemma", c(inputs, ...), stdout = FALSE, stderr = FALSE)
  log <- readLines(file.path(scratch, "result.log.txt"))
  function(name) as.numeric(sub(".*= ", "", grep(paste("##", name, "estimate"), log, value = TRUE)))
}

for_each(names(kinships), function(kinship) for_each(c("y0", "y1"), function(trait) {
  files <- c("-p", as_file(frame[trait], "trait"), "-k", as_file(kinships[[kinship]], "kinship"))
  null <- scan(files)
  ratio <- null("vg") / null("ve")
  scan(files, "-lmin", sprintf("%.12f", ratio), "-lmax", sprintf("%.12f", ratio * (1 + 1e-7)))
  tests <- read.delim(file.path(scratch, "result.assoc.txt"))[1:8, ]
  data.frame(kinship, trait, marker = tests$rs, heritability = null("pve"), coef = tests$beta,
             std_err = tests$se)
}))
