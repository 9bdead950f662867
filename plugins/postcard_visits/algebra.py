"""Linear algebra for batches of small matrices, in which one singular matrix must not stop the rest."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A column is redundant if the earlier ones leave less than this share of a standardised column's sum of squares.
_REDUNDANT = 1e-10
#: Work is cut into pieces whose largest array has about this many numbers.
_PIECE = 1_000_000


def diagonal(matrix: Array) -> Array:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def inverse_root(products: Array) -> Array:
    """The lower triangular `R` with `R products R' = I`, for cross-products of an intercept and standardised columns.

    Row `j` of `R` is the regression of column `j` on those before it: `(-coefficients, 1) / sqrt(RSS)`. A redundant
    column gets a row of zeros, and so no coefficient in the later regressions.
    """
    root, floor = np.zeros(products.shape), _REDUNDANT * products[..., 0, 0]
    for j in range(products.shape[-1]):
        earlier = root[..., :j, :j]
        overlap = np.einsum("...ab,...b->...a", earlier, products[..., j, :j])
        left = products[..., j, j] - np.einsum("...a,...a->...", overlap, overlap)
        root[..., j, j] = 1 / np.sqrt(np.where(left > floor, left, np.inf))
        root[..., j, :j] = -np.einsum("...a,...ab->...b", overlap, earlier) * root[..., j, j, None]
    return root


def inverse(matrix: Array) -> Array:
    """The inverses, with NaN for a singular matrix."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrix).sign == 0)[..., None, None]
        return np.where(singular, np.nan, np.linalg.inv(np.where(singular, np.eye(matrix.shape[-1]), matrix)))


def cholesky(matrix: Array) -> Array:
    """The lower triangular roots, with NaN for a matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        if len(matrix) == 1:
            return np.full(matrix.shape, np.nan)
        return np.concatenate([cholesky(half) for half in np.array_split(matrix, 2)])


def inverse_triangle(lower: Array) -> Array:
    """The inverses of lower triangular matrices, by halves, which is several times as fast as a general inverse."""
    size = lower.shape[-1]
    if size <= 16:
        return inverse(lower)
    half, found = size // 2, np.zeros(lower.shape)
    first, last = inverse_triangle(lower[..., :half, :half]), inverse_triangle(lower[..., half:, half:])
    found[..., :half, :half], found[..., half:, half:] = first, last
    found[..., half:, :half] = -last @ lower[..., half:, :half] @ first
    return found


def eigenvalue_ratio(matrix: Array) -> Array:
    """The least eigenvalue over the greatest. It is above 0 only for a finite, positive definite matrix."""
    is_finite = np.isfinite(matrix).all(axis=(-1, -2), keepdims=True)
    values = np.linalg.eigvalsh(np.where(is_finite, matrix, 0))
    return np.asarray(values[..., 0] / np.where(values[..., -1] > 0, values[..., -1], np.inf))


def is_positive_definite(matrix: Array) -> Array:
    """Judged on the scale of correlations, so that the units of the rows do not matter."""
    spread = np.sqrt(np.abs(diagonal(matrix))) + 1e-150
    return np.asarray(eigenvalue_ratio(matrix / spread[..., None] / spread[..., None, :]) > 0)


def pieces(count: int, numbers_each: int) -> list[slice]:
    """Even slices of `count` things that each need so many numbers in memory."""
    number = math.ceil(count / max(1, _PIECE // numbers_each))
    step = math.ceil(count / number) if number else 1
    return [slice(start, start + step) for start in range(0, count, step)]


def leverage_factor(leverage: Array) -> Array:
    """`1 / sqrt(1 - h)`. Where `h` is 1 the residual is 0, and stays so."""
    return np.asarray(1 / np.sqrt(np.maximum(1 - leverage, 1e-8)))
