"""The participants that blinded trials need. One re-estimation and a simulation both run this.

    N = D^2 v (1 + f) / d^2 + z^2 / 2 + p - 1        f = noise (1 + zb D) / 4

`z` and `zb` are the normal quantiles of the level and the power, and `D` is their sum. `v` is the estimator's blinded
variance, `d` the target's distance from the margin and `p` the final model's coefficients. The allowance `f` repays the
power that is lost, on average, to the noise in `v`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.analysis.preparation import assemble
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array, group_sums
from postcard_core.data.arms import Arms, joint_strata
from postcard_core.data.cohort import Cohort
from postcard_core.data.outcome import in_trials
from postcard_core.data.strata import with_main_effects
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.measure import Measure
from postcard_core.interfaces.blinded import BlindedPlan, BlindVariance
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction, required_power
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.prognostic.scores import PrognosticScore
from postcard_planning.planned_test import PowerBySize, score_test

#: The share of a size at which it is re-estimated.
SHARE = 0.75
#: Looks of a sequential design are at least this many participants apart.
APART = 5
#: Blocks are taken to balance a stratum of at least this many. Smaller ones count as one stratum.
_BALANCED = 10
#: Where the score test needs within this share of what Wald's does, the size is left as it is.
_SLACK = 0.02

TWO_ARMS = (
    "Re-estimation and adaptive simulation are for two arms, with the treated arm's probability as a number in "
    "exposure_prob. With more arms, plan a fixed size."
)
UNREACHABLE = (
    "No two arm means average to the pooled mean and give the target effect, as when events are rarer than the "
    "difference that was planned. Check target_effect, or wait for more outcomes."
)
NO_VARIANCE = (
    "The blinded variance is zero or undefined. Check the outcome and the estimand, or wait for more outcomes."
)


def rounded_up(size: Any) -> Array:
    return np.asarray(np.ceil(np.asarray(size) - 1e-9).astype(np.int64))


@attrs.frozen(eq=False)
class Need:
    """What each trial needs, or NaN with a reason in `failures`.

    Attributes:
        function: The power function of a trial with one analysis. Its variance has the `allowance` for noise.
        effect: The target, as that function's hypothesis measures it.
    """

    function: PowerFunction
    effect: float
    power: float
    allowance: Array
    found: BlindVariance
    failures: dict[int, str]

    def _inflated(self, inflation: float) -> PowerFunction:
        """For a trial whose looks call for `inflation` times the information."""
        plain = self.function
        inflated = PowerFunction(plain.hypothesis, plain.variance * inflation, allowance=plain.allowance * inflation)
        return PowerBySize.of(inflated, self.found.efficiency)

    def size(self, inflation: float = 1) -> Array:
        """The unrounded number to analyse."""
        with np.errstate(invalid="ignore"):
            sizes = self._inflated(inflation).size(self.power, self.effect)
        return np.where(np.isnan(self.function.variance), np.nan, sizes)

    def power_with(self, n: float, inflation: float = 1) -> float:
        """For one trial: by the rule's own formula, so that the size which it asks for has the desired power."""
        return float(self._inflated(inflation).power(n, self.effect).item())


