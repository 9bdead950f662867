"""From rows to participants: who is in the data, who has all that is needed, and their columns as arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_labels, is_missing, label, locate
from postcard_core.data.derived import Derived
from postcard_core.data.formula import Formula
from postcard_core.data.long_data import Visits, first_values, first_who_varies, identifiers
from postcard_core.data.missing import find_gaps, flag_advice, rows_to_drop
from postcard_core.data.outcome import OutcomeColumns, Outcomes
from postcard_core.data.participants import people_of
from postcard_core.errors import Notes, PostcardError


@attrs.frozen(kw_only=True)
class Roles:
    """The part that each column plays.

    Attributes:
        required: Columns that are never imputed: the arm, strata, groups, and the estimator's own.
        score: The column of ready-made prognostic scores.
        occasion: The column that tells a participant's rows apart, if they may have several.
        keeps_missing_outcomes: Whether a missing outcome is the estimator's business.
    """

    formula: Formula
    required: tuple[str, ...] = ()
    score: str | None = None
    occasion: str | None = None
    keeps_missing_outcomes: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.formula.columns, *self.required, *filter(None, [self.score])]))

    @property
    def baseline(self) -> tuple[str, ...]:
        """The columns that are known before follow-up."""
        return tuple(name for name in self.columns if name not in self.formula.outcome_columns)

    @property
    def imputable(self) -> tuple[str, ...]:
        never = (*self.required, *self.formula.response.columns)
        return tuple(name for name in self.baseline if name not in never)


@attrs.frozen(eq=False)
class People:
    """Rows gathered into participants.

    Attributes:
        frame: One row for each participant. Where they have several, it holds the first value that is not missing.
        rows: All the rows.
        owner: Each row's participant, or `None` if each has one row.
        identifier: The columns that say whose a row is, where participants have several.
    """

    frame: pd.DataFrame
    rows: pd.DataFrame
    owner: Array | None
    identifier: tuple[str, ...] = ()

    @classmethod
    def gather(cls, rows: pd.DataFrame, participant: tuple[str, ...], occasion: str | None) -> People:
        if occasion is None:
            return cls(rows, rows, None)
        owner = people_of(rows, participant)
        if in_index := [name for name in (*participant, occasion) if name not in rows and name in rows.index.names]:
            rows = rows.assign(**{name: rows.index.get_level_values(name) for name in in_index})
        return cls(first_values(rows, owner), rows, owner, participant)

    def __len__(self) -> int:
        return len(self.frame)

    def refuse_varying(self, names: tuple[str, ...]) -> None:
        """What is known at baseline has one value for each participant. A blank is not a second one."""
        if self.owner is None:
            return
        for name, column in locate(self.rows, names).items():
            if (person := first_who_varies(column, self.owner)) is not None:
                own = self.owner == person
                who = label(identifiers(self.rows[own], self.identifier)[0])
                raise PostcardError(
                    f"Column {name!r} differs between one participant's {Table({}, self.rows.index).rows(own)}, those "
                    f"of {who!r}, but must be known at baseline. Correct it, or use its baseline value."
                )

    def on_each_row(self, values: Array) -> Array:
        """Each participant's value on all their rows."""
        return values if self.owner is None else np.asarray(values[self.owner])

    def take(self, picks: Array | slice) -> People:
        """Some participants, each picked once, in the order of `picks`."""
        if isinstance(picks, slice) and picks.indices(len(self)) == (0, len(self), 1) and self._is_sorted:
            return self
        frame = self.frame.iloc[picks]
        if self.owner is None:
            return People(frame, frame, None)
        rows, owner = _rows_of(self.owner, picks, len(self))
        return People(frame, self.rows.take(rows), owner, self.identifier)

    @property
    def _is_sorted(self) -> bool:
        return self.owner is None or bool((self.owner[1:] >= self.owner[:-1]).all())

    @classmethod
    def joined(cls, parts: Sequence[People]) -> People:
        """Different participants, even where they have the same identifiers."""
        if len(parts) == 1:
            return parts[0]
        frame = pd.concat([part.frame for part in parts], ignore_index=True)
        if parts[0].owner is None:
            return cls(frame, frame, None)
        starts = np.cumsum([0, *map(len, parts)])
        owner = np.concatenate([part.owner + start for part, start in zip(parts, starts, strict=False)])
        return cls(frame, pd.concat([part.rows for part in parts], ignore_index=True), owner, parts[0].identifier)


