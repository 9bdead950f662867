"""Who is at risk, and who has an event, at each distinct time of a batch of trials.

One sort gives every participant a slot, and each sum over time is then a cumulative sum over the `m` slots. Times tie
when they are equal as floats, and someone who is censored at a time is still at risk then.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_survival.arrays import Array, look_up, ratio, sums_by


@attrs.frozen(eq=False)
class Timeline:
    """The distinct times of `B` trials, in order, one stratum after another. Tables over it are `(B, k, m)`.

    Attributes:
        times: The time of each slot, `(B, m)`. A trial with fewer slots ends in empty ones, at infinity.
        slot: Each participant's slot, `(B, n)`.
        ends: With strata, the first and the last slot of each slot's stratum, both `(B, 1, m)`.
    """

    times: Array
    slot: Array
    ends: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, time: Array, stratum: Array | None = None) -> Timeline:
        order = np.argsort(time, axis=-1)
        if stratum is not None:
            order = look_up(order, np.argsort(look_up(stratum, order), axis=-1, kind="stable"))
        ordered = look_up(time, order)
        opens_stratum = None if stratum is None else _changes(look_up(stratum, order))
        opens_slot = _changes(ordered) if opens_stratum is None else _changes(ordered) | opens_stratum
        place: Array = np.cumsum(opens_slot, axis=-1) - 1
        width = int(place[:, -1].max()) + 1
        slot, times = np.empty_like(place), np.full((len(time), width), np.inf)
        np.put_along_axis(slot, order, place, axis=-1)
        np.put_along_axis(times, place, ordered, axis=-1)
        if opens_stratum is None:
            return cls(times, slot)
        opens, index = sums_by(place, width, opens_stratum) > 0, np.arange(width)
        first = np.maximum.accumulate(np.where(opens, index, 0), axis=-1)
        last = np.minimum.accumulate(np.where(np.roll(opens, -1, axis=-1), index, width)[:, ::-1], axis=-1)[:, ::-1]
        return cls(times, slot, (first[:, None], last[:, None]))

    def cells(self, arm: Array) -> Array:
        """Each participant's place in a table by arm and slot."""
        return np.asarray(arm * self.times.shape[-1] + self.slot)

    def of_slots(self, stratum: Array) -> Array:
        """For one trial: each slot's stratum, from each participant's."""
        strata = np.empty(self.times.shape[-1], dtype=np.intp)
        strata[self.slot[0]] = stratum
        return strata

    def so_far(self, table: Array) -> Array:
        """Sums over each slot and the earlier ones of its stratum."""
        total = np.cumsum(table, axis=-1)
        return total if self.ends is None else total - np.take_along_axis(total - table, self.ends[0], axis=-1)

    def from_here_on(self, table: Array) -> Array:
        """Sums over each slot and the later ones of its stratum."""
        total = np.cumsum(table[..., ::-1], axis=-1)[..., ::-1]
        return total if self.ends is None else total - np.take_along_axis(total - table, self.ends[1], axis=-1)

    def integrate(self, weight: Array, hazard: Array, cells: Array, event: Array) -> Array:
        """Each participant's `sum_s weight (N - R hazard)`, where `N` marks their event and `R` their time at risk."""
        expected = self.so_far(weight * hazard)
        own_weight, own_expected = (look_up(table.reshape(len(table), -1), cells) for table in (weight, expected))
        return np.asarray(event * own_weight - own_expected)


def _changes(values: Array) -> Array:
    changes = np.ones(values.shape, dtype=bool)
    changes[:, 1:] = values[:, 1:] != values[:, :-1]
    return changes


@attrs.frozen(eq=False)
class RiskSets:
    """The numbers `at_risk` and of `events` in each arm and slot, `(B, k, m)`.

    Attributes:
        cells: Each participant's place in those tables, `(B, n)`.
        event: Whether their time is that of an event, of any cause, `(B, n)`.
    """

    timeline: Timeline
    cells: Array
    event: Array
    at_risk: Array
    events: Array

    @classmethod
    def of(cls, time: Array, event: Array, arm: Array, n_arms: int, stratum: Array | None = None) -> RiskSets:
        timeline, event = Timeline.of(time, stratum), event > 0
        cells, shape = timeline.cells(arm), (len(time), n_arms, timeline.times.shape[-1])
        leaving, events = (sums_by(cells, n_arms * shape[-1], counted).reshape(shape) for counted in (None, event))
        return cls(timeline, cells, event, timeline.from_here_on(leaving.astype(np.float64)), events)

    @classmethod
    def of_controls(cls, time: Array, event: Array, stratum: Array | None = None) -> RiskSets:
        """One group of participants, `(n,)`, as one trial with one arm."""
        arm = np.zeros((1, len(time)), dtype=np.intp)
        return cls.of(time[None], event[None], arm, 1, None if stratum is None else stratum[None])

    @property
    def hazard(self) -> Array:
        """The share of those at risk who have an event."""
        return ratio(self.events, self.at_risk)

    @property
    def censoring_hazard(self) -> Array:
        """The same for censoring, which follows an event at the same time."""
        return ratio(self.count(~self.event), self.at_risk - self.events)

    @property
    def survival(self) -> Array:
        """Kaplan and Meier's (1958) estimate just after each slot. It is for a timeline without strata."""
        return np.cumprod(1 - self.hazard, axis=-1)

    def count(self, counted: Array) -> Array:
        """The table of those participants who are `counted`, `(B, n)`."""
        return sums_by(self.cells, self.events[0].size, counted).reshape(self.events.shape)

    def residuals(self, weight: Array | None = None) -> Array:
        """Martingale residuals: each participant's event, less the hazard that they were exposed to, `(B, n)`."""
        weight = np.ones_like(self.events) if weight is None else weight
        return self.timeline.integrate(weight, self.hazard, self.cells, self.event)


def just_before(survival: Array) -> Array:
    """A curve's value before each of its steps."""
    return np.concatenate([np.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1)
