"""Whether a margin makes sense for an outcome."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import warn
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.scale import Scale


@attrs.frozen
class OutcomeRange:
    """Where an arm's mean can lie, and where the outcomes did."""

    possible: tuple[float, float]
    observed: tuple[float, float]

    @classmethod
    def of(cls, y: Array, follow_up: Array | None, family: Family) -> OutcomeRange:
        """An outcome of zeros and ones is a risk, also under a linear model."""
        values = y if follow_up is None else y / follow_up
        low, high = float(values.min()), float(values.max())
        is_risk = follow_up is None and (low, high) == (0, 1) and bool(np.all(y == np.floor(y)))
        return cls((0, 1) if is_risk else family.bounds, (low, high))

    def check_margin(self, margin: float | None, estimand: Estimand, scale: Scale) -> None:
        if margin is None:
            return
        margin = checks.number("margin", margin)
        estimand.require_reachable("margin", margin, self.possible, scale)
        if not estimand.can_be(margin, self.observed, scale):
            warn(
                f"The margin {margin:g} lies beyond any effect that outcomes from {self.observed[0]:.4g} to "
                f"{self.observed[1]:.4g} could give, so its test says nothing. Check its unit."
            )
