"""From a batch of trials to contrasts, by any estimator. One analysis and a simulation both run this."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from postcard_core.arrays import Array, all_zero_or_one, group_sums
from postcard_core.data.memory import within_memory
from postcard_core.data.outcome import Outcomes
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.measure import Measure
from postcard_core.inference.score import score_effects
from postcard_core.interfaces.contrast import Effects, Pair, against_reference, contrast
from postcard_core.interfaces.estimates import ArmEstimates, Estimates, PairEstimates
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.extensions import Comparison
from postcard_core.interfaces.redrawable import Redrawable
from postcard_core.registry.inference import SCORE, UNSETTLED, WALD, is_own_test
from postcard_core.registry.method import Method

EMPTY_ARM = "An arm has fewer than two participants, so its variance cannot be estimated."
NO_ESTIMATE = "The estimator gave no estimate. Check that the outcome varies, and that each arm has enough of it."
UNDEFINED_ESTIMAND = (
    "The estimand, its logarithm or its slope is undefined at the arm means. A ratio needs events in both "
    "arms, or positive means, and odds and risks need means between 0 and 1. Use a difference, or an estimand that "
    'fits the outcome. For a binary outcome, analyze and inference="score" test a ratio with no events too.'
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

    @functools.cached_property
    def first(self) -> Effects:
        """The first trial's effects. The review and the result share them, so that an interval is found once."""
        return self.effects.of_trial(0)


def find_effects(trials: Trials, method: Method) -> Findings:
    with np.errstate(all="ignore"), within_memory(trials.arm.size, trials.x.shape[1]):
        estimates = method.estimator.estimate(trials, method.settings)
    _require_shapes(estimates, trials, method.estimator)
    effects = compare(estimates, trials, method, against_reference(trials.n_arms))
    if not is_own_test(method.inference) and isinstance(method.estimator, Redrawable):
        tests = functools.partial(compare, estimates.without_working(), trials, method)
        estimates = method.estimator.with_tests(estimates, tests)
    if cautions := method.inference.cautions(trials, method.estimator):
        estimates = attrs.evolve(estimates, cautions={**estimates.cautions, **cautions})
    return Findings(estimates, effects, _failures(estimates, effects, trials))


def compare(estimates: Estimates, trials: Trials, method: Method, pairs: Sequence[Pair]) -> Effects:
    """The contrasts of some pairs of arms, with the tests and intervals of the method's `inference`."""
    if method.inference.name == WALD:
        return contrast(estimates, method.estimand, pairs)
    measure = Measure.of(method.estimand, of_risks=True) if method.settings.compares_risks else None
    if measure is None or not isinstance(estimates, ArmEstimates):
        effects = contrast(estimates, method.estimand, pairs)
    else:
        effects = score_effects(estimates, trials, measure, pairs)
    if is_own_test(method.inference):
        return effects
    return method.inference.effects(
        Comparison(
            estimator=method.estimator,
            settings=method.settings,
            trials=trials,
            estimates=estimates.without_working(),
            pairs=tuple(pairs),
            usual=effects,
        )
    )


def for_outcomes(method: Method, outcomes: Outcomes, notes: Notes) -> Method:
    """The method with its `inference` settled. Where an estimator is named, a binary outcome gets the score test."""
    name = method.inference.name
    is_binary = method.estimator.averages_outcome and outcomes.follow_up is None
    is_binary = is_binary and bool(all_zero_or_one(outcomes["y"]).all())
    if name == SCORE and not is_binary:
        raise PostcardError(
            'inference="score" compares risks, so it needs an outcome of 0 and 1 without follow-up time. Leave it out, '
            "or name the event with event=..."
        )
    if name == UNSETTLED:
        name = SCORE if is_binary and method.is_named else WALD
    if name == SCORE and Measure.of(method.estimand, of_risks=True) is None:
        name = WALD
        notes.add(
            f"The score test serves differences, ratios and odds ratios of risks, and {method.estimand.text} is a "
            "function of none of them. Tests and intervals are therefore Wald's, which are lopsided with few events.",
            code="no_score_test",
        )
    compares_risks = is_binary and name != WALD and Measure.of(method.estimand, of_risks=True) is not None
    inference = attrs.evolve(method.inference, name=name)
    settings = attrs.evolve(method.settings, inference=name, compares_risks=compares_risks, is_binary=is_binary)
    return attrs.evolve(method, inference=inference, settings=settings)


def _failures(estimates: Estimates, effects: Effects, trials: Trials) -> dict[int, str]:
    """Each failed trial gets the first reason that applies."""
    own = list(estimates.failures.items())
    reasons = [(EMPTY_ARM, (group_sums(None, trials.arm, trials.n_arms) < 2).any(axis=-1))]
    if isinstance(estimates, ArmEstimates):
        no_means = _has_gaps(estimates.means)
        reasons += [(reason, mask & no_means) for reason, mask in own]
        reasons += [(NO_ESTIMATE, no_means), (UNDEFINED_ESTIMAND, effects.lacks_estimate()), *own]
        reasons += [(NO_COVARIANCE, _has_gaps(estimates.covariance))]
    else:
        reasons += [*own, (NO_ESTIMATE, effects.lacks_estimate())]
    reasons += [(NO_VARIANCE, effects.lacks_variance())]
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
