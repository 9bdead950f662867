"""The order of the visits: from the data where they declare one, and otherwise from the numbers in the labels."""

from __future__ import annotations

import re
from collections.abc import Sequence

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Notes
from postcard_visits.labels import listed

#: A hyphen is a minus sign only where it does not join a word to the number, as it does in "V-2".
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
#: A date that ends with its year. Its first number is a day or a month, and says nothing of the order.
_YEAR_LAST = re.compile(r"(?<![\d./-])\d\d?(?:([./-])\d\d?\1(?:\d\d){1,2}|[/-](?:19|20)\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"\D*(19|20)\d\d[./-]\d\d?(?!\d)")
#: Words for spans of time, from the longest. Those of one entry may stand either way round.
_UNITS = (
    r"y|yrs?|years?",
    r"c|cycles?|courses?|periods?|phases?|parts?|m|mos?|months?",
    r"w|wks?|weeks?",
    r"d|days?",
    r"h|hrs?|hours?",
    r"mins?|minutes?",
)
_HOURS, _MINUTES = len(_UNITS) - 2, len(_UNITS) - 1
_COUNTDOWN = re.compile(r"\b(hours?|days?|weeks?|months?|years?) (before|prior|ago|until)\b")
_REMEDY = "Name a column of visit numbers, or make this one an ordered categorical."


@attrs.frozen
class _ByNumber:
    """The positions of the labels in the order of their numbers, and any reason to `doubt` that order."""

    order: list[int]
    doubt: str = ""


def order_visits(name: str, labels: Sequence[str], notes: Notes, *, is_declared: bool) -> list[int]:
    """The positions of the `labels` of column `name`, from the first visit to the last."""
    given, by_number = list(range(len(labels))), _by_number(labels)
    if is_declared and by_number and by_number.order != given and (not by_number.doubt or labels == sorted(labels)):
        notes.warn(
            f"The declared order of {name!r}, {listed(labels)}, is not that of its numbers, and was followed. If it "
            "is only alphabetical, correct it.",
            code="declared_order_of_visits",
        )
    if is_declared or len(labels) == 1:
        return given
    if by_number is None:
        raise pc.PostcardError(
            f"The visits in {name!r}, {listed(labels)}, cannot be put in order by their numbers. {_REMEDY} Leave out "
            "unscheduled visits with subset."
        )
    if by_number.doubt:
        notes.warn(
            f"The order of the visits in {name!r} is in doubt, since {by_number.doubt}. It was taken to be "
            f"{listed(labels[t] for t in by_number.order)}. {_REMEDY}",
            code="doubtful_order_of_visits",
        )
    return by_number.order


def _by_number(labels: Sequence[str]) -> _ByNumber | None:
    """It needs numbers that tell the labels apart, with the same words around them in all."""
    if all(_YEAR_LAST.search(label) for label in labels):
        return None
    parts = [_NUMBER.split(label.strip()) for label in labels]
    wordings = {tuple(word.strip().casefold() for word in part[::2]) for part in parts}
    numbers = [tuple(map(float, part[1::2])) for part in parts]
    if len(wordings) > 1 or len(set(numbers)) < len(labels):
        return None
    words, order = wordings.pop(), sorted(range(len(labels)), key=numbers.__getitem__)
    if _COUNTDOWN.search(" ".join(words)):
        return _ByNumber(order, "their numbers seem to count down")
    steps = np.diff([numbers[t] for t in order], axis=0)
    if (steps >= 0).all() or all(_YEAR_FIRST.match(label) for label in labels):
        return _ByNumber(order)

    varying, units = np.flatnonzero(steps.any(axis=0)).tolist(), _units(words)
    longest_first = {unit: place for place in varying if (unit := units[place]) is not None}
    if len(longest_first) < len(varying):
        return _ByNumber(order, "the numbers in their labels give different orders")
    return _ByNumber(sorted(order, key=lambda t: [numbers[t][longest_first[unit]] for unit in sorted(longest_first)]))


def _units(words: Sequence[str]) -> list[int | None]:
    """Each number's place among the `_UNITS`, from the `words` around the numbers, as in "Day 8" or "8 days"."""

    def place(found: re.Match[str] | None) -> int | None:
        return next((i for i, unit in enumerate(_UNITS) if found and re.fullmatch(unit, found[1])), None)

    before = [place(re.search(r"([a-z]+)[\s_.-]*$", word)) for word in words[:-1]]
    after = [place(re.match(r"([a-z]+)", word)) for word in words[1:]]
    units = after if before[0] is None and after[-1] is not None else before
    if after[-1] is not None and words[-2] in ("", ",", "-"):  # as in "Day 1, 4 h"
        units[-1] = after[-1]
    for position, word in enumerate(words[1:-1]):
        if word == ":":
            units[position : position + 2] = _HOURS, _MINUTES
    return units
