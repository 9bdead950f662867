"""The restricted (REML) likelihood of the MMRM and its derivatives, from sums by pattern of visits.

Participant `i` has the design `X_i = I_T (x) z_i'`, so the coefficients are a `(T, q)` matrix, flattened visit by
visit. `W` is the inverse of the part of `Sigma` that a pattern saw, padded with zeros, `r` is the residual, and `E_k`
is the derivative of `Sigma` in its parameter `k`. Sums are over participants.
"""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_visits.algebra import Array, cholesky, diagonal, inverse, inverse_triangle, pieces
from postcard_visits.design import Moments
from postcard_visits.structures import Linear, Unstructured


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
        root: `R` with `R R' = Phi`.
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
    root: Array
    beta: Array
    rz: Array
    rr: Array
    deviance: Array

    @classmethod
    def at(cls, moments: Moments, structure: Linear, theta: Array) -> Likelihood:
        size, q, visits, products = len(moments), moments.q, len(moments.layout.visits), moments.products
        blocks = seen_block(moments, structure.sigma(theta))
        weights = inverse(blocks) * moments.patterns.pairs

        root, log_determinant, coefficients = coefficient_root(moments, weights)
        phi = root @ root.mT
        xwy = (weights @ products[..., q:, :q]).sum(axis=1).reshape(size, -1, 1)
        beta = (phi @ xwy).reshape(size, visits, q)

        residual = products[..., q:, :] - beta[:, None] @ products[..., :q, :]
        rz = residual[..., :q]
        rr = residual[..., q:] - rz @ beta.mT[:, None]
        residual_df = moments.counts @ moments.patterns.seen.sum(axis=1) - coefficients
        deviance = (
            np.vecdot(moments.counts, np.linalg.slogdet(blocks).logabsdet)
            + log_determinant
            + (weights * rr).sum(axis=(1, 2, 3))
            + residual_df * np.log(2 * np.pi)
        )
        return cls(moments, structure, theta, weights, phi, root, beta, rz, rr, deviance)

    def _through_slopes(self, sums: Array) -> Array:
        """`sum_p W E_k W S_p` for `m` sets of sums by pattern, `(B, P, T, m, q) -> (B, m, K, T q)`."""
        size, patterns, visits, count, q = sums.shape
        weighted = (self.weights @ sums.reshape(size, patterns, visits, -1)).reshape(size, patterns, -1)
        by_entry = self.weights.reshape(size, patterns, -1).mT @ weighted
        by_entry = by_entry.reshape(size, visits, visits, visits, count, q).transpose(0, 4, 1, 5, 2, 3)
        return self.structure.contract(self.theta, by_entry).reshape(size, count, visits * q, -1).mT

    @functools.cached_property
    def _p(self) -> Array:
        """`P_k = sum X'W E_k WX`, `(B, K, T q, T q)`, which is too large to keep if `Sigma` is unstructured."""
        weights, slopes = self.weights[:, :, None], self.structure.slopes(self.theta)[:, None]
        groups = pieces(self.theta.shape[1], weights.size)
        return np.concatenate([sum_xax(self.moments, weights @ slopes[:, :, few] @ weights) for few in groups], axis=1)

    def times_p(self, vectors: Array) -> Array:
        """`P_k a` for `m` vectors `a`, `(B, m, T q) -> (B, m, K, T q)`."""
        if not isinstance(self.structure, Unstructured):
            return np.asarray(self._p @ vectors.mT[:, None]).transpose(0, 3, 1, 2)
        (size, patterns, visits, _), q = self.weights.shape, self.moments.q
        by_visit = vectors.reshape(size, -1, visits, q).swapaxes(1, 2).reshape(size, 1, -1, q)
        sums = by_visit @ self.moments.products[..., :q, :q]
        return self._through_slopes(sums.reshape(size, patterns, visits, -1, q))

    @property
    def numbers_for_each_vector(self) -> int:
        """The size of the largest array of `times_p`."""
        _, patterns, visits, _ = self.weights.shape
        return int(self.beta.size * max(patterns, visits**2))

    @functools.cached_property
    def b(self) -> Array:
        """`b_k = sum X'W E_k W r`, `(B, K, T q)`. The coefficients move by `-Phi b_k` with parameter `k`."""
        return self._through_slopes(self.rz[:, :, :, None])[:, 0]

    def _sum_traces(self, matrices: Array) -> Array:
        """`sum_p tr(A_p E_k W_p E_l)` for symmetric `A`, `(B, P, T, T) -> (B, K, K)`."""
        size, patterns, visits, _ = matrices.shape
        outer = matrices.reshape(size, patterns, -1).mT @ self.weights.reshape(size, patterns, -1)
        kronecker = outer.reshape(size, *[visits] * 4).transpose(0, 1, 3, 2, 4)
        return self.structure.contract(self.theta, np.moveaxis(self.structure.contract(self.theta, kronecker), -1, 1))

    def _traces_through_phi(self) -> Array:
        """`tr(Phi P_k Phi P_l)`, `(B, K, K)`.

        With `Phi = R R'` it sums products of the entries of `R' P_k R`. Those are made a few columns at a time, from
        the diagonal down, and an entry below the diagonal stands for two.
        """
        (size, count), free = self.theta.shape, self.root.shape[-1]
        traces, copies = np.zeros((size, count, count)), 2 * np.tri(free) - np.eye(free)
        for few in pieces(free, self.numbers_for_each_vector):
            entries = self.root.mT[:, None, few.start :] @ self.times_p(self.root.mT[:, few]).mT
            flat = (entries * np.sqrt(copies[few.start :, few].T[..., None])).reshape(size, -1, count)
            traces += flat.mT @ flat
        return traces

    @functools.cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """The score `(B, K)`, and the expected and the observed information `(B, K, K)`."""
        weights = self.weights
        fitted = weights @ sum_x_phi_x(self.moments, self.phi) @ weights
        found = weights @ self.rr @ weights
        usual = self.moments.counts[..., None, None] * weights

        gradient = (found + fitted - usual).sum(axis=1) / 2
        score = self.structure.contract(self.theta, gradient)
        expected = self._sum_traces(usual / 2 - fitted) + self._traces_through_phi() / 2
        observed = self._sum_traces(found) - self.b @ self.phi @ self.b.mT - expected
        return score, expected, observed - self.structure.bend(self.theta, gradient)


