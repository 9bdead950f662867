"""What the four estimators of a time to event share."""

from __future__ import annotations

from collections.abc import Collection
from typing import ClassVar

import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import Example, Notes, Outcomes, Settings, Target, Trials
from postcard_survival.arrays import Array
from postcard_survival.risk_sets import RiskSets

CENSORING = (
    "Censoring is taken to be independent of the time of the event within each arm. Adjustment adds precision, and "
    "does not repair informative censoring."
)


class TimeToEvent(pc.Estimator):
    outcome_form: ClassVar[str | None] = "Surv(time, event)"
    outcome_advice: ClassVar[str] = (
        "Delayed entry, recurrent events and interval censoring are not supported: give each participant one time, "
        "from randomisation to the first event or to censoring."
    )
    takes: ClassVar[Collection[str]] = ("event",)
    supports: ClassVar[Collection[str]] = ("arm_interactions", "multi_arm", "permuted_block", "minimization")

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """The martingale residual, which is high for an early event. It needs no `tau`, so one model serves all."""
        return Target(RiskSets.of_controls(controls["time"], controls["event"]).residuals()[0])

    def example(self, n: int, rng: np.random.Generator) -> Example:
        x, arm, censoring = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(0.5, 3, n)
        time = rng.exponential(np.exp(-0.7 * x))
        data = {"time": np.minimum(time, censoring), "event": (time <= censoring).astype(int), "arm": arm, "x": x}
        return Example("Surv(time, event) ~ arm + x", pd.DataFrame(data))


def note_events(trials: Trials, counted: Array, notes: Notes, which: str = "Events") -> None:
    """For one analysis: the `counted` events by arm."""
    events, sizes = np.bincount(trials.arm[0], counted[0]), np.bincount(trials.arm[0])
    by_arm = zip(trials.arm_labels, events.astype(int), sizes, strict=True)
    notes.add(
        f"{which}: {', '.join(f'{count:,} of {size:,} in arm {arm!r}' for arm, count, size in by_arm)}.",
        code="events_by_arm",
    )
