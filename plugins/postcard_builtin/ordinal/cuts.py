"""The working model: one logistic regression of the indicators `Y <= j`, stacked over the cuts `j`.

    logit P(Y <= j | arm a, z) = intercept_aj + slopes' z

The stacked design is never built. Its intercepts' block of the information is diagonal, so Newton's step needs only a
system as large as the slopes, and an iteration takes time in proportion to participants times cuts.
"""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import special

from postcard_builtin.tallies import tally
from postcard_builtin.variance.common import Array

_MOST_ITERATIONS = 200
#: A fit ends with a step that promises to lower the deviance by less than this.
_TOLERANCE = 1e-10
#: If that step still moves the linear predictors by this sum of squares, the slopes are on their way to infinity.
_STILL_MOVING = 1e-2
_BLOCK = 60_000


def row_blocks(n: int, numbers_per_row: int) -> Iterator[slice]:
    """Slices of the participants, so that no array of cuts by participants is ever whole."""
    step = max(_BLOCK // max(numbers_per_row, 1), 100)
    return (slice(start, start + step) for start in range(0, n, step))


@attrs.frozen(eq=False)
class CutFit:
    """`intercepts` are `(B, k, J)`, and infinite where an arm lies wholly on one side. `slopes` are `(B, p)`."""

    intercepts: Array
    slopes: Array
    converged: Array
    separated: Array


def fit_cuts(level: Array, arm: Array, z: Array, n_arms: int) -> CutFit:
    """Newton's method with step halving, for levels 0, 1, ..., `(B, n)`, and orthonormal covariates, `(B, p, n)`."""
    size, p, n = z.shape
    below = tally(arm, level, (n_arms, int(level.max()) + 1)).cumsum(axis=-1)
    intercepts = special.logit(below[..., :-1] / np.maximum(below[..., -1:], 1))
    slopes, best = np.zeros((size, p)), np.full(size, -np.inf)
    intercept_steps, slope_steps = np.zeros_like(intercepts), np.zeros_like(slopes)
    converged = np.full(size, not intercepts.size or not p)

    for _ in range(_MOST_ITERATIONS):
        (waiting,) = np.nonzero(~converged)
        if not len(waiting):
            break
        own = slice(None) if len(waiting) == size else waiting
        sums = _Sums.at(intercepts[own], slopes[own], level[own], arm[own], z[own])
        has_risen = sums.likelihood >= best[own] * (1 + 1e-12) - 1e-12
        onward, back = waiting[has_risen], waiting[~has_risen]
        new_intercept_steps, new_slope_steps, promise = (part[has_risen] for part in sums.newton_step())
        best[onward], converged[onward] = sums.likelihood[has_risen], promise < _TOLERANCE
        for values, steps, new in (
            (intercepts, intercept_steps, new_intercept_steps),
            (slopes, slope_steps, new_slope_steps),
        ):
            steps[onward] = new
            values[onward] += new
            steps[back] /= 2
            values[back] -= steps[back]
    return CutFit(intercepts, slopes, converged, converged & (n * np.vecdot(slope_steps, slope_steps) > _STILL_MOVING))


@attrs.define(eq=False)
class _Sums:
    """The log-likelihood with its score and information. `mixed` is the block of slopes by intercepts."""

    likelihood: Array
    intercept_score: Array
    slope_score: Array
    intercept_information: Array
    slope_information: Array
    mixed: Array

    @classmethod
    def at(cls, intercepts: Array, slopes: Array, level: Array, arm: Array, z: Array) -> _Sums:
        (size, k, cuts), (_, p, n) = intercepts.shape, z.shape
        shapes = (), (k, cuts), (p,), (k, cuts), (p, p), (p, k, cuts)
        sums = cls(*(np.zeros((size, *shape)) for shape in shapes))
        for rows in row_blocks(n, size * max(cuts, p)):
            sums._add(intercepts, slopes, level[:, None, rows], arm[:, None, rows], z[..., rows])
        return sums

    def _add(self, intercepts: Array, slopes: Array, level: Array, arm: Array, z: Array) -> None:
        _, k, cuts = intercepts.shape
        side = np.where(level <= np.arange(cuts)[:, None], 1.0, -1.0)
        log_odds = side * (np.take_along_axis(intercepts.mT, arm, axis=-1) + slopes[:, None] @ z)  # of what was seen
        smaller_odds = np.exp(-np.abs(log_odds))
        larger_chance = 1 / (1 + smaller_odds)
        residuals = side * np.where(log_odds > 0, smaller_odds, 1) * larger_chance
        weights = smaller_odds * larger_chance**2
        in_arm = (arm == np.arange(k)[:, None]).astype(np.float64)

        self.likelihood += (np.minimum(log_odds, 0) + np.log(larger_chance)).sum(axis=(1, 2))
        self.intercept_score += in_arm @ residuals.mT
        self.slope_score += np.vecdot(z, residuals.sum(axis=1, keepdims=True))
        self.intercept_information += in_arm @ weights.mT
        self.slope_information += (z * weights.sum(axis=1, keepdims=True)) @ z.mT
        for code in range(k):
            self.mixed[:, :, code] += (z * in_arm[:, [code]]) @ weights.mT

    def newton_step(self) -> tuple[Array, Array, Array]:
        """The steps of the intercepts and of the slopes, and the fall in the deviance that they promise.

        The tiny ridges leave alone what has no information: an infinite intercept, or a redundant column.
        """
        size, p = self.slope_score.shape
        mixed, score = self.mixed.reshape(size, p, -1), self.intercept_score.reshape(size, -1)
        diagonal = self.intercept_information.reshape(size, -1) + 1e-14
        scaled = mixed / diagonal[:, None]
        ridge = 1e-14 * (1 + np.trace(self.slope_information, axis1=1, axis2=2))
        information = self.slope_information - scaled @ mixed.mT + ridge[:, None, None] * np.eye(p)
        slope_step = np.linalg.solve(information, self.slope_score[..., None] - scaled @ score[..., None])[..., 0]
        intercept_step = score / diagonal - (slope_step[:, None] @ scaled)[:, 0]
        promise = np.vecdot(intercept_step, score) + np.vecdot(slope_step, self.slope_score)
        return intercept_step.reshape(self.intercept_score.shape), slope_step, np.abs(promise)
