"""Ordinal outcomes: the chance of a better outcome, adjusted for covariates."""

from postcard_builtin.ordinal.estimator import MannWhitney

MANN_WHITNEY = MannWhitney(
    name="mann_whitney", description="The chance of a better outcome and the win odds, for ordered levels"
)
