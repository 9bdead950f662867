"""The planned test: what a trial is to show, and the power that a size gives it. Every formula is solved here."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.scale import NATURAL, Scale


def _as_scale(scale: Scale | str) -> Scale:
    return scale if isinstance(scale, Scale) else Scale(checks.choice("scale", scale, ("natural", "log", "logit")))


@attrs.frozen
class Hypothesis:
    """That the effect is `"greater"` or `"less"` than the `margin`, as the `alternative` says.

    `alpha` is two-sided, so that side is tested at `alpha / 2`, on the `scale` `"natural"`, `"log"` or `"logit"`.
    """

    margin: Any
    alternative: str
    alpha: float = 0.05
    scale: Scale = attrs.field(default=NATURAL, converter=_as_scale)

    def __attrs_post_init__(self) -> None:
        checks.choice("alternative", self.alternative, ("greater", "less"))
        checks.number("alpha", self.alpha, 0, 1)

    @staticmethod
    def side_of(target: float, margin: float, no_effect: float, alternative: str | None = None) -> str:
        """The `alternative` if there is one, and otherwise the side of the margin on which the target lies."""
        if alternative is not None:
            return alternative
        on_an_end = any(math.isclose(target, end, rel_tol=1e-12, abs_tol=1e-15) for end in (margin, no_effect))
        if (target - margin) * (target - no_effect) < 0 and not on_an_end:
            raise PostcardError(
                f"The target effect {target:g} lies between no effect ({no_effect:g}) and the margin ({margin:g}). "
                "That is either a non-inferiority trial or a superiority trial that cannot succeed. Say which side "
                'the trial must show with alternative="greater" or "less".'
            )
        return "less" if target < margin else "greater"

    @property
    def sign(self) -> int:
        """1 for `"greater"`, and -1 for `"less"`."""
        return 1 if self.alternative == "greater" else -1

    @property
    def critical(self) -> float:
        """The value that a normal statistic must pass."""
        return -float(special.ndtri(self.alpha / 2))

    def distance(self, effect: Any) -> Any:
        """How far the `effect` lies beyond the margin, on the scale of the test. It is negative on the other side."""
        return self.sign * (self.scale.forward(effect) - self.scale.forward(self.margin))

    def require_beyond(self, target: float, spread: float = 0) -> None:
        """Refuse a target that no size can show. A distance that is tiny beside the `spread`, an SD, counts as none."""
        if not self.distance(target) > 1e-9 * (spread or abs(self.scale.forward(target))):
            is_equal = math.isclose(target, self.margin, rel_tol=1e-6, abs_tol=1e-9)
            raise PostcardError(
                f"The target effect {target:g} {'equals' if is_equal else f'is not {self.alternative} than'} the "
                f"margin {self.margin:g}, so no sample size reaches the power. Change the target, the margin or "
                "alternative."
            )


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
            surplus = reach - self.hypothesis.critical * np.sqrt(self.null_variance)
            return np.asarray(special.ndtr(surplus / np.sqrt(self.variance)))

    def size(self, power: float, effect: float) -> Array:
        """The unrounded number to analyse for that `power`, and infinity where none is enough."""
        distance, quantile = self.hypothesis.distance(effect), required_power(power, self.hypothesis.alpha)
        with np.errstate(all="ignore"):
            reach = self.hypothesis.critical * np.sqrt(self.null_variance) + quantile * np.sqrt(self.variance)
            return np.where((distance > 0) & ~np.isnan(reach), (reach / distance) ** 2 + self.allowance, np.inf)
