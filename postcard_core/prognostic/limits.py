"""Keeping scores where the link is finite, without making outliers of them."""

from __future__ import annotations

import math

import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import Notes

#: A score that left the range is put at least this share of the way from the bound to the mean score.
_INSIDE = 0.05


def safe_limit(scores: Array, bound: float, side: int) -> Array:
    """Where to put scores that reached `bound`, `(..., n) -> (..., 1)`. `side` is 1 for a lower bound.

    Just inside the bound would be a wild outlier on the link scale. So the limit is half-way to the nearest
    valid score, or 5% of the way to the mean if that is further in.
    """
    gap = np.maximum(side * (scores - bound), 0)
    nearest = gap.min(axis=-1, keepdims=True, where=gap > 0, initial=np.inf)
    mean = np.nansum(gap, axis=-1, keepdims=True) / np.maximum(np.isfinite(gap).sum(axis=-1, keepdims=True), 1)
    return np.asarray(bound + side * np.maximum(np.minimum(nearest, mean) / 2, _INSIDE * mean))


def learn_limits(scores: Array, y: Array, bounds: tuple[float, float], in_range: bool) -> tuple[float, float]:
    """The limits of a model's scores, from its out-of-fold `scores` and the outcomes `y`.

    A learner that keeps `in_range` by design may go ten times closer to a bound than it did in the history.
    """
    limits = list(bounds)
    for end, side in enumerate((1, -1)):
        if math.isfinite(bounds[end]):
            gap = side * (scores - bounds[end])
            trusted = in_range and gap.min() > 1e-8 * gap.mean()
            inside = np.clip(scores, *bounds) if gap.max() > 0 else y
            limits[end] = bounds[end] + side * gap.min() / 10 if trusted else safe_limit(inside, bounds[end], side)[0]
    if math.isfinite(bounds[0]) and not math.isfinite(bounds[1]):
        limits[1] = bounds[0] + 100 * (y.max() - bounds[0])  # a log link can extrapolate without end
    return float(limits[0]), float(limits[1])


def bring_inside(scores: Array, bounds: tuple[float, float]) -> Array:
    """Scores from elsewhere, `(B, n)`. A trial's are left alone unless one of them reaches a bound."""
    within = np.clip(scores, *bounds)
    for bound, side in zip(bounds, (1, -1), strict=True):
        if math.isfinite(bound):
            reached = (side * (within - bound) <= 0).any(axis=-1, keepdims=True)
            limit = np.where(reached, safe_limit(within, bound, side), bound)
            scores = np.maximum(scores, limit) if side > 0 else np.minimum(scores, limit)
    return scores


def leave_the_range(scores: Array, bounds: tuple[float, float]) -> bool:
    """Whether scores miss the outcome's range as log-odds or percentages do, and a linear model's do not."""
    excess = np.maximum(bounds[0] - scores, scores - bounds[1])
    return bool(np.mean(excess > 0) > 0.5 or np.mean(excess > (bounds[1] - bounds[0]) / 4) > 0.1)


def note_moved(before: Array, after: Array, notes: Notes) -> None:
    if moved := int(np.sum(before != after)):
        notes.add(
            f"{moved:,} of {before.size:,} prognostic scores were outside the outcome's range or at its very edge, "
            f"and were moved inside. The scores now run from {after.min():.3g} to {after.max():.3g}.",
            code="scores_moved",
        )
