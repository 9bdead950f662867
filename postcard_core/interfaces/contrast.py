"""Contrasts of arm means by the delta method, with their Wald tests and intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array, sliced_fields
from postcard_core.errors import Note
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimates import ArmEstimates, Estimates, PairEstimates
from postcard_core.interfaces.scale import NATURAL, Scale

ALTERNATIVES = ("two-sided", "greater", "less")
Pair = tuple[int, int]


def tail(statistic: Array, df: Array) -> Array:
    """`P(T > statistic)`, for Student's t, or the normal where `df` is infinite."""
    if np.isinf(df).all():
        return np.asarray(special.ndtr(-statistic))
    return np.asarray(special.stdtr(np.minimum(df, 1e15), -statistic))


def critical_value(upper_tail: float, df: Array) -> Array:
    distinct, back = np.unique(df, return_inverse=True) if np.size(df) > 1 else (df, ...)
    values = np.where(np.isinf(distinct), special.ndtri(upper_tail), special.stdtrit(distinct, upper_tail))
    return np.asarray(-values[back].reshape(np.shape(df)))


def _diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


@attrs.frozen(eq=False)
class Effects:
    """`c` contrasts, `(..., c)`. Tests and intervals are on the log scale for a ratio.

    Attributes:
        value: The estimates on the test scale, with the variances in `cov`. For their correlation, ask `joint_cov`.
        null: The no-effect value on the estimand's scale, or NaN where it is no constant.
        gap: What the test of no effect compares with 0, with covariance `gap_cov`. Where `null` is NaN it is the
            difference of the means: a no-effect value that depends on `psi0` is itself an estimate, and taking it
            as known would give the test the wrong level.
        has_covariances: Whether the covariance between contrasts is known.
        interval_inverts_test: Whether intervals and p-values are sure to agree.
        deferred_cov: What works out `joint_cov` from `at_no_effect`, where that takes influence values.
    """

    scale: Scale
    value: Array
    cov: Array
    null: Array
    gap: Array
    gap_cov: Array
    df: Array
    has_covariances: bool = True
    interval_inverts_test: bool = True
    deferred_cov: Callable[[bool], Array] | None = None

    def of_trial(self, trial: int) -> Self:
        return attrs.evolve(self, **sliced_fields(self, trial))

    @property
    def estimate(self) -> Array:
        return self.scale.back(self.value)

    @property
    def scaled_error(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(_diagonal(self.cov), 0)))

    @property
    def std_error(self) -> Array:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.scaled_error * self.scale.stretch(self.estimate))

    def interval(self, level: float, critical: Array | float | None = None) -> tuple[Array, Array]:
        """With a `critical` value of the statistic in place of the one that the `level` implies, if it is given."""
        return self.scale.interval(*self.limits(level, critical))

    def limits(self, level: float, critical: Array | float | None = None) -> tuple[Array, Array]:
        """The interval on the test scale."""
        level = checks.number("level", level, 0, 1)
        return self._limits_at(critical_value((1 - level) / 2, self.df) if critical is None else critical)

    def statistic(self, margin: float | None) -> Array:
        return self._statistic_at(self._checked(margin))

    def p_value(self, margin: float | None = None, alternative: str = "two-sided") -> Array:
        checks.choice("alternative", alternative, ALTERNATIVES)
        greater, less = self._p_values_at(self._checked(margin))
        both = np.minimum(2 * np.minimum(greater, less), 1)
        return np.asarray({"greater": greater, "less": less}.get(alternative, both))

    def contradiction(self, level: float, margin: float | None) -> str:
        """A sentence, if one trial's interval and its two-sided test at that level disagree on a contrast."""
        if self.interval_inverts_test:
            return ""
        null = self.scale.forward(self.null if margin is None else margin)
        (low, high), rejects = self.limits(level), self.p_value(margin) < round(1 - level, 12)
        if not (np.isfinite(null) & (rejects == ((low <= null) & (null <= high)))).any():
            return ""
        tested = "no effect" if margin is None else "the margin"
        return (
            f"The {100 * level:g}% interval and the p-value disagree on {tested}, since the interval is not an exact "
            "inversion of the test. Go by the p-value."
        )

    def lacks_test(self, margin: float | None) -> str:
        """A sentence, if a contrast of one trial cannot be tested against this margin."""
        if not np.isnan(self.p_value(margin)).any():
            return ""
        return (
            "An infinite estimate, as when an arm has no events, has no standard error and so no test against a "
            'margin. The score test of a ratio of risks has one: estimator="glm", family="binomial" and '
            'estimand_fun="risk_ratio".'
        )

    def _checked(self, margin: float | None) -> float | None:
        if margin is not None:
            margin = checks.number("margin", margin)
            self.scale.require("margin", margin)
        return margin

    # The rest is Wald's way, which the other kinds of inference replace.

    def _limits_at(self, critical: Array | float) -> tuple[Array, Array]:
        return self.value - critical * self.scaled_error, self.value + critical * self.scaled_error

    def _statistic_at(self, margin: float | None) -> Array:
        if margin is None:
            return np.asarray(self.gap / np.sqrt(_diagonal(self.gap_cov)))
        return np.asarray((self.value - self.scale.forward(margin)) / self.scaled_error)

    def _p_values_at(self, margin: float | None) -> tuple[Array, Array]:
        """For the alternatives `"greater"` and `"less"`."""
        statistic = self._statistic_at(margin)
        greater, less = tail(np.array([statistic, -statistic]), self.df)
        return greater, less

    def joint_cov(self, *, at_no_effect: bool) -> Array:
        """A matrix with the correlation of one trial's statistics."""
        return self.deferred_cov(at_no_effect) if self.deferred_cov else self.gap_cov if at_no_effect else self.cov

    def lacks_estimate(self) -> Array:
        """For each trial, whether a contrast is undefined."""
        return np.asarray(~np.isfinite(self.value).all(axis=-1))

    def lacks_variance(self) -> Array:
        """For each trial, whether a contrast cannot be tested."""
        return np.asarray(
            ~np.isfinite(self.cov + self.gap_cov).all(axis=(-1, -2)) | ~np.isfinite(self.gap).all(axis=-1)
        )


