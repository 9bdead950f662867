"""Climbing the restricted likelihood by its gradient alone, which costs far less than its information does.

The method is limited-memory BFGS. An unstructured covariance moves in the frame in which it is the identity: a step
`D` takes `Sigma = L L'` to about `L (I + D) L'`. There the information hardly depends on `Sigma`, so that a guess at
it, the `metric`, serves all along the way and for every refit.
"""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_visits.algebra import Array, cholesky, diagonal, inverse, inverse_triangle, pieces
from postcard_visits.design import Moments, take
from postcard_visits.likelihood import Likelihood, coefficient_root, sum_x_phi_x
from postcard_visits.structures import Linear, Unstructured
from postcard_visits.weights import pattern_weights

_MAX_STEPS = 150
_MEMORY = 12
#: No entry of a step in the frame is larger, since the likelihood is far from quadratic beyond that.
_REACH = 1.0
#: The covariance is singular if its eigenvalues are further apart than this.
SINGULAR = 1e-8


@attrs.frozen(eq=False)
class Start:
    """Where the refits of one trial begin: at the parameters `theta`, `(K,)`, of the fit to everyone."""

    moments: Moments
    structure: Linear
    theta: Array

    @functools.cached_property
    def metric(self) -> Array:
        """The inverse of that fit's observed information for a step, `(K, K)`."""
        structure, theta = self.structure, self.theta[None]
        information = Likelihood.at(self.moments, structure, theta).derivatives[2][0]
        if isinstance(structure, Unstructured):
            lower = cholesky(structure.sigma(theta))
            frame = structure.parameters(lower @ structure.marks @ lower.mT)
            information = frame @ information @ frame.T
        return inverse(information)


@attrs.frozen(eq=False)
class _Point:
    """The parameters `(B, K)`, with the best coefficients, the deviance less a constant, and the score for a step."""

    theta: Array
    beta: Array
    deviance: Array
    score: Array

    @classmethod
    def at(cls, moments: Moments, structure: Linear, theta: Array) -> _Point:
        size, q, sigma = len(moments), moments.q, structure.sigma(theta)
        weights, log_determinants = pattern_weights(moments.patterns, sigma)
        root, log_determinant, _ = coefficient_root(moments, weights)
        stacked = weights.reshape(size, -1, sigma.shape[-1]).mT
        yz, yy = moments.products[..., q:, :q].reshape(size, -1, q), moments.products[..., q:, q:]
        xwy = (stacked @ yz).reshape(size, -1, 1)
        phi = root @ root.mT
        flat = phi @ xwy
        beta = flat.reshape(size, -1, q)

        # `sum r r' + X Phi X'` by pattern, but with its two mixed terms on one side, which no trace minds.
        spread = sum_x_phi_x(moments, phi + flat * flat.mT)
        spread += yy
        spread -= (yz @ (2 * beta.mT)).reshape(spread.shape)
        usual = (moments.counts[:, None] @ weights.reshape(*weights.shape[:2], -1)).reshape(sigma.shape)
        found = stacked @ (spread @ weights).reshape(stacked.mT.shape)
        gradient, squares = (found - usual) / 2, (sigma * found).sum(axis=(1, 2))  # since W Sigma W = W
        deviance = np.vecdot(moments.counts, log_determinants) + log_determinant + squares
        if isinstance(structure, Unstructured):
            lower = cholesky(sigma)
            gradient = lower.mT @ gradient @ lower
        return cls(theta, beta, deviance, structure.contract(theta, gradient))

    def where(self, mask: Array, other: _Point) -> _Point:
        pairs = zip(attrs.astuple(self, recurse=False), attrs.astuple(other, recurse=False), strict=True)
        return _Point(*(np.where(mask.reshape(-1, *[1] * (own.ndim - 1)), own, rest) for own, rest in pairs))


def _moved(structure: Linear, theta: Array, step: Array) -> Array:
    """The parameters after a step. In the frame, it changes each visit's regression on the earlier ones."""
    if not isinstance(structure, Unstructured):
        return np.asarray(theta + step)
    change, lower = structure.sigma(step), cholesky(structure.sigma(theta))
    carry = inverse_triangle(np.eye(change.shape[-1]) - np.tril(change, -1))
    lower = lower @ carry * np.exp(diagonal(change) / 2)[:, None]
    return structure.parameters(lower @ lower.mT)


def _rough_metric(moments: Moments, structure: Linear) -> Array:
    """The inverse information in the frame if there were no gaps, which is diagonal, `(B, K)`."""
    df = np.maximum(moments.counts @ moments.patterns.staying - moments.q, 1)
    return structure.parameters((1 + np.eye(df.shape[1])) / np.minimum(df[:, None], df[..., None]))


def _direction(score: Array, history: list[tuple[Array, Array, Array]], metric: Array | None, rough: Array) -> Array:
    """The two loops of L-BFGS. The `history` holds steps, the falls in the score, and 1 over their product or 0."""
    step, shares = score.copy(), []
    for moved, fall, weight in reversed(history):
        shares.append(weight * np.vecdot(moved, step))
        step -= shares[-1][:, None] * fall
    step = step * rough if metric is None else step @ metric
    for (moved, fall, weight), share in zip(history, reversed(shares), strict=True):
        step += (share - weight * np.vecdot(fall, step))[:, None] * moved
    return step


def groups_to_climb(count: int, moments: Moments) -> list[slice]:
    """Slices of `count` fits, small enough for a step to work within the processor's cache."""
    return pieces(count, 2 * moments.products[0].size)


@np.errstate(all="ignore")
def climb(
    moments: Moments, structure: Linear, theta: Array, metric: Array | None, tolerance: float
) -> tuple[Array, Array, Array]:
    """The parameters, the coefficients, and whether `score' step` fell below the `tolerance`.

    Only an unstructured covariance can do without a `metric`. Each trial stops by its own criterion.
    """
    here, active = _Point.at(moments, structure, theta), np.arange(len(moments))
    theta, beta, converged = theta.copy(), here.beta.copy(), np.zeros(len(moments), dtype=bool)
    rough, length = _rough_metric(moments, structure), np.ones(len(moments))
    history: list[tuple[Array, Array, Array]] = []
    for _ in range(_MAX_STEPS):
        step = _direction(here.score, history, metric, rough)
        gain, sigma = np.vecdot(here.score, step), structure.sigma(here.theta)
        theta[active], beta[active], converged[active] = here.theta, here.beta, (gain >= 0) & (gain < tolerance)
        is_regular = diagonal(cholesky(sigma)).min(axis=1) ** 2 > SINGULAR * diagonal(sigma).max(axis=1)
        going = (gain >= tolerance) & is_regular & (length > 1e-4)
        if not going.any():
            break
        if not going.all():
            moments, here = take(moments, going), take(here, going)
            active, step, rough, length = active[going], step[going], rough[going], length[going]
            history = [(moved[going], fall[going], weight[going]) for moved, fall, weight in history]
        if isinstance(structure, Unstructured):
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _REACH, 1)
        step *= length[:, None]
        there = _Point.at(moments, structure, _moved(structure, here.theta, step))
        is_better = there.deviance <= here.deviance + 1e-8 + 1e-10 * moments.counts.sum(axis=1)
        there = there.where(is_better, here)
        fall = here.score - there.score
        bend = np.vecdot(step, fall)
        history = [*history[1 - _MEMORY :], (step, fall, np.where(bend > 0, 1 / bend, 0))]
        here, length = there, np.where(is_better, 1, length / 3)
    return theta, beta, converged
