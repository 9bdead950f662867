"""Running a variance method on a batch, and checking what it returns."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.glm.fitted_trial import FittedTrial
from postcard_core.glm.means import ArmMeans
from postcard_core.interfaces.variance import Covariance, VarianceMethod


def covariance_of_means(fit: ArmMeans, method: VarianceMethod, seed: int, usable: Array) -> Covariance:
    """`(B, k, k)` with `df` as `(B,)`. Only `usable` trials are shown to the method, and the rest get NaN."""
    size, k = fit.psi.shape
    matrix, df = np.full((size, k, k), np.nan), np.full(size, np.inf)
    notes: dict[str, None] = {}
    failure, members = "", np.flatnonzero(usable)
    if not len(members):
        return Covariance(matrix, df)
    groups = [members] if method.batched else list(members[:, None])
    for rows in groups:
        trial = FittedTrial(fit if len(rows) == size else fit.take(rows), seed, method.batched)
        try:
            result = method.covariance(trial, **method.options)
        except PostcardError as error:
            if method.batched or size == 1:
                raise
            failure = str(error)
            continue
        result = result if isinstance(result, Covariance) else Covariance(result)
        matrix[rows] = _checked(result, (len(rows), k, k) if method.batched else (k, k), method.name)
        df[rows], failure = result.df, result.failure or failure
        notes |= dict.fromkeys(result.notes)
    return Covariance(matrix, df, tuple(notes), failure)


def _checked(result: Covariance, shape: tuple[int, ...], name: str) -> Array:
    matrix = np.asarray(result.matrix, dtype=np.float64)
    if matrix.shape != shape:
        fault = f"shape {matrix.shape} where {shape} is needed"
    elif (np.abs(matrix - matrix.mT) > 1e-8 * np.abs(matrix).max(axis=(-1, -2), keepdims=True)).any():
        fault = "a matrix that is not symmetric"
    elif not np.all(np.asarray(result.df) > 0):
        fault = "degrees of freedom that are not positive"
    else:
        return matrix
    raise PostcardError(f"The variance method {name!r} returned {fault}. Tell its author, or choose another.")
