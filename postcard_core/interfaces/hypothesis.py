"""What a trial is to show: which side of which margin."""

from __future__ import annotations

import math
from typing import Any

import attrs
from scipy import special

from postcard_core import checks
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
    alternative: str = attrs.field(
        validator=lambda _, __, side: checks.choice("alternative", side, ("greater", "less"))
    )
    alpha: float = attrs.field(default=0.05, converter=lambda alpha: checks.number("alpha", alpha, 0, 1))
    scale: Scale = attrs.field(default=NATURAL, converter=_as_scale)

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
