"""A formula's outcome and follow-up time as numbers."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.arms import find_label
from postcard_core.data.columns import Labels, Table, as_labels, as_numbers, level_numbers
from postcard_core.data.encoding import compute, evaluate_factor
from postcard_core.data.formula import Factor, Formula
from postcard_core.errors import PostcardError, listing


def read_outcome(formula: Formula, table: Table, event: object = None) -> Array:
    """The outcome, with `event` coded 1 and the other label 0."""
    name, values = formula.response.label, evaluate_factor(formula.response, table, single=True)
    if event is not None:
        labels = as_labels(values)
        if len(labels.used) > 2:
            raise PostcardError(
                f"event is for an outcome with two values, but {name!r} has {len(labels.used):,} "
                f"({listing(labels.used)}). Recode the outcome, or leave event out."
            )
        return np.where(labels.recoded([find_label("event", event, labels.used)]) == 0, 1.0, 0.0)
    if isinstance(values, Labels):
        if len(values.used) <= 2 and set(values.used) - {"0", "1"}:
            raise PostcardError(
                f"Outcome {name!r} holds the labels {listing(values.used)}. Name the one that is the event "
                "with event=..."
            )
        if not np.isfinite(level_numbers(values)[values.counts > 0]).all():
            raise PostcardError(
                f"Outcome {name!r} must hold numbers, or two labels with event=..., but holds "
                f"{listing(np.array(values.levels)[~np.isfinite(level_numbers(values))])}. Correct or recode it."
            )
        return as_numbers(name, values)
    return values.copy()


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
