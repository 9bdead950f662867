"""The covariance of a participant's visits as a function of its `K` parameters."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_visits.algebra import Array

COVARIANCES = {
    "unstructured": "an unstructured covariance",
    "compound_symmetry": "a compound symmetric covariance",
    "ar1": "a first-order autoregressive covariance",
    "toeplitz": "a Toeplitz covariance",
}
#: Up to so many visits, a product with all the `E_k` takes less time than picking their entries.
_FEW_VISITS = 5


@attrs.frozen(eq=False)
class Linear:
    """`Sigma = sum_k theta_k E_k`, where the 0/1 matrix `E_k` `marks` the entries that equal parameter `k`."""

    name: str
    marks: Array

    def start(self, variances: Array) -> Array:
        """Parameters for independent visits, from their variances, `(B, T) -> (B, K)`."""
        return self.parameters(variances[..., None] * np.eye(variances.shape[-1]))

    def parameters(self, sigma: Array) -> Array:
        return np.asarray(np.einsum("bst,kst->bk", sigma, self.marks) / self.marks.sum(axis=(1, 2)))

    def sigma(self, theta: Array) -> Array:
        return np.asarray((theta @ self.marks.reshape(len(self.marks), -1)).reshape(-1, *self.marks.shape[1:]))

    def slopes(self, theta: Array) -> Array:
        """The derivatives of `Sigma`, `(B or 1, K, T, T)`."""
        return self.marks[None]

    def bend(self, theta: Array, gradient: Array) -> Array | float:
        """The second derivatives of `Sigma`, summed against the likelihood's `gradient` in it, `(B, K, K)`."""
        return 0.0

    def contract(self, theta: Array, matrices: Array) -> Array:
        """`tr(E_k A)` for each of the matrices, `(B, ..., T, T) -> (B, ..., K)`."""
        slopes = self.slopes(theta)
        flat = matrices.reshape(len(matrices), -1, slopes[0, 0].size) @ slopes.reshape(*slopes.shape[:2], -1).mT
        return np.asarray(flat.reshape(*matrices.shape[:-2], -1))

    def expand(self, theta: Array, weights: Array) -> Array:
        """`sum_k weight_k E_k`, `(B, m, K) -> (B, m, T, T)`."""
        slopes = self.slopes(theta)
        flat = weights @ slopes.reshape(*slopes.shape[:2], -1)
        return np.asarray(flat.reshape(*flat.shape[:2], *slopes.shape[2:]))

    def within(self, visits: int) -> Array:
        """The positions of the parameters that bear on the first so many visits."""
        return np.arange(len(self.marks))

    def contract_outer(self, theta: Array, first: Array, second: Array) -> Array:
        """`first' E_k second` for vectors over the first `t` visits, `(B, m, t)`, and the parameters `within` them."""
        t = first.shape[-1]
        slopes = self.slopes(theta)[..., :t, :t]
        outer = (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:2], -1)
        return np.asarray(outer @ slopes.reshape(*slopes.shape[:2], -1).mT)


@attrs.frozen(eq=False)
class Unstructured(Linear):
    """A parameter for each entry of the upper triangle. Sums over `E_k` then only pick entries."""

    def parameters(self, sigma: Array) -> Array:
        rows, columns = _triangle(sigma.shape[-1])
        return np.asarray((sigma[..., rows, columns] + sigma[..., columns, rows]) / 2)

    def sigma(self, theta: Array) -> Array:
        return np.asarray(theta.take(_places(self.marks.shape[-1]), axis=-1))

    def contract(self, theta: Array, matrices: Array) -> Array:
        if matrices.shape[-1] == self.marks.shape[-1] <= _FEW_VISITS and matrices.size:
            return super().contract(theta, matrices)
        rows, columns = _triangle(matrices.shape[-1])
        return np.asarray((matrices[..., rows, columns] + matrices[..., columns, rows]) / (1 + (rows == columns)))

    def expand(self, theta: Array, weights: Array) -> Array:
        return self.sigma(weights)

    def within(self, visits: int) -> Array:
        return np.asarray(_places(self.marks.shape[-1])[_triangle(visits)])

    def contract_outer(self, theta: Array, first: Array, second: Array) -> Array:
        return self.contract(theta, first[..., :, None] * second[..., None, :])


@attrs.frozen(eq=False)
class Autoregressive(Linear):
    """`Sigma_st = variance * rho^|s - t|`, as if the visits were equally spaced. `marks` show what informs each."""

    @property
    def _lags(self) -> Array:
        return _lags(self.marks.shape[-1])

    def start(self, variances: Array) -> Array:
        return np.stack([variances.mean(axis=-1), np.full(len(variances), 0.3)], axis=-1)

    def _power(self, theta: Array, derivative: int) -> Array:
        """A derivative of `rho^lag`."""
        factor = np.prod([self._lags - step for step in range(derivative)], axis=0)
        return np.asarray(factor * theta[:, 1, None, None] ** np.maximum(self._lags - derivative, 0))

    def sigma(self, theta: Array) -> Array:
        return np.asarray(theta[:, 0, None, None] * self._power(theta, 0))

    def slopes(self, theta: Array) -> Array:
        return np.stack([self._power(theta, 0), theta[:, 0, None, None] * self._power(theta, 1)], axis=1)

    def bend(self, theta: Array, gradient: Array) -> Array:
        bend = np.zeros((len(theta), 2, 2))
        bend[:, 0, 1] = bend[:, 1, 0] = (gradient * self._power(theta, 1)).sum(axis=(1, 2))
        bend[:, 1, 1] = theta[:, 0] * (gradient * self._power(theta, 2)).sum(axis=(1, 2))
        return bend


def _lags(visits: int) -> Array:
    return np.asarray(np.abs(np.subtract.outer(np.arange(visits), np.arange(visits))))


@functools.cache
def _triangle(visits: int) -> tuple[Array, ...]:
    return np.triu_indices(visits)


@functools.cache
def _places(visits: int) -> Array:
    """The parameter of each entry of an unstructured covariance."""
    places, (rows, columns) = np.empty((visits, visits), dtype=np.intp), _triangle(visits)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


@functools.cache
def structure(name: str, visits: int) -> Linear:
    """One of the `COVARIANCES`. With a single visit they are all the same."""
    name, lags = name if visits > 1 else "unstructured", _lags(visits)
    kinds = {"unstructured": _places(visits), "toeplitz": lags}.get(name, np.minimum(lags, 1))
    marks = (kinds == np.unique(kinds)[:, None, None]).astype(np.float64)
    return {"ar1": Autoregressive, "unstructured": Unstructured}.get(name, Linear)(name, marks)
