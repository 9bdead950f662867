"""The score test for two risks, and its interval by inversion.

It is the test of Miettinen and Nurminen (1985), whose variance is that under the null hypothesis, with a correction
for skewness (Laud, 2017). Covariates and strata enter through the design effect: the variance of the adjusted contrast
over that of an unadjusted one at the same risks. That combination is our own.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.trial import Trials
from postcard_core.inference.measure import DIFFERENCE, RATIO, Measure, bisect, halley
from postcard_core.interfaces.contrast import Effects, Pair, contrast
from postcard_core.interfaces.estimates import ArmEstimates

#: Logarithms of ratios are searched this far. An arm with events never has a limit beyond it.
_FAR = 25.0
_STEPS = 40


def null_risks(kind: str, x: Array, p1: Array, p0: Array, n1: Array, n0: Array) -> tuple[Array, Array, Array]:
    """The likeliest risks `q1` and `q0` that have the coordinate `x`, and the slope of `q1` in `q0` along that null."""
    total, events = n1 + n0, n1 * p1 + n0 * p0
    if kind == DIFFERENCE:  # the middle root of a cubic
        b = ((n1 + 2 * n0) * x - total - events) / total / 3
        c = ((n0 * x - total - 2 * n0 * p0) * x + events) / total
        half = b**3 - b * c / 2 + n0 * p0 * x * (1 - x) / total / 2
        radius = np.sqrt(np.maximum(b**2 - c / 3, 1e-100))
        angle = (np.pi + np.arccos((half / radius**3).clip(-1, 1))) / 3
        q0 = (2 * radius * np.cos(angle) - b).clip(np.maximum(0, -x), np.minimum(1, 1 - x))
        return (q0 + x).clip(0, 1), q0, np.ones(q0.shape)
    ratio = np.exp(x)
    if kind == RATIO:
        b = ratio * (n1 + n0 * p0) + n0 + n1 * p1
        q0 = np.minimum(2 * events / (b + np.sqrt(np.maximum(b**2 - 4 * total * ratio * events, 0))), 1)
        return np.minimum(ratio * q0, 1), q0, ratio + 0 * q0
    # The odds in the control arm solve a quadratic. Each of its two forms keeps its precision on one side.
    a, b = ratio * (total - events), ratio * (n1 - events) + n0 - events
    root = np.sqrt(b**2 + 4 * a * events)
    odds = np.where(b > 0, 2 * events / (root + b), (root - b) / (2 * a))
    return ratio * odds / (1 + ratio * odds), odds / (1 + odds), ratio * ((1 + odds) / (1 + ratio * odds)) ** 2


def binomial_variance(p1: Array, p0: Array, n1: Array, n0: Array, slope: Array) -> Array:
    """The variance of `p1 - slope * p0` without covariates."""
    return np.asarray(p1 * (1 - p1) / n1 + slope**2 * p0 * (1 - p0) / n0)


def skewness_term(q1: Array, q0: Array, n1: Array, n0: Array, slope: Array) -> Array:
    """A sixth of the skewness of the same contrast."""
    third = q1 * (1 - q1) * (1 - 2 * q1) / n1**2 - slope**3 * q0 * (1 - q0) * (1 - 2 * q0) / n0**2
    return np.asarray(third / (6 * binomial_variance(q1, q0, n1, n0, slope) ** 1.5))


def _design_effect(slope: Array, plain1: Array, plain0: Array, v1: Array, v0: Array, both: Array) -> Array:
    unadjusted = plain1 + slope**2 * plain0
    return np.where(unadjusted > 0, (v1 - 2 * slope * both + slope**2 * v0) / unadjusted, 1)


def _score(kind: str, x: Array, summary: Array) -> Array:
    """The statistic for the null hypothesis that the coordinate is `x`. It falls as `x` rises."""
    p1, p0, n1, n0, *variances = summary
    with np.errstate(all="ignore"):
        q1, q0, slope = null_risks(kind, x, p1, p0, n1, n0)
        variance = _design_effect(slope, *variances) * binomial_variance(q1, q0, n1, n0, slope)
        z = (p1 - q1 - slope * (p0 - q0)) / np.sqrt(variance)
        g = skewness_term(q1, q0, n1, n0, slope)
        corrected = 2 * (z + g) / (1 + np.sqrt(np.maximum(1 + 4 * g * (z + g), 0)))
    # Two arms without events, or with nothing else, say nothing against a null that they fit exactly.
    is_informative = np.abs(p1 - q1) + np.abs(p0 - q0) + q1 * (1 - q1) + q0 * (1 - q0) > 1e-14
    return np.where(is_informative, corrected if np.isfinite(corrected).all() else np.nan_to_num(corrected), 0)


def _invert(measure: Measure, summary: Array, critical: Array) -> Array:
    """The lower and upper coordinate at which the statistic reaches `critical`, `(2, m)`, for `m` contrasts.

    Halley's method starts from Wald's limits. Bisection finds those that it misses, and those of arms with very few
    events, where the statistic can reach one value twice.
    """
    kind, reach, side = measure.kind, min(measure.reach, _FAR), np.repeat([-1.0, 1.0], len(critical))
    summary, critical = np.concatenate([summary, summary], axis=1), np.concatenate([critical, critical])
    risks, sizes, (v1, v0, both) = summary[:2], summary[2:4], summary[6:]
    observed, ends = measure.coordinate(*risks), np.full(len(side), np.nan)
    with np.errstate(all="ignore"):
        d1, d0 = np.ones(risks.shape) / (1 if kind == DIFFERENCE else risks if kind == RATIO else risks * (1 - risks))
        error = np.sqrt(d1**2 * v1 + d0**2 * v0 - 2 * d1 * d0 * both)
        if (easy := (np.minimum(risks, 1 - risks) * sizes > 1 + critical**2 / 3).all(axis=0)).any():
            theirs, target = summary.compress(easy, axis=1), -(side * critical)[easy]
            wald = observed[easy] - target * error[easy]
            ends[easy] = halley(lambda x: _score(kind, x, theirs) - target, wald, error[easy])
        if (left := ~((side * (ends - observed) > 0) & (np.abs(ends) < reach))).any():
            theirs, way, bound = summary.compress(left, axis=1), side[left], critical[left]
            start = np.clip(np.nan_to_num(observed[left]), -reach, reach)
            ends[left] = bisect(lambda x: -way * _score(kind, x, theirs) > bound, start, way * reach, _STEPS)
    # With no events in an arm, the interval of a ratio is open on that side.
    is_open = (side * ends > reach * (1 - 1e-9)) | (side * observed == np.inf)
    return np.where(is_open, side * measure.reach, ends).reshape(2, -1)


@attrs.frozen(eq=False, kw_only=True)
class ScoreEffects(Effects):
    """Contrasts of risks. The estimates and standard errors are Wald's, and the tests and intervals are not.

    Attributes:
        risks: The treated and the control arm's risk in each contrast, `(..., 2, c)`.
        sizes: Their numbers of participants.
        unadjusted: The variance that each would have without covariates.
        risk_cov: The variance of each, and their covariance, `(..., 3, c)`.
    """

    measure: Measure
    pairs: tuple[Pair, ...]
    risks: Array
    sizes: Array
    unadjusted: Array
    risk_cov: Array
    _found: dict[object, Array] = attrs.field(init=False, factory=dict, repr=False)  # by margin or critical values

    @functools.cached_property
    def _summary(self) -> Array:
        """The four arrays above as one, `(9, ..., c)`, which is all that the statistic depends on."""
        return np.moveaxis(np.concatenate([self.risks, self.sizes, self.unadjusted, self.risk_cov], axis=-2), -2, 0)

    def design_effect(self, slope: Array) -> Array:
        return _design_effect(slope, *self._summary[4:])

    def _statistic_at(self, margin: float | None) -> Array:
        if margin not in self._found:
            x = np.full(self.value.shape, self.measure.coordinate_of(margin))
            self._found[margin] = _score(self.measure.kind, x, self._summary)
        return self.measure.sign * self._found[margin]

    def _limits_at(self, critical: Array | float) -> tuple[Array, Array]:
        critical = np.full(self.value.shape, critical, np.float64)
        if (key := critical.tobytes()) not in self._found:
            ends = _invert(self.measure, self._summary.reshape(9, -1), critical.ravel())
            self._found[key] = np.reshape(self.measure.limits(*ends), (2, *critical.shape))
        low, high = self._found[key].copy()
        return low, high

    def joint_cov(self, *, at_no_effect: bool) -> Array:
        """From binomial variances, with half an event added so that an arm without events still has one."""
        sizes = self.sizes
        risks = (self.risks * sizes + 0.5) / (sizes + 1)
        spread = np.sqrt(risks * (1 - risks) / sizes)
        if self.measure.kind != DIFFERENCE:
            spread /= risks if self.measure.kind == RATIO else risks * (1 - risks)
        unit = np.eye(np.max(self.pairs) + 1)
        treated, control = (list(side) for side in zip(*self.pairs, strict=True))
        weights = spread[0][:, None] * unit[treated] - spread[1][:, None] * unit[control]
        return np.asarray(weights @ weights.T)

    def lacks_estimate(self) -> Array:
        return np.asarray(~np.isfinite(self.risks).all(axis=(-1, -2)))

    def lacks_variance(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(~(self.design_effect(np.ones(1)) > 1e-10).all(axis=-1))


def score_effects(estimates: ArmEstimates, trials: Trials, measure: Measure, pairs: Sequence[Pair]) -> ScoreEffects:
    """A ratio with no events in an arm is 0 or infinite, and has no standard error."""
    treated, control = sides = np.array(pairs).T
    estimand, unit, v = measure.estimand, np.eye(trials.n_arms), estimates.covariance
    sizes = group_sums(None, trials.arm, trials.n_arms).astype(np.float64)
    crude = group_sums(trials.y, trials.arm, trials.n_arms) / np.maximum(sizes, 1)

    def in_pairs(by_arm: Array) -> Array:
        return by_arm[:, sides]

    inside = np.clip(estimates.means, 0, 1)  # a linear model's risks can be just outside
    risks = in_pairs(inside)
    # Adjustment that takes a risk to the end of its range must not take the measure of its variance to zero.
    spread = np.maximum(inside * (1 - inside), crude * (1 - crude) / 2) / np.maximum(sizes, 1)

    each = [contrast(estimates, estimand, [pair]) for pair in pairs]
    is_wald = in_pairs(np.abs(estimates.means - 0.5) <= 0.5).all(axis=1) | (measure.kind == DIFFERENCE)
    value = np.where(is_wald, np.concatenate([one.value for one in each], axis=-1), np.nan)
    variance = np.where(np.isnan(value), np.nan, np.concatenate([one.cov[:, 0] for one in each], axis=-1))
    if np.isnan(value).any():
        value = np.where(np.isnan(value), measure.value(measure.coordinate(risks[:, 0], risks[:, 1])), value)
    cov = np.where(np.eye(len(pairs), dtype=bool), variance[..., None], 0)

    null = estimand.no_effect(np.full(value.shape, 0.37))
    differences = np.broadcast_to(unit[treated] - unit[control], (*value.shape, len(unit)))
    return ScoreEffects(
        scale=estimand.test_scale,
        value=value,
        cov=cov,
        null=np.where(np.isfinite(estimand.test_scale.forward(null)), null, np.nan),
        gap=value,
        gap_cov=cov,
        df=estimates.degrees_of_freedom(differences),
        measure=measure,
        pairs=tuple(pairs),
        risks=risks,
        sizes=in_pairs(sizes),
        unadjusted=in_pairs(spread),
        interval_inverts_test=False,
        risk_cov=v[:, [treated, control, treated], [treated, control, control]],
    )
