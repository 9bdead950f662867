"""Sizes where the information is not in proportion to the participants, as with small strata.

A trial of `n` is then worth `n * efficiency(n)` participants, and that worth takes the place of `n` in every formula.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.planning.hypothesis import normal_critical, required_power
from postcard_planning.own_variance import OwnPlanner
from postcard_planning.scenarios import UNADJUSTED

#: The sizes that are tried, as multiples of the worth, and then between two of those.
_MULTIPLES = np.array([0.25, 0.5, 1, 1.1, 1.25, 1.5, 2, 3, 5, 10, 100, 1e4, 1e6])
_FINER = np.linspace(0, 1, 9)


def size_worth(worth: Array, efficiency: Callable[[Array], Array]) -> Array:
    """The sizes that have each `worth`, `(B,)`, or infinity. `efficiency` takes several for each, `(B, m)`."""
    is_sound, rows = np.isfinite(worth) & (worth > 0), np.arange(len(worth))
    target = np.where(is_sound, worth, 1)[:, None]
    sizes = target * _MULTIPLES
    for _ in range(2):
        surplus = sizes * efficiency(sizes) - target
        first = np.clip((surplus < 0).sum(axis=-1), 1, sizes.shape[-1] - 1)
        low, high, short, over = (values[rows, first + end] for values in (sizes, surplus) for end in (-1, 0))
        sizes = low[:, None] + (high - low)[:, None] * _FINER
    with np.errstate(all="ignore"):
        found = np.where(over >= 0, high - (high - low) * over / (over - short), np.inf)
    return np.where(is_sound, found, worth)


def gain_of(variance: Array | float, unadjusted: float) -> Array:
    """The share of the `unadjusted` variance that an analysis removes."""
    return np.asarray(np.clip(1 - variance / unadjusted, 0, 1))


@attrs.frozen(slots=False, eq=False)
class PlannerBySize(OwnPlanner):
    """An `OwnPlanner` that heeds its model's `efficiency`."""

    @functools.cached_property
    def _unadjusted(self) -> float:
        return self._variance(None)

    def _efficiency(self, analysis: str, variance: Array | float, n: Array) -> Array:
        return self.model.efficiency(n, gain_of(variance, self._unadjusted) * (analysis != UNADJUSTED))

    def _size(self, analysis: str, variance: Array | float) -> Array:
        variances, alpha = np.atleast_1d(variance), self.design.alpha
        drift = normal_critical(alpha) + required_power(self.sizer.power, alpha)
        worth = drift**2 * variances / self.distance**2
        n = size_worth(worth, lambda sizes: self._efficiency(analysis, variances[:, None], sizes))
        return self.sizer.enrolled(self.design, n.reshape(np.shape(variance)) + self._allowance(analysis))

    def _power(self, analysis: str, variance: float, enrolled: Array) -> Array:
        kept, allowance = 1 - self.sizer.dropout, self._allowance(analysis)
        n = np.maximum(enrolled * kept - allowance, 0)
        return super()._power(analysis, variance, (n * self._efficiency(analysis, variance, n) + allowance) / kept)
