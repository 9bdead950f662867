"""One GLM fitted to a plain matrix, for learners and for planning."""

from __future__ import annotations

from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.glm.failures import Failure
from postcard_core.glm.solver import Controls, solve
from postcard_core.interfaces.family import Family


def fit_glm(x: Any, y: Any, family: Family, sample_weight: Any = None) -> Array:
    """The intercept and then a coefficient for each column of `x`, `(n, p)`. A redundant column gets 0."""
    y = np.asarray(y, dtype=np.float64)
    design = np.vstack([np.ones(len(y)), np.asarray(x, dtype=np.float64).T])
    weights = None if sample_weight is None else np.asarray(sample_weight / np.mean(sample_weight))[None]
    fit = solve(design[None], y[None], family, Controls(), weights=weights)
    if fit.failure[0]:
        raise PostcardError(Failure(fit.failure[0]).message)
    return np.asarray(fit.coef[0])
