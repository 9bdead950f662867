"""Signs that Wald's test of an ordinal outcome may not hold its level. The thresholds are our own."""

from __future__ import annotations

import numpy as np

import postcard_core as pc
from postcard_builtin.ordinal.distributions import mid_ranks
from postcard_builtin.ordinal.history import FEW_APART
from postcard_builtin.variance.common import Array

_REMEDY = 'Use inference="rerandomization", which holds its level here.'
MANY_TIES = pc.Note(
    f"With no effect, an arm would expect under {FEW_APART} participants away from the commonest level, so one tail of "
    f"the test may reject too often. {_REMEDY}",
    "many_ties",
)
SKEWED = pc.Note(
    "So many participants share a level at one end of the scale that, at this size and allocation, one tail of the "
    f"test may reject too often. {_REMEDY}",
    "skewed",
)
MANY_SLOPES = pc.Note(
    "There are under 10 participants to each covariate column, so the test may reject too often. Use fewer, gather "
    'them into a prognostic score, or use inference="rerandomization".',
    "many_covariates",
)

#: A critical value that moves this far takes a tail from 2.5% to 3%.
_SHIFT = 0.08
_Z = 1.96


def of_walds_test(counts: Array, slopes: Array) -> dict[str, Array]:
    """For each warning, the trials that draw it, from their numbers by arm and level, `(B, k, K)`."""
    sizes, totals, n = counts.sum(axis=2), counts.sum(axis=1), counts.sum(axis=(1, 2))
    has_few_apart = sizes.min(axis=-1) * (n - totals.max(axis=-1)) < FEW_APART * n
    return {
        MANY_TIES: has_few_apart,
        SKEWED: (_shift(sizes, totals / n[:, None]) > _SHIFT) & ~has_few_apart,
        MANY_SLOPES: 10 * slopes > n,
    }


def _shift(sizes: Array, shares: Array) -> Array:
    """How far the mid-ranks' skewness moves a critical value, by the first term of Edgeworth's series.

    It is for the worst pair of arms. Ranks are skewed only through ties, and equal arms cancel that.
    """
    ranks = mid_ranks(shares) - 0.5
    skewness = np.vecdot(shares, ranks**3) / np.vecdot(shares, ranks**2) ** 1.5
    one, other = 1 / sizes[:, :, None], 1 / sizes[:, None]
    imbalance = ((one**2 - other**2) / (one + other) ** 1.5).max(axis=(1, 2))
    return np.asarray(np.abs(skewness) * (2 * _Z**2 + 1) / 6 * imbalance)
