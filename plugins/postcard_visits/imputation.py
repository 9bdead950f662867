"""Conditional-mean imputation and the regression that follows it, for one trial and its jackknife refits.

A gap is filled with `mu + Sigma W (y - mu)`. Within a pattern of visits, that is linear in the participant's design
under their own arm, their design under the reference arm, and their outcomes. So the regression needs only the sums
of those columns by pattern, and a refit costs nothing that grows with `n`.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from postcard_visits.algebra import Array
from postcard_visits.design import Design, Patterns, members_of
from postcard_visits.jackknife import mean_design_without
from postcard_visits.reml import Fit
from postcard_visits.structures import Linear
from postcard_visits.weights import pattern_weights

STRATEGIES = {
    "mar": "as missing at random",
    "jump_to_reference": "by jump to reference",
    "copy_reference": "by copy reference",
    "copy_increments": "by copying the increments of the reference arm",
}


def own_arms_part(strategy: str, seen: Array) -> Array:
    """For each pattern, the matrix `A` with `mu = ref + A (own - ref)`, `(P, T) -> (P, T, T)`.

    `own` and `ref` are a participant's fitted means under their own arm and under the reference arm. Whoever was seen
    at the last visit has not left, and keeps their own.
    """
    visits = np.arange(seen.shape[1])
    last = np.where(seen, visits, -1).max(axis=1)[:, None]
    if strategy == "mar":
        source = np.broadcast_to(visits, seen.shape)
    elif strategy == "copy_reference":
        source = np.where(last == visits[-1], visits, -1)
    else:
        source = np.where(visits <= last, visits, last if strategy == "copy_increments" else -1)
    return np.asarray(source[..., None] == visits, dtype=np.float64)


@attrs.frozen(eq=False)
class Completion:
    """The regression of the completed outcomes at some visits on the design.

    Its responses are the completed outcome and then, for each arm, the indicator of being imputed and in that arm.
    The means of those indicators are what a `delta` of 1 in that arm adds to the means of the outcome.

    Attributes:
        columns: The design, the design under the reference arm, and the outcomes, `(n, 2 q + T)`.
        sums: Their products with the design, by pattern, `(P, 2 q + T, q)`.
        imputed: The indicators, `(n, V, k)`.
        unscaled: `(Z'Z)^-1`.
    """

    design: Design
    structure: Linear
    visits: Sequence[int]
    patterns: Patterns
    own_part: Array
    columns: Array
    sums: Array
    imputed: Array
    imputed_sums: Array
    unscaled: Array

    @classmethod
    def of(cls, design: Design, structure: Linear, arm: Array, strategy: str, visits: Sequence[int]) -> Completion:
        (seen, (pattern,)), z = design.patterns, design.z[0].T
        columns = np.concatenate([design.z[0], design.under[0, 0], design.y[0]]).T
        sums = np.array([columns[members].T @ z[members] for members in members_of(pattern)])
        imputed = ~design.seen[0, visits].T[..., None] & (arm[:, None, None] == np.arange(design.under.shape[1]))
        imputed_sums = (imputed.reshape(design.n, -1).T @ z).reshape(*imputed.shape[1:], -1)
        unscaled = np.linalg.inv(z.T @ z + np.diag(design.aliased[0]))
        own_part = own_arms_part(strategy, seen)
        return cls(design, structure, visits, Patterns(seen), own_part, columns, sums, imputed, imputed_sums, unscaled)

    def _completed(self, beta: Array, sigma: Array, weights: Array, own_part: Array, sums: Array) -> Array:
        """The completed outcomes' sums, `(fits, V, m)`, from those of `columns` by pattern, `(P, 2 q + T, m)`."""
        q = beta.shape[-1]
        own, reference, y = sums[..., :q, :], sums[..., q : 2 * q, :], sums[..., 2 * q :, :]
        means = beta[:, None] @ reference + own_part @ (beta[:, None] @ (own - reference))
        return np.asarray((means.sum(axis=1) + sigma @ (weights @ (y - means)).sum(axis=1))[:, self.visits])

    def _cross_products(self, beta: Array, sigma: Array, weights: Array) -> Array:
        """Of the responses with the design, over everyone, `(fits, V, 1 + k, q)`."""
        outcome = self._completed(beta, sigma, weights, self.own_part, self.sums)
        indicators = np.broadcast_to(self.imputed_sums, (len(beta), *self.imputed_sums.shape))
        return np.concatenate([outcome[:, :, None], indicators], axis=2)

    def predictions(self, beta: Array, theta: Array) -> Array:
        """From one fit, everyone's prediction of each response under each arm, `(V, 1 + k, k, n)`."""
        sigma = self.structure.sigma(theta[None])
        weights, _ = pattern_weights(self.patterns, sigma)
        coefficients = self._cross_products(beta[None], sigma, weights)[0] @ self.unscaled
        return np.asarray(np.einsum("vrq,aqn->vran", coefficients, self.design.under[0], optimize=True))

    def means_without(self, fits: Fit, left_out: Array) -> Array:
        """The means of those predictions when each refit's participant is left out, `(refits, V, 1 + k, k)`."""
        sigma, own = self.structure.sigma(fits.theta), self.columns[left_out]
        weights, _ = pattern_weights(self.patterns, sigma)
        z, pattern = own[:, : len(self.unscaled)], self.design.patterns[1][0, left_out]
        own_weights = weights[np.arange(len(own)), pattern, None]
        outcome = self._completed(fits.beta, sigma, own_weights, self.own_part[pattern, None], own[:, None, :, None])
        responses = np.concatenate([outcome, self.imputed[left_out]], axis=2)
        products = self._cross_products(fits.beta, sigma, weights) - responses[..., None] * z[:, None, None]
        reach = z @ self.unscaled  # Sherman and Morrison's formula takes the participant from (Z'Z)^-1
        unscaled = self.unscaled + reach[:, :, None] * reach[:, None] / (1 - np.vecdot(reach, z))[:, None, None]
        return np.asarray(products @ (unscaled @ mean_design_without(self.design, left_out).mT)[:, None])
