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
from postcard_core.inference.score import binomial_variance, null_risks
from postcard_core.interfaces.blinded import BlindedPlan, BlindVariance
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.planning.hypothesis import normal_critical, require_signal, required_power, tested_side
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.registry.capabilities import require
from postcard_planning.by_size import size_worth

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
        worth: The participants that the variance calls for, if each brought their full information.
        spent: Those that go on t quantiles and coefficients.
    """

    worth: Array
    spent: Array
    allowance: Array
    found: BlindVariance
    failures: dict[int, str]

    def size(self, inflation: float = 1) -> Array:
        """The unrounded number to analyse, for `inflation` times the information."""
        if self.found.efficiency is None:
            return np.asarray((self.worth + self.spent) * inflation)
        return np.asarray(size_worth(self.worth * inflation, self.found.efficiency) + self.spent * inflation)

    def share_reached(self, n: float, inflation: float = 1) -> float:
        """For one trial: the share of the information that it needs which `n` participants bring."""
        left = np.maximum(n - self.spent[:, None] * inflation, 0)
        worth = left if self.found.efficiency is None else left * self.found.efficiency(left)
        return float(worth[0, 0] / (self.worth[0] * inflation))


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
        critical, sure = normal_critical(plan.alpha), required_power(self.power, plan.alpha)
        drift = critical + sure
        with np.errstate(all="ignore"):
            found = method.estimator.blind_variance(trials, plan, method.settings)
            allowance = found.noise * (1 + sure * drift) / 4
            size = drift**2 * found.variance * (1 + allowance) / plan.distance**2
            if method.inference.name == "score" and found.means is not None:
                cost = self._cost_of_score_test(found.means)
                size = size * (cost - np.clip(cost - 1, -_SLACK, _SLACK))
        reasons = list(found.failures.items())
        if found.means is not None:
            reasons.append((UNREACHABLE, np.isnan(found.means[:, 0])))
        failures: dict[int, str] = {}
        for reason, mask in [*reasons, (NO_VARIANCE, ~(np.isfinite(size + found.coefficients) & (found.variance > 0)))]:
            for trial in np.flatnonzero(mask).tolist():
                failures.setdefault(trial, reason)
        size[list(failures)] = np.nan
        return Need(size, critical**2 / 2 + found.coefficients, allowance, found, failures)

    def _cost_of_score_test(self, risks: Array) -> Array:
        """Its size over that of Wald's test, both without covariates."""
        plan, (p0, p1), (n0, n1) = self.plan, risks.T, self.plan.shares
        measure = Measure.of(plan.estimand, of_risks=True)
        assert measure is not None
        critical, sure = normal_critical(plan.alpha), required_power(self.power, plan.alpha)
        q1, q0, slope = null_risks(measure.kind, np.array(measure.coordinate_of(plan.margin)), p1, p0, n1, n0)
        under_null, actual = np.sqrt(
            [binomial_variance(q1, q0, n1, n0, slope), binomial_variance(p1, p0, n1, n0, slope)]
        )
        by_score = ((critical * under_null + sure * actual) / (p1 - q1 - slope * (p0 - q0))) ** 2
        variance = np.sum(plan.slopes(risks) ** 2 * risks * (1 - risks) / plan.shares, axis=-1)
        return np.asarray(by_score / ((critical + sure) ** 2 * variance / plan.distance**2))


def blinded_plan(
    spec: Specification,
    arms: Arms,
    outcome_range: OutcomeRange,
    target_effect: float,
    options: Mapping[str, Any],
    margin: float | None,
    alpha: float,
    alternative: str | None,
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
    outcome_range.check_margin(margin, estimand, scale)
    if spec.method.estimator.effect is None:
        estimand.verify_derivatives(0.9 * centre[0] + 0.1 * estimand.probes[0], centre[0])
    constant = float(estimand.no_effect(centre)[0])
    no_effect = constant if math.isfinite(constant) else float(estimand.functions.f(centre, centre)[0])
    tested = no_effect if margin is None else float(margin)
    if math.isnan(tested):
        raise PostcardError(f"The estimand {estimand.text} is undefined when the arms are equal. Pass a margin.")
    ahead, at_null = float(scale.forward(target)), float(scale.forward(tested))
    side = tested_side(target, tested, no_effect, alternative) if math.isfinite(no_effect) else alternative
    side = side or ("greater" if ahead > at_null else "less")
    signal = (ahead - at_null) / max(abs(ahead), abs(at_null), 1e-300)
    require_signal(signal if side == "greater" else -signal, target, tested, side)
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


def require_reestimation(spec: Specification) -> None:
    require(spec.method.estimator, "reestimate")
