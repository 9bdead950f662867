"""The studentised rank statistic that is re-randomised, after Neubert and Brunner (2007).

A participant's `place` is the share of the other arm that they beat, with half of ties. With `m` a prediction of it
that is made without the arms, and so is the same under every allocation,

    T = (theta - 1/2 - (mean_1 m - mean_0 m)) / sqrt(var_1(place - m) / n_1 + var_0(place - m) / n_0)

Without covariates or strata `m` is constant, and `T` is the statistic of Brunner and Munzel (2000). The term `m`, and
the step from `T` to other chances than a half, are our own.
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_builtin.ordinal.distributions import mid_ranks
from postcard_builtin.variance.common import Array

#: Arms that do not overlap have no variance. This one gives them a statistic beyond all others.
_LEAST_VARIANCE = 1e-14
#: A direction of the standardised covariates that is shorter than this is redundant.
_REDUNDANT = 1e-7


@attrs.frozen(eq=False)
class RankPivot:
    """`value` is the logit of the test's own estimate of the chance, and `error` its standard error.

    At no effect, `sinh(value) / error` is `T` itself, since `sinh(logit(p)) = (p - 1/2) / (p (1 - p))`. Any other
    effect is first moved there along the logit, which keeps limits between 0 and 1.
    """

    value: float
    error: float
    drawn: Array

    @classmethod
    def of(cls, merit: Array, covariates: Array, is_treated: Array, allocations: Any) -> RankPivot:
        """For outcomes whose higher `merit` is better, `(n,)`, and `covariates` without the arm, `(p, n)`."""
        _, level, counts = np.unique(merit, return_inverse=True, return_counts=True)
        ranks = mid_ranks(counts / len(level))[level]
        left = _residuals(np.array([ranks, is_treated]), covariates, allocations)
        sums = _Sums.of(level, ranks - left[0] - 0.5)
        parts = [sums.compare(treated, either) for treated, either in allocations.blocks()]
        excesses, errors = np.concatenate(parts, axis=1)
        excess, error, drawn = excesses[0], errors[0], excesses[1:] / errors[1:]

        # A fit without the arms takes up some of the effect: the share of the arm that the covariates explain.
        kept = left[1, is_treated].mean() - left[1, ~is_treated].mean()
        if kept < _REDUNDANT:
            return cls(0.0, math.inf, drawn)
        furthest = 0.5 - 1 / len(level) ** 2
        chance = 0.5 + float(np.clip(excess / kept, -furthest, furthest))
        error /= max(kept, abs(excess) / furthest)
        return cls(float(special.logit(chance)), error / (chance * (1 - chance)), drawn)

    def at(self, effect: float) -> float:
        return math.sinh(self.value - effect) / self.error

    def solve(self, statistic: float) -> float:
        return self.value - math.asinh(statistic * self.error)


def _residuals(values: Array, covariates: Array, allocations: Any) -> Array:
    """What least squares on the covariates and the randomisation's strata leaves of `values`, `(q, n)`."""
    covariates = covariates[np.ptp(covariates, axis=1) > 0]
    spread = covariates.std(axis=1, keepdims=True) * math.sqrt(values.shape[1])
    values, covariates = np.split(allocations.centred(np.vstack([values, covariates / spread])), [len(values)])
    _, lengths, directions = np.linalg.svd(covariates, full_matrices=False)
    basis = directions[lengths > _REDUNDANT]
    return np.asarray(values - values @ basis.T @ basis)


@attrs.frozen(eq=False)
class _Sums:
    """The `matrix` takes an arm's members to their number at each level, their sum of `m` there, and that of `m^2`."""

    matrix: Any

    @classmethod
    def of(cls, level: Array, m: Array) -> _Sums:
        from scipy import sparse

        size = int(level.max()) + 1
        rows = np.concatenate([level, size + level, np.full(len(m), 2 * size)])
        entries, columns = np.concatenate([np.ones(len(m)), m, m * m]), np.tile(np.arange(len(m)), 3)
        return cls(sparse.csr_array((entries, (rows, columns)), shape=(2 * size + 1, len(m))))

    def _in(self, members: Array) -> Array:
        return np.asarray(self.matrix @ members.T).T

    def compare(self, treated: Array, either: Array) -> Array:
        """The numerator and the denominator of `T` for some allocations, `(2, c)`. An arm of under two gives 0."""
        first = self._in(treated)
        both = np.stack([first, self._in(either) - first])
        (counts, sums), squares = np.split(both[..., :-1], 2, axis=-1), both[..., -1]
        sizes = counts.sum(axis=-1)
        with np.errstate(all="ignore"):
            places = mid_ranks(counts / sizes[..., None])[::-1]
            totals = np.vecdot(counts, places) - sums.sum(axis=-1)
            squares = squares + np.vecdot(places, counts * places - 2 * sums)
            variance = ((squares - totals**2 / sizes) / (sizes - 1) / sizes).sum(axis=0)
            excess = totals[0] / sizes[0] + sums[1].sum(axis=-1) / sizes[1] - 0.5
        error = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
        return np.where((sizes > 1).all(axis=0), [excess, error], [[0], [1]])