@attrs.frozen(eq=False, kw_only=True)
class Reestimation:
    """All that is fixed before the first outcome is seen."""

    spec: Specification
    arms: Arms
    score: PrognosticScore | None
    plan: BlindedPlan
    power: float

    def blinded(self, cohort: Cohort, notes: Notes) -> Trials:
        """The cohort's trials, with arms that are dealt out in turn whatever the cohort holds."""
        spec, arms, n = self.spec, self.arms, len(cohort) // cohort.table.batch
        table, roles = cohort.table.assign({arms.column: arms.values(np.arange(len(cohort)) % n % 2)}), cohort.roles
        if spec.randomization == "minimization":  # the least that the final analysis does with the factors
            roles = attrs.evolve(roles, formula=with_main_effects(roles.formula, table, spec.strata))
        plain = attrs.evolve(spec, strata=(), randomization="simple")
        trials = assemble(
            plain, attrs.evolve(cohort, table=table, roles=roles), arms, self.score, notes, lost_rows=False
        )
        if spec.randomization != "permuted_block":
            return trials
        joint = joint_strata(table, spec.strata)
        strata, count = in_trials(joint.codes, table.batch), len(joint.levels)
        sizes = np.take_along_axis(group_sums(None, strata, count), strata, axis=-1)
        kept, strata = np.unique(np.where(sizes < _BALANCED, count, strata), return_inverse=True)
        return attrs.evolve(
            trials, strata=strata.reshape(sizes.shape), n_strata=len(kept), randomization="permuted_block"
        )

    def need(self, trials: Trials) -> Need:
        method, plan = self.spec.method, self.plan
        hypothesis, effect = plan.hypothesis, plan.target_effect
        if math.isnan(plan.null):  # the test compares the means, and the variance is in units of their difference
            hypothesis, effect = Hypothesis(0, "greater", plan.alpha), plan.distance
        sure = required_power(self.power, plan.alpha)
        with np.errstate(all="ignore"):
            found = method.estimator.blind_variance(trials, plan, method.settings)
            allowance = found.noise * (1 + sure * (hypothesis.critical + sure)) / 4
            variance = found.variance * (1 + allowance)
            if method.inference.name == "score" and found.means is not None:
                cost = self._cost_of_score_test(hypothesis, effect, found.means)
                variance = variance * (cost - np.clip(cost - 1, -_SLACK, _SLACK))
        reasons = list(found.failures.items())
        if found.means is not None:
            reasons.append((UNREACHABLE, np.isnan(found.means[:, 0])))
        failures: dict[int, str] = {}
        for reason, mask in [
            *reasons,
            (NO_VARIANCE, ~(np.isfinite(variance + found.coefficients) & (found.variance > 0))),
        ]:
            for trial in np.flatnonzero(mask).tolist():
                failures.setdefault(trial, reason)
        variance[list(failures)] = np.nan
        function = PowerFunction(hypothesis, variance, allowance=hypothesis.critical**2 / 2 + found.coefficients)
        return Need(function, effect, self.power, allowance, found, failures)

    def _cost_of_score_test(self, hypothesis: Hypothesis, effect: float, risks: Array) -> Array:
        """Its size over that of Wald's test, both without covariates."""
        plan, measure = self.plan, Measure.of(self.plan.estimand, of_risks=True)
        assert measure is not None
        variance = np.sum(plan.slopes(risks) ** 2 * risks * (1 - risks) / plan.shares, axis=-1)
        wald, by_score = PowerFunction(hypothesis, variance), score_test(hypothesis, effect, plan, measure, *risks.T)
        return np.asarray(by_score.size(self.power, effect) / wald.size(self.power, effect))


def blinded_plan(
    spec: Specification,
    arms: Arms,
    outcome_range: OutcomeRange,
    target_effect: float,
    options: Mapping[str, Any],
    margin: float | None,
    alpha: float,
    alternative: str | None,
    notes: Notes,
) -> BlindedPlan:
    """Check the target and the test, and settle the test's scale and side at the pooled outcome."""
    estimand, probabilities = spec.method.estimand, arms.probabilities(spec.exposure_prob) if len(arms) == 2 else None
    if probabilities is None:
        raise PostcardError(TWO_ARMS)
    target, overall = checks.number("target_effect", target_effect), outcome_range.overall
    usable = math.isfinite(overall) and overall not in (0, *outcome_range.possible)
    centre = np.array([overall if usable else estimand.probes[1]])
    scale = estimand.scale_at(centre)
    estimand.require_reachable("target_effect", target, outcome_range.possible, scale)
    outcome_range.note_margin(margin, estimand, scale, notes)
    if spec.method.estimator.effect is None:
        estimand.verify_derivatives(0.9 * centre[0] + 0.1 * estimand.probes[0], centre[0])
    constant = float(estimand.no_effect(centre)[0])
    no_effect = constant if math.isfinite(constant) else float(estimand.functions.f(centre, centre)[0])
    tested = no_effect if margin is None else float(margin)
    if math.isnan(tested):
        raise PostcardError(f"The estimand {estimand.text} is undefined when the arms are equal. Pass a margin.")
    if alternative is None and not math.isfinite(no_effect):  # as for a number needed to treat
        alternative = "greater" if scale.forward(target) > scale.forward(tested) else "less"
    side = Hypothesis.side_of(target, tested, no_effect, alternative)
    Hypothesis(tested, side, alpha, scale).require_beyond(target)
    return BlindedPlan(
        estimand=estimand,
        target_effect=target,
        exposure_prob=float(probabilities[1]),
        margin=margin,
        alpha=alpha,
        alternative=side,
        options=options,
        scale=scale,
        null=constant if margin is None else tested,
        strata=tuple(spec.strata),
        randomization=spec.randomization,
    )
