"""The MMRM under monotone dropout, where an unstructured covariance needs no iteration.

Each visit is regressed on the covariates and the earlier visits, among those seen at it. With the coefficients of the
covariates in the rows of `alpha`, and those of the earlier visits in the rows of `Gamma`, the REML solution is

    M = (I - Gamma)^-1      beta = M alpha      Sigma = M diag(RSS_t / (n_t - q)) M'
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from postcard_visits.algebra import Array, leverage_factor
from postcard_visits.design import Design, Moments


@attrs.frozen(eq=False)
class Regressions:
    """`carry` is `M`, `(B, T, T)`, and `roots` are those of `Moments`."""

    roots: Array
    carry: Array
    beta: Array
    sigma: Array

    @classmethod
    def of(cls, moments: Moments) -> Regressions:
        q, visits = moments.q, np.arange(len(moments.layout.visits))
        rows, pivots = moments.roots[:, visits, q + visits], moments.roots[:, visits, q + visits, q + visits]
        is_exact = pivots == 0
        coefficients = -rows / np.where(is_exact, 1, pivots)[..., None]
        carry = np.linalg.inv(np.eye(len(visits)) - np.tril(coefficients[..., q:], -1))
        df = moments.counts @ moments.patterns.seen - (~moments.aliased).sum(axis=1, keepdims=True)
        variances = 1 / np.where(is_exact, np.inf, pivots**2 * np.maximum(df, 1))
        return cls(moments.roots, carry, carry @ coefficients[..., :q], (carry * variances[:, None]) @ carry.mT)

    def influence(self, design: Design, visits: Sequence[int], *, small_sample: bool) -> Array:
        """The influence on each arm's mean at some visits that comes through the outcomes, `(B, V, arms, n)`.

        Regression `t` adds `n M_vt x_at' (D'D)^-1 d_i e_i`, where `x_at` is arm `a`'s mean row of its design `D`.
        `small_sample` divides the residual `e` by `sqrt(1 - h)`.
        """
        q, mean_design = design.z.shape[1], design.under.mean(axis=-1)
        mean_rows = np.concatenate([mean_design, mean_design @ self.beta.mT], axis=-1)
        influence = np.zeros((len(mean_design), len(visits), mean_design.shape[1], design.n))
        for t in range(max(visits) + 1):
            width = q + t
            root = self.roots[:, t, : width + 1, : width + 1]
            whitened = root @ design.columns[:, : width + 1]
            regressors, residual = whitened[:, :-1], whitened[:, -1] * design.seen[:, t] / root[:, -1:, -1]
            if small_sample:
                residual *= leverage_factor(np.einsum("bjn,bjn->bn", regressors, regressors))
            term = mean_rows[..., :width] @ root[:, :-1, :-1].mT @ regressors * residual[:, None]
            influence += design.n * self.carry[:, visits, t, None, None] * term[:, None]
        return influence
