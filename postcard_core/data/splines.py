"""Spline bases with knots at quantiles, as in R's `splines`. Each trial of a batch has knots of its own.

SciPy takes one set of knots at a time, which would cost a simulation more than all the rest.
"""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array


def quantile_knots(x: Array, inner: int, degree: int) -> Array:
    """The ends and the quantiles between them, `(B, n) -> (B, inner + 2)`.

    A tied knot that would add nothing to the fit is left out, and NaN fills up its trial's row.
    """
    quantile = np.nanquantile if np.isnan(x).any() else np.quantile
    knots = quantile(x, np.linspace(0, 1, inner + 2), axis=-1).T
    if (knots[:, 0] == knots[:, -1]).any():
        raise ValueError("a spline needs one column that varies")
    useless = (knots == knots[:, :1]) | (knots == knots[:, -1:])
    useless[:, degree + 1 :] |= knots[:, degree + 1 :] == knots[:, : -degree - 1]
    useless[:, [0, -1]] = False
    return np.sort(np.where(useless, np.nan, knots), axis=-1)


def spline_basis(x: Array, knots: Array, degree: int, *, natural: bool) -> Array:
    """The basis without its constant, `(columns, B, n)`. A trial with fewer knots gets columns of zeros."""
    counts = np.isfinite(knots).sum(axis=-1)
    basis = np.zeros((counts.max() - 1 + (0 if natural else degree - 1), *x.shape))
    for count in np.unique(counts):
        members = counts == count
        own = knots[members, :count]
        part = _natural_splines(x[members], own) if natural else _b_splines(x[members], own, degree)[1:]
        basis[: len(part), members] = part
    return basis


def _b_splines(x: Array, knots: Array, degree: int) -> Array:
    """All the B-splines, by the recurrence of Cox and de Boor. Beyond the ends, the outer pieces go on."""
    padded = np.pad(knots, ((0, 0), (degree, degree)), mode="edge")
    piece = np.zeros(x.shape, dtype=np.intp)
    for knot in knots.T[1:-1]:
        piece += x >= knot[:, None]
    flat = piece + padded.shape[1] * np.arange(len(x))[:, None]
    below = [x - padded.take(flat + degree - step) for step in range(degree)]
    above = [padded.take(flat + degree + 1 + step) - x for step in range(degree)]

    values = [np.ones_like(x)]
    for order in range(degree):
        shares = [value / (above[i] + below[order - i]) for i, value in enumerate(values)]
        values = [share * above[i] for i, share in enumerate(shares)] + [np.zeros_like(x)]
        for i, share in enumerate(shares):
            values[i + 1] += share * below[order - i]

    splines = np.zeros((knots.shape[1] + degree - 1, *x.shape))
    for i, value in enumerate(values):
        np.put_along_axis(splines, (piece + i)[None], value[None], axis=0)
    return splines


def _natural_splines(x: Array, knots: Array) -> Array:
    """Cubic splines that are straight at and beyond the ends."""
    low, high = knots[:, :1], knots[:, -1:]
    coefficients = _natural_coefficients(knots)
    inside = _b_splines(np.clip(x, low, high), knots, 3)
    basis = coefficients.mT @ np.moveaxis(inside, 0, 1)
    if ((x < low) | (x > high)).any():
        first_slope = 3 * (coefficients[:, 1] - coefficients[:, 0]) / (knots[:, 1:2] - low)
        last_slope = 3 * (coefficients[:, -1] - coefficients[:, -2]) / (high - knots[:, -2:-1])
        basis += first_slope[..., None] * np.minimum(x - low, 0)[:, None]
        basis += last_slope[..., None] * np.maximum(x - high, 0)[:, None]
    return np.asarray(np.moveaxis(basis, 1, 0))


def _natural_coefficients(knots: Array) -> Array:
    """Each natural spline in terms of the B-splines, `(B, K + 2, K - 1)`.

    With distinct knots, spline `j` is 1 at knot `j + 1` and 0 at the others. Saved models depend on that choice.
    """
    size, count = knots.shape
    second = min(2, count - 1)
    no_curvature = np.zeros((size, 2, count + 2))
    near, far = knots[:, 1] - knots[:, 0], knots[:, second] - knots[:, 0]
    no_curvature[:, 0, :3] = np.column_stack([np.ones(size), -1 - near / far, near / far])
    near, far = knots[:, -1] - knots[:, -2], knots[:, -1] - knots[:, -1 - second]
    no_curvature[:, 1, -3:] = np.column_stack([near / far, -1 - near / far, np.ones(size)])

    conditions = np.concatenate([np.moveaxis(_b_splines(knots, knots, 3), 0, -1), no_curvature], axis=1)
    tied = (np.diff(knots) == 0).any(axis=-1)
    coefficients = np.empty((size, count + 2, count - 1))
    coefficients[~tied] = np.linalg.inv(conditions[~tied])[..., 1:count]
    if tied.any():  # any basis will do that is 0 at the first knot and has no curvature at the ends
        coefficients[tied] = np.linalg.svd(conditions[tied][:, [0, -2, -1]])[2][:, 3:].mT
    return coefficients
