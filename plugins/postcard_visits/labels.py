"""Visits and arms as text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

import postcard_core as pc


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
