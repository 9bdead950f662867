"""The array type, and the idioms that the batched code shares."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def ratio(top: Any, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is not positive, as when nobody is at risk."""
    quotient = np.zeros(np.broadcast(top, bottom).shape)
    return np.asarray(np.divide(top, bottom, out=quotient, where=bottom > 0))


def in_any(mask: Array) -> Array:
    """For each trial, whether the `mask` holds anywhere, `(B, ...) -> (B,)`."""
    return np.asarray(mask.any(axis=tuple(range(1, mask.ndim))))


def sums_by(groups: Array, size: int, values: Array | None = None) -> Array:
    """Each trial's sums of `values` (counts for `None`) by group, `(B, n) -> (B, size)`."""
    trials = len(groups)
    flat = groups if trials == 1 else groups + size * np.arange(trials)[:, None]
    weights = None if values is None else values.ravel()
    return np.bincount(flat.ravel(), weights, minlength=trials * size).reshape(trials, size)


def look_up(table: Array, places: Array) -> Array:
    """Each trial's entries at its `places`, `(B, size), (B, n) -> (B, n)`. One row of places serves every trial."""
    if len(places) == 1:
        return np.asarray(table.take(places[0], axis=1))
    return np.asarray(np.take(table, places + table.shape[1] * np.arange(len(table))[:, None]))
