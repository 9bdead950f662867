"""The information on the mean at one visit, as the number of participants with every visit who would give as much.

A participant who was seen at the visits `o` adds the inverse of `Sigma_oo` to the information matrix `J` of the visits'
means. At visit `t` the effective number is `Sigma_tt / (J^-1)_tt`. It lies between those seen there and those enrolled.
"""

from __future__ import annotations

import numpy as np

from postcard_visits.algebra import Array, diagonal
from postcard_visits.design import Moments

#: Added to the correlations' diagonal, since binary outcomes may be the same at two visits.
_RIDGE = 1e-9


def effective_participants(moments: Moments, sigma: Array, at: int) -> Array:
    """For each trial, from the covariance of its visits, `(B, T, T)`. It is NaN where that is unknown."""
    unit, pairs = np.eye(sigma.shape[-1]), moments.patterns.pairs
    is_known = np.asarray(np.isfinite(sigma).all(axis=(1, 2)))
    sigma = np.where(is_known[:, None, None], sigma, unit)
    spread = np.sqrt(np.where(diagonal(sigma) > 0, diagonal(sigma), np.inf))
    correlation = np.where(unit > 0, 1 + _RIDGE, sigma / spread[:, None] / spread[..., None])
    each = np.linalg.inv(np.where(pairs, correlation[:, None], unit)) * pairs
    information = np.einsum("bp,bpst->bst", moments.counts, each) + _RIDGE * unit
    return np.where(is_known, 1 / np.linalg.inv(information)[:, at, at], np.nan).round(4)
