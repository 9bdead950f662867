"""Control of the family-wise error rate over several contrasts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.inference.contrast import Effects, critical_value

METHODS = ("holm", "dunnett")


def adjusted(
    effects: Effects, method: str, level: float, margin: float | None, alternative: str
) -> tuple[Array, Array, Array]:
    """Adjusted p-values, and two-sided simultaneous intervals.

    Holm's step-down test has no useful intervals of its own, so it comes with Bonferroni's.
    """
    p = adjusted_p_values(effects, method, margin, alternative)
    if method == "holm" or len(p) == 1:
        return p, *effects.interval(level, critical_value((1 - level) / 2 / len(p), effects.df))
    from scipy.optimize import brentq

    both = _largest_tail(effects.joint_cov(at_no_effect=False), float(effects.df.min()), two_sided=True)
    return p, *effects.interval(level, brentq(lambda value: both(value) - (1 - level), 1e-9, 1e6))


def adjusted_p_values(effects: Effects, method: str, margin: float | None, alternative: str) -> Array:
    """The p-values of one trial's contrasts, adjusted by the `method` `"holm"` or `"dunnett"`."""
    p = effects.p_value(margin, alternative)
    count = len(p)
    if checks.choice("adjust", method, METHODS) == "holm" or count == 1:
        order = np.argsort(p)
        stepped = np.minimum(np.maximum.accumulate(p[order] * np.arange(count, 0, -1)), 1)
        return np.asarray(stepped[np.argsort(order)])

    if not effects.has_covariances:
        raise PostcardError(
            "Dunnett's method needs the covariance between contrasts, which this estimator or this inference lacks. "
            'Use adjust="holm".'
        )
    df, statistic = float(effects.df.min()), effects.statistic(margin)
    two_sided = alternative == "two-sided"
    exceeds = _largest_tail(effects.joint_cov(at_no_effect=margin is None), df, two_sided)
    observed = np.abs(statistic) if two_sided else statistic if alternative == "greater" else -statistic
    return np.asarray(np.clip([exceeds(value) for value in observed], p, np.minimum(count * p, 1)))


def _largest_tail(cov: Array, df: float, two_sided: bool) -> Callable[[float], float]:
    """`P(max T > value)` for a multivariate t with the correlation of `cov`.

    The radius is integrated exactly and the direction on a fixed quasi-random grid. Unlike SciPy's
    distribution function, this keeps its relative accuracy in the tail and takes a singular matrix, as all
    pairs of arms give.
    """
    from scipy.stats import qmc

    spread = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-10]
    rank = root.shape[1]
    points = special.ndtri(np.clip(qmc.Sobol(rank, rng=0).random_base2(16), 1e-12, 1 - 1e-12))
    along = points / np.linalg.norm(points, axis=1, keepdims=True) @ root.T
    reach = np.abs(along).max(axis=1) if two_sided else np.concatenate([along.max(axis=1), -along.min(axis=1)])

    def exceeds(value: float) -> float:
        radius = (value / reach) ** 2
        beyond = special.chdtrc(rank, radius) if np.isinf(df) else special.fdtrc(rank, df, radius / rank)
        return float(np.mean(np.where(reach > 0, beyond, 0) if value > 0 else np.where(reach > 0, 1, 1 - beyond)))

    return exceeds
