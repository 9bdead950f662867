"""Control of the family-wise error rate over several contrasts."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.contrast import Effects, critical_value


def holm(effects: Effects, margin: float | None, alternative: str) -> Array:
    """Holm's step-down p-values."""
    return holm_steps(effects.p_value(margin, alternative))


def holm_steps(p: Array) -> Array:
    """The same from plain p-values. NaN is no test, and does not count."""
    order = np.argsort(p)
    remaining = np.count_nonzero(~np.isnan(p)) - np.arange(len(p))
    return np.asarray(np.minimum(np.maximum.accumulate(p[order] * remaining), 1)[np.argsort(order)])


def bonferroni_critical(effects: Effects, level: float) -> Array:
    """Holm's step-down test has no useful intervals of its own, so it comes with Bonferroni's."""
    return critical_value((1 - level) / 2 / len(effects.value), effects.df)


def dunnett_critical(effects: Effects, level: float) -> Array | float:
    """The quantile of the largest absolute statistic."""
    from scipy.optimize import brentq

    if len(effects.value) == 1:
        return bonferroni_critical(effects, level)
    both = _largest_tail(effects.joint_cov(at_no_effect=False), float(effects.df.min()), two_sided=True)
    return float(brentq(lambda value: both(value) - (1 - level), 1e-9, 1e6))


def dunnett(effects: Effects, margin: float | None, alternative: str) -> Array:
    """Each p-value is the chance that the largest statistic reaches that contrast's."""
    p = effects.p_value(margin, alternative)
    if (count := len(p)) == 1:
        return p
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
