"""The built-in variance methods. Each works on a batch of trials."""

import postcard_core as pc
from postcard_builtin.variance.asymptotic import influence, ye
from postcard_builtin.variance.classical import model
from postcard_builtin.variance.leverage import sandwich, small_sample
from postcard_builtin.variance.resampling import bootstrap, cross_validated

_EVERYTHING = ("arm_interactions", "multi_arm", "rates", "permuted_block", "minimization")

VARIANCE_METHODS = [
    pc.VarianceMethod(
        name="influence",
        description="The variance of the influence function",
        covariance=influence,
        batched=True,
        supports=_EVERYTHING,
    ),
    pc.VarianceMethod(
        name="cv",
        description="The variance of the influence function, with out-of-fold predictions",
        covariance=cross_validated,
        options={"folds": 10},
        batched=True,
        supports=_EVERYTHING,
    ),
    pc.VarianceMethod(
        name="small_sample",
        description="A leverage-corrected influence-function variance, with t quantiles",
        covariance=small_sample,
        batched=True,
        supports=_EVERYTHING,
    ),
    pc.VarianceMethod(
        name="ye",
        description="The robust variance of Ye, Bannick, Yi and Shao (2023)",
        covariance=ye,
        batched=True,
        supports=_EVERYTHING,
    ),
    pc.VarianceMethod(
        name="sandwich",
        description="The delta method on a sandwich covariance of the coefficients",
        covariance=sandwich,
        options={"type": "HC3"},
        batched=True,
        supports=("multi_arm",),
        ignores=("permuted_block",),
        reasons={
            "arm_interactions": "it holds the covariates fixed, and so misses the variance of an effect that varies",
            "minimization": "augmenting within strata acts as an interaction, whose variance it would miss",
            "rates": "it holds follow-up fixed, though the rate's denominator is random",
        },
    ),
    pc.VarianceMethod(
        name="model",
        description="The classical variance of an analysis of covariance, with t quantiles",
        covariance=model,
        batched=True,
        supports=("multi_arm",),
        ignores=("permuted_block",),
        reasons={
            "arm_interactions": "it is for a model in which the effect is the same for everyone",
            "minimization": "augmenting within strata changes the estimate. For the classical analysis, put the "
            "factors in the formula and leave out strata and randomization",
        },
    ),
    pc.VarianceMethod(
        name="bootstrap",
        description="The covariance over resamples drawn within arm and stratum",
        covariance=bootstrap,
        options={"replicates": 2000},
        batched=True,
        supports=_EVERYTHING,
    ),
]
