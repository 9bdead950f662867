"""A history whose tail is too heavy for its variance to be known."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import Notes

#: The share of the sum of squares that one control may hold, and how far beyond a normal sample's largest it may be.
_LARGEST_SHARE = 0.1
_TIMES_NORMAL = 2.5


def has_heavy_tails(response: Array) -> Array:
    """For histories `(..., n)`. A binary outcome has no tail, and its variance follows from its mean."""
    squares = (response - response.mean(axis=-1, keepdims=True)) ** 2
    share, n = squares.max(axis=-1) / squares.sum(axis=-1), response.shape[-1]
    is_binary = ((response == 0) | (response == 1)).all(axis=-1)
    return np.asarray((share > max(_LARGEST_SHARE, _TIMES_NORMAL * 2 * np.log(n) / n)) & ~is_binary)


def note_heavy_tails(response: Array, notes: Notes) -> None:
    if has_heavy_tails(response):
        squares = (response - response.mean()) ** 2
        notes.warn(
            f"The history has a heavy tail: one control holds {squares.max() / squares.sum():.0%} of the sum of "
            "squares. The true variance is then often far larger, so even the safe bound may be too small, and an "
            "interval too narrow. Check that value, use a larger history, or plan for a capped or logged outcome."
        )
