# Prints nlme_values.json, from a CSV file of trials.blues_with_gaps(): Rscript nlme_values.R FILE
library(nlme)
data <- na.omit(read.csv(commandArgs(TRUE)[1]))
data$v <- factor(data$visit)
control <- glsControl(tolerance = 1e-12, msMaxIter = 1000)
correlations <- list(
  unstructured = corSymm(form = ~ visit | id),
  compound_symmetry = corCompSymm(form = ~ visit | id),
  ar1 = corAR1(form = ~ visit | id),
  toeplitz = corARMA(form = ~ visit | id, p = 3) # on four visits, AR(3) gives every Toeplitz matrix
)
formulas <- list(crossed = y ~ 0 + v + v:(arm + before + drug), shared = y ~ 0 + v + v:(arm + before) + drug)
data$drug <- 1 * (data$drug == "Yes")
lines <- c()
for (name in names(correlations)) for (terms in names(formulas)) {
  weights <- if (name == "unstructured") varIdent(form = ~ 1 | v)
  fit <- gls(formulas[[terms]], data, correlations[[name]], weights, control = control)
  lines <- c(lines, sprintf(
    '{"covariance": "%s", "shared": %s, "estimate": %.8f, "std_error": %.8f, "deviance": %.8f}',
    name, if (terms == "shared") '["drug"]' else "[]", coef(fit)[["v4:arm"]], sqrt(vcov(fit)["v4:arm", "v4:arm"]),
    -2 * logLik(fit)
  ))
}
cat("[\n", paste(lines, collapse = ",\n"), "\n]\n", sep = "")
