"""Events and participants for a log-rank test, when the hazard is constant."""

from __future__ import annotations

import math

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Hypothesis, Notes, PowerFunction, check_number
from postcard_survival.design import DEFLATION, FollowUp, logrank_variance
from postcard_survival.history import Curve


class LogrankSize(pc.SampleSize):
    """A total sample size, with the events that it is to bring."""

    @property
    def events(self) -> float:
        """The number of events that gives the power, unrounded."""
        return float(self.assumptions["events"])


def samplesize_logrank(
    hazard_ratio: float,
    exposure_prob: float,
    *,
    control_hazard: float,
    accrual: float,
    follow_up: float,
    dropout_hazard: float = 0,
    power: float = 0.9,
    alpha: float = 0.05,
    r_squared: float = 0,
    deflation: float = DEFLATION,
    margin: float = 1,
    alternative: str | None = None,
) -> LogrankSize:
    """The size of a two-arm trial by Schoenfeld's (1981) formula, less what covariates save.

        events = (z(1 - alpha / 2) + z(power))^2 (1 - deflation r_squared) / (p (1 - p) log(hazard_ratio / margin)^2)

    The size is the events over the chance that a participant has one. Times and hazards must share their unit.

    Args:
        hazard_ratio: The true marginal hazard ratio.
        exposure_prob: `p`, the probability of the treated arm.
        control_hazard: The control arm's hazard, which is `log(2)` over its median.
        accrual: The length of recruitment, over which entry is even.
        follow_up: The time from the last entry to the analysis.
        dropout_hazard: The hazard of loss to follow-up. If the share `s` is lost by `t`, it is `-log(1 - s) / t`.
        power: The desired power.
        alpha: The two-sided level. The tested side gets half of it.
        r_squared: The squared correlation of a score with the martingale residual, under this trial's follow-up.
        deflation: The share of `r_squared` to count on.
        margin: The hazard ratio under the null hypothesis.
        alternative: `"less"` or `"greater"`. By default the side of the margin on which `hazard_ratio` lies.
    """
    hazard_ratio, margin = check_number("hazard_ratio", hazard_ratio, 0), check_number("margin", margin, 0)
    treated, hazard = (
        check_number("exposure_prob", exposure_prob, 0, 1),
        check_number("control_hazard", control_hazard, 0),
    )
    design = FollowUp.checked({"accrual": accrual, "follow_up": follow_up, "dropout_hazard": dropout_hazard})
    alpha, side = check_number("alpha", alpha, 0, 1), Hypothesis.side_of(hazard_ratio, margin, 1, alternative)
    hypothesis = Hypothesis(margin, side, alpha, "log")
    hypothesis.require_beyond(hazard_ratio, 1)
    power = check_number("power", power, alpha / 2, 1)
    r_squared = 0.0 if r_squared == 0 else check_number("r_squared", r_squared, 0, 1)
    deflation = check_number("deflation", deflation, 0, 1, closed=True)

    by_events = PowerFunction(hypothesis, (1 - deflation * r_squared) / (treated * (1 - treated)))
    events = float(by_events.size(power, hazard_ratio))
    chance = (1 - treated) * design.event_chance_at(hazard) + treated * design.event_chance_at(hazard * hazard_ratio)
    if not chance > 1e-9:
        raise pc.PostcardError(
            f"With control_hazard {hazard:g} over a time of {design.duration:g}, next to nobody has an event. Give "
            "hazards and times in the same unit."
        )

    # The formula is exact only near a ratio of 1, so see what it delivers.
    times = np.linspace(0, min(design.duration, 20 / (hazard * min(hazard_ratio, 1))), 5001)[1:]
    curve = Curve(times, np.exp(-hazard * times))
    variance = logrank_variance(curve, 1, design, hazard_ratio, treated, has_margin=margin != 1)
    excess = variance * treated * (1 - treated) * chance
    delivered, notes = float(by_events.power(events / excess, hazard_ratio)), Notes()
    if delivered < power - 0.005:
        notes.add(
            f"Schoenfeld's formula is optimistic at this ratio and allocation. By the expected numbers at risk the "
            f"power is about {delivered:.1%}, and {power:.0%} takes {math.ceil(excess * events / chance):,} "
            f"participants and {math.ceil(excess * events):,} events.",
            code="optimistic_formula",
        )
    assumptions = {
        "events": events,
        "event_chance": chance,
        "hazard_ratio": hazard_ratio,
        "alternative": side,
        "margin": margin,
        "exposure_prob": treated,
        "control_hazard": hazard,
        **attrs.asdict(design),
        "r_squared": r_squared,
        "deflation": deflation,
        "power": power,
        "alpha": alpha,
    }
    return LogrankSize(events / chance, assumptions, notes.release(), {"versions": {"postcard-core": pc.__version__}})
