# Prints the values that test_reference.py holds for R. Its arguments are CSV files of trials.rat_pups() and
# trials.rock_the_vote().
library(estimatr)
library(clubSandwich)
options(digits = 13)
pups <- read.csv(commandArgs(TRUE)[1])
votes <- read.csv(commandArgs(TRUE)[2])

by_estimatr <- function(fit) print(cbind(fit$coefficients, fit$std.error, fit$df)[grep("arm", fit$term), ])
by_club <- function(fit, data, ...) {
  tests <- coef_test(fit, vcovCR(fit, data$cluster, type = "CR2", ...))
  print(as.matrix(as.data.frame(tests)[grep("arm", tests$Coef), c("beta", "SE", "df_Satt")]))
}
pups$share <- 1 / ave(pups$y, pups$cluster, FUN = length)
small <- votes[votes$voters < 200, ]

by_estimatr(lm_robust(y ~ arm + sex, pups, clusters = cluster))
by_club(lm(y ~ arm + sex, pups, weights = share), pups, inverse_var = TRUE)
by_estimatr(lm_robust(y ~ arm + factor(strata), votes, clusters = cluster))
by_club(glm(y ~ arm, binomial, small, epsilon = 1e-13), small)
