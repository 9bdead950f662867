"""GLMs fitted to plain matrices, for learners, planning and estimators."""

from __future__ import annotations

from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.glm.failures import Failure
from postcard_core.glm.solver import Controls, GlmFit, solve
from postcard_core.interfaces.family import Family
from postcard_core.registry.resolve import resolve_family


def fit_glm(x: Any, y: Any, family: Family, sample_weight: Any = None, *, follow_up: Any = None) -> Array:
    """The intercept and then a coefficient for each column of `x`, `(n, p)`. A redundant column gets 0.

    With `follow_up`, `y` holds rates, and the fit is that of their counts with `log(follow_up)` as an offset.
    """
    y = np.asarray(y, dtype=np.float64)
    design = np.vstack([np.ones(len(y)), np.asarray(x, dtype=np.float64).T])
    weights = None if sample_weight is None else np.asarray(sample_weight / np.mean(sample_weight))[None]
    offset = None
    if follow_up is not None:
        if family.link.name != "log":
            raise PostcardError(f"follow_up needs the log link, not the {family.link.name} link. Pass weights instead.")
        time = np.asarray(follow_up, dtype=np.float64)
        y, offset = y * time, np.log(time)[None]
    fit = solve(design[None], y[None], family, Controls(), offset, weights)
    if fit.failure[0]:
        raise PostcardError(Failure(fit.failure[0]).message)
    return np.asarray(fit.coef[0])


def fit_glms(
    x: Array, y: Array, family: Family | str, weights: Array | None = None, *, max_iter: int = 100, tol: float = 1e-8
) -> GlmFit:
    """A batch of GLMs, for designs `(B, p, n)` with the intercept first. A row of weight 0 is only predicted.

    It raises no error: a fit that failed has a `failure` other than 0.
    """
    family = resolve_family(family) if isinstance(family, str) else family
    return solve(x, y, family, Controls(max_iter, tol), weights=weights)
