"""Minimisation run again for many draws, a few of them at a time."""

from __future__ import annotations

import copy
from collections.abc import Iterator

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_rerandomization.allocation import randomise_simply


@attrs.frozen(eq=False)
class Reminimisation:
    """What `minimise` gives for `draws` copies of one trial's `factors`, `(f, n)`, without holding them together.

    `minimise` takes three arrays from its generator, one after another: the simple arms, `(draws, n)`, whether each is
    steered, `(n, draws)`, and the tie-breakers, `(n, draws, k)`. A few draws jump to their own numbers in each, so the
    allocations do not depend on how many are made at once.

    Attributes:
        is_in_order: Whether participants arrive in the order of the rows. Otherwise each draw has a random order.
    """

    factors: Array
    probabilities: Array
    steered: float
    draws: int
    is_in_order: bool

    def arms(self, rng: np.random.Generator, at_once: int) -> Iterator[Array]:
        """The arms of `at_once` draws after another, `(n, at_once)`."""
        n, for_orders = self.factors.shape[1], copy.deepcopy(rng)
        counts = {first: min(at_once, self.draws - first) for first in range(0, self.draws, at_once)}
        for count in counts.values():  # the orders come first in the stream, and use a varying amount of it
            self._orders(rng, count)
        for first, count in counts.items():
            simple = _ahead(rng, first * n)
            arms = np.empty((n, count), dtype=np.int8)
            step = max(1, 100_000 // n)
            for start in range(0, count, step):
                part = arms[:, start : start + step]
                part[:] = randomise_simply(self.probabilities, (part.shape[1], n), simple).T
            yield self._steer(arms, self._orders(for_orders, count), rng, first)

    def _orders(self, rng: np.random.Generator, count: int) -> Array:
        """Who arrives at each place, `(n, count)`, or `(n, 1)` if all draws agree."""
        n = self.factors.shape[1]
        rows = np.arange(n, dtype=np.min_scalar_type(n))
        if self.is_in_order:
            return rows[:, None]
        orders = np.tile(rows, (count, 1))
        return rng.permuted(orders, axis=1, out=orders).T

    def _steer(self, simple: Array, orders: Array, rng: np.random.Generator, first: int) -> Array:
        """Each participant's arm, from the `simple` arms in the order of arrival."""
        (n, count), k, others = simple.shape, len(self.probabilities), self.draws - simple.shape[1]
        steering, ties = _ahead(rng, self.draws * n + first), _ahead(rng, 2 * self.draws * n + first * k)
        starts, each = np.cumsum([0, *(self.factors.max(axis=1) + 1)]), np.arange(count)
        levels, own = self.factors + starts[:-1, None], starts[-1] * each
        counts, arms = np.full((count * starts[-1], k), 0.5), np.empty_like(simple)
        for by_chance, arriving in zip(simple, orders, strict=True):
            margins = levels.take(arriving, axis=1) + own
            lead = counts.take(margins, axis=0).sum(axis=0) / self.probabilities + ties.random((count, k)) * 1e-6
            arm = np.where(steering.random(count) < self.steered, lead.argmin(axis=1), by_chance)
            counts.ravel()[margins * k + arm] += 1
            arms[arriving, each] = arm
            if others:
                _skip(steering, others)
                _skip(ties, others * k)
        return arms


def _skip(rng: np.random.Generator, numbers: int) -> None:
    """Move on as if so many uniform numbers had been drawn."""
    assert isinstance(rng.bit_generator, np.random.PCG64)
    rng.bit_generator.advance(numbers)


def _ahead(rng: np.random.Generator, numbers: int) -> np.random.Generator:
    twin = copy.deepcopy(rng)
    _skip(twin, numbers)
    return twin
