"""An orthonormal basis of each design in a batch, which also finds redundant columns.

The solver works in this basis, so the scale and location of covariates do not matter to it.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array, column_blocks, row_mean

#: A column is redundant if the earlier ones leave no more than this share of the numbers that cancelled.
_REDUNDANT = 1e-12
#: Below this Cholesky pivot, cross-products lose too many digits and Gram-Schmidt takes over.
_WELL_POSED = 1e-3


@attrs.frozen(eq=False)
class Basis:
    """`z = transform @ x`, with orthogonal rows of mean square 1. The first row stays the intercept.

    A redundant (`aliased`) column has a row of zeros in both. Its row of `relations` is the combination of
    columns that vanishes, divided by the size of the numbers in it.
    """

    z: Array
    transform: Array
    aliased: Array
    relations: Array


def orthonormalise(x: Array, weights: Array | None) -> Basis:
    """The basis of designs `(B, p, n)` whose first column is the intercept."""
    size, p, n = x.shape
    row_weights = None if weights is None else weights[:, None]
    centre = row_mean(x, row_weights)
    centre[:, 0] = 0
    gram = np.zeros((size, p, p))
    for rows in column_blocks(x):
        centred = x[..., rows] - centre[..., None]
        gram += (centred if row_weights is None else centred * row_weights[..., rows]) @ centred.mT
    gram /= n if weights is None else weights.sum(axis=-1)[:, None, None]
    spread = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    magnitude = np.hypot(spread, centre)
    flat = ~(spread > 1e-10 * magnitude)
    spread = np.where(flat, np.inf, spread)
    ridge = np.diag(np.where(np.arange(p) > 0, 1e-10, 0))
    correlation = gram / spread[:, None] / spread[..., None]
    factor = np.linalg.cholesky(np.where(np.isnan(correlation), 0, correlation) + ridge)
    doubtful = np.flatnonzero(np.diagonal(factor, axis1=1, axis2=2).min(axis=-1) < _WELL_POSED)
    factor[doubtful] = np.eye(p)
    transform = np.linalg.inv(factor) / spread[:, None]
    z = np.empty(x.shape)
    for rows in column_blocks(x):
        np.matmul(transform, x[..., rows] - centre[..., None], out=z[..., rows])
    transform[..., 0] -= np.vecdot(transform, centre[:, None])
    aliased, relations = np.zeros((size, p), dtype=bool), np.zeros((size, p, p))
    if len(doubtful):
        members = slice(None) if len(doubtful) == size else doubtful
        careful = _gram_schmidt(
            np.subtract(x[members], centre[members, :, None], order="C"),
            centre[members],
            magnitude[members],
            None if weights is None else weights[members],
        )
        z[members], transform[members] = careful.z, careful.transform
        aliased[members], relations[members] = careful.aliased, careful.relations
    return Basis(z, transform, aliased, relations)


def _gram_schmidt(z: Array, centre: Array, magnitude: Array, weights: Array | None) -> Basis:
    """Orthogonalise the centred columns in order and in place. Each is projected twice, for full accuracy."""
    size, p, n = z.shape
    share = 1 / n if weights is None else weights / weights.sum(axis=-1, keepdims=True)
    transform = np.tile(np.eye(p), (size, 1, 1))
    transform[..., 0] -= centre
    aliased, relations = np.zeros((size, p), dtype=bool), np.zeros((size, p, p))
    for j in range(1, p):
        for _ in range(2):
            overlap = (z[:, :j] @ (z[:, j] * share)[..., None]).mT
            z[:, j] -= (overlap @ z[:, :j])[:, 0]
            transform[:, j] -= (overlap @ transform[:, :j])[:, 0]
        left = np.sqrt(np.vecdot(z[:, j] * share, z[:, j]))
        cancelled = np.vecdot(np.abs(transform[:, j]), magnitude)
        gone = aliased[:, j] = left <= _REDUNDANT * cancelled
        relations[gone, j] = transform[gone, j] / np.maximum(cancelled[gone, None], 1e-100)
        scale = np.where(gone, np.inf, left)[:, None]
        z[:, j] /= scale
        transform[:, j] /= scale
    return Basis(z, transform, aliased, relations)
