"""The two-by-two tables of a pair of arms: their weighted risk difference, and its four variances.

In stratum `k`, arm `a` has `n_ak` participants and the risk `p_ak`.

    w_k = n_0k n_1k / n_k        d_k = p_1k - p_0k        d = sum w_k d_k / sum w_k
"""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_builtin.variance.common import Array


@attrs.frozen(slots=False, eq=False)
class Tables:
    """`sizes` and `events` are `(2, B, strata)`, with the reference first. A stratum that lacks an arm weighs 0."""

    sizes: Array
    events: Array

    @functools.cached_property
    def totals(self) -> Array:
        return np.asarray(np.maximum(self.sizes.sum(axis=0), 1))

    @functools.cached_property
    def risks(self) -> Array:
        return np.asarray(self.events / np.maximum(self.sizes, 1))

    @functools.cached_property
    def weights(self) -> Array:
        return np.asarray(self.sizes.prod(axis=0) / self.totals)

    @functools.cached_property
    def difference(self) -> Array:
        return np.asarray(np.vecdot(self.weights, self.risks[1] - self.risks[0]) / self.weights.sum(axis=-1))

    @functools.cached_property
    def weighted_risks(self) -> Array:
        """Each arm's risk under the strata's weights, `(2, B)`."""
        return np.asarray(np.vecdot(self.weights, self.risks) / self.weights.sum(axis=-1))

    def variance(self, name: str) -> Array:
        """By one of the four methods, `(B,)`. It is NaN unless it is positive by more than rounding error."""
        terms = {"ate": self._ate, "mgr": self._mgr, "gr": self._gr, "sato": self._sato}[name]()
        total = np.where(self.weights > 0, terms, 0).sum(axis=-1)
        return np.asarray(np.where(total > 1e-10, total, np.nan) / self.weights.sum(axis=-1) ** 2)

    def _within(self, lost: int) -> Array:
        """The variance of `d_k`, where each arm has `lost` that many degrees of freedom."""
        return np.asarray((self.risks * (1 - self.risks) / np.maximum(self.sizes - lost, 1)).sum(axis=0))

    def _gr(self) -> Array:
        """Greenland and Robins (1985)."""
        return np.asarray(self.weights**2 * self._within(0))

    def _mgr(self) -> Array:
        """The same without its bias in small strata (Qiu and colleagues, 2025)."""
        return np.asarray(self.weights**2 * self._within(1))

    def _ate(self) -> Array:
        """`mgr`, plus what the chance sizes of strata and arms add if effects differ (Qiu and colleagues, 2025)."""
        n, d, within = self.totals, self.difference[:, None], self._within(1)
        own, arms = self.risks[1] - self.risks[0], self.sizes.sum(axis=-1, keepdims=True)
        q = arms.prod(axis=0) / arms.sum(axis=0) ** 2
        of_strata = q**2 * n * (own**2 - within - d**2)
        of_arms = q * (n - 1) / n * (n - 1 - (4 * n - 6) * q) * ((own - d) ** 2 - within)
        return np.asarray(self._mgr() + of_strata + of_arms)

    def _sato(self) -> Array:
        """Sato, Greenland and Robins (1989), for an effect that all strata share."""
        (n0, n1), (p0, p1) = self.sizes, self.risks
        lopsided = self.difference[:, None] * (n1 * p0 - n0 * p1 + (n0 - n1) / 2) / self.totals
        return np.asarray(self.weights * (lopsided + (p1 * (1 - p0) + p0 * (1 - p1)) / 2))

    def influence(self, side: Array, stratum: Array, y: Array) -> Array:
        """For one trial, each participant's share in the error of `d`. `side` is 1 in the arm and 0 in its reference.

        `d` is the arm's coefficient in least squares with an intercept for each stratum, so the share is the residual
        `e` times `(side - n_1k / n_k) / sum w`. It is stretched by `sqrt(n_k / (n_k - 1))`, since that intercept takes
        up much of `e` in a small stratum. That factor is our own.
        """
        n, d = self.totals[0, stratum], self.difference[0]
        excess = side - self.sizes[1, 0, stratum] / n
        residuals = y - self.events.sum(axis=0)[0, stratum] / n - d * excess
        return np.asarray(excess * residuals * np.sqrt(n / np.maximum(n - 1, 1)) / self.weights.sum())

    def share_missed(self, name: str) -> Array:
        """How much of the variance within strata a method would miss, were all risks alike, `(B,)`."""
        sizes = np.maximum(self.sizes, 1)
        missed = {"gr": 1 / sizes, "sato": 0}.get(name, sizes == 1)
        parts = self.weights**2 / sizes
        return np.asarray((parts * missed).sum(axis=(0, -1)) / parts.sum(axis=(0, -1)))

    def left_out(self) -> Array:
        """The participants in strata that lack an arm, `(B,)`."""
        return np.asarray((self.sizes * (self.weights == 0)).sum(axis=(0, -1)))

    def fewest_expected(self) -> Array:
        """With no effect, the fewest events or non-events that an arm would expect in the strata that count."""
        sizes, events = ((part * (self.weights > 0)).sum(axis=-1) for part in (self.sizes, self.events))
        risk = events.sum(axis=0) / sizes.sum(axis=0)
        return np.asarray(np.minimum(risk, 1 - risk) * sizes.min(axis=0))

    def cmh_statistic(self) -> Array:
        """The normal statistic of Mantel and Haenszel (1959), given each table's margins and with no correction."""
        return np.asarray(self.difference / np.sqrt(self._null_variance))

    def design_effect(self) -> Array:
        """The variance with no effect, over the binomial one without strata. It is far steadier than those above."""
        sizes = self.sizes.sum(axis=-1)
        risk = self.events.sum(axis=(0, -1)) / sizes.sum(axis=0)
        return np.asarray(self._null_variance / (risk * (1 - risk) * (1 / sizes).sum(axis=0)))

    @functools.cached_property
    def _null_variance(self) -> Array:
        n, events = self.totals, self.events.sum(axis=0)
        variance = np.vecdot(self.weights, events * (n - events) / (n * np.maximum(n - 1, 1)))
        return np.asarray(variance / self.weights.sum(axis=-1) ** 2)
