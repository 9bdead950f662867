"""Counting within each trial of a batch, for the estimators that work on tables of counts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from postcard_builtin.variance.common import Array


def dense_ranks(values: Array) -> Array:
    """Each trial's distinct values as 0, 1, ... in rising order, `(B, n) -> (B, n)`."""
    if values.dtype.kind == "i" and 0 <= values.min() <= values.max() < values.shape[-1]:  # codes need no sorting
        is_seen = tally(np.zeros_like(values), values, (1, int(values.max()) + 1))[:, 0] > 0
        return np.take_along_axis(is_seen.cumsum(axis=-1) - 1, values, axis=-1)
    order = np.argsort(values, axis=-1)
    rising = np.take_along_axis(values, order, axis=-1)
    ranks = np.empty(values.shape, dtype=np.intp)
    np.put_along_axis(ranks, order, np.cumsum(np.diff(rising, prepend=rising[:, :1]) > 0, axis=-1), axis=-1)
    return ranks


def tally(rows: Array, columns: Array, shape: tuple[int, int], values: Array | None = None) -> Array:
    """Each trial's two-way table of the sums of `values` (counts for `None`), `(B, n) -> (B, *shape)`."""
    cells = (np.arange(len(rows))[:, None] * shape[0] + rows) * shape[1] + columns
    sums = np.bincount(cells.ravel(), None if values is None else values.ravel(), len(rows) * shape[0] * shape[1])
    return sums.reshape(len(rows), *shape).astype(np.float64)


def quoted(names: Iterable[Any], most: int = 12) -> str:
    """Some names for a message."""
    shown = [repr(str(name)) for name, _ in zip(names, range(most + 1), strict=False)]
    return ", ".join(shown[:most]) + ", ..." * (len(shown) > most)
