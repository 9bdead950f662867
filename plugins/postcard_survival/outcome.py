"""Reading `Surv(time, event)`, and refusing what only looks like it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import OutcomeColumns, Outcomes
from postcard_survival.arrays import Array
from postcard_survival.censoring_flags import refuse_censoring_flag, warn_of_censored_events

_MOST_CAUSES = 20
#: Times that are closer than this share of their size are one time.
ROUNDING = 1e-10


def read_events(columns: OutcomeColumns, event: object, stratify: Sequence[str] = ()) -> Outcomes:
    """`"time"`, `"event"` as 1 or 0, and with `stratify` each participant's `"stratum"`. `event` is the option."""
    name = columns.names[1]
    if event is None:
        refuse_censoring_flag(name)
    status, labels = columns.events_or_numbers(1)
    time = _read_time(columns, status)
    if (unknown := (status != 0) & (status != 1)).any():
        raise pc.PostcardError(
            f"The event {name!r} must be 1, or 0 for a censored time, but is {_listed(status[unknown])} in "
            f"{columns.rows(unknown)}. {_advice_on_codes(name, status)}"
        )
    _require_events(name, status)
    warn_of_censored_events(columns, status, 1)
    strata = {"stratum": _joint_strata(columns, stratify)} if stratify else {}
    return Outcomes({"time": time, "event": status, **strata}, {"event": labels} if labels else {})


def read_causes(columns: OutcomeColumns, cause: int | None) -> Outcomes:
    """`"time"`, and `"event"` as the number of the cause, with 0 for a censored time."""
    name = columns.names[1]
    refuse_censoring_flag(name)
    try:
        status = columns.numbers(1)
    except pc.PostcardError:
        labels = columns.categories(1).used
        raise pc.PostcardError(
            f"The cause {name!r} holds the labels {', '.join(map(repr, labels[:_MOST_CAUSES]))}, but must be a "
            "number, with 0 for a censored time. No label is taken to mean censoring. Recode it, or write it as in "
            f'Surv({columns.names[0]}, ({name} == "relapse") + 2 * ({name} == "death")).'
        ) from None
    time = _read_time(columns, status)
    if (unknown := (status < 0) | (status != np.floor(status))).any():
        raise pc.PostcardError(
            f"The cause {name!r} must be 1, 2, ..., or 0 for a censored time, but is {_listed(status[unknown])} in "
            f"{columns.rows(unknown)}. Correct or recode it."
        )
    _require_events(name, status)
    if cause is None and (status > 1).any():
        raise pc.PostcardError(
            f"{name!r} holds {_listed(status)}, where 0 is a censored time. Name the cause of interest, as in "
            'estimator={"name": "cumulative_incidence", "tau": ..., "cause": 1}.'
        )
    if cause is not None and not (status == cause).any():
        raise pc.PostcardError(
            f"cause is {cause}, which nobody has: {name!r} holds {_listed(status)}, where 0 is a censored time. "
            "Name one of the others."
        )
    warn_of_censored_events(columns, status, cause or 1)
    if status.min() > 0 and status.max() > 1:
        columns.notes.add(
            f"Nobody is censored: {name!r} is never 0, so each of {_listed(status)} counts as a cause.",
            code="nobody_censored",
        )
    return Outcomes({"time": time, "event": status})


def _read_time(columns: OutcomeColumns, status: Array) -> Array:
    time, (name, status_name) = columns.numbers(0), columns.names
    if (negative := time < 0).any():
        raise pc.PostcardError(
            f"The time {name!r} is negative in {columns.rows(negative)}. It must run from randomisation: correct it, "
            "or leave those rows out with subset."
        )
    could_be_codes = time.max() <= _MOST_CAUSES and (time == np.floor(time)).all()
    if could_be_codes and len(np.unique(status)) > max(len(np.unique(time)), 2 if time.max() <= 1 else 5):
        raise pc.PostcardError(
            f"The arguments of Surv() look swapped: the time {name!r} holds only {_listed(time)}, and the event "
            f"{status_name!r} runs up to {status.max():g}. Write Surv({status_name}, {name})."
        )
    return _with_ties_restored(time)


def _with_ties_restored(time: Array) -> Array:
    """Times that differ by rounding error alone, as an age at exit less that at entry can, take their lowest value."""
    ordered = np.sort(time)
    steps = np.diff(ordered)
    is_apart = steps > ROUNDING * ordered[1:]
    if (is_apart | (steps == 0)).all():
        return time
    lowest = ordered[np.append(True, is_apart)]
    return np.asarray(lowest[np.searchsorted(lowest, time, side="right") - 1])


def _advice_on_codes(name: str, status: Array) -> str:
    if "cnsr" in name.lower():
        return "In ADaM every CNSR but 0 is a reason for censoring, so write CNSR == 0."
    if np.isin(status, (1, 2)).all():
        return "If 2 is the event and 1 a censored time, as R allows, pass event=2."
    return (
        f"If the codes are causes, say what is meant: {name} > 0 for any of them, {name} == 1 for one with the others "
        'censored, which suits a hazard ratio, or the estimator "cumulative_incidence" for the risk of one.'
    )


def _require_events(name: str, status: Array) -> None:
    if not status.any():
        raise pc.PostcardError(
            f"There are no events: by {name!r}, every time is censored. Check how the event is coded, and any subset."
        )


def _joint_strata(columns: OutcomeColumns, names: Iterable[str]) -> Array:
    codes = np.zeros(columns.n, dtype=np.intp)
    for name in names:
        column = columns.column(name)
        codes = pd.factorize(codes * len(column.levels) + column.codes, sort=True)[0]
    return codes


def _listed(values: Array) -> str:
    distinct = np.unique(values)
    return ", ".join(f"{value:g}" for value in distinct[:8]) + ", ..." * (len(distinct) > 8)