def coefficient_root(moments: Moments, weights: Array) -> tuple[Array, Array, Array]:
    """`R` with `R R' = Phi`, `(B, T q, free)`, the log determinant of `sum X'WX`, and the number of coefficients."""
    visits = weights.shape[-1]
    spread = sharing(visits, moments.q, moments.layout.crossed)
    unused = np.tile(moments.aliased, visits) @ spread > 0
    information, is_shared = sum_xax(moments, weights[:, :, None])[:, 0], moments.layout.crossed < moments.q
    if is_shared:
        information = spread.T @ information @ spread
    lower = cholesky(information + unused[..., None] * np.eye(spread.shape[1]))
    root = inverse_triangle(lower).mT
    return spread @ root if is_shared else root, 2 * np.log(diagonal(lower)).sum(axis=1), (~unused).sum(axis=1)


def sum_x_phi_x(moments: Moments, phi: Array) -> Array:
    """`sum X Phi X'` by pattern, `(B, T q, T q) -> (B, P, T, T)`."""
    (size, patterns), q, visits = moments.counts.shape, moments.q, len(moments.layout.visits)
    by_visits = phi.reshape(size, visits, q, visits, q).transpose(0, 2, 4, 1, 3).reshape(size, q * q, -1)
    zz = moments.products[..., :q, :q].reshape(size, patterns, -1)
    return np.asarray((zz @ by_visits).reshape(size, patterns, visits, visits))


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
