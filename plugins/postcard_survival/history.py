"""The curves of historical controls, and treated participants made from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import attrs
import numpy as np

from postcard_core.toolkit import Outcomes
from postcard_survival.arrays import Array, ratio
from postcard_survival.risk_sets import RiskSets, just_before


@attrs.frozen(eq=False)
class Curve:
    """A survival curve: a step function that is 1 before the first of its `times`, and `survival` from each on."""

    times: Array
    survival: Array

    @classmethod
    def of_events(cls, risk: RiskSets) -> Curve:
        """Kaplan-Meier, for `RiskSets.of_controls`."""
        return cls(risk.timeline.times[0], risk.survival[0, 0])

    @classmethod
    def of_censoring(cls, risk: RiskSets) -> Curve:
        """The same for the time of censoring, which follows an event at the same time."""
        return cls(risk.timeline.times[0], np.cumprod(1 - risk.censoring_hazard[0, 0]))

    @property
    def before(self) -> Array:
        """The curve just before each of its times."""
        return just_before(self.survival)

    def at(self, time: float | Array, *, before: bool = False) -> Array:
        return np.asarray(np.append(1, self.survival)[np.searchsorted(self.times, time, "left" if before else "right")])

    def up_to(self, tau: float) -> Curve:
        """The same curve as far as `tau`, with its first step in any case."""
        end = max(int(np.searchsorted(self.times, tau, "right")), 1)
        return Curve(self.times[:end], self.survival[:end])

    def steps(self) -> Curve:
        """The same curve, without the times at which it stays level."""
        falls = self.survival < self.before
        return Curve(self.times[falls], self.survival[falls]) if falls.any() else self

    def areas(self, tau: float) -> Array:
        """The area from each of its times to `tau`."""
        widths = np.diff(np.minimum(self.times, tau), append=tau)
        return np.cumsum((self.survival * widths)[::-1])[::-1]

    def restricted_mean(self, tau: float) -> float:
        return float(min(self.times[0], tau) + self.areas(tau)[0])

    def under(self, hazard_ratio: float) -> Curve:
        """The curve whose hazard is `hazard_ratio` times this one's."""
        return Curve(self.times, self.survival**hazard_ratio)


@attrs.frozen(eq=False)
class Curves(Curve):
    """The curves of several strata, one after another, so that a sum over them all is one operation."""

    starts: Array

    @classmethod
    def of_hazard(cls, risk: RiskSets, hazard: Array) -> Curves:
        """Only a stratum's last hazard can be 1, so it is left out of the logarithms."""
        steps = np.log1p(-np.where(hazard < 1, hazard, 0))
        before = np.exp(risk.timeline.so_far(steps) - steps)
        return cls(risk.timeline.times[0], (before * (1 - hazard))[0, 0], before[0, 0])

    @classmethod
    def joined(cls, parts: Sequence[Curves]) -> Curves:
        return cls(
            *map(np.concatenate, zip(*((part.times, part.survival, part.starts) for part in parts), strict=True))
        )

    @property
    def before(self) -> Array:
        return self.starts

    def under(self, hazard_ratio: float) -> Curves:
        return Curves(self.times, self.survival**hazard_ratio, self.starts**hazard_ratio)


@attrs.frozen(eq=False)
class _Resample:
    """Participants who were drawn from the controls, each set against the curve of their own stratum.

    Attributes:
        risk: The controls' risk sets.
        strata: The stratum of each of their slots.
        own: Each participant's stratum.
    """

    risk: RiskSets
    strata: Array
    own: Array

    @classmethod
    def of(cls, outcomes: Outcomes, controls: Outcomes) -> _Resample:
        own, theirs = (
            part.arrays.get("stratum", np.zeros(len(part["time"]), np.intp)) for part in (outcomes, controls)
        )
        risk = RiskSets.of_controls(controls["time"], controls["event"], controls.get("stratum"))
        return cls(risk, risk.timeline.of_slots(theirs), own)

    def _search(self, table: Array, values: Array, side: Literal["left", "right"]) -> Array:
        """Each value's place among the slots of its own stratum. Complex numbers sort by their real part first."""
        if self.risk.timeline.ends is None:
            return np.searchsorted(table, values, side)
        return np.searchsorted(self.strata + 1j * table, self.own + 1j * values, side)

    def _at_slots(self, table: Array, slots: Array, outside: float) -> Array:
        return np.where(np.append(self.strata, -1)[slots] == self.own, np.append(table, outside)[slots], outside)

    def at(self, curves: Curves, time: Array, *, before: bool = False) -> Array:
        return self._at_slots(curves.survival, self._search(curves.times, time, "left" if before else "right") - 1, 1)

    def time_below(self, curves: Curves, level: Array) -> Array:
        """When each participant's curve first falls below their `level`, or infinity."""
        return self._at_slots(curves.times, self._search(-curves.survival, -level, "right"), np.inf)

    @property
    def last_time(self) -> Array:
        return np.asarray(self.risk.timeline.times[0, np.cumsum(np.bincount(self.strata))[self.own] - 1])

    def uniform(self, rng: np.random.Generator) -> Array:
        """A random number for each participant, dealt to one stratum after another."""
        numbers = np.empty(len(self.own))
        numbers[np.argsort(self.own, kind="stable")] = rng.random(len(self.own))
        return numbers


