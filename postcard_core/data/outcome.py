"""The left side of a formula: the columns that an estimator reads, and the arrays that it makes of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.arms import find_label
from postcard_core.data.columns import Column, Labels, Table, as_labels, as_numbers, level_numbers
from postcard_core.data.encoding import compute, evaluate_factor
from postcard_core.data.formula import Factor, Formula
from postcard_core.data.long_data import Visits, identifiers
from postcard_core.data.missing import find_gaps
from postcard_core.data.units import Units
from postcard_core.errors import Notes, PostcardError, listing


@attrs.frozen(eq=False)
class Outcomes:
    """What an estimator keeps of each participant's outcome. `outcomes["y"]` gives an array.

    Attributes:
        arrays: Named arrays whose last axis is the participants. In `Trials` they have a first axis of trials. The
            first ones are the arguments of the formula's outcome, in their order.
        labels: For an array of codes 0, 1, ..., what they stand for. Other names may hold other lists. With an
            `occasion`, `"visit"` lists the visits along the first axis of the outcome's arrays, from which
            `replicate_data` makes rows again.
        has_clusters: Whether the array `"cluster"` holds the clusters that were randomised. The core sets it.
        has_offset: Whether an array `"follow_up"` is the time over which events are counted. The core sets it.
    """

    arrays: Mapping[str, Array]
    labels: Mapping[str, Sequence[Any]] = attrs.field(factory=dict)
    has_clusters: bool = attrs.field(default=False, kw_only=True)
    has_offset: bool = attrs.field(default=True, kw_only=True)

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def get(self, name: str) -> Array | None:
        """An array, or `None` if there is none of that name."""
        return self.arrays.get(name)

    @property
    def follow_up(self) -> Array | None:
        """The time over which each participant's events are counted, if the outcome is a rate."""
        return self.get("follow_up") if self.has_offset else None

    @property
    def units(self) -> Units:
        """Who was randomised together."""
        if self.has_clusters:
            return Units(self["cluster"], are_clusters=True)
        return Units(np.arange(next(iter(self.arrays.values())).shape[-1]))

    def replace(self, /, **arrays: Array) -> Outcomes:
        """A copy with some arrays replaced or added."""
        return attrs.evolve(self, arrays={**self.arrays, **arrays})

    def of_participants(self, picks: Any) -> Outcomes:
        """The outcomes of some participants."""
        return self.replace(**{name: array[..., picks] for name, array in self.arrays.items()})

    def of_trials(self, members: Any) -> Outcomes:
        """The outcomes in some trials of a batch."""
        return self.replace(**{name: array[members] for name, array in self.arrays.items()})

    def in_trials(self, batch: int) -> Outcomes:
        """The participants cut into `batch` trials of equal size."""
        return self.replace(**{name: in_trials(array, batch) for name, array in self.arrays.items()})


