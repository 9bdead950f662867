"""Array types, and the few NumPy idioms that the batched code shares."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Long arrays are worked on this many numbers at a time, which keeps them in the processor's cache.
BLOCK = 40_000
_A = TypeVar("_A", bound=Array)


def read_only(array: _A) -> _A:
    """A view of `array` that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def sliced_fields(whole: Any, members: Any) -> dict[str, Any]:
    """Each array field of an attrs object, cut to `members` along its leading axis."""
    fields = attrs.asdict(whole, recurse=False)
    return {name: value[members] for name, value in fields.items() if isinstance(value, np.ndarray)}


def column_blocks(matrix: Array) -> list[slice]:
    """Slices of the last axis of `(..., p, n)` that each hold about a `BLOCK` of one trial."""
    p, n = matrix.shape[-2:]
    step = max(BLOCK // p, 1000)
    return [slice(start, start + step) for start in range(0, n, step)]


def row_mean(values: Array, weights: Array | None) -> Array:
    """The mean over the last axis, with frequency weights if there are any."""
    if weights is None:
        return np.asarray(values.sum(axis=-1) / values.shape[-1])
    return np.asarray(np.vecdot(values, weights) / weights.sum(axis=-1))


def all_zero_or_one(values: Array) -> Array:
    """Whether the values along the last axis are all 0 or 1."""
    return np.asarray(((values == 0) | (values == 1)).all(axis=-1))


def group_sums(values: Array | None, groups: Array, size: int) -> Array:
    """Sums of `values` (counts for `None`) by group, `(..., n) -> (..., size)`."""
    rows = groups.reshape(-1, groups.shape[-1])
    flat = (rows if len(rows) == 1 else rows + size * np.arange(len(rows))[:, None]).ravel()
    weights = None if values is None else np.broadcast_to(values, groups.shape).ravel()
    return np.bincount(flat, weights, minlength=size * len(rows)).reshape(*groups.shape[:-1], size)


def keep_heap() -> None:
    """Stop the C allocator from returning each chunk's arrays to the system, only to fault them in again.

    glibc keeps as much free heap as twice the largest block that was ever freed. The block is never touched, so
    this costs no memory, and it does nothing elsewhere. It saves about a fifth of a simulation's time.
    """
    np.empty(30 * 2**20, dtype=np.uint8)
