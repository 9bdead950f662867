"""A history whose tail is too heavy for its variance to be known."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array, all_zero_or_one
from postcard_core.errors import Notes

#: The variance over the squared mean deviation. It is 1.6 for a normal variable, and 1.8 for an exponential one.
_TAIL_WEIGHT = 3
#: The share of the sum of squares that one control may hold. In a long history even a heavy tail is well known.
_LARGEST_SHARE = 0.1


def has_heavy_tails(response: Array) -> Array:
    """For histories `(..., n)`. A binary outcome has no tail, and its variance follows from its mean."""
    deviations = np.abs(response - response.mean(axis=-1, keepdims=True))
    squares = deviations**2
    is_heavy = squares.mean(axis=-1) > _TAIL_WEIGHT * deviations.mean(axis=-1) ** 2
    rests_on_one = squares.max(axis=-1) > _LARGEST_SHARE * squares.sum(axis=-1)
    return np.asarray(is_heavy & rests_on_one & ~all_zero_or_one(response))


def note_heavy_tails(response: Array, notes: Notes, unit: str = "control", size: str = "even the safe bound") -> None:
    if has_heavy_tails(response):
        squares = (response - response.mean()) ** 2
        notes.warn(
            f"The history has a heavy tail: one {unit} holds {squares.max() / squares.sum():.0%} of the sum of "
            f"squares. The true variance is then often far larger, so {size} may be too small, and an "
            "interval too narrow. Check that value, use a larger history, or plan for a capped or logged outcome.",
            code="heavy_tail",
        )
