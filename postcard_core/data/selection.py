"""Choosing the rows to analyse, one for each participant."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, Table, as_labels, is_missing, locate
from postcard_core.data.encoding import compute
from postcard_core.data.expression import conjuncts, parse
from postcard_core.data.formula import Factor
from postcard_core.data.functions import ROW_FUNCTIONS
from postcard_core.data.missing import with_missing_level
from postcard_core.data.participants import (
    ONE_ROW_EACH,
    Repeats,
    codes_of,
    people_of,
    refuse_repeats,
    suspect_repeats,
    with_named_index,
)
from postcard_core.data.screening import note_rounding, refuse_unknown_labels
from postcard_core.errors import Notes, PostcardError, excerpt, listing


@attrs.frozen(eq=False)
class Rows:
    """The chosen rows of a data frame.

    Attributes:
        frame: Those rows.
        source: All the rows.
        left_out: For each condition of the subset, how many rows were the first to fail it.
        participant: The columns that were named as the identifier.
        repeats: An identifier that was not named, but seems to repeat.
        lost: The first row of each participant whom the subset left with none, if there are such.
    """

    frame: pd.DataFrame
    source: pd.DataFrame
    left_out: Mapping[str, int]
    participant: tuple[str, ...]
    repeats: Repeats | None
    lost: pd.DataFrame | None = None

    def warn_of_repeats(self, notes: Notes) -> None:
        if self.repeats:
            notes.warn(
                f"Column {self.repeats.description} Each row was counted as a participant, so the result is wrong if "
                "that is the participant's identifier. Each must have one row. "
                f"{ONE_ROW_EACH[0]}, or name the true identifier as participant."
            )

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Repeated rows cause many other faults, so an error mentions them."""
        try:
            yield
        except PostcardError as error:
            if self.repeats is None:
                raise
            raise PostcardError(
                f"Column {self.repeats.description} One row is needed for each participant, with the baseline values "
                f"and the outcome on it. That may be the cause of this: {error}"
            ) from None


