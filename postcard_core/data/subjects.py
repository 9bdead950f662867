"""Participants who have no row to analyse, and the subject file that knows of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Labels, Table, label
from postcard_core.data.formula import Factor, Formula
from postcard_core.data.long_data import first_who_varies
from postcard_core.data.missing import find_gaps
from postcard_core.data.participants import codes_of, people_of
from postcard_core.errors import Notes, PostcardError, listing

#: A column is taken to be the same on all of a participant's rows once that was seen in so many participants.
_WITNESSES = 5


@attrs.frozen(eq=False)
class WithSubjects:
    """Data for `analyze`, together with the list of all who were randomised.

    The conditions of `subset` that use only columns of `subjects` choose the population, and the others choose rows.

    Attributes:
        rows: The data, to which the columns of `subjects` have been joined.
        subjects: One row for each participant, with columns of the same types as in `rows`.
        keeps_everyone: Whether a member of the population who has no row gets a blank one, or is only counted.
    """

    rows: pd.DataFrame
    subjects: pd.DataFrame
    keeps_everyone: bool = True

    def to_pandas(self) -> pd.DataFrame:
        """The rows alone."""
        return self.rows

    def owners(self, participant: Sequence[str]) -> Array:
        """Each row's position in `subjects`, or the length of that if it is nobody's."""
        if not participant:
            raise PostcardError("With a subject file, name the identifier's column with participant=...")
        key, count = list(participant), len(self.subjects)
        people = people_of(pd.concat([self.subjects[key], self.rows[key]], ignore_index=True), participant)
        if (people[:count] != np.arange(count)).any():
            raise PostcardError("The subject file must have one row for each participant. Correct it.")
        return np.asarray(np.minimum(people[count:], count))


def is_steady(values: pd.Series | Array, owner: Array) -> bool:
    """Whether no participant has two different values. A blank is no second one."""
    return first_who_varies(pd.Series(values), owner) is None


def has_several_rows(owner: Array) -> bool:
    return len(pd.unique(owner)) < len(owner)


def refuse_skipped_failures(
    formula: Formula, rows: pd.DataFrame, owner: Array, known: Collection[str], count: int
) -> None:
    """A formula that gives a missing outcome a value must not pass over the `count` participants who have no row.

    `known` are the columns that they would have even so.
    """
    parts = formula.outcome_parts
    table = Table.read(rows, formula.response.columns)
    questioned = {name for part in parts for name in part.questioned_columns}
    for name in formula.response.columns:
        is_baseline = name in known or name in formula.covariates
        if name in questioned or not (is_baseline or (has_several_rows(owner) and is_steady(rows[name], owner))):
            table = table.assign({name: _blanked(table[name])})
    gaps = find_gaps(table, parts)
    if not (gaps and np.logical_or.reduce(list(gaps.values())).all()):
        raise PostcardError(
            f"The outcome {formula.response.label} gives a value to whoever lacks one, but {count:,} participants have "
            "no row to analyse, and would be left out. To keep them, name the file of all participants in the plan, as "
            'in subjects = "adsl.xpt", or give each a blank row. To analyse only those who have a row, write the '
            "outcome without is.na and %in%, or take the others out of the files."
        )


def _blanked(column: Column) -> Column:
    if isinstance(column, Labels):
        return attrs.evolve(column, codes=np.full(len(column), -1))
    return np.full(len(column), np.nan)


def question_row_conditions(meets: Mapping[Factor, Array], owner: Array, absent: Array, notes: Notes) -> None:
    """A flag of the population that the subject file lacks would turn those whom it excludes into blank rows."""
    for condition, met in meets.items():
        if not (np.append(absent, False)[owner] & ~met).any() or not is_steady(met, owner):
            continue
        doubt = (
            f"The subject file lacks {listing(condition.columns)}, so {condition.label} in subset chooses rows, and "
            "whoever fails it gets a blank one."
        )
        remedy = "If it defines the population, write it with a column of the subject file."
        if has_several_rows(owner):
            raise PostcardError(f"{doubt} But it is the same on all rows of each participant. {remedy}")
        notes.warn(f"{doubt} {remedy}", code="subset_chooses_rows")


def with_blank_rows(
    data: WithSubjects,
    owner: Array,
    keep: Array,
    absent: Array,
    meets: Sequence[Array],
    never_borrowed: Collection[str],
    participant: Sequence[str],
    occasion: str | None,
) -> pd.DataFrame:
    """The rows to `keep`, and then one for each `absent` participant that holds only what is known at baseline.

    `meets` has a mask of the rows for each condition that chooses rows.
    """
    rows, people, kept = data.rows.reset_index(drop=True), data.subjects[absent], np.flatnonzero(keep)
    columns = {}
    for name, column in rows.items():
        if name in people.columns:
            columns[name] = _joined(column[keep], people[name])
            continue
        sources = np.full(len(people), kept[0] if name == occasion else -1)
        if name != occasion and name not in never_borrowed:
            sources = _rows_to_borrow_from(codes_of(column), owner, meets, len(absent) + 1)[:-1][absent]
        columns[name] = column.reindex(np.concatenate([kept, sources])).reset_index(drop=True)
    names = [f"none for {'/'.join(map(label, who))}" for who in people[list(participant)].itertuples(index=False)]
    return pd.DataFrame(columns).set_axis(pd.Index([*data.rows.index[keep], *names], dtype=object))


def _joined(first: pd.Series, second: pd.Series) -> pd.Series:
    if isinstance(first.dtype, pd.CategoricalDtype):
        first = first.cat.add_categories(pd.Index(second.dropna().unique().tolist()).difference(first.cat.categories))
        second = second.astype(object).astype(first.dtype)
    return pd.concat([first, second], ignore_index=True)


def _rows_to_borrow_from(codes: Array, owner: Array, meets: Sequence[Array], count: int) -> Array:
    """For each participant, a row of theirs that holds this column's value, or -1.

    A condition is set aside only if the column is seen not to depend on it. So ADaM's `BASE` is taken from another
    visit, and never from another parameter.
    """
    required = list(meets)
    usable = np.logical_and.reduce([codes >= 0, *required])
    for condition in meets:
        others = [met for met in required if met is not condition]
        wider = np.logical_and.reduce([codes >= 0, *others])
        witnesses = np.intersect1d(owner[usable], owner[wider & ~usable])
        if len(witnesses) >= _WITNESSES and is_steady(codes[wider], owner[wider]):
            required, usable = others, wider
    sources = np.full(count, -1)
    sources[owner[usable]] = np.flatnonzero(usable)
    return sources
