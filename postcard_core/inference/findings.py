"""From a batch of trials to contrasts, by any estimator. One analysis and a simulation both run this."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.trial import Trials
from postcard_core.errors import PostcardError
from postcard_core.inference.contrast import Effects, against_reference, contrast
from postcard_core.interfaces.estimates import ArmEstimates, Estimates, PairEstimates
from postcard_core.interfaces.estimator import Estimator, Settings

EMPTY_ARM = "An arm has fewer than two participants, so its variance cannot be estimated."
NO_ESTIMATE = "The estimator gave no estimate. Check that the outcome varies, and that each arm has enough of it."
UNDEFINED_ESTIMAND = (
    "The estimand, its logarithm or its slope is undefined at the arm means. A ratio needs events in both "
    "arms, and odds and risks need means between 0 and 1. Use a difference, or an estimand that fits the outcome."
)
NO_COVARIANCE = "The variance method gave no covariance. Choose another with variance=..."
NO_VARIANCE = (
    "The estimated variance of the effect is zero or negative. Check that no covariate is a copy of the "
    "outcome, that the outcome varies within an arm, and that the estimand changes with the means; "
    "otherwise choose another variance method."
)


@attrs.frozen(eq=False)
class Findings:
    """`effects` sets each arm against the reference. `failures` has the reason for each trial that gave no result."""

    estimates: Estimates
    effects: Effects
    failures: dict[int, str]


def find_effects(trials: Trials, estimator: Estimator, settings: Settings) -> Findings:
    with np.errstate(all="ignore"):
        estimates = estimator.estimate(trials, settings)
    _require_shapes(estimates, trials, estimator)
    effects = contrast(estimates, settings.estimand, against_reference(trials.n_arms))
    return Findings(estimates, effects, _failures(estimates, effects, trials))


def _failures(estimates: Estimates, effects: Effects, trials: Trials) -> dict[int, str]:
    """Each failed trial gets the first reason that applies."""
    own = list(estimates.failures.items())
    reasons = [(EMPTY_ARM, (group_sums(None, trials.arm, trials.n_arms) < 2).any(axis=-1))]
    if isinstance(estimates, ArmEstimates):
        no_means = _has_gaps(estimates.means)
        reasons += [(reason, mask & no_means) for reason, mask in own]
        reasons += [(NO_ESTIMATE, no_means), (UNDEFINED_ESTIMAND, _has_gaps(effects.value)), *own]
        reasons += [(NO_COVARIANCE, _has_gaps(estimates.covariance))]
    else:
        reasons += [*own, (NO_ESTIMATE, _has_gaps(effects.value))]
    reasons += [(NO_VARIANCE, _has_gaps(effects.cov + effects.gap_cov) | _has_gaps(effects.gap))]
    failures: dict[int, str] = {}
    for reason, mask in reasons:
        for trial in np.flatnonzero(mask).tolist():
            failures.setdefault(trial, reason)
    return failures


def _has_gaps(array: Array) -> Array:
    return np.asarray(~np.isfinite(array).reshape(len(array), -1).all(axis=-1))


def _require_shapes(estimates: object, trials: Trials, estimator: Estimator) -> None:
    size, k = len(trials), trials.n_arms
    expected = ArmEstimates if estimator.effect is None else PairEstimates
    if not isinstance(estimates, expected):
        fault = f"a {type(estimates).__name__} where {expected.__name__} are needed"
    elif isinstance(estimates, ArmEstimates):
        fault = _wrong_shape("means", estimates.means, (size, k))
        fault = fault or _wrong_shape("covariance", estimates.covariance, (size, k, k))
    else:
        assert isinstance(estimates, PairEstimates)
        fault = _wrong_shape("values", estimates.values, (size, k, k))
        fault = fault or _wrong_shape("variances", estimates.variances, (size, k, k))
    if fault:
        raise PostcardError(f"The estimator {estimator.name!r} returned {fault}. Tell its author, or choose another.")


def _wrong_shape(name: str, array: Array, shape: tuple[int, ...]) -> str:
    return "" if np.shape(array) == shape else f"{name} of shape {np.shape(array)} where {shape} is needed"
