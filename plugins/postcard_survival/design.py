"""How long a planned trial follows its participants, and what a log-rank test can then expect."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import check_number
from postcard_survival.arrays import Array, ratio
from postcard_survival.history import Curve

#: The share of a score's R-squared that a plan counts on, unless it is told another.
DEFLATION = 0.9


@attrs.frozen
class FollowUp:
    """Even entry over `accrual`, the analysis `follow_up` after the last entry, and dropout at a constant hazard."""

    accrual: float
    follow_up: float
    dropout_hazard: float

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> FollowUp:
        if options["accrual"] is None or options["follow_up"] is None:
            raise pc.PostcardError(
                "A plan for a time to event needs accrual, the length of recruitment, and follow_up, the time from "
                "the last entry to the analysis. Give both in the unit of the times. If everyone is followed equally "
                "long, accrual is 0."
            )
        design = cls(*(check_number(name, options[name], 0, closed=True) for name in attrs.fields_dict(cls)))
        if not design.duration:
            raise pc.PostcardError("accrual and follow_up are both 0, so nobody is followed. Raise one of them.")
        return design

    @property
    def duration(self) -> float:
        return self.accrual + self.follow_up

    def still_followed(self, time: float | Array) -> Array:
        """`K(t)`, the chance that someone without an event is still followed at `time`."""
        left = self.duration - np.asarray(time)
        enrolled_in_time = np.clip(left / self.accrual, 0, 1) if self.accrual else left >= 0
        return np.asarray(np.exp(-self.dropout_hazard * np.asarray(time)) * enrolled_in_time)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Times of censoring."""
        ends = self.duration - self.accrual * rng.random(n)
        return np.minimum(ends, rng.exponential(1 / self.dropout_hazard, n)) if self.dropout_hazard else ends

    def event_chance(self, curve: Curve, share: float | Array = 1) -> float:
        """The chance that a participant with this `curve` is seen to have an event. `share` weighs its times."""
        return float(share * self.still_followed(curve.times) @ (curve.before - curve.survival))

    def event_chance_at(self, hazard: float) -> float:
        """The same for a constant `hazard`, in closed form."""
        leaving = hazard + self.dropout_hazard
        over_entry = -math.expm1(-leaving * self.accrual) / (leaving * self.accrual) if self.accrual else 1
        return hazard / leaving * (1 - math.exp(-leaving * self.follow_up) * over_entry)

    def facts(self) -> dict[str, str]:
        facts = {"Follow-up": f"even entry over {self.accrual:g}, and the analysis {self.follow_up:g} after the last"}
        if self.dropout_hazard:
            lost = -math.expm1(-self.dropout_hazard * self.duration)
            facts["Dropout hazard"] = f"{self.dropout_hazard:g} ({lost:.0%} by time {self.duration:g})"
        return facts


def logrank_variance(
    control: Curve, share: float | Array, design: FollowUp, hazard_ratio: float, treated: float, *, has_margin: bool
) -> float:
    """The variance per participant of the log hazard ratio that gives the test's power, from the expected risk sets.

    Schoenfeld's formula holds the arms' shares of those at risk fixed. Here they drift as the effect makes them.
    Without a margin this is `log(ratio)^2 V / U(0)^2` for the log-rank test, and with one `1 / J` for Wald's.

    Args:
        control: The control curve, or those of all strata.
        share: For each of its times, that stratum's share of the participants.
        design: The follow-up.
        hazard_ratio: The true ratio.
        treated: The share in the treated arm.
        has_margin: Whether the test is against another ratio than 1.
    """
    followed, curve = share * design.still_followed(control.times), control.under(hazard_ratio)
    y0, y1 = (1 - treated) * followed * control.before, treated * followed * curve.before
    d0, d1 = y0 - (1 - treated) * followed * control.survival, y1 - treated * followed * curve.survival
    d, q, tilted = d0 + d1, ratio(y1, y0 + y1), ratio(hazard_ratio * y1, y0 + hazard_ratio * y1)
    score = np.sum(d1 - d * q)
    variance = np.sum(d * q * (1 - q) * (1 - ratio(d, y0 + y1)))
    information = np.sum(d * tilted * (1 - tilted))
    if not (information and (has_margin or score)):
        return math.inf
    return float(1 / information if has_margin else math.log(hazard_ratio) ** 2 * variance / score**2)
