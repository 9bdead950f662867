"""Power from a size, and size from a power. Every formula for a normal statistic is solved here."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.hypothesis import Hypothesis


def required_power(power: float, alpha: float) -> float:
    """The normal quantile of `power`, which must exceed what chance alone gives."""
    if checks.number("power", power, 0, 1) <= alpha / 2:
        raise PostcardError(f"power is {power:g}, but must exceed alpha / 2 = {alpha / 2:g}.")
    return float(special.ndtri(power))


@attrs.frozen(eq=False)
class PowerFunction:
    """`power = Phi((distance * sqrt(n - allowance) - critical * sqrt(null_variance)) / sqrt(variance))`.

    Attributes:
        hypothesis: Gives the critical value, and an effect's distance from the margin.
        variance: `n` times the variance of the estimate in a trial of `n`, on the scale of the test. Arrays broadcast.
        null_variance: What the test takes it to be, if that differs, as for a score test.
        allowance: The participants that go on t quantiles and coefficients.
    """

    hypothesis: Hypothesis
    variance: Any
    null_variance: Any = attrs.field(default=attrs.Factory(lambda self: self.variance, takes_self=True), kw_only=True)
    allowance: Any = attrs.field(default=0, kw_only=True)

    def power(self, n: Any, effect: float) -> Array:
        """The chance of rejecting on the tested side, with `n` analysed in all and this true `effect`."""
        with np.errstate(all="ignore"):
            reach = self.hypothesis.distance(effect) * np.sqrt(np.maximum(n - self.allowance, 0))
            return np.asarray(special.ndtr((reach - self._threshold) / np.sqrt(self.variance)))

    def size(self, power: float, effect: float) -> Array:
        """The unrounded number to analyse for that `power`, and infinity where none is enough."""
        distance, quantile = self.hypothesis.distance(effect), required_power(power, self.hypothesis.alpha)
        with np.errstate(all="ignore"):
            needed = ((self._threshold + quantile * np.sqrt(self.variance)) / distance) ** 2 + self.allowance
        return np.where((distance > 0) & ~np.isnan(needed), needed, np.inf)

    @property
    def _threshold(self) -> Any:
        return self.hypothesis.critical * np.sqrt(self.null_variance)
