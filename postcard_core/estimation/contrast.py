"""Contrasts of arm means by the delta method, with their Wald tests and intervals."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.scale import Scale

ALTERNATIVES = ("two-sided", "greater", "less")
Pair = tuple[int, int]


def tail(statistic: Array, df: Array) -> Array:
    """`P(T > statistic)`, for Student's t, or the normal where `df` is infinite."""
    if np.isinf(df).all():
        return np.asarray(special.ndtr(-statistic))
    return np.asarray(special.stdtr(np.minimum(df, 1e15), -statistic))


def critical_value(upper_tail: float, df: Array) -> Array:
    distinct, back = np.unique(df, return_inverse=True)
    values = np.where(np.isinf(distinct), special.ndtri(upper_tail), special.stdtrit(distinct, upper_tail))
    return np.asarray(-values[back].reshape(np.shape(df)))


def _diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


@attrs.frozen(eq=False)
class Effects:
    """`c` contrasts, `(..., c)`. Tests and intervals are on the log scale for a ratio.

    Attributes:
        value: The estimates on the test scale, with covariance `cov`.
        null: The no-effect value on the estimand's scale, or NaN where it is no constant.
        gap: What the test of no effect compares with 0, with covariance `gap_cov`. Where `null` is NaN it is the
            difference of the means: a no-effect value that depends on `psi0` is itself an estimate, and taking it
            as known would give the test the wrong level.
    """

    scale: Scale
    value: Array
    cov: Array
    null: Array
    gap: Array
    gap_cov: Array
    df: Array

    @property
    def estimate(self) -> Array:
        return self.scale.back(self.value)

    @property
    def scaled_error(self) -> Array:
        return np.asarray(np.sqrt(_diagonal(self.cov)))

    @property
    def std_error(self) -> Array:
        return np.asarray(self.scaled_error * self.scale.stretch(self.estimate))

    def interval(self, level: float, critical: Array | float | None = None) -> tuple[Array, Array]:
        level = checks.number("level", level, 0, 1)
        reach = (critical_value((1 - level) / 2, self.df) if critical is None else critical) * self.scaled_error
        return self.scale.interval(self.value - reach, self.value + reach)

    def statistic(self, margin: float | None) -> Array:
        if margin is None:
            return np.asarray(self.gap / np.sqrt(_diagonal(self.gap_cov)))
        margin = checks.number("margin", margin)
        self.scale.require("margin", margin)
        return np.asarray((self.value - self.scale.forward(margin)) / self.scaled_error)

    def p_value(self, margin: float | None = None, alternative: str = "two-sided") -> Array:
        statistic = self.statistic(margin)
        if checks.choice("alternative", alternative, ALTERNATIVES) == "two-sided":
            return 2 * tail(np.abs(statistic), self.df)
        return tail(statistic if alternative == "greater" else -statistic, self.df)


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
        unit = np.eye(psi.shape[-1])
        with np.errstate(all="ignore"):
            value, d1 = funs.f(psi1, psi0), funs.d1(psi1, psi0)
            gradient = d1[..., None] * unit[treated] + funs.d0(psi1, psi0)[..., None] * unit[control]
            null, scale = estimand.no_effect(psi0), estimand.scale_at(psi)
            value, gradient, origin = (
                scale.forward(value),
                gradient / scale.stretch(value)[..., None],
                scale.forward(null),
            )
            fixed, side = np.isfinite(origin), np.where(d1 < 0, -1, 1)
            gap = np.where(fixed, value - origin, side * (psi1 - psi0))
            difference = side[..., None] * (unit[treated] - unit[control])
        return cls(
            scale, value, gradient, np.where(fixed, null, np.nan), gap,
            np.where(fixed[..., None], gradient, difference),
        )  # fmt: skip

    @property
    def defined(self) -> Array:
        return np.asarray(np.isfinite(self.value).all(axis=-1) & np.isfinite(self.gradient).all(axis=(-1, -2)))

    def effects(self, vcov: Array, df: Array, noise: Array | float = 0) -> Effects:
        """The delta method. A variance that is only rounding error, on the scale of `noise`, becomes NaN."""

        def spread(gradient: Array) -> Array:
            with np.errstate(all="ignore"):
                cov = gradient @ vcov @ gradient.mT
                floor = np.vecdot(
                    gradient**2,
                    1e-13 * (np.abs(_diagonal(vcov)) + np.asarray(noise)[..., None])[..., None, :],
                )
                return np.where((_diagonal(cov) > floor).all(axis=-1)[..., None, None], cov, np.nan)

        degrees = np.broadcast_to(np.asarray(df)[..., None], self.value.shape)
        return Effects(
            self.scale,
            self.value,
            spread(self.gradient),
            self.null,
            self.gap,
            spread(self.gap_gradient),
            degrees,
        )
