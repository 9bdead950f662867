"""Steps of randomisation schemes that the simulator and the re-randomisation test share."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array

#: How often minimisation takes the arm that balances best, unless it is told. Otherwise it randomises simply.
STEERED = 0.8


def rank_within(groups: Array) -> Array:
    """For each element of a flat array, how many equal ones come before it."""
    return count_before(groups, np.ones(len(groups), dtype=np.intp))


def count_before(groups: Array, counted: Array) -> Array:
    """For each element of a flat array, the sum of `counted` over the equal ones before it."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    running = np.concatenate([[0], np.cumsum(counted[order])])
    before = np.empty_like(order)
    before[order] = running[:-1] - np.repeat(running[np.cumsum(sizes) - sizes], sizes)
    return before


def randomise_simply(probabilities: Array, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    return np.searchsorted(np.cumsum(probabilities)[:-1], rng.random(shape), side="right")


def minimise(factors: Array, probabilities: Array, rng: np.random.Generator, steered: float = STEERED) -> Array:
    """Pocock and Simon (1975): favour the arm that is furthest behind over the newcomer's levels.

    `factors` holds each factor's codes in the order of arrival, `(B, f, n)`, and the arms come back as `(B, n)`.
    """
    (batch, _, n), k = factors.shape, len(probabilities)
    arms = randomise_simply(probabilities, (batch, n), rng)
    starts = np.cumsum([0, *(factors.max(axis=(0, 2)) + 1)])
    margins = (factors + starts[:-1, None] + starts[-1] * np.arange(batch)[:, None, None]).transpose(2, 1, 0).copy()
    counts = np.full((batch * starts[-1], k), 0.5)
    is_steered, ties = rng.random((n, batch)) < steered, rng.random((n, batch, k)) * 1e-6
    for i in range(n):
        behind = (counts.take(margins[i], axis=0).sum(axis=0) / probabilities + ties[i]).argmin(axis=1)
        arms[:, i] = np.where(is_steered[i], behind, arms[:, i])
        counts.ravel()[margins[i] * k + arms[:, i]] += 1
    return arms


def looks_minimised(factors: Array, arm: Array, probabilities: Array, steered: float) -> bool:
    """Whether one trial's arms, in this order, go to the arm that is behind about as often as `minimise` would."""
    arms = np.arange(len(probabilities))
    counts = np.array([sum(count_before(codes, arm == one) + 0.5 for codes in factors) for one in arms])
    lead = counts / probabilities[:, None]
    is_behind = lead <= lead.min(axis=0) + 1e-6
    chance = steered + (1 - steered) * (probabilities @ is_behind)
    shortfall = chance.sum() - is_behind[arm, np.arange(len(arm))].sum()
    return bool(shortfall <= 4 * np.sqrt(np.sum(chance * (1 - chance).clip(0))) + 1e-6)
