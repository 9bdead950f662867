"""The restricted (REML) likelihood of the MMRM and its derivatives, from sums by pattern of visits.

Participant `i` has the design `X_i = I_T (x) z_i'`, so the coefficients are a `(T, q)` matrix, flattened visit by
visit. `W` is the inverse of the part of `Sigma` that a pattern saw, padded with zeros, `r` is the residual, and `E_k`
is the derivative of `Sigma` in its parameter `k`. Sums are over participants.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from postcard_visits.algebra import Array, inverse, pieces
from postcard_visits.design import Moments
from postcard_visits.structures import Linear


@functools.cache
def sharing(visits: int, q: int, crossed: int) -> Array:
    """The 0/1 matrix that makes all `T q` coefficients of the free ones. A shared column has one for all visits."""
    column, visit = np.tile(np.arange(q), visits), np.repeat(np.arange(visits), q)
    free = np.where(column < crossed, visit * q + column, column)
    return np.asarray(free[:, None] == np.unique(free), dtype=np.float64)


def seen_block(moments: Moments, sigma: Array) -> Array:
    """For each pattern, `Sigma` with the rows and columns of missed visits replaced by the identity's."""
    return np.where(moments.patterns.pairs, sigma[:, None], np.eye(sigma.shape[-1]))


@attrs.frozen(eq=False)
class Likelihood:
    """The likelihood at the covariance parameters `theta`, `(B, K)`, with the coefficients at their best.

    Attributes:
        weights: `W` for each pattern, `(B, P, T, T)`.
        phi: `(sum X'WX)^-1`, the model's covariance of the coefficients, `(B, T q, T q)`.
        beta: The coefficients, `(B, T, q)`.
        rz: `sum r z'` by pattern, `(B, P, T, q)`.
        rr: `sum r r'` by pattern, `(B, P, T, T)`.
        deviance: Minus twice the restricted log-likelihood, `(B,)`.
    """

    moments: Moments
    structure: Linear
    theta: Array
    weights: Array
    phi: Array
    beta: Array
    rz: Array
    rr: Array
    deviance: Array

    @classmethod
    def at(cls, moments: Moments, structure: Linear, theta: Array) -> Likelihood:
        size, q, visits, products = len(moments), moments.q, len(moments.layout.visits), moments.products
        blocks = seen_block(moments, structure.sigma(theta))
        weights = inverse(blocks) * moments.patterns.pairs

        spread = sharing(visits, q, moments.layout.crossed)
        unused = np.tile(moments.aliased, visits) @ spread > 0
        information = spread.T @ sum_xax(moments, weights[:, :, None])[:, 0] @ spread
        information = information + unused[..., None] * np.eye(spread.shape[1])
        phi = spread @ inverse(information) @ spread.T
        xwy = (weights @ products[..., q:, :q]).sum(axis=1).reshape(size, -1, 1)
        beta = (phi @ xwy).reshape(size, visits, q)

        residual = products[..., q:, :] - beta[:, None] @ products[..., :q, :]
        rz = residual[..., :q]
        rr = residual[..., q:] - rz @ beta.mT[:, None]
        residual_df = moments.counts @ moments.patterns.seen.sum(axis=1) - (~unused).sum(axis=1)
        deviance = (
            np.vecdot(moments.counts, np.linalg.slogdet(blocks).logabsdet)
            + np.linalg.slogdet(information).logabsdet
            + (weights * rr).sum(axis=(1, 2, 3))
            + residual_df * np.log(2 * np.pi)
        )
        return cls(moments, structure, theta, weights, phi, beta, rz, rr, deviance)

    @functools.cached_property
    def slopes(self) -> Array:
        """`E_k`, `(B or 1, K, T, T)`."""
        return self.structure.slopes(self.theta)

    def wew(self) -> Iterator[tuple[slice, Array]]:
        """A few parameters `k` at a time, with their `W E_k W`, `(B, P, few, T, T)`."""
        weights = self.weights[:, :, None]
        for few in pieces(self.theta.shape[1], weights.size):
            yield few, weights @ self.slopes[:, None, few] @ weights

    @functools.cached_property
    def _p_and_b(self) -> tuple[Array, Array]:
        (size, count), p, b = self.theta.shape, [], []
        for _, wew in self.wew():
            p.append(sum_xax(self.moments, wew))
            by_pattern_and_visit = self.rz.reshape(size, -1, self.moments.q)
            b.append(
                wew.transpose(0, 2, 3, 1, 4).reshape(size, -1, by_pattern_and_visit.shape[1]) @ by_pattern_and_visit
            )
        return np.concatenate(p, axis=1), np.concatenate(b, axis=1).reshape(size, count, -1)

    @property
    def p(self) -> Array:
        """`P_k = sum X'W E_k WX`, `(B, K, T q, T q)`."""
        return self._p_and_b[0]

    @property
    def b(self) -> Array:
        """`b_k = sum X'W E_k W r`, `(B, K, T q)`. The coefficients move by `-Phi b_k` with parameter `k`."""
        return self._p_and_b[1]

    def _sum_traces(self, matrices: Array) -> Array:
        """`sum_p tr(A_p E_k W_p E_l)` for symmetric `A`, `(B, P, T, T) -> (B, K, K)`."""
        size, patterns, visits, _ = matrices.shape
        outer = matrices.reshape(size, patterns, -1).mT @ self.weights.reshape(size, patterns, -1)
        kronecker = outer.reshape(size, *[visits] * 4).transpose(0, 1, 3, 2, 4).reshape(outer.shape)
        flat = self.slopes.reshape(*self.slopes.shape[:2], -1)
        return np.asarray(flat @ kronecker @ flat.mT)

    @functools.cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """The score `(B, K)`, and the expected and the observed information `(B, K, K)`."""
        weights, q = self.weights, self.moments.q
        size, patterns, visits, _ = weights.shape
        by_visits = self.phi.reshape(size, visits, q, visits, q).transpose(0, 2, 4, 1, 3).reshape(size, q * q, -1)
        zz = self.moments.products[..., :q, :q].reshape(size, patterns, -1)
        fitted = weights @ (zz @ by_visits).reshape(weights.shape) @ weights  # sum W X Phi X'W
        found = weights @ self.rr @ weights
        usual = self.moments.counts[..., None, None] * weights

        gradient = (found + fitted - usual).sum(axis=1) / 2
        score = (self.slopes * gradient[:, None]).sum(axis=(2, 3))
        phi_p = self.phi[:, None] @ self.p
        traces = phi_p.reshape(*score.shape, -1) @ phi_p.mT.reshape(*score.shape, -1).mT
        expected = self._sum_traces(usual / 2 - fitted) + traces / 2
        observed = self._sum_traces(found) - self.b @ self.phi @ self.b.mT - expected
        return score, expected, observed - self.structure.bend(self.theta, gradient)


def sum_xax(moments: Moments, matrices: Array) -> Array:
    """`sum X'AX` for `m` matrices `A` that depend on the pattern alone, `(B, P, m, T, T) -> (B, m, T q, T q)`."""
    (size, patterns, count, visits, _), q = matrices.shape, moments.q
    summed = matrices.reshape(size, patterns, -1).mT @ moments.products[..., :q, :q].reshape(size, patterns, -1)
    by_visit = summed.reshape(size, count, visits, visits, q, q).transpose(0, 1, 2, 4, 3, 5)
    return np.asarray(by_visit.reshape(size, count, visits * q, visits * q))


def numbers_for_each_trial(moments: Moments, structure: Linear) -> int:
    """The size of the largest array above."""
    count, visits, _ = structure.marks.shape
    return int(count * visits**2 * max(len(moments.patterns.seen), moments.q**2))
