"""Reading an ordinal outcome. Its order is declared or numerical, and never alphabetical."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np

import postcard_core as pc
from postcard_builtin.tallies import quoted
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import OutcomeColumns, Outcomes

#: Numbers that are closer than this share of their size are one level, unless both are whole.
_ROUNDING = 1e-10


def as_levels(value: object) -> tuple[str, ...] | None:
    """The option `levels` as text, in which 1, 1.0 and True are the same."""
    if value is None:
        return None
    is_ordered = np.iterable(value) and not isinstance(value, str | bytes | set | frozenset | dict)
    given = list(value) if is_ordered else []  # type: ignore[call-overload]
    if len(given) < 2 or not all(isinstance(level, str | numbers.Real | np.bool_) for level in given):
        raise pc.PostcardError(
            f"levels is {value!r}, but must be a list of at least two labels or numbers, with the lowest first."
        )
    levels = tuple(str(level) if isinstance(level, str) else f"{float(level) + 0:.15g}" for level in given)
    if len(set(levels)) < len(levels) or any(level.strip() in ("", "nan") for level in levels):
        raise pc.PostcardError(f"levels is {quoted(levels)}, but must name each level once, and none that is blank.")
    return levels


def read_levels(columns: OutcomeColumns, levels: Sequence[str] | None) -> Outcomes:
    """`"y"` as numbers that rise with the level: the outcome's own, or positions in the `labels` of `"y"`."""
    name, found = columns.names[0], columns.categories()
    if levels is None and not found.ranked:
        try:
            return Outcomes({"y": _with_ties_restored(columns.numbers())})
        except pc.PostcardError:
            raise pc.PostcardError(
                f"Outcome {name!r} holds the labels {quoted(found.used)}, whose order is not declared. List them from "
                'the lowest to the highest, as in estimator={"name": "mann_whitney", "levels": [...]}, or make the '
                "column an ordered categorical."
            ) from None
    order = levels or found.levels[: found.ranked]
    codes = found.recoded(order)
    if (unknown := codes < 0).any():
        raise pc.PostcardError(
            f"Outcome {name!r} holds {quoted(found[unknown].used)} in {columns.rows(unknown)}, but its levels are "
            f"{quoted(order)}. Add that to levels, correct it, or make it blank if it stands for a missing value."
        )
    return Outcomes({"y": codes.astype(np.float64)}, {"y": order})


def _with_ties_restored(y: Array) -> Array:
    """Values that differ by rounding error alone, as changes from baseline can, take their lowest value."""
    distinct = np.unique(y)
    is_whole = distinct == np.floor(distinct)
    is_apart = (np.diff(distinct) > _ROUNDING * np.abs(distinct[1:])) | (is_whole[1:] & is_whole[:-1])
    if is_apart.all():
        return y
    lowest = distinct[np.append(True, is_apart)]
    return np.asarray(lowest[np.searchsorted(lowest, y, side="right") - 1])


def describe_order(name: str, outcomes: Outcomes, better: str) -> str:
    """A sentence on which end counts as better."""
    labels = outcomes.labels.get("y")
    if labels is None:
        ends = [f"{end:g}" for end in (outcomes["y"].min(), outcomes["y"].max())]
        worst, best = ends if better == "higher" else ends[::-1]
        return f"{better.title()} values of {name!r} count as better: {worst} is the worst here, and {best} the best."
    rising = list(labels if better == "higher" else reversed(labels))
    shown = quoted(rising) if len(rising) <= 12 else f"{quoted(rising, 10)}, {rising[-1]!r}"
    return f"{better.title()} levels of {name!r} count as better. From the worst to the best they are {shown}."
