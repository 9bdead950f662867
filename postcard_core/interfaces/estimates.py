"""What an estimator returns for a batch of `B` trials with `k` arms. Arm 0 is the reference."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.trial import Trials
from postcard_core.serialise import Portable


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Estimates(Portable):
    """What `ArmEstimates` and `PairEstimates` share. A trial that gives no result has NaN, and stops no other.

    Attributes:
        failures: For each reason why trials gave no result, a mask of them, `(B,)`. A reason names its remedy.
        notes: Sentences for the result's notes.
        cautions: For each reason to doubt the level of the test, a mask of the trials, `(B,)`. An analysis warns of
            it, and a simulation counts it. A reason names its remedy.
        separated: A mask of the trials whose fit ran to a boundary but gave a result, `(B,)`.
    """

    failures: Mapping[str, Array] = attrs.field(factory=dict)
    notes: Sequence[str] = ()
    cautions: Mapping[str, Array] = attrs.field(factory=dict)
    separated: Array | None = None

    def without_working(self) -> Estimates:
        """Without the fields that an estimator's own subclass adds, which a result need not keep."""
        kind = next(cls for cls in type(self).__mro__ if cls.__module__ == __name__)
        kept: Estimates = kind(**{name: getattr(self, name) for name in attrs.fields_dict(kind)})
        return kept


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ArmEstimates(Estimates):
    """An estimate for each arm, to which any estimand can be applied.

    Attributes:
        means: The estimates, `(B, k)`.
        covariance: Their covariance, `(B, k, k)`.
        df: Degrees of freedom: a number, `(B,)`, or a function from the gradients of `c` contrasts in the means,
            `(B, c, k)`, to `(B, c)`. Infinity gives the normal distribution.
        influence: Each participant's influence on each estimate, `(B, k, n)`, where there is such a thing.
        rounding_scale: The size of variance that is usual in each trial, `(B,)`. One that is negligible beside it
            counts as zero.
    """

    means: Array
    covariance: Array
    df: float | Array | Callable[[Array], Array] = math.inf
    influence: Array | None = None
    rounding_scale: float | Array = 0.0

    @classmethod
    def from_influence(
        cls, trials: Trials, means: Array, influence: Array, predictions: Array | None = None, **more: Any
    ) -> Self:
        """Estimates with the covariance `cov(influence) / n`, less what stratified permuted blocks remove.

        `predictions` are the part of the influence that depends on covariates alone, which blocks leave as it is.
        """
        n = influence.shape[-1]
        centred = influence - influence.mean(axis=-1, keepdims=True)
        covariance = centred @ centred.mT / (n - 1) / n
        if trials.randomization == "permuted_block":
            covariance = covariance - _block_gain(trials, influence if predictions is None else influence - predictions)
        return cls(means=means, covariance=covariance, influence=centred, **more)

    def degrees_of_freedom(self, gradient: Array) -> Array:
        """For contrasts with these gradients, `(B, c, k) -> (B, c)`."""
        df = self.df(gradient) if callable(self.df) else np.asarray(self.df, dtype=np.float64)[..., None]
        return np.broadcast_to(df, gradient.shape[:-1])


def _block_gain(trials: Trials, influence: Array) -> Array:
    """`sum_z share_z sum_b p_b (k_zb - k_z)(k_zb - k_z)' / n`, with `k_zb` the mean in stratum `z` and arm `b`."""
    (size, width, n), k = influence.shape, trials.n_arms

    def by_cell(values: Array | None) -> Array:
        return group_sums(values, trials.cells, trials.n_strata * k).reshape(size, trials.n_strata, k)

    counts = by_cell(None)
    cell_means = np.stack([by_cell(influence[:, j]) for j in range(width)], axis=-1) / np.maximum(counts, 1)[..., None]
    arm_shares, stratum_shares = counts.sum(axis=1, keepdims=True) / n, counts.sum(axis=2, keepdims=True) / n
    departures = cell_means - (arm_shares[..., None] * cell_means).sum(axis=2, keepdims=True)
    weights = stratum_shares * arm_shares * (counts > 0).all(axis=2, keepdims=True)
    return np.asarray(np.einsum("bza,bzai,bzaj->bij", weights, departures, departures) / n)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class PairEstimates(Estimates):
    """An effect for each pair of arms, from an estimator that has an `effect` and no arm means.

    Each array is `(B, k, k)`, with the arm first and its reference second. The diagonal is not read.

    Attributes:
        values: The effects on the scale of their tests, so a ratio as its logarithm.
        variances: Their variances on that scale.
        df: Degrees of freedom, as one number or for each pair.
        statistics: The estimator's own test statistics for no effect, if they are not Wald's. With them, a value may
            be infinite and its variance NaN: the result is then the test alone.
        risks: If the effects are differences of two risks, the first arm's risk in each pair. With `design_effects`,
            subgroups are compared by a score test, since Wald's rejects far too often where they are small.
        design_effects: The variance of each such difference over that of the two arms' crude risks.
    """

    values: Array
    variances: Array
    df: float | Array = math.inf
    statistics: Array | None = None
    risks: Array | None = None
    design_effects: Array | None = None
