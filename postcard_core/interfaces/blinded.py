"""What an estimator is told, and what it tells, when a trial's size is re-estimated from blinded data."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import Notes
from postcard_core.interfaces.hypothesis import Hypothesis
from postcard_core.interfaces.planning import PlannedTrial
from postcard_core.interfaces.scale import Scale

#: Steps away from equal means, of every order of magnitude.
_STEPS = np.concatenate([[0], 2.0 ** np.arange(-30, 31, 2)])
_FINER = np.linspace(0, 1, 17)


@attrs.frozen(eq=False, kw_only=True)
class BlindedPlan(PlannedTrial):
    """A `PlannedTrial` that is under way. Its methods serve a batch of `B` trials.

    Attributes:
        scale: The scale of the test.
        null: The value that is tested. It is NaN if the test compares the means, as no effect is no constant.
        strata: The columns by which the randomisation is stratified.
        randomization: Its scheme.
    """

    scale: Scale
    null: float
    strata: tuple[str, ...] = ()
    randomization: str = "simple"

    @property
    def shares(self) -> Array:
        """The probabilities of the control and the treated arm."""
        return np.array([1 - self.exposure_prob, self.exposure_prob])

    @property
    def hypothesis(self) -> Hypothesis:
        """What is tested. Its margin is `null`."""
        side = Hypothesis.side_of(self.target_effect, self.null, self.null, self.alternative)
        return Hypothesis(self.null, side, self.alpha, self.scale)

    @property
    def distance(self) -> float:
        """How far the target lies from the null hypothesis, on the scale that `slopes` are for."""
        return 1.0 if math.isnan(self.null) else abs(float(self.hypothesis.distance(self.target_effect)))

    def slopes(self, means: Array) -> Array:
        """The derivatives of what is tested in the control and the treated mean, `(B, 2) -> (B, 2)`."""
        (psi0, psi1), functions = means.T, self.estimand.functions
        if math.isnan(self.null):
            return np.asarray(np.array([-1, 1]) / (psi1 - psi0)[:, None])
        gradient = np.stack([functions.d0(psi1, psi0), functions.d1(psi1, psi0)], axis=-1)
        return np.asarray(gradient / self.scale.stretch(self.target_effect))

    def arm_means(self, pooled: Array, bounds: tuple[float, float]) -> Array:
        """The control and treated means that average to `pooled` and give the target effect, `(B,) -> (B, 2)`.

        Where there are several pairs it is the closest, and where none lies within the `bounds` it is NaN.
        """
        low = np.full(len(pooled), max(bounds[0], self.estimand.domain[0]), dtype=np.float64)
        high = np.full(len(pooled), min(bounds[1], self.estimand.domain[1]), dtype=np.float64)
        if self.scale.log:  # a ratio's means lie on one side of zero
            low, high = np.where(pooled > 0, np.maximum(low, 0), low), np.where(pooled < 0, np.minimum(high, 0), high)
        (control, treated), down, up = self.shares, pooled - low, high - pooled
        with np.errstate(all="ignore"):
            above = self._gap(pooled, np.minimum(down / treated, up / control))
            below = self._gap(pooled, -np.minimum(up / treated, down / control))
            gap = np.where(np.isnan(above) | (np.abs(below) < np.abs(above)), below, above)
        gap = np.where((down > 0) & (up > 0), gap, np.nan)
        return np.stack([pooled - treated * gap, pooled + control * gap], axis=-1)

    def _gap(self, pooled: Array, reach: Array) -> Array:
        """The difference of the means, between 0 and `reach`, that gives the target. A grid closes in on it."""
        unit = np.abs(pooled) + abs(self.target_effect)
        endless = np.sign(reach)[:, None] * unit[:, None] * _STEPS
        grid = np.where(np.isinf(reach)[:, None], endless, reach[:, None] * _STEPS / (1 + _STEPS))
        (control, treated), rows, centre = self.shares, np.arange(len(pooled)), pooled[:, None]
        target = self.scale.forward(self.target_effect)
        for attempt in range(5):
            miss = (
                self.scale.forward(self.estimand.functions.f(centre + control * grid, centre - treated * grid)) - target
            )
            crosses = np.sign(miss[:, :-1]) * np.sign(miss[:, 1:]) <= 0
            first = crosses.argmax(axis=-1)
            start, stop, before, after = (values[rows, first + end] for values in (grid, miss) for end in (0, 1))
            if attempt == 0:
                has_root, first_span = crosses.any(axis=-1), np.abs(after - before)
            grid = start[:, None] + (stop - start)[:, None] * _FINER
        gap = np.where(before == after, start, start + (stop - start) * before / (before - after))
        return np.where(has_root & (np.abs(after - before) <= first_span), gap, np.nan)  # at a pole the span grows


@attrs.frozen(eq=False, kw_only=True)
class BlindVariance:
    """What blinded data say of the final analysis, for each of `B` trials.

    Attributes:
        variance: `n` times the variance of the estimate in a trial of `n`, on the scale of `BlindedPlan.slopes`.
        noise: The variance of its logarithm, as an estimate from these data.
        coefficients: The participants that fitting the final model costs, which for a GLM is its coefficients less 1.
        means: The arms' means at the target effect, `(B, 2)`, if the estimator has such.
        complete: The participants whose follow-up is over, if those are fewer than all.
        information: What each participant brings by the end, in the unit of `count_information`, if that is not what
            they have brought so far.
        failures: For each reason why trials gave no variance, a mask of them. A reason names its remedy.
        remarks: For each sentence on what the size assumes, a mask of the trials that it applies to.
        cautions: Warnings for a user who re-estimates one trial.
        efficiency: If the information is not in proportion to the size, as with small strata: the share of
            `n / variance` that each trial would have at some sizes, `(B, m) -> (B, m)`. `n` times it must rise.
        review: For one trial: adds notes and warnings, given the number of participants that it needs to analyse.
    """

    variance: Array
    noise: Array
    coefficients: Array
    means: Array | None = None
    complete: Array | None = None
    information: Array | None = None
    failures: Mapping[str, Array] = attrs.field(factory=dict)
    remarks: Mapping[str, Array] = attrs.field(factory=dict)
    cautions: Sequence[str] = ()
    efficiency: Callable[[Array], Array] | None = None
    review: Callable[[float, Notes], None] | None = None
