"""Counterfactual predictions and arm means for a batch of trials."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums, row_mean, sliced_fields
from postcard_core.data.trial import Trials
from postcard_core.glm.basis import Basis
from postcard_core.glm.failures import Failure, first_failure
from postcard_core.glm.solver import Controls, GlmFit, solve
from postcard_core.interfaces.family import Family


@attrs.frozen
class PlugIn:
    """All that turns a trial's arrays into arm means. `of_risks` gives any family a risk's bounds, 0 and 1."""

    family: Family
    augment: bool = True
    controls: Controls = attrs.field(factory=Controls)
    of_risks: bool = False


@attrs.frozen(eq=False)
class ArmMeans:
    """The arm means of `B` trials, and what they were made from.

    Attributes:
        psi: The means, `(B, k)`.
        eta: Each participant's linear predictor under each arm, `(B, k, n)`. A rate is per unit of time.
        plain: The model's means at `eta`.
        predictions: The same after augmentation. Their mean is `psi`.
        response: The outcome, `(B, n)`. For a rate it is `psi_a + (Y - psi_a T) / mean_a(T)`.
        at_bound: Arms in which every outcome is on one bound, as with no events, `(B, k)`.
    """

    trials: Trials
    plug_in: PlugIn
    glm: GlmFit
    psi: Array
    eta: Array
    plain: Array
    predictions: Array
    response: Array
    at_bound: Array
    failure: Array

    def take(self, members: slice | Array) -> ArmMeans:
        basis = Basis(**sliced_fields(self.glm.basis, members))
        glm = attrs.evolve(self.glm, basis=basis, **sliced_fields(self.glm, members))
        return attrs.evolve(self, trials=self.trials.take(members), glm=glm, **sliced_fields(self, members))


def own_arm(values: Array, arm: Array) -> Array:
    """Each participant's value under their own arm, `(..., k, n) -> (..., n)`."""
    own = values[..., 0, :]
    for other in range(1, values.shape[-2]):
        own = np.where(arm == other, values[..., other, :], own)
    return own


def augmentation_cells(trials: Trials) -> tuple[Array, int]:
    """The groups whose mean residual is added to the predictions, and their number."""
    if trials.randomization == "minimization":
        return trials.cells, trials.n_strata * trials.n_arms
    return trials.arm, trials.n_arms


def distance_outside(means: Array, trials: Trials) -> Array:
    """How far means `(B, m)` lie outside the range of the outcomes, in widths of that range."""
    observed = trials.y if trials.follow_up is None else trials.y / trials.follow_up
    low, high = observed.min(axis=-1, keepdims=True), observed.max(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.asarray(np.maximum(low - means, means - high) / (high - low))


def design_failures(trials: Trials, basis: Basis, weights: Array | None = None) -> Array:
    """The failures that show without looking at outcomes."""
    k = trials.n_arms
    counts = group_sums(weights, trials.cells, trials.n_strata * k).reshape(-1, trials.n_strata, k)
    empty_stratum = ((counts == 0) & counts.any(axis=-1, keepdims=True)).any(axis=(1, 2))
    # A counterfactual row must keep every linear relation that holds among the observed rows.
    not_estimable = np.zeros(len(counts), dtype=bool)
    for member in np.flatnonzero(basis.aliased.any(axis=-1)):
        relations = basis.relations[member][basis.aliased[member]][:, trials.arm_columns]
        broken = np.abs(relations @ trials.arm_shift[member]) > 1e-10
        not_estimable[member] = broken.any(where=True if weights is None else weights[member] > 0)
    return first_failure(
        np.zeros(len(counts), dtype=np.int8),
        ((counts.sum(axis=1) < 2).any(axis=-1), Failure.EMPTY_ARM),
        (empty_stratum & (weights is None or trials.randomization == "minimization"), Failure.EMPTY_STRATUM),
        (not_estimable, Failure.NOT_ESTIMABLE),
    )


def estimate_means(trials: Trials, plug_in: PlugIn, weights: Array | None = None) -> ArmMeans:
    """Fit, predict everyone under each arm, augment and average. `weights` count each participant."""
    family, arm, k = plug_in.family, trials.arm, trials.n_arms
    offset = None if trials.follow_up is None else np.log(trials.follow_up)
    glm = solve(trials.x, trials.y, family, plug_in.controls, offset, weights)

    def group_means(values: Array, groups: Array, size: int) -> Array:
        weighted = values if weights is None else np.where(weights > 0, values * weights, 0)
        return np.asarray(group_sums(weighted, groups, size) / group_sums(weights, groups, size))

    def by_arm(values: Array) -> Array:
        return np.take_along_axis(values, arm, axis=-1)

    with np.errstate(all="ignore"):
        eta = glm.eta[:, None] + (glm.coef[:, None, None, trials.arm_columns] @ trials.arm_shift)[:, :, 0]
        plain = predictions = family.link.inverse(eta)
        response, arm_mean = trials.y, group_means(trials.y, arm, k)
        if trials.follow_up is not None:
            mean_time = group_means(trials.follow_up, arm, k)

            def linearised(rate: Array) -> Array:
                return np.asarray(by_arm(rate) + (trials.y - by_arm(rate) * trials.follow_up) / by_arm(mean_time))

            response = linearised(arm_mean / mean_time)
        if plug_in.augment:
            cells, size = augmentation_cells(trials)
            lift = group_means(response - own_arm(plain, arm), cells, size).reshape(len(arm), -1, k).mT
            predictions = plain + (lift if size == k else np.take_along_axis(lift, cells[:, None] // k, axis=-1))
        counted = predictions if weights is None else np.where(weights[:, None] > 0, predictions, 0)
        psi = row_mean(counted, None if weights is None else weights[:, None])
        # An arm with no events has a mean of exactly 0, which the solver only approaches.
        low, high = (0, 1) if plug_in.of_risks else family.bounds
        at_bound = (arm_mean == low) | (arm_mean == high)
        psi = np.where(at_bound, arm_mean, psi)
        if trials.follow_up is not None:
            response = linearised(psi)
    failure = first_failure(
        design_failures(trials, glm.basis, weights),
        (glm.failure > 0, glm.failure),
        (~np.isfinite(psi).all(axis=-1), Failure.OUTSIDE_LINK),
        ((distance_outside(psi, trials) > 1).any(axis=-1), Failure.RUNAWAY),
    )
    return ArmMeans(trials, plug_in, glm, psi, eta, plain, predictions, response, at_bound, failure)