def _rows_of(owner: Array, picks: Any, count: int) -> tuple[Array, Array]:
    """The rows of the picked participants, and each one's place among those."""
    chosen = np.arange(count)[picks]
    place = np.full(count, -1)
    place[chosen] = np.arange(len(chosen))
    rows = np.flatnonzero(place[owner] >= 0)
    rows = rows[np.argsort(place[owner[rows]], kind="stable")]
    return rows, place[owner[rows]]


@attrs.frozen(eq=False)
class Cohort:
    """Participants as arrays, with one entry for each. Covariates may still have gaps.

    Attributes:
        outcomes: As the estimator has read them, once it has.
        scores: Prognostic scores on the outcome's scale, once they are made.
    """

    roles: Roles
    table: Table
    visits: Visits | None = None
    outcomes: Outcomes = attrs.field(factory=lambda: Outcomes({}))
    scores: Array | None = None

    def __len__(self) -> int:
        return len(self.table)

    def take(self, picks: Any) -> Cohort:
        visits = None
        if self.visits is not None and not self.outcomes.arrays:  # once they are read, the outcomes say it all
            rows, owner = _rows_of(self.visits.owner, picks, len(self))
            visits = self.visits.take(rows, owner)
        scores = None if self.scores is None else self.scores[picks]
        return Cohort(self.roles, self.table.take(picks), visits, self.outcomes.of_participants(picks), scores)

    def as_trials(self, batch: int) -> Cohort:
        """The same participants as `batch` trials of equal size, each of which learns its own means and knots."""
        return attrs.evolve(self, table=attrs.evolve(self.table, batch=batch))

    @property
    def outcome_table(self) -> Table:
        return self.table if self.visits is None else self.visits.table

    def outcome_columns(self, event: object, notes: Notes) -> OutcomeColumns:
        owner = np.arange(len(self)) if self.visits is None else self.visits.owner
        keeps_gaps = self.roles.keeps_missing_outcomes or self.visits is not None
        table = self.outcome_table
        return OutcomeColumns(self.roles.formula, table, event, len(self), owner, notes, keeps_gaps, self.visits)

    def digest(self) -> str:
        """A SHA-256 of the values that were read."""
        if self.visits is None:
            return self.table.digest()
        whole = self.visits.table.assign({" participant": self.visits.owner.astype(np.float64)})
        return hashlib.sha256((self.table.digest() + whole.digest()).encode()).hexdigest()


@attrs.frozen(eq=False)
class Completeness:
    """Who had all that is needed.

    Attributes:
        everyone: The columns of all participants.
        kept: The positions of those who are analysed.
        dropped: For each column that cost participants, a mask of them.
        filled: For each column of the outcome, a mask of those in whom it is blank but the formula gives a value.
        derived: The rows that the data mark as derived, if there are any.
    """

    everyone: Table
    kept: Array | slice
    dropped: Mapping[str, Array]
    filled: Mapping[str, Array]
    derived: Derived | None

    @property
    def is_kept(self) -> Array:
        mask = np.zeros(len(self.everyone), dtype=bool)
        mask[self.kept] = True
        return mask


