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
from postcard_core.data.columns import Data, Labels, Table, as_frame, as_labels, is_missing, locate
from postcard_core.data.encoding import compute
from postcard_core.data.expression import conjuncts, parse
from postcard_core.data.formula import Factor, Formula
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
from postcard_core.data.subjects import (
    WithSubjects,
    is_steady,
    question_row_conditions,
    refuse_skipped_failures,
    with_blank_rows,
)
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
        absent: The participants of a subject file who have no row in the data, and are not analysed.
        added: Those who were given a blank row.
    """

    frame: pd.DataFrame
    source: pd.DataFrame
    left_out: Mapping[str, int]
    participant: tuple[str, ...]
    repeats: Repeats | None
    lost: pd.DataFrame | None = None
    absent: pd.DataFrame | None = None
    added: pd.DataFrame | None = None

    def warn_of_repeats(self, notes: Notes) -> None:
        if self.repeats:
            notes.warn(
                f"Column {self.repeats.description} Each row was counted as a participant, so the result is wrong if "
                "that is the participant's identifier. Each must have one row. "
                f"{ONE_ROW_EACH[0]}, or name the true identifier as participant.",
                code="repeated_identifier",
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
            notes.add(
                f"The history lacks {listing(self.participant)}, so its identifiers were not checked.",
                code="history_without_identifier",
            )
            selection = attrs.evolve(selection, participant=())
        if self.columns and present.isdisjoint(self.columns):
            notes.add(
                "The history has none of the columns of subset, so all its rows were used.",
                code="history_without_subset",
            )
            selection = Selection(selection.participant, occasion=self.occasion)
        elif absent := [name for name in self.columns if name not in present]:
            raise PostcardError(
                f"subset applies to the history too, which lacks {listing(absent)}. Train the model by "
                "fit_best_learner with a subset of its own, and pass it as prog_model."
            )
        return selection

    def choose(self, frame: pd.DataFrame, notes: Notes, outcomes: Collection[str] = (), argument: str = "data") -> Rows:
        """The rows that meet the subset. `outcomes` are the columns that are known only after follow-up."""
        return self._choose(frame, notes, outcomes, argument)[0]

    def choose_trial(self, data: Data, formula: Formula, notes: Notes) -> Rows:
        """As `choose`, for a trial, in which those who have no row may have to count too."""
        if isinstance(data, WithSubjects):
            return self._with_subjects(data, formula, notes)
        rows, keep = self._choose(as_frame(data), notes, formula.outcome_columns, "data")
        if rows.lost is not None and formula.response.sees_gaps and self.occasion is None:
            frame, keep, people = self._identified(rows.source, keep, formula.outcome_columns, "data")
            # A condition that is the same on all of each participant's rows is taken to define the population.
            steady = [met for met in self._meets(frame).values() if is_steady(met, people)]
            if count := len(np.setdiff1d(people[np.logical_and.reduce([people >= 0, *steady])], people[keep])):
                refuse_skipped_failures(formula, frame, people, (), count)
        return rows

    def _choose(
        self, frame: pd.DataFrame, notes: Notes, outcomes: Collection[str], argument: str, staying: Array | None = None
    ) -> tuple[Rows, Array]:
        """With a mask of the chosen rows. The participants of the rows `staying` are not lost, whatever the subset."""
        chosen, keep, left_out, lost = frame, np.ones(len(frame), dtype=bool), dict[str, int](), None
        if self.conditions:
            keep, left_out = self._meeting(frame, notes, argument)
            chosen = frame[keep]
            self._note(left_out, len(frame), outcomes, notes, argument)
            lost = self._lost_participants(
                frame, keep if staying is None else keep | staying, outcomes, notes, argument
            )
        if self.participant:
            refuse_repeats(with_named_index(chosen), self.participant, outcomes, argument, self.occasion)
        repeats = None if self.participant else suspect_repeats(with_named_index(chosen), outcomes)
        return Rows(chosen, frame, left_out, self.participant, repeats, lost), keep

    def _with_subjects(self, data: WithSubjects, formula: Formula, notes: Notes) -> Rows:
        owner, subjects, outcomes = data.owners(self.participant), data.subjects, formula.outcome_columns
        on_people = attrs.evolve(self, conditions=tuple(c for c in self.conditions if set(c.columns) <= set(subjects)))
        if data.keeps_everyone:
            population = on_people._meeting(subjects, Notes(), "the subject file")[0]
        else:  # those who are only counted must not stop the analysis
            population = np.logical_and.reduce([np.ones(len(subjects), bool), *on_people._meets(subjects).values()])
        staying = np.append(population & data.keeps_everyone, False)[owner]
        rows, keep = self._choose(data.rows, notes, outcomes, "data", staying)
        has_none, lacking = (~np.isin(np.arange(len(subjects)), who) for who in (owner, owner[keep]))
        lacking &= population
        meets = {c: met for c, met in self._meets(data.rows).items() if c not in on_people.conditions}
        if not data.keeps_everyone:
            for met in meets.values():  # as without a subject file, a steady condition is one of the population
                if is_steady(met, owner):
                    lacking &= ~np.isin(np.arange(len(subjects)), owner[~met])
            if lacking.any() and formula.response.sees_gaps and self.occasion is None:
                refuse_skipped_failures(formula, data.rows, owner, subjects.columns, int(lacking.sum()))
        elif lacking.any():
            question_row_conditions(meets, owner, lacking, notes)
            frame = with_blank_rows(
                data, owner, keep, lacking, list(meets.values()), outcomes, self.participant, self.occasion
            )
            notes.add(
                f"{lacking.sum():,} of the {population.sum():,} participants of the population had no row to analyse, "
                "and were given a blank one.",
                code="blank_rows_added",
            )
            source = pd.concat([data.rows, frame[keep.sum() :]])
            rows, has_none = (
                attrs.evolve(rows, frame=frame, source=source, added=subjects[lacking]),
                has_none & ~lacking,
            )
        return attrs.evolve(rows, absent=subjects[has_none]) if has_none.any() else rows

    def _meets(self, frame: pd.DataFrame) -> dict[Factor, Array]:
        """For each condition, a mask of the rows that meet it."""
        table = Table.read(frame, self.columns)
        return {condition: _truth(condition, table) == 1 for condition in self.conditions}

    def _identified(
        self, frame: pd.DataFrame, keep: Array, outcomes: Collection[str], argument: str
    ) -> tuple[pd.DataFrame, Array, Array]:
        """The rows whose participant is known, which of them are kept, and whose they are."""
        if self.participant:
            named = locate(with_named_index(frame), self.participant, argument).values()
            is_known = np.logical_and.reduce([codes_of(column) >= 0 for column in named])
            return frame[is_known], keep[is_known], people_of(frame[is_known], self.participant, argument)
        repeats = suspect_repeats(with_named_index(frame), outcomes)
        return (frame, keep, repeats.people) if repeats else (frame[:0], keep[:0], np.zeros(0, dtype=np.int64))

    def _lost_participants(
        self, frame: pd.DataFrame, keep: Array, outcomes: Collection[str], notes: Notes, argument: str
    ) -> pd.DataFrame | None:
        """Choosing a visit also leaves out those who missed it, which a count of rows does not show."""
        frame, keep, people = self._identified(frame, keep, outcomes, argument)
        firsts = np.unique(people, return_index=True)[1]
        lost = np.setdiff1d(people, people[keep])
        if not len(lost):
            return None
        notes.add(
            f"The subset left {len(lost):,} of the {len(firsts):,} participants of {argument} with no row. If that "
            "depends on what happened after randomisation, as when a visit was missed, it can bias the result.",
            code="lost_participants",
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
        notes.add(
            f"The subset left out {lost:,} of the {total:,} rows of {of}{f': {reasons}' if lost else ''}.",
            code="subset",
        )
        by_value = [name for condition in self.conditions if not condition.sees_gaps for name in condition.columns]
        if lost and (used := [name for name in outcomes if name in by_value]):
            notes.warn(
                f"The subset chooses rows by {listing(used)}, which is known only after follow-up. Randomisation "
                "does not make the arms comparable in such a group.",
                code="subset_by_outcome",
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