def event_times(outcomes: Outcomes, controls: Outcomes, hazard_ratio: float, rng: np.random.Generator) -> Array:
    """The uncensored times of resampled controls, under a marginal `hazard_ratio` within any strata.

    Each keeps their rank on the controls' curve, and so their link to the covariates. The rank of someone censored is
    drawn from those of the later times. A time beyond the end of the curve is infinite.
    """
    drawn, time, event = _Resample.of(outcomes, controls), outcomes["time"], outcomes["event"] > 0
    curves = Curves.of_hazard(drawn.risk, drawn.risk.hazard)
    after = drawn.at(curves, time)
    high, low = np.where(event, drawn.at(curves, time, before=True), after), np.where(event, after, 0)
    return drawn.time_below(curves.under(hazard_ratio), high - (high - low) * drawn.uniform(rng))


def censoring_times(outcomes: Outcomes, controls: Outcomes, rng: np.random.Generator) -> Array:
    """When resampled controls were censored, or would have been without their event. All end with the history."""
    drawn, time = _Resample.of(outcomes, controls), outcomes["time"]
    curves = Curves.of_hazard(drawn.risk, drawn.risk.censoring_hazard)
    later = drawn.time_below(curves, drawn.at(curves, time, before=True) * (1 - drawn.uniform(rng)))
    return np.where(outcomes["event"] > 0, np.minimum(later, drawn.last_time), time)


def observed(outcomes: Outcomes, time: Array, censoring: Array, cause: Array | float = 1.0) -> Outcomes:
    """What is seen of events at `time`, if follow-up ends at `censoring`."""
    return outcomes.replace(time=np.minimum(time, censoring), event=np.where(time <= censoring, cause, 0.0))


def with_hazard_ratio(
    outcomes: Outcomes, controls: Outcomes, hazard_ratio: float, rng: np.random.Generator
) -> Outcomes:
    """Resampled controls under a hazard ratio, and censored as the history is."""
    time = event_times(outcomes, controls, hazard_ratio, rng)
    return observed(outcomes, time, censoring_times(outcomes, controls, rng))


def with_incidence(
    outcomes: Outcomes, controls: Outcomes, cause: int, tau: float, risks: tuple[float, float], rng: np.random.Generator
) -> Outcomes:
    """Resampled controls whose risk of `cause` by `tau` is moved from the first of the `risks` to the second.

    To lower it, some events of that cause never happen. To raise it, some of those without one get one, at a time
    drawn from the others'.
    """
    (old, new), n = risks, len(outcomes["time"])
    time = event_times(outcomes, controls, 1, rng)
    causes = np.where(outcomes["event"] > 0, outcomes["event"], _causes_at(time, controls, rng))
    if new <= old:
        time[(causes == cause) & (rng.random(n) < 1 - new / old)] = np.inf
    else:
        gains = ~((causes == cause) & (time <= tau)) & (rng.random(n) < (new - old) / (1 - old))
        risk = RiskSets.of_controls(controls["time"], controls["event"])
        curve, hazard = Curve.of_events(risk), ratio(risk.count(controls["event"][None] == cause), risk.at_risk)[0, 0]
        steps = curve.before * hazard * (curve.times <= tau)
        time[gains], causes[gains] = rng.choice(curve.times, gains.sum(), p=steps / steps.sum()), cause
    return observed(outcomes, time, censoring_times(outcomes, controls, rng), causes)


def _causes_at(time: Array, controls: Outcomes, rng: np.random.Generator) -> Array:
    """For each `time`, the cause of one of the controls' events then, and 0 for an infinite one."""
    events = controls.of_participants(controls["event"] > 0)
    order = np.argsort(events["time"], kind="stable")
    first, beyond = (np.searchsorted(events["time"][order], time, side) for side in ("left", "right"))
    picks = first + (rng.random(len(time)) * (beyond - first)).astype(np.intp)
    return np.asarray(np.append(events["event"][order], 0)[picks])
