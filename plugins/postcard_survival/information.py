"""The information on an estimate at `tau`, as the number of participants without censoring who would give as much.

With the arms pooled, let `V` be the variance of the pseudo-outcomes, `C` that of the outcome without censoring, and `E`
the part that the covariates explain, which censoring leaves as it is. The estimate's variance is in proportion to
`(V - E) / n`, so the effective number is `n (C - E) / (V - E)`. Without covariates, for survival, that is
`S (1 - S)` over Greenwood's variance.
"""

from __future__ import annotations

import numpy as np

from postcard_core.toolkit import Trials, orthonormalise
from postcard_survival.arrays import Array

#: `E` is noisy, and is held below this share of `C`.
_MOST_EXPLAINED = 0.9


def explained_variance(trials: Trials, values: Array) -> Array:
    """The part of the variance of `values`, `(B, n)`, that the covariates explain beyond chance."""
    basis, n = orthonormalise(np.delete(trials.x, trials.arm_columns, axis=1), None), trials.n
    slopes = (~basis.aliased).sum(axis=1) - 1
    fitted = ((basis.z[:, 1:] @ values[..., None] / n) ** 2).sum(axis=(1, 2))
    by_chance = (values.var(axis=-1) - fitted) * slopes / (n - 1 - slopes)
    return np.asarray(np.maximum(fitted - by_chance, 0))


def effective_participants(trials: Trials, pseudo_outcomes: Array, complete: Array) -> Array:
    """From the pooled `pseudo_outcomes`, `(B, n)`, and the `complete` variance `C`, `(B,)`."""
    n, total = trials.n, pseudo_outcomes.var(axis=-1)
    explained = np.minimum(explained_variance(trials, pseudo_outcomes), _MOST_EXPLAINED * np.minimum(complete, total))
    with np.errstate(all="ignore"):
        return np.asarray(np.minimum(n * (complete - explained) / (total - explained), n).round(6))