def complete_cases(
    people: People, roles: Roles, missing: str, notes: Notes, *, in_history: bool = False
) -> tuple[Cohort, Completeness]:
    """The participants whom the policy `missing` keeps. In a history, covariates are imputed under any policy."""
    argument, formula = "the history" if in_history else "data", roles.formula
    visits = None
    if people.owner is None:
        table = Table.read(people.frame, roles.columns, argument)
    else:
        if roles.occasion in formula.covariates:
            raise PostcardError(
                f"The formula uses {roles.occasion!r}, which tells a participant's rows apart. The terms are crossed "
                "with visit already, so write only the arm and baseline covariates."
            )
        long = Table.read(people.rows, [*roles.columns, str(roles.occasion)], argument)
        if (unplaced := is_missing(long[str(roles.occasion)])).any():
            raise PostcardError(
                f"Column {roles.occasion!r} is missing in {long.rows(unplaced)} of {argument}, but must tell each "
                "participant's rows apart. Fill it in, or leave those rows out with subset."
            )
        people.refuse_varying(roles.baseline)
        table = Table.read(people.frame, roles.baseline, argument)
        at_baseline = table.take(people.owner).columns
        visits = Visits(long.assign(at_baseline), people.owner, people.rows, people.identifier)
    if not len(table):
        raise PostcardError(f"{argument} has no rows.")

    if visits is not None or roles.keeps_missing_outcomes:
        baseline = attrs.evolve(table, columns={name: table[name] for name in roles.baseline})
        gaps = find_gaps(baseline, formula.factors, [*roles.required, *formula.response.columns])
    else:
        gaps = find_gaps(table, formula.all_factors, roles.required)
    if in_history:
        gaps = {name: mask for name, mask in gaps.items() if name not in roles.imputable}
    dropped = rows_to_drop(table, gaps, roles.imputable, missing, in_history=in_history)
    kept = _keep_complete(table, dropped, notes, " in the history" if in_history else "")
    cohort = Cohort(roles, table, visits)
    filled, derived = _not_observed(people, cohort)
    completeness = Completeness(table, kept, dropped, filled, derived)
    _note_not_observed(completeness, cohort, notes)
    return cohort.take(kept) if dropped else cohort, completeness


def _has_outcome(cohort: Cohort) -> Array:
    """A mask of the rows."""
    formula, table = cohort.roles.formula, cohort.outcome_table
    own = attrs.evolve(table, columns={name: table[name] for name in formula.response.columns})
    return np.asarray(
        ~np.logical_or.reduce([np.zeros(len(own), bool), *find_gaps(own, formula.outcome_parts).values()])
    )


def _not_observed(people: People, cohort: Cohort) -> tuple[dict[str, Array], Derived | None]:
    """The outcomes that the formula fills in, and those that the data mark as derived."""
    response, table, filled = cohort.roles.formula.response, cohort.outcome_table, dict[str, Array]()
    if not (response.sees_gaps or Derived.column_in(people.rows)):
        return filled, None
    has_outcome, owner = _has_outcome(cohort), people.on_each_row(np.arange(len(people)))
    for name in response.questioned_columns:
        if (rows := is_missing(table[name]) & has_outcome).any():
            filled[name] = np.bincount(owner[rows], minlength=len(people)) > 0
    return filled, Derived.find(people.rows, has_outcome, owner)


def _note_not_observed(completeness: Completeness, cohort: Cohort, notes: Notes) -> None:
    roles, visits = cohort.roles, None
    for name, mask in completeness.filled.items():
        if count := int((mask & completeness.is_kept).sum()):
            notes.add(
                f"Column {name!r} is blank in {count:,} participants, whose outcome the formula fills in.",
                code="filled_outcomes",
            )
    if completeness.derived is None:
        return
    if roles.occasion is not None:
        visits = as_labels(cohort.outcome_table[roles.occasion])
        visits = attrs.evolve(visits, codes=np.where(_has_outcome(cohort), visits.codes, -1))
    models_dropout = roles.keeps_missing_outcomes or visits is not None
    completeness.derived.note(completeness.is_kept, notes, models_dropout=models_dropout, visits=visits)


def _keep_complete(table: Table, dropped: Mapping[str, Array], notes: Notes, whose: str) -> Array | slice:
    """The rows that no mask of `dropped` marks, with a note on the others."""
    if not dropped:
        return slice(None)
    lost = np.logical_or.reduce(list(dropped.values()))
    counts = ", ".join(f"{name!r} in {mask.sum():,}" for name, mask in dropped.items())
    if lost.all():
        raise PostcardError(f"No row is complete (missing: {counts}). Leave out the columns with most gaps.")
    for name in dropped:
        if advice := flag_advice(name, table):
            notes.warn(f"Only the rows in which {name!r} is not blank were kept. {advice}", code="blank_flag")
    notes.add(f"Dropped {table.rows(lost)} of {len(table):,}{whose} for missing values: {counts}.", code="dropped_rows")
    return np.flatnonzero(~lost)
