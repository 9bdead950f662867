"""Columns that mark the censored, as ADaM's `CNSR` does, where `Surv()` needs a mark of the events."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import OutcomeColumns
from postcard_survival.arrays import Array

_FLAG = r"(fl|fn|flag|ind|n|yn|\d+)?"
_ENDPOINT = r"(os|r?pfs|dfs|efs|rfs|ttp|ttf|dor)"
#: Words of a column's name that leave no doubt, and those that suggest it.
_CERTAIN = re.compile(rf"(is|was)?(cnsr|cens|censor|censored|censoring)(fl|flag|ind|\d+)?|[a-z\d]*cnsr{_FLAG}")
_LIKELY = re.compile(rf"\w*cnsr\w*|\w*(?<!li)cens(or|ored|oring|ure)?{_ENDPOINT}?{_FLAG}")
#: Names that mark the opposite, and those of a time.
_NEGATED = re.compile(r"(^|[\W_]|is)(not|non|un|no)[\W_]?(cnsr|cens)")
_TIME = re.compile(r"time|date|day|week|month|year|(dt|dy|dtm)$")
_BARE_COLUMN = re.compile(r"(?:\w*\(\s*)*`?([^`(),=<>!&|+*/%-]+)`?[\s)]*")
_YES = ("y", "yes", "t", "true", "c", "cens", "censor", "censored")
_MOST_REASONS = 99


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    name = name.strip().lower()
    return any(map(pattern.fullmatch, re.split(r"[\W_]+", name))) and not _NEGATED.search(name)


def refuse_censoring_flag(written: str) -> None:
    """Refuse such a column as the whole of the second argument."""
    if (bare := _BARE_COLUMN.fullmatch(written)) and _is_named(_CERTAIN, bare[1]):
        raise pc.PostcardError(
            f"The second argument of Surv() must mark the events, but {written!r} is named as if it marked the "
            f"censored, as ADaM's CNSR does. If 0 is the event, write {bare[1]} == 0 in its place. If 1 is, rename "
            "the column."
        )


def warn_of_censored_events(columns: OutcomeColumns, status: Array, cause: int) -> None:
    """Warn if some whom such a column marks have the event of interest, or none of them is left censored.

    This goes by the `status` that the second argument gives them, however it is written. A reason for censoring may
    stand for a competing cause.
    """
    for name, values in columns.sources(1).items():
        if not _is_named(_LIKELY, name) or _TIME.search(name.lower()):
            continue
        marked, unmarked = _marked(values)
        counted = marked & (status > 0 if status[marked].all() else status == cause)
        if counted.any():
            remedy = f"{name} == {unmarked}" if unmarked else "a condition that holds for the events alone"
            columns.notes.warn(
                f"The outcome counts as events {counted.sum():,} participants whom {name!r} marks as censored, if it "
                f"is coded like ADaM's CNSR, in which only 0 is an event. Unless you mean that, write {remedy} as the "
                "second argument of Surv(). If the column marks the events, rename it.",
                code="censoring_flag",
            )


def _marked(values: Any) -> tuple[Array, str | None]:
    """Who is censored by a column of codes or labels, and how the one value of the others is written."""
    if isinstance(values, np.ndarray):
        codes = np.nan_to_num(values)
        are_codes = ((codes == np.floor(codes)) & (codes <= _MOST_REASONS)).all()
        return (codes > 0) & are_codes, "0" if (values == 0).any() else None
    levels = pd.Series(values.levels, dtype=str)
    says_yes = (levels.str.strip().str.lower().isin(_YES) | (pd.to_numeric(levels, errors="coerce") > 0)).to_numpy()
    others = levels[~says_yes]
    return np.append(says_yes, False)[values.codes], f'"{others.iloc[0]}"' if len(others) == 1 else None
