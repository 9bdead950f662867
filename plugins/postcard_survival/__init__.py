"""Time to event: the hazard ratio, survival, the restricted mean and cumulative incidence, with their planning."""

import postcard_core as pc
from postcard_survival.at_tau import CumulativeIncidence, RestrictedMean, Survival
from postcard_survival.hazard_ratio import HazardRatio
from postcard_survival.samplesize import LogrankSize, samplesize_logrank

__all__ = ["LogrankSize", "samplesize_logrank"]

POSTCARD_API_VERSION = 1


@pc.hookimpl
def postcard_estimators() -> list[pc.Estimator]:
    return [
        HazardRatio(name="hazard_ratio", description="The marginal hazard ratio and the adjusted log-rank test"),
        Survival(name="survival", description="The chance of no event by the time tau"),
        RestrictedMean(name="rmst", description="The mean time without an event, up to the time tau"),
        CumulativeIncidence(name="cumulative_incidence", description="The risk of one cause by tau, among others"),
    ]