@attrs.frozen(eq=False)
class OwnTestEffects(Effects):
    """An estimator's own test stands where its estimate is infinite. The interval is then the whole range."""

    def _limits_at(self, critical: Array | float) -> tuple[Array, Array]:
        (low, high), is_infinite = super()._limits_at(critical), np.isinf(self.value)
        return np.where(is_infinite, -np.inf, low), np.where(is_infinite, np.inf, high)

    def contradiction(self, level: float, margin: float | None) -> str:
        return "" if np.isinf(self.value).any() else super().contradiction(level, margin)

    def lacks_estimate(self) -> Array:
        return np.asarray(np.isnan(self.value).any(axis=-1))

    def lacks_variance(self) -> Array:
        has_error = np.isfinite(self.scaled_error) | np.isinf(self.value)
        return np.asarray(~(has_error & np.isfinite(self.gap)).all(axis=-1))


@attrs.frozen(eq=False, kw_only=True)
class RetestedEffects(Effects):
    """Contrasts whose p-values come from an `InferenceMethod`.

    Attributes:
        usual: The same contrasts without it, which give the intervals.
        way: How they are tested, as in `"by re-randomisation"`.
        tails: From a margin to the p-values for a greater and for a smaller effect, each `(trials, c)`.
    """

    usual: Effects
    way: str
    tails: Callable[[float | None], tuple[Array, Array]]

    @classmethod
    def of(cls, usual: Effects, **more: Any) -> Self:
        shared: dict[str, Any] = {name: getattr(usual, name) for name in attrs.fields_dict(Effects)}
        shared |= {"has_covariances": False, "interval_inverts_test": False}
        return cls(**shared, usual=usual, **more)

    def of_trial(self, trial: int) -> Self:
        assert len(self.value) == 1
        return attrs.evolve(super().of_trial(trial), usual=self.usual.of_trial(trial))

    def describe(self) -> list[Note]:
        """Sentences on one trial's test, for its notes and for the methods of a report."""
        return [Note(f"The test is {self.way}. The interval is the usual one, and does not invert it.", "inference")]

    def _p_values_at(self, margin: float | None) -> tuple[Array, Array]:
        greater, less = (np.reshape(tail, self.value.shape) for tail in self.tails(margin))
        return greater, less

    def _limits_at(self, critical: Array | float) -> tuple[Array, Array]:
        return self.usual._limits_at(critical)

    def lacks_estimate(self) -> Array:
        return self.usual.lacks_estimate()

    def lacks_variance(self) -> Array:
        return self.usual.lacks_variance()


def against_reference(n_arms: int) -> list[Pair]:
    return [(arm, 0) for arm in range(1, n_arms)]


