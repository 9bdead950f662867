"""The delete-one jackknife, written for a single trial. The core loops over it in a simulation."""

import numpy as np

import postcard_core as pc

POSTCARD_API_VERSION = 1
_MOST_PARTICIPANTS = 5000


def jackknife(trial: pc.FittedTrial) -> pc.Covariance:
    if trial.n > _MOST_PARTICIPANTS:
        raise pc.PostcardError(
            f"The jackknife takes at most {_MOST_PARTICIPANTS:,} participants. Use another variance."
        )
    means = trial.refit(~np.eye(trial.n, dtype=bool)).means
    centred = means - means.mean(axis=0)
    return pc.Covariance(
        (trial.n - 1) / trial.n * centred.T @ centred,
        df=trial.n - 1,
        failure="The model cannot be fitted without one of the participants. Merge rare levels.",
    )


@pc.hookimpl
def postcard_variance_methods() -> list[pc.VarianceMethod]:
    return [
        pc.VarianceMethod(
            name="jackknife",
            description="The delete-one jackknife",
            covariance=jackknife,
            supports=("arm_interactions", "multi_arm", "rates"),
            ignores=("permuted_block",),
            reasons={"minimization": "deleting a participant can empty a stratum's arm"},
        )
    ]
