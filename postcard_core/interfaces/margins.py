"""Whether a margin makes sense for an outcome."""

from __future__ import annotations

import math

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import Notes, warn
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.scale import NATURAL, Scale


@attrs.frozen
class OutcomeRange:
    """Where an arm's estimate can lie.

    Attributes:
        possible: The range that it cannot leave.
        observed: The range of the participants' own values.
        overall: Its value over all arms together, or NaN.
    """

    possible: tuple[float, float] = (-math.inf, math.inf)
    observed: tuple[float, float] = (-math.inf, math.inf)
    overall: float = math.nan

    @classmethod
    def of(cls, y: Array, follow_up: Array | None, bounds: tuple[float, float]) -> OutcomeRange:
        """From one number for each participant. Zeros and ones give a risk, whatever the `bounds`."""
        values = y if follow_up is None else y / follow_up
        low, high = float(values.min()), float(values.max())
        is_risk = follow_up is None and (low, high) == (0, 1) and bool(np.all(y == np.floor(y)))
        overall = y.mean() if follow_up is None else y.sum() / follow_up.sum()
        return cls((0, 1) if is_risk else bounds, (low, high), float(overall))

    def likely_scale(self, estimand: Estimand) -> Scale:
        """The scale of the tests, as far as it is known before the arms' means are."""
        low, high = self.observed
        if low < 0 < high and estimand.domain[0] < 0 and estimand.test_scale.log:
            return NATURAL
        return estimand.scale_at(np.array([self.overall]))

    def check_margin(self, margin: float | None, estimand: Estimand, scale: Scale) -> None:
        """Refuse a margin that the estimand cannot reach, and warn of one that these outcomes cannot."""
        if doubt := self.doubt_on_margin(margin, estimand, scale):
            warn(doubt)

    def note_margin(self, margin: float | None, estimand: Estimand, scale: Scale, notes: Notes) -> None:
        """As `check_margin`, but the warning joins the `notes` of a result."""
        if doubt := self.doubt_on_margin(margin, estimand, scale):
            notes.warn(doubt, code="margin_unit")

    def doubt_on_margin(self, margin: float | None, estimand: Estimand, scale: Scale) -> str:
        """As `check_margin`, but the warning is returned, so that a result can keep it."""
        if margin is None:
            return ""
        margin = checks.number("margin", margin)
        estimand.require_reachable("margin", margin, self.possible, scale)
        if estimand.can_be(margin, self.observed, scale):
            return ""
        return (
            f"The margin {margin:g} lies beyond any effect that outcomes from {self.observed[0]:.4g} to "
            f"{self.observed[1]:.4g} could give, so its test says nothing. Check its unit."
        )
