"""An effect that an estimator gives directly, without arm means."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.estimand import Estimand, Source
from postcard_core.interfaces.scale import Scale


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Effect(Estimand):
    """What an estimator without arm means estimates, such as a hazard ratio. It takes the place of the estimand.

    Attributes:
        null: Its value where the arms do not differ.
        scale: `"natural"`, `"log"` or `"logit"`, the scale of its tests and intervals.
        domain: The range of its values.
        better: `"higher"` or `"lower"` if its own definition says which values favour an arm, as that of a chance of
            doing better does. A test that points the other way is then questioned.
    """

    null: float
    better: str | None = attrs.field(default=None, repr=False)
    fun: Source = attrs.field(default="psi1", init=False, repr=False)
    deriv0: Source | None = attrs.field(default="0", init=False, repr=False)
    deriv1: Source | None = attrs.field(default="1", init=False, repr=False)

    def validate(self) -> None:
        checks.choice("scale", self.scale or "natural", ("natural", "log", "logit"))
        if self.better is not None:
            checks.choice("better", self.better, ("higher", "lower"))

    @property
    def text(self) -> str:
        return self.name

    @property
    def ignores_a_shift(self) -> bool:
        return True

    @functools.cached_property
    def test_scale(self) -> Scale:
        return Scale(self.scale or "natural")

    def scale_at(self, psi: Array) -> Scale:
        return self.test_scale

    def no_effect(self, psi0: Array) -> Array:
        return np.full(np.shape(psi0), self.null)

    def can_be(self, value: float, bounds: tuple[float, float], scale: Scale) -> bool:
        return self.domain[0] < value < self.domain[1]

    def require_reachable(self, name: str, value: float, bounds: tuple[float, float], scale: Scale) -> None:
        if not self.can_be(value, bounds, scale):
            low, high = self.domain
            raise PostcardError(
                f"{name} is {value:g}, but {self.name} lies between {low:g} and {high:g}. Check its unit."
            )
        scale.require(name, value)