@attrs.frozen(eq=False)
class Slopes:
    """An estimand's value and gradient for each pair of arms, `(..., c)` and `(..., c, k)`."""

    scale: Scale
    value: Array
    gradient: Array
    null: Array
    gap: Array
    gap_gradient: Array

    @classmethod
    def at(cls, estimand: Estimand, psi: Array, pairs: Sequence[Pair]) -> Slopes:
        funs, (low, high) = estimand.functions, estimand.domain
        treated, control = (list(side) for side in zip(*pairs, strict=True))
        psi = np.where((psi >= low) & (psi <= high), psi, np.nan)
        psi1, psi0 = psi[..., treated], psi[..., control]
        unit, scale = np.eye(psi.shape[-1]), estimand.scale_at(psi)
        with np.errstate(all="ignore"):
            estimate, d1, d0 = funs.f(psi1, psi0), funs.d1(psi1, psi0), funs.d0(psi1, psi0)
            gradient = d1[..., None] * unit[treated] + d0[..., None] * unit[control]
            gradient = gradient / scale.stretch(estimate)[..., None]
            value, null = scale.forward(estimate), estimand.no_effect(psi0)

            # Where no effect is not one constant, its test compares the means, turned the way of the estimand.
            is_constant, side = np.isfinite(scale.forward(null)), np.where(d1 < 0, -1, 1)
            gap = np.where(is_constant, value - scale.forward(null), side * (psi1 - psi0))
            difference = side[..., None] * (unit[treated] - unit[control])
        gap_gradient = np.where(is_constant[..., None], gradient, difference)
        return cls(scale, value, gradient, np.where(is_constant, null, np.nan), gap, gap_gradient)

    @property
    def defined(self) -> Array:
        return np.asarray(np.isfinite(self.value).all(axis=-1) & np.isfinite(self.gradient).all(axis=(-1, -2)))


def contrast(estimates: Estimates, estimand: Estimand, pairs: Sequence[Pair]) -> Effects:
    """The estimand for each pair of arms, `(B, c)`. It is NaN in a trial where it is undefined."""
    if isinstance(estimates, PairEstimates):
        return _given_directly(estimates, estimand, pairs)
    assert isinstance(estimates, ArmEstimates)
    slopes = Slopes.at(estimand, estimates.means, pairs)
    value = np.where(slopes.defined[:, None], slopes.value, np.nan)
    cov = _delta_method(estimates, slopes.gradient)
    gap_cov = _delta_method(estimates, slopes.gap_gradient) if np.isnan(slopes.null).any() else cov
    df = estimates.degrees_of_freedom(slopes.gradient)
    return Effects(slopes.scale, value, cov, slopes.null, slopes.gap, gap_cov, df)


def _delta_method(estimates: ArmEstimates, gradient: Array) -> Array:
    """The covariance of contrasts with these gradients. A variance that is only rounding error makes it NaN."""
    with np.errstate(all="ignore"):
        cov = gradient @ estimates.covariance @ gradient.mT
        usual = np.abs(_diagonal(estimates.covariance)) + np.asarray(estimates.rounding_scale)[..., None]
        floor = np.vecdot(gradient**2, 1e-13 * usual[:, None])
        return np.where((_diagonal(cov) > floor).all(axis=-1)[:, None, None], cov, np.nan)


def _given_directly(estimates: PairEstimates, effect: Estimand, pairs: Sequence[Pair]) -> Effects:
    treated, control = (list(side) for side in zip(*pairs, strict=True))

    def chosen(array: Array | float) -> Array:
        return np.broadcast_to(array, estimates.values.shape)[:, treated, control]

    value, variance, unit = chosen(estimates.values), chosen(estimates.variances), np.eye(len(pairs))
    cov = np.where(variance > 0, variance, np.nan)[..., None] * unit
    scale, null = effect.test_scale, effect.no_effect(value)
    if estimates.statistics is None:
        gap, gap_cov = value - scale.forward(null), cov
    else:
        gap, gap_cov = chosen(estimates.statistics), np.broadcast_to(unit, cov.shape)
    is_wald = estimates.statistics is None
    return (Effects if is_wald else OwnTestEffects)(
        scale,
        value,
        cov,
        null,
        gap,
        gap_cov,
        chosen(estimates.df),
        has_covariances=False,
        interval_inverts_test=is_wald,
    )


def single_means(estimates: ArmEstimates) -> Effects:
    """Each arm's own estimate, in the form of contrasts with zero."""
    means, cov = estimates.means, estimates.covariance
    df = estimates.degrees_of_freedom(np.broadcast_to(np.eye(means.shape[-1]), cov.shape))
    return Effects(NATURAL, means, cov, np.zeros_like(means), means, cov, df)
