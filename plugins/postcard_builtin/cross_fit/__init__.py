"""The estimator `cross_fit`: the GLM with one more covariate, a score that is learned within the trial."""

from postcard_builtin.cross_fit.estimator import CROSS_FIT

__all__ = ["CROSS_FIT"]
