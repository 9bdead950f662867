"""Estimators for repeated visits and missing outcomes: `mmrm`, `doubly_robust` and `conditional_mean`."""

import postcard_core as pc
from postcard_visits.conditional_mean import ConditionalMean
from postcard_visits.doubly_robust import DoublyRobust
from postcard_visits.mmrm import Mmrm

POSTCARD_API_VERSION = 1


@pc.hookimpl
def postcard_estimators() -> list[pc.Estimator]:
    return [
        Mmrm(name="mmrm", description="The mixed model for repeated measures, by REML"),
        DoublyRobust(name="doubly_robust", description="Means under dropout at random, for an outcome of any family"),
        ConditionalMean(name="conditional_mean", description="Reference-based imputation, and the tipping point"),
    ]
