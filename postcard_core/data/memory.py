"""The error for a model that is within the limits, but too large for this computer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from postcard_core.errors import PostcardError


@contextmanager
def within_memory(rows: int, columns: int) -> Iterator[None]:
    """Turn a `MemoryError` in working on a design of this size into an error that says what to do."""
    try:
        yield
    except MemoryError as error:
        raise PostcardError(
            f"There is not enough memory for a model of {rows:,} rows and {columns:,} columns. Its design takes "
            f"{8 * rows * columns / 1e9:.2g} GB, and a fit needs a few times that. Use fewer columns, as by merging a "
            "factor's rare levels, or a computer with more memory."
        ) from error
