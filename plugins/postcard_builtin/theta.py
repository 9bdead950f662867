"""The maximum likelihood estimate of the negative binomial's `theta`, for a batch of fits."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array = NDArray[Any]


def _better_than_poisson(y: Array, mu: Array, weights: Array) -> Array:
    """The best of a grid of finite `theta` if it beats the Poisson likelihood, and else infinity.

    One large count that is fitted well can make the Poisson limit a local maximum, though the rest are over-dispersed.
    """
    grid = 2.0 ** np.arange(-4, 9)
    gains = np.array(
        [
            np.vecdot(
                special.gammaln(y + at) - special.gammaln(at) - y * np.log(mu + at) - at * np.log1p(mu / at) + mu,
                weights,
            )
            for at in grid
        ]
    )
    return np.where(gains.max(axis=0) > 1e-6, grid[gains.argmax(axis=0)], np.inf)


def estimate_theta(y: Array, mu: Array, weights: Array, start: Array | None) -> Array:
    """`theta` given the means, `(B, n) -> (B, 1)`. It is infinite where the counts are not over-dispersed.

    Newton's method on `log(theta)`, kept within a bracket of the root.
    """
    excess = np.vecdot((y - mu) ** 2 - y, weights)
    theta = np.full((len(y), 1), np.inf)
    guess = np.where(excess > 0, np.vecdot(mu**2, weights) / excess, np.inf)
    if start is not None:
        guess = np.where(np.isfinite(start[:, 0]) & (excess > 0), start[:, 0], guess)
    if (limit := excess <= 0).any():
        guess[limit] = _better_than_poisson(y[limit], mu[limit], weights[limit])
    rows = np.flatnonzero(np.isfinite(guess))
    if not len(rows):
        return theta
    y, mu, weights, guess = y[rows], mu[rows], weights[rows], guess[rows]

    # Counts repeat, so the slow digamma and trigamma are taken once per distinct value.
    values, position = np.unique(y, return_inverse=True)
    tally, counts = weights, y
    if len(values) < y.shape[-1]:
        flat = position.reshape(y.shape) + len(values) * np.arange(len(y))[:, None]
        tally = np.bincount(flat.ravel(), weights.ravel(), len(values) * len(y)).reshape(len(y), -1)
        counts = np.broadcast_to(values, tally.shape)

    # Above this the variance is the Poisson's to six digits, and the score is lost in rounding.
    ceiling = np.log(1e6 * np.maximum(mu.max(axis=-1), 1))
    low, high = np.full(len(y), -20.0), ceiling.copy()
    log_theta, active = np.clip(np.log(guess), low, high), np.arange(len(y))
    for _ in range(100):
        at = np.exp(log_theta[active])[:, None]
        count, mean, total = counts[active], mu[active], mu[active] + at
        gap = (mean - y[active]) / total
        score = np.vecdot(special.digamma(count + at) - special.digamma(at), tally[active])
        score += np.vecdot(gap - np.log1p(mean / at), weights[active])
        bend = np.vecdot(special.zeta(2, count + at) - special.zeta(2, at), tally[active])
        bend += np.vecdot((mean / at - gap) / total, weights[active])
        now = log_theta[active]
        low[active], high[active] = (
            np.where(score > 0, now, low[active]),
            np.where(score > 0, high[active], now),
        )
        step = np.clip(-score / (score + at[:, 0] * bend), -2, 2)
        inside = (now + step >= low[active]) & (now + step <= high[active]) & (step * score >= 0)
        halfway = np.clip((low[active] + high[active]) / 2, now - 2, now + 2)
        log_theta[active] = np.where(inside, now + step, halfway)
        active = active[np.abs(log_theta[active] - now) > np.where(inside, 1e-6, 1e-9)]
        if not len(active):
            break
    theta[rows, 0] = np.where(log_theta < ceiling - 1e-3, np.exp(log_theta), np.inf)
    return theta
