"""Arrays to contrasts for a batch of trials. One analysis and a simulation both run this."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.estimation.contrast import Effects, Slopes, against_reference
from postcard_core.estimation.covariance import covariance_of_means
from postcard_core.estimation.failures import Failure, first_failure
from postcard_core.estimation.means import ArmMeans, estimate_means
from postcard_core.estimation.specification import Specification
from postcard_core.interfaces.variance import Covariance


@attrs.frozen(eq=False)
class Outcome:
    """Every stage's result. `effects` sets each arm against the reference."""

    means: ArmMeans
    covariance: Covariance
    effects: Effects
    failure: Array

    def reason(self, code: int) -> str:
        return (code == Failure.NO_COVARIANCE and self.covariance.failure) or Failure(code).message


def run(trials: Trials, spec: Specification) -> Outcome:
    means = estimate_means(trials, spec.estimator)
    slopes = Slopes.at(spec.estimand, means.psi, against_reference(trials.n_arms))
    failure = first_failure(means.failure, (~slopes.defined, Failure.UNDEFINED_ESTIMAND))
    covariance = covariance_of_means(means, spec.variance, spec.seed, failure == 0)
    with np.errstate(all="ignore"):
        noise = means.response.var(axis=-1) / trials.y.shape[-1]
    effects = slopes.effects(covariance.matrix, np.asarray(covariance.df), noise)
    failure = first_failure(
        failure,
        (~np.isfinite(covariance.matrix).all(axis=(1, 2)), Failure.NO_COVARIANCE),
        (~np.isfinite(effects.cov + effects.gap_cov).all(axis=(1, 2)), Failure.NO_VARIANCE),
    )
    return Outcome(means, covariance, effects, failure)
