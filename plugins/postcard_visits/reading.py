"""From a row for each participant and visit to an array of visits by participants, with NaN where none was seen."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import postcard_core as pc
from postcard_core.toolkit import OutcomeColumns
from postcard_visits.algebra import Array

MAX_VISITS = 40
#: A hyphen is a minus sign only where it does not join a word to the number, as it does in "V-2".
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
#: A date that ends with its year. Its first number is a day or a month, and says nothing of the order.
_YEAR_LAST = re.compile(r"(?<![\d./-])\d\d?(?:([./-])\d\d?\1(?:\d\d){1,2}|[/-](?:19|20)\d\d)(?!\d)")
#: ADaM's codes for a value that was carried from another visit.
_CARRIED = re.compile(r"\s*(m?[lbw]ocf|lov|wov|bov)\s*", re.IGNORECASE)
#: A visit is suspect if it has under this share of the outcomes of the best attended one.
_RARE = 0.1


def listed(items: Iterable[object]) -> str:
    return ", ".join(map(repr, map(str, items)))


def as_label(value: object) -> str:
    """A visit or an arm as text, the same for 4 and 4.0."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else f"{value:.15g}"
    return str(value)


def find_visit(at: object, visits: Sequence[str]) -> int:
    """The position of the visit `at`. By default it is the last."""
    if at is None:
        return len(visits) - 1
    for position, visit in enumerate(visits):
        if visit.strip() == as_label(at).strip():
            return position
    raise pc.PostcardError(f"at is {at!r}, but the visits with outcomes are {listed(visits)}. Name one of them.")


def read_visits(columns: OutcomeColumns, name: str, values: Array, *, continuous: bool) -> tuple[Array, list[str]]:
    """The `values` of the rows as `(visits, participants)`, and the visits in their order."""
    visit, seen = columns.column(name), ~np.isnan(values)
    counts = np.bincount(visit.codes[seen], minlength=len(visit.levels))
    attended = np.flatnonzero(counts)
    if len(attended) > MAX_VISITS:
        raise pc.PostcardError(
            f"Column {name!r} holds {len(attended):,} different visits, over the limit of {MAX_VISITS}. Name the "
            "column of planned visits, not that of days or dates."
        )
    places = np.cumsum(counts > 0) - 1
    wide = np.full((len(attended), columns.n), np.nan)
    wide[places[visit.codes[seen]], columns.participant[seen]] = values[seen]
    labels = [visit.levels[code] for code in attended]

    _refuse_baseline(columns, name, wide, labels, continuous=continuous)
    order = _order(columns, name, labels, is_declared=bool(attended.max() < visit.ranked))
    if empty := [
        level for level, rows, count in zip(visit.levels, visit.counts, counts, strict=True) if rows > count == 0
    ]:
        columns.notes.add(f"Nobody has an outcome where {name!r} is {listed(empty)}, so that is no visit.")
    if rare := [
        f"{labels[t]!r} ({count:,})" for t, count in enumerate(counts[attended]) if count < _RARE * counts.max()
    ]:
        columns.notes.warn(
            f"Few participants have an outcome where {name!r} is {', '.join(rare)}. If those rows are unscheduled "
            "visits, leave them out with subset."
        )
    _warn_of_carried_values(columns, seen)
    return wide[order], [labels[t] for t in order]


def _order(columns: OutcomeColumns, name: str, labels: Sequence[str], *, is_declared: bool) -> list[int]:
    numbers = _numbers_in(labels)
    given = list(range(len(labels)))
    by_number = None if numbers is None else sorted(given, key=numbers.__getitem__)
    if is_declared and by_number not in (None, given):
        columns.notes.warn(
            f"The declared order of {name!r}, {listed(labels)}, is not that of its numbers, and was followed. If it "
            "is only alphabetical, correct it."
        )
    if is_declared or len(labels) == 1:
        return given
    if by_number is None:
        raise pc.PostcardError(
            f"The visits in {name!r}, {listed(labels)}, cannot be put in order by their numbers. Name a column of "
            "visit numbers, or make this one an ordered categorical. Leave out unscheduled visits with subset."
        )
    return by_number


def _numbers_in(labels: Sequence[str]) -> list[tuple[float, ...]] | None:
    """The numbers in each label, if they tell the labels apart and the words around them are the same in all."""
    if all(_YEAR_LAST.search(label) for label in labels):
        return None
    parts = [_NUMBER.split(label.strip()) for label in labels]
    words = {tuple(word.strip().casefold() for word in part[::2]) for part in parts}
    numbers = [tuple(map(float, part[1::2])) for part in parts]
    return numbers if len(words) == 1 and len(set(numbers)) == len(labels) else None


def _refuse_baseline(
    columns: OutcomeColumns, name: str, wide: Array, labels: Sequence[str], *, continuous: bool
) -> None:
    """A baseline row has a change of 0, or an outcome that is a copy of a covariate or of ADaM's `BASE`."""
    others: dict[str, Any] = {**columns.covariates(), **dict(filter(None, [columns.find("base")]))}
    copies: dict[str, Array] = {"0": np.zeros(columns.n)} if continuous else {}
    for other, column in others.items():
        if isinstance(column, np.ndarray):
            known = ~np.isnan(column)
            copies[repr(other)] = np.full(columns.n, np.nan)
            copies[repr(other)][columns.participant[known]] = column[known]
    for copy, values in copies.items():
        gaps = np.abs(wide - values)
        same, different = (gaps <= 1e-9 * np.abs(values)).sum(axis=1), (gaps > 1e-9 * np.abs(values)).sum(axis=1)
        for t in np.flatnonzero((same >= 5) & (different == 0)).tolist():
            raise pc.PostcardError(
                f"Where {name!r} is {labels[t]!r}, the outcome {columns.names[0]!r} equals {copy} for everyone, so "
                "that visit is a baseline and no outcome. Leave its rows out with subset, or blank their outcome."
            )


def _warn_of_carried_values(columns: OutcomeColumns, seen: Array) -> None:
    found = columns.find("dtype")
    if found is None or isinstance(found[1], np.ndarray):
        return
    name, kinds = found[0], found[1][seen]
    carried = {kind: count for kind, count in zip(kinds.levels, kinds.counts, strict=True) if count}
    if carried := {kind: count for kind, count in carried.items() if _CARRIED.fullmatch(kind)}:
        unlike = " & ".join(f'{name} != "{kind}"' for kind in carried)
        columns.notes.warn(
            f"Column {name!r} is {listed(carried)} in {sum(carried.values()):,} rows. Values that were carried from "
            "another visit are not observations, and bias the estimate and its standard error. Leave them out by "
            f"adding to subset: (is.na({name}) | {unlike})"
        )
