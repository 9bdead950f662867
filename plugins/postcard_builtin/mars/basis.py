"""MARS terms as plain data, and their values on a set of rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from postcard_core import PostcardError

Floats = NDArray[np.float64]
Factor = tuple[int, float, int]
Term = tuple[Factor, ...]


def basis(X: ArrayLike, terms: Sequence[Sequence[Sequence[float]]]) -> Floats:
    """Evaluate terms on the rows of ``X``, giving one column for each term.

    A term is a product of ``[column, knot, direction]`` factors, so the empty term is the intercept.
    With ``x = X[:, column]``, a factor is ``max(x - knot, 0)`` for direction 1, ``max(knot - x, 0)``
    for direction -1, and the straight line ``x - knot`` for direction 0.
    """
    data = np.asarray(X, dtype=np.float64)
    if data.ndim != 2:
        raise PostcardError(f"X must be a table of rows and columns, but it has shape {data.shape}.")
    values = np.empty((len(data), len(terms)), order="F")
    for index, term in enumerate(terms):
        values[:, index] = term_values(data, term, index)
    return values


def term_values(data: Floats, term: Sequence[Sequence[float]], index: int) -> Floats:
    """One column of the basis. ``index`` is the term's number, for messages."""
    values = np.ones(len(data))
    for column, knot, direction in term:
        if column not in range(data.shape[1]):
            raise PostcardError(f"Term {index} uses column {column}, but X has {data.shape[1]} columns.")
        if direction not in (-1, 0, 1):
            raise PostcardError(f"Term {index} has direction {direction}; it must be -1, 0 or 1.")
        shifted = data[:, int(column)] - knot
        values *= np.maximum(direction * shifted, 0) if direction else shifted
    return values