@attrs.frozen
class Selection:
    """The options `participant` and `subset`. `conditions` are the parts of the subset that `&` joins."""

    participant: tuple[str, ...] = ()
    subset: str | None = None
    conditions: tuple[Factor, ...] = ()
    #: The column that tells a participant's rows apart, if the estimator takes several.
    occasion: str | None = None

    @classmethod
    def of(cls, participant: Any = None, subset: Any = None, occasion: str | None = None) -> Selection:
        names = checks.column_names("participant", participant)
        if occasion is not None and not names:
            raise PostcardError(f"With a row for each {occasion!r}, name the identifier's column with participant=...")
        if subset is None:
            return cls(names, occasion=occasion)
        if not isinstance(subset, str):
            raise PostcardError(
                f"subset is a {type(subset).__name__}, but must be a condition in quotes, such as 'visit == 24'."
            )
        parse(subset, ROW_FUNCTIONS)
        conditions = tuple(Factor(text, parse(text, ROW_FUNCTIONS)) for text in conjuncts(subset))
        return cls(names, subset, conditions, occasion)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the subset uses."""
        return tuple(dict.fromkeys(name for condition in self.conditions for name in condition.columns))

    def record(self) -> dict[str, Any]:
        """The options that were given, for the provenance."""
        given = {"participant": self.participant, "subset": self.subset}
        return {name: value for name, value in given.items() if value}

    def without(self, column: str) -> Selection:
        """The selection less the conditions that use `column`."""
        return attrs.evolve(self, conditions=tuple(c for c in self.conditions if column not in c.columns))

    def for_history(self, frame: pd.DataFrame, notes: Notes) -> Selection:
        """A trial's selection serves its history too, unless the history has none of the columns."""
        present, selection = set(map(str, with_named_index(frame).columns)), self
        if self.participant and self.occasion is None and not present.issuperset(self.participant):
            notes.add(f"The history lacks {listing(self.participant)}, so its identifiers were not checked.")
            selection = attrs.evolve(selection, participant=())
        if self.columns and present.isdisjoint(self.columns):
            notes.add("The history has none of the columns of subset, so all its rows were used.")
            selection = Selection(selection.participant, occasion=self.occasion)
        elif absent := [name for name in self.columns if name not in present]:
            raise PostcardError(
                f"subset applies to the history too, which lacks {listing(absent)}. Train the model by "
                "fit_best_learner with a subset of its own, and pass it as prog_model."
            )
        return selection

    def choose(self, frame: pd.DataFrame, notes: Notes, outcomes: Collection[str] = (), argument: str = "data") -> Rows:
        """The rows that meet the subset. `outcomes` are the columns that are known only after follow-up."""
        chosen, left_out, lost = frame, dict[str, int](), None
        if self.conditions:
            keep, left_out = self._meeting(frame, notes, argument)
            chosen = frame[keep]
            self._note(left_out, len(frame), outcomes, notes, argument)
            lost = self._lost_participants(frame, keep, outcomes, notes, argument)
        if self.participant:
            refuse_repeats(with_named_index(chosen), self.participant, outcomes, argument, self.occasion)
        repeats = None if self.participant else suspect_repeats(with_named_index(chosen), outcomes)
        return Rows(chosen, frame, left_out, self.participant, repeats, lost)

    def _lost_participants(
        self, frame: pd.DataFrame, keep: Array, outcomes: Collection[str], notes: Notes, argument: str
    ) -> pd.DataFrame | None:
        """Choosing a visit also leaves out those who missed it, which a count of rows does not show."""
        if self.participant:
            named = locate(with_named_index(frame), self.participant, argument).values()
            is_known = np.logical_and.reduce([codes_of(column) >= 0 for column in named])
            frame, keep = frame[is_known], keep[is_known]
            people = people_of(frame, self.participant, argument)
        elif repeats := suspect_repeats(with_named_index(frame), outcomes):
            people = repeats.people
        else:
            return None
        firsts = np.unique(people, return_index=True)[1]
        lost = np.setdiff1d(people, people[keep])
        if not len(lost):
            return None
        notes.add(
            f"The subset left {len(lost):,} of the {len(firsts):,} participants of {argument} with no row. If that "
            "depends on what happened after randomisation, as when a visit was missed, it can bias the result."
        )
        return frame.iloc[firsts[lost]]

    def _meeting(self, frame: pd.DataFrame, notes: Notes, argument: str) -> tuple[Array, dict[str, int]]:
        table = Table.read(frame, self.columns, argument)
        refuse_unknown_labels(self.conditions, frame, argument)
        truths = [_truth(condition, table) for condition in self.conditions]
        not_refuted = np.logical_and.reduce([truth != 0 for truth in truths])
        keep, left_out = np.ones(len(frame), dtype=bool), dict[str, int]()
        for condition, truth in zip(self.conditions, truths, strict=True):
            _refuse_doubtful_blanks(condition, table, not_refuted & np.isnan(truth))
            note_rounding(condition, table, notes)
            if keep.any() and not (keep & (truth == 1)).any():
                raise _nothing_left(condition, table.take(keep), argument)
            reasons = {f"fail {condition.label}": truth == 0, f"lack a value for {condition.label}": np.isnan(truth)}
            left_out |= {reason: int(count) for reason, rows in reasons.items() if (count := (keep & rows).sum())}
            keep &= truth == 1
        return keep, left_out

    def _note(self, left_out: Mapping[str, int], total: int, outcomes: Collection[str], notes: Notes, of: str) -> None:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        lost = sum(left_out.values())
        notes.add(f"The subset left out {lost:,} of the {total:,} rows of {of}{f': {reasons}' if lost else ''}.")
        by_value = [name for condition in self.conditions if not condition.sees_gaps for name in condition.columns]
        if lost and (used := [name for name in outcomes if name in by_value]):
            notes.warn(
                f"The subset chooses rows by {listing(used)}, which is known only after follow-up. Randomisation "
                "does not make the arms comparable in such a group."
            )


def _truth(condition: Factor, table: Table) -> Array:
    values = None if condition.node.kind == "name" and condition.uses_labels(table) else compute(condition, table)
    if values is None or values.ndim > 1 or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise PostcardError(
            f"{excerpt(condition.label)} in subset is no condition. Write a comparison, such as visit == 24 or "
            'flag == "Y".'
        )
    return values


def _refuse_doubtful_blanks(condition: Factor, table: Table, undecided: Array) -> None:
    """SAS keeps a blank under `DTYPE != "LOCF"` and R drops it, so the analyst must say which is meant."""
    blank = [name for name in condition.columns if isinstance(table[name], Labels) and is_missing(table[name]).any()]
    if not blank or not undecided.any():
        return
    filled = table.assign({name: with_missing_level(as_labels(table[name])) for name in blank})
    if (doubtful := undecided & (compute(condition, filled) == 1)).any():
        name = Factor.column(blank[0]).source
        raise PostcardError(
            f"Column {blank[0]!r} is blank in {table.rows(doubtful)}, where {condition.label} could be read either "
            f"way. To keep them, write (is.na({name}) | {condition.label}). To leave them out, add & !is.na({name})."
        )


def _nothing_left(condition: Factor, table: Table, argument: str) -> PostcardError:
    held = "; ".join(f"{name!r} holds {listing(as_labels(table[name]).used, 12)}" for name in condition.columns)
    return PostcardError(
        f"No row of {argument} meets the subset: none of {len(table):,} is left by {excerpt(condition.label)}. "
        f"In those rows, {held or 'it is always false'}. Correct the subset."
    )
