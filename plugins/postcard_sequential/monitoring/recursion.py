"""The chance that a trial's statistic crosses a bound, look by look (Jennison and Turnbull, 2000).

`Z_k sqrt(I_k)` has independent normal increments of mean `theta dI` and variance `dI`. The density of the trials that
are still running is carried from look to look on Gauss-Legendre nodes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from postcard_core.arrays import Array

#: The density is negligible this many standard deviations from its mean.
_REACH = 8
#: Double precision holds no tail beyond this.
FARTHEST = 37.0
#: A look that may spend less than this has no futility bound.
_NEGLIGIBLE = 1e-12
#: Beyond this many nodes, each takes its density from its neighbours alone, in blocks of so many.
_BLOCK = 128


@functools.lru_cache(maxsize=64)
def _legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = special.roots_legendre(count)
    return nodes, weights


@attrs.frozen(eq=False)
class Running:
    """The trials that are still running at some `information`: values of their statistic, and the mass at each."""

    theta: float
    information: float = 0.0
    nodes: Array = attrs.field(factory=lambda: np.zeros(1))
    masses: Array = attrs.field(factory=lambda: np.ones(1))

    def _increments(self, z: Array | float, information: float) -> Array:
        """The standardised step that takes each node to `z`."""
        step = information - self.information
        start = self.nodes * math.sqrt(self.information) + self.theta * step
        return np.asarray((z * math.sqrt(information) - start) / math.sqrt(step))

    def above(self, z: float, information: float) -> float:
        """The chance of reaching the next look, and being above `z` there."""
        return float(self.masses @ special.ndtr(-self._increments(z, information)))

    def below(self, z: float, information: float) -> float:
        return float(self.masses @ special.ndtr(self._increments(z, information)))

    def bound_above(self, chance: float, information: float) -> float:
        """The `z` at which `above` is `chance`."""
        from scipy.optimize import brentq

        if chance < special.ndtr(-FARTHEST):
            return math.inf
        if chance >= self.masses.sum():
            return -math.inf
        centre = self.theta * math.sqrt(information)
        highest = centre + 1 - float(special.ndtri(chance))  # earlier stops only lower the chance
        return float(brentq(lambda z: self.above(z, information) / chance - 1, centre - 12, highest, xtol=1e-12))

    def bound_below(self, chance: float, information: float) -> float:
        if chance < _NEGLIGIBLE:
            return -math.inf
        return -Running(-self.theta, self.information, -self.nodes, self.masses).bound_above(chance, information)

    def past(self, low: float, high: float, information: float, following: float, reach: float = _REACH) -> Running:
        """Those that lie between two bounds at the next look. The look `following` it sets how fine the nodes are.

        They are followed up to `reach` standard deviations above their mean.
        """
        centre, step = self.theta * math.sqrt(information), information - self.information
        low = max(low, centre - _REACH)
        width = max(min(high, centre + reach) - low, 0)
        finest = math.sqrt(min(step, following - information) / information)
        places, weights = _legendre(16 * max(3, math.ceil(3 * width / finest / 16)))
        nodes = low + width * (places + 1) / 2
        blocks = np.array_split(nodes, math.ceil(len(nodes) / _BLOCK))
        density = np.concatenate([self._density(block, information, reach) for block in blocks])
        masses = width / 2 * weights * density * math.sqrt(information / step / (2 * math.pi))
        return Running(self.theta, information, nodes, masses)

    def _density(self, z: Array, information: float, reach: float) -> Array:
        """At rising values `z` of the next look, but for a constant. Only the nodes within reach of them count."""
        is_near = (self._increments(z[0], information) < reach + 1) & (
            self._increments(z[-1], information) > -reach - 1
        )
        near = Running(self.theta, self.information, self.nodes[is_near], self.masses[is_near])
        return np.asarray(np.exp(-(near._increments(z[:, None], information) ** 2) / 2) @ near.masses)


def efficacy_bounds(information: Sequence[float], spent: Sequence[float]) -> list[float]:
    """The bounds that have `spent` so much error by each look under the null. Futility has no part in them."""
    running, bounds = Running(0), []
    for look, (now, newly) in enumerate(zip(information, np.diff(spent, prepend=0), strict=True)):
        bounds.append(running.bound_above(newly, now))
        if look + 1 < len(information):
            reach = max(_REACH, min(bounds[-1], FARTHEST))  # the next bound may lie as far out as this one
            running = running.past(-math.inf, bounds[-1], now, information[look + 1], reach)
    return bounds


@attrs.frozen
class Stops:
    """For each look, its futility bound, and the chances of stopping there for efficacy and for futility."""

    futility: list[float]
    for_efficacy: list[float]
    for_futility: list[float]


def stops(
    start: Running,
    information: Sequence[float],
    efficacy: Sequence[float],
    futility: Sequence[float] = (),
    *,
    futility_spent: Sequence[float] | None = None,
) -> Stops:
    """Futility bounds are given for the first looks, or follow from the type II error that is spent by each."""
    running, found = start, Stops([], [], [])
    for look, (now, high) in enumerate(zip(information, efficacy, strict=True)):
        low = futility[look] if look < len(futility) else -math.inf
        if futility_spent is not None and look < len(futility_spent):
            low = running.bound_below(np.diff(futility_spent, prepend=0)[look], now)
        low = min(low, high)
        found.futility.append(low)
        found.for_efficacy.append(running.above(high, now))
        found.for_futility.append(running.below(low, now))
        if look + 1 < len(information):
            running = running.past(low, high, now, information[look + 1])
    return found