def in_trials(array: Array, batch: int) -> Array:
    """`(..., batch * n) -> (batch, ..., n)`."""
    if batch == 1:
        return array[None]
    return np.moveaxis(array.reshape(*array.shape[:-1], batch, array.shape[-1] // batch), -2, 0)


@attrs.frozen(eq=False)
class OutcomeColumns:
    """The outcome as the data hold it, for `Estimator.read_outcome`. Every array has one entry for each row.

    An outcome has one argument, or several if it has a form such as `Surv(time, event)`. Ask for them by position.

    Attributes:
        n: The number of participants. They may be those of many simulated trials, so read each one alone.
        participant: Each row's participant, from 0. Unless the estimator has an `occasion`, each has one row.
        notes: Takes what the result should say, by `notes.add(text)` or `notes.warn(text)`.
    """

    _formula: Formula
    _table: Table
    _event: Any
    n: int
    participant: Array
    notes: Notes
    _keeps_gaps: bool = False
    _visits: Visits | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The arguments, as they were written."""
        return tuple(part.label for part in self._formula.outcome_parts)

    @property
    def inner_forms(self) -> tuple[tuple[str | None, int], ...]:
        """For each argument of the form, the name of the form that it is, if any, and its number of `names`.

        `Ranked(Surv(t, e), score)` has `(("Surv", 2), (None, 1))`.
        """
        arguments = self._formula.response.arguments if self._formula.form else self._formula.outcome_parts
        return tuple((one.node.value if one.node.kind == "form" else None, len(one.parts)) for one in arguments)

    def _values(self, position: int) -> Column:
        part, table = self._formula.outcome_parts[position], self._table
        own = attrs.evolve(table, columns={name: table[name] for name in part.columns})
        gaps = list(find_gaps(own, [part]).values()) if self._keeps_gaps else []
        if not gaps:
            return evaluate_factor(part, table, single=True)
        seen = ~np.logical_or.reduce(gaps)
        known = evaluate_factor(part, attrs.evolve(own.take(seen), batch=1), single=True)
        places = np.where(seen, np.cumsum(seen) - 1, -1)
        if isinstance(known, Labels):
            return attrs.evolve(known, codes=np.append(known.codes, -1)[places])
        return np.asarray(np.append(known, np.nan)[places])

    def numbers(self, position: int = 0) -> Array:
        """An argument as numbers. Labels are refused."""
        return as_numbers(self.names[position], self._values(position)).copy()

    def categories(self, position: int = 0) -> Labels:
        """An argument as `codes` into `levels`. `ranked` is not 0 if the data declare their order."""
        return as_labels(self._values(position))

    def events_or_numbers(self, position: int = 0) -> tuple[Array, tuple[str, ...]]:
        """An argument as numbers, or under the option `event` as 1 and 0 with their labels, the event last."""
        name, values = self.names[position], self._values(position)
        if self._event is not None:
            return _coded_events(name, as_labels(values), self._event)
        if isinstance(values, Labels):
            _refuse_words(name, values)
        return as_numbers(name, values).copy(), ()

    def sources(self, position: int = 0) -> dict[str, Column]:
        """The columns that an argument is computed from, for checks. They may have gaps."""
        return {name: self._table[name] for name in self._formula.outcome_parts[position].columns}

    def follow_up(self) -> Array | None:
        """The `T` of `offset(log(T))`, if the formula has one."""
        return read_follow_up(self._formula, self._table)

    def column(self, name: str) -> Labels:
        """One of the estimator's own `columns`, or its `occasion`, as `codes` into `levels`."""
        return as_labels(self._table[name])

    def covariates(self) -> dict[str, Column]:
        """The columns on the right of the formula, for checks. They may have gaps."""
        return {name: self._table[name] for name in self._formula.covariates}

    def find(self, name: str) -> tuple[str, Column] | None:
        """With an `occasion`, for checks: any column of that name in any letter case, and its name as it is spelt."""
        return None if self._visits is None else self._visits.find(name)

    def identifiers(self) -> Sequence[Any]:
        """For messages: each participant's identifier or, without an `occasion`, the name of their row."""
        names: Sequence[Any] = self._table.index
        if self._visits is not None:
            one_row = np.empty(self.n, dtype=np.intp)
            one_row[self.participant] = np.arange(len(self.participant))
            names = identifiers(self._visits.frame, self._visits.identifier)[one_row]
        return names

    def rows(self, mask: Array) -> str:
        """Some rows for a message: `7 rows (3, 18, 40, ...)`."""
        return self._table.rows(mask)


def _coded_events(name: str, labels: Labels, event: object) -> tuple[Array, tuple[str, ...]]:
    if len(labels.used) > 2:
        raise PostcardError(
            f"event is for an outcome with two values, but {name!r} has {len(labels.used):,} "
            f"({listing(labels.used)}). Write the outcome as a comparison, as in I(y == 2), and leave event out."
        )
    found = find_label("event", event, labels.used)
    other = next((level for level in labels.used if level != found), f"not {found}")
    return np.where(labels.codes < 0, np.nan, labels.recoded([found]) == 0), (other, found)


def _refuse_words(name: str, values: Labels) -> None:
    if len(values.used) <= 2 and set(values.used) - {"0", "1"}:
        raise PostcardError(
            f"Outcome {name!r} holds the labels {listing(values.used)}. Name the one that is the event with event=..."
        )
    is_word = ~np.isfinite(level_numbers(values)) & (values.counts > 0)
    if is_word.any():
        raise PostcardError(
            f"Outcome {name!r} must hold numbers, or two labels with event=..., but holds "
            f"{listing(np.array(values.levels)[is_word])}. Correct or recode it."
        )


def read_follow_up(formula: Formula, table: Table) -> Array | None:
    """The `T` of `offset(log(T))`, if the formula has one."""
    if formula.follow_up is None:
        return None
    name = formula.follow_up.label
    if formula.follow_up.is_logged_time:
        logged = compute(Factor(name, formula.follow_up.node.arguments[0]), table)
        if np.isfinite(logged).all() and (np.ptp(logged) > 16 or np.abs(logged).max() > 25):
            raise PostcardError(
                f"offset({name}) must hold the logarithm of follow-up, but runs from {logged.min():.3g} to "
                f"{logged.max():.3g}. If it is the time itself, write offset(log({name}))."
            )
    time = as_numbers(name, evaluate_factor(formula.follow_up, table, single=True))
    if (time <= 0).any():
        raise PostcardError(
            f"The follow-up time in offset({name}) is zero or negative in {table.rows(time <= 0)}. "
            "Correct it, or leave out those with no follow-up."
        )
    return time.copy()
