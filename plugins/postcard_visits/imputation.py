"""Conditional-mean imputation and the regression that follows it, for one trial and its jackknife refits.

A gap is filled with `mu + Sigma W (y - mu)`. Within a pattern of visits, that is linear in the participant's design
under their own arm, their design under the reference arm, and their outcomes. So the regression needs only the sums
of those columns by pattern, and a refit costs nothing that grows with `n`.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from postcard_visits.algebra import Array, inverse
from postcard_visits.design import Design
from postcard_visits.jackknife import mean_design_without
from postcard_visits.reml import Fit
from postcard_visits.structures import Linear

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
        sums = np.array([columns[pattern == p].T @ z[pattern == p] for p in range(len(seen))])
        imputed = ~design.seen[0, visits].T[..., None] & (arm[:, None, None] == np.arange(design.under.shape[1]))
        imputed_sums = (imputed.reshape(design.n, -1).T @ z).reshape(*imputed.shape[1:], -1)
        unscaled = np.linalg.inv(z.T @ z + np.diag(design.aliased[0]))
        return cls(
            design, structure, visits, own_arms_part(strategy, seen), columns, sums, imputed, imputed_sums, unscaled
        )

    def _rules(self, beta: Array, theta: Array) -> Array:
        """By fit and pattern, the weights that make completed outcomes of `columns`, `(fits, P, V, 2 q + T)`."""
        seen, sigma = self.design.patterns[0], self.structure.sigma(theta)[:, None]
        pairs, unit = seen[:, :, None] & seen[:, None, :], np.eye(seen.shape[1])
        on_outcomes = sigma[:, :, self.visits] @ (inverse(np.where(pairs, sigma, unit)) * pairs)
        on_means = unit[self.visits] - on_outcomes
        on_own = on_means @ self.own_part
        return np.concatenate([on_own @ beta[:, None], (on_means - on_own) @ beta[:, None], on_outcomes], axis=-1)

    def _cross_products(self, rules: Array) -> Array:
        """Of the responses with the design, over everyone, `(fits, V, 1 + k, q)`."""
        outcome = rules.swapaxes(1, 2).reshape(len(rules), len(self.visits), -1) @ np.concatenate(self.sums)
        indicators = np.broadcast_to(self.imputed_sums, (len(rules), *self.imputed_sums.shape))
        return np.concatenate([outcome[:, :, None], indicators], axis=2)

    def predictions(self, beta: Array, theta: Array) -> Array:
        """From one fit, everyone's prediction of each response under each arm, `(V, 1 + k, k, n)`."""
        coefficients = self._cross_products(self._rules(beta[None], theta[None]))[0] @ self.unscaled
        return np.asarray(np.einsum("vrq,aqn->vran", coefficients, self.design.under[0], optimize=True))

    def means_without(self, fits: Fit, left_out: Array) -> Array:
        """The means of those predictions when each refit's participant is left out, `(refits, V, 1 + k, k)`."""
        rules, own = self._rules(fits.beta, fits.theta), self.columns[left_out]
        z, pattern = own[:, : len(self.unscaled)], self.design.patterns[1][0, left_out]
        outcome = rules[np.arange(len(own)), pattern] @ own[..., None]
        responses = np.concatenate([outcome, self.imputed[left_out]], axis=2)
        products = self._cross_products(rules) - responses[..., None] * z[:, None, None]
        reach = z @ self.unscaled  # Sherman and Morrison's formula takes the participant from (Z'Z)^-1
        unscaled = self.unscaled + reach[:, :, None] * reach[:, None] / (1 - np.vecdot(reach, z))[:, None, None]
        return np.asarray(products @ (unscaled @ mean_design_without(self.design, left_out).mT)[:, None])
