"""From a row for each participant and visit to an array of visits by participants, with NaN where none was seen."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

import postcard_core as pc
from postcard_core.toolkit import OutcomeColumns
from postcard_visits.algebra import Array
from postcard_visits.copies import find_copies
from postcard_visits.labels import listed
from postcard_visits.order import order_visits

MAX_VISITS = 40
#: The numbers that files give to an early termination, an unscheduled visit or a summary.
_SPECIAL_CODE = re.compile(r"[A-Za-z_ ]*?(9+[7-9]|88+|77+7)")
#: A visit is suspect if it has under this share of the outcomes of the best attended one.
_RARE = 0.1


def read_visits(
    columns: OutcomeColumns, name: str, values: Array, *, continuous: bool, reports_last: bool
) -> tuple[Array, list[str]]:
    """The `values` of the rows as `(visits, participants)`, and the visits in their order.

    With `reports_last`, the user named no visit, so that the last is reported.
    """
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
    order = order_visits(name, labels, columns.notes, is_declared=bool(attended.max() < visit.ranked))
    if empty := [
        level for level, rows, count in zip(visit.levels, visit.counts, counts, strict=True) if rows > count == 0
    ]:
        columns.notes.add(
            f"Nobody has an outcome where {name!r} is {listed(empty)}, so that is no visit.", code="empty_visit"
        )
    if rare := [
        f"{labels[t]!r} ({count:,})" for t, count in enumerate(counts[attended]) if count < _RARE * counts.max()
    ]:
        columns.notes.warn(
            f"Few participants have an outcome where {name!r} is {', '.join(rare)}. If those rows are unscheduled "
            "visits, leave them out with subset.",
            code="rare_visit",
        )
    wide, labels = wide[order], [labels[t] for t in order]
    if not _question_copies(columns, name, wide, labels, reports_last=reports_last) and reports_last:
        _question_special_code(columns, name, labels)
    return wide, labels


def _question_copies(
    columns: OutcomeColumns, name: str, wide: Array, labels: Sequence[str], *, reports_last: bool
) -> bool:
    """Warn of each visit that is derived from the earlier ones, and say whether the last is.

    One that would be reported by default is refused, unless a column `DTYPE` has text, of which the result tells.
    """
    copies = list(find_copies(wide))
    for copy in copies:
        text = (
            f"Where {name!r} is {labels[copy.visit]!r}, the outcome is {copy.rule} of the participant's earlier ones "
            f"in {copy.matches:,} of {copy.compared:,} cases that were compared. That visit seems to be derived and "
            "not measured, which biases the estimate and its standard error. Leave its rows out with subset."
        )
        if reports_last and copy.visit == len(labels) - 1 and copy.is_certain and not _marks_derived_rows(columns):
            raise pc.PostcardError(f"{text} If it is the outcome of interest all the same, name it with at.")
        columns.notes.warn(text, code="copied_visit")
    return any(copy.visit == len(labels) - 1 for copy in copies)


def _marks_derived_rows(columns: OutcomeColumns) -> bool:
    found = columns.find("dtype")
    return found is not None and not isinstance(found[1], np.ndarray) and bool(found[1].used)


def _question_special_code(columns: OutcomeColumns, name: str, labels: Sequence[str]) -> None:
    code, before = _SPECIAL_CODE.fullmatch(labels[-1]), re.findall(r"\d+(?:\.\d+)?", labels[-2]) if labels[1:] else []
    if code and len(before) == 1 and int(code[1]) > 2 * float(before[0]):
        columns.notes.warn(
            f"The visit that is reported is the last in {name!r}, {labels[-1]!r}, which comes after {labels[-2]!r}. "
            "Such a number often stands for the end of treatment or an unscheduled visit. If so, leave its rows out "
            "with subset. If not, name it with at.",
            code="special_visit_code",
        )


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
