"""The scale on which an estimand is tested."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError


@attrs.frozen
class Scale:
    """A transformation, rising with the estimand, under which its estimate is close to normal.

    `"log"` is the log of the distance from `origin`. A ratio has origin 0 and lies above it (`side` 1). Vaccine
    efficacy has origin 1 and lies below it, so its tests and intervals are exactly those of the risk ratio.
    `"reciprocal"` is `-1 / value`, which turns a number needed to treat back into a risk difference. `"logit"` is for
    an effect that is a probability.
    """

    name: str
    origin: float = 0.0
    side: int = 1

    @property
    def log(self) -> bool:
        return self.name == "log"

    @classmethod
    def detect(cls, estimand: Callable[[Any, Any], Array], means: Array) -> Scale:
        """From the estimand's values at three `means` that lie close together."""
        step = 1e-6 * abs(means[0])
        with np.errstate(all="ignore"):
            near, nearer = estimand(means + step, means), estimand(means + step / 10, means)
            if np.allclose(nearer / near, 10, rtol=1e-3):  # infinite where the means are equal
                return RECIPROCAL
        return cls._of_a_ratio(estimand(means[:, None], means))

    @classmethod
    def _of_a_ratio(cls, values: Array) -> Scale:
        """From `values[i, j] = r(mean_i, mean_j)`. A ratio times its mirror image is the square of no effect."""
        pairs = np.triu_indices(3, 1)
        upper, lower, nulls = values[pairs], values.T[pairs], np.diag(values)
        null = nulls[0]
        with np.errstate(all="ignore"):
            origins = (upper * lower - null**2) / (upper + lower - 2 * null)
            bent = np.abs(upper + lower - 2 * null) > 1e-6 * np.abs(upper - lower)
            if not (bent.all() and np.isclose(nulls[1], null, rtol=1e-12, atol=1e-12)):
                return NATURAL
            reach = null - origins[0]
            if not (np.ptp(origins) < 1e-8 * abs(reach) and ((upper - origins) * reach > 0).all()):
                return NATURAL
        origin = 0.0 if abs(origins[0]) < 1e-8 * abs(reach) else float(f"{origins[0]:.12g}")
        return cls("log", origin, 1 if reach > 0 else -1)

    def forward(self, value: Any) -> Array:
        with np.errstate(all="ignore"):
            if self.log:
                return np.asarray(self.side * np.log(self.side * (value - self.origin)))
            if self.name == "logit":
                return np.asarray(np.log(np.divide(value, 1 - value)))
            return np.asarray(np.divide(-1, value) if self == RECIPROCAL else value)

    def back(self, scaled: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.log:
                return np.asarray(self.origin + self.side * np.exp(self.side * scaled))
            if self.name == "logit":
                return np.asarray(1 / (1 + np.exp(-scaled)))
            return -1 / scaled if self == RECIPROCAL else scaled

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Limits on this scale, transformed back. Where they enclose a pole, no finite range holds all between."""
        unbounded = (low <= 0) & (high >= 0) & (self == RECIPROCAL)
        return np.where(unbounded, -np.inf, self.back(low)), np.where(unbounded, np.inf, self.back(high))

    def stretch(self, value: Any) -> Array:
        """How far the estimand moves per unit of this scale."""
        if self.log:
            return np.asarray(np.abs(value - self.origin))
        if self.name == "logit":
            return np.asarray(value * (1 - value))
        return np.asarray(np.square(value) if self == RECIPROCAL else np.ones_like(value))

    def require(self, name: str, value: float) -> None:
        if np.isfinite(self.forward(value)):
            return
        if not self.log:
            raise PostcardError(f"{name} is {value:g}, which the estimand cannot be. Leave it out to test no effect.")
        hint = " No effect is 1 for a ratio." * (self == LOG)
        where = "above" if self.side > 0 else "below"
        raise PostcardError(f"{name} is {value:g}, but on the log scale it must be {where} {self.origin:g}.{hint}")


NATURAL, LOG, RECIPROCAL = Scale("natural"), Scale("log"), Scale("reciprocal")


@attrs.frozen(eq=False)
class ScaleByTrial(Scale):
    """For a batch of trials that need different scales. Trial `b` has `scales[which[b]]`."""

    scales: tuple[Scale, ...] = ()
    which: Array = attrs.field(kw_only=True)

    def _each(self, results: list[Array]) -> Array:
        return np.asarray(np.choose(self.which[..., None], results))

    def forward(self, value: Any) -> Array:
        return self._each([scale.forward(value) for scale in self.scales])

    def back(self, scaled: Array) -> Array:
        return self._each([scale.back(scaled) for scale in self.scales])

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        lows, highs = zip(*(scale.interval(low, high) for scale in self.scales), strict=True)
        return self._each(list(lows)), self._each(list(highs))

    def stretch(self, value: Any) -> Array:
        return self._each([scale.stretch(value) for scale in self.scales])

    def require(self, name: str, value: float) -> None:
        """A trial on whose scale `value` does not exist gets no p-value, and stops no other."""
