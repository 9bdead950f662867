"""How each participant's outcome moves the arm means, to first order, with covariates held fixed.

With `H` the information, `u` the score residual and `c_i` the weight of participant `i` in the augmentation,

    psi_a - E[psi_a]  ~  sum_i  G_a H^-1 x_i u_i  +  c_i e_i,     G_a = mean(dm_a/dbeta) - sum_i c_i dm_i/dbeta.

Without augmentation `c = 0`. Under a canonical link the two terms add up to the same thing, `D_a H^-1 x_i e_i`.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.glm.means import ArmMeans, augmentation_cells, own_arm
from postcard_core.glm.solver import observed_curvature, solve_information


@attrs.frozen(eq=False)
class Linearisation:
    """Each participant's share in the error of each arm mean is `model + weights * residuals`.

    Attributes:
        model: The share that goes through the coefficients, `(k, n)`.
        leverage: The GLM's hat values, `(n,)`: the weight of an outcome in its own prediction.
        weights: Each residual's weight in the mean residual that augments each arm, `(k, n)`.
        lift: The mean residual that was added to the participant's own prediction, `(n,)`.
        cell_leverage: The weight of an outcome in its `lift`, `(n,)`.
        augmented_leverage: The weight of an outcome in its augmented prediction, `(n,)`.
        outcome_weights: How far each arm mean moves per unit of each outcome, `(k, n)`.
    """

    model: Array
    leverage: Array
    weights: Array
    lift: Array
    cell_leverage: Array
    augmented_leverage: Array
    outcome_weights: Array


def linearise(fit: ArmMeans, observed: bool) -> Linearisation:
    trials, basis = fit.trials, fit.glm.basis
    family, z, k, n = (
        fit.plug_in.family.with_parameter(fit.glm.parameter),
        basis.z,
        trials.n_arms,
        trials.y.shape[-1],
    )
    time = 1 if trials.follow_up is None else trials.follow_up
    slopes = family.link.derivative(fit.eta, fit.plain)
    own_slope = own_arm(slopes, trials.arm)
    mu, slope = own_arm(fit.plain, trials.arm) * time, own_slope * time
    variance = family.variance(mu)
    ratio = slope / variance
    curvature, canonical = slope * ratio, (np.abs(ratio - ratio[:, :1]) <= 1e-6 * np.abs(ratio[:, :1])).all()
    if observed and not canonical:
        eta = own_arm(fit.eta, trials.arm) + np.log(time)
        curvature = observed_curvature(family, eta, trials.y - mu, ratio, curvature)
    spread = solve_information(z, curvature, basis.aliased) @ z
    leverage = curvature * np.einsum("bpn,bpn->bn", z, spread)
    moved = (trials.arm_shift @ slopes[..., None])[..., 0] @ basis.transform[:, :, trials.arm_columns].mT
    gradient = (slopes @ z.mT + moved) / n
    weight, own_share, augmented_leverage = np.zeros_like(slopes), np.zeros_like(leverage), leverage
    if fit.plug_in.augment:
        cells, size = augmentation_cells(trials)

        def cell_sum(values: Array | None) -> Array:
            return np.take_along_axis(group_sums(values, cells, size), cells, axis=-1)

        def centred(rows: Array) -> Array:
            return np.stack([row - cell_sum(row) / count for row in np.moveaxis(rows, 1, 0)], axis=1)

        count = cell_sum(None)
        stratum = np.take_along_axis(group_sums(None, cells // k, size // k), cells // k, axis=-1)
        weight = (trials.arm[:, None] == np.arange(k)[:, None]) * (stratum / count / n)[:, None]
        gradient -= (weight * own_slope[:, None]) @ z.mT
        own_share = 1 / count
        if size > k or not canonical:
            # The weight of a participant's own outcome in their augmented prediction.
            through_model = np.einsum("bpn,bpn->bn", centred(z * slope[:, None]), spread) * curvature / slope
            most = 1 - (1 - leverage) * (1 - own_share) / 2  # first-order terms can overshoot in a small cell
            augmented_leverage = np.clip(own_share + through_model, 0, most)
    through_coefficients = (gradient @ spread) * ratio[:, None]
    model = through_coefficients * (trials.y - mu)[:, None]
    lift = own_arm(fit.predictions - fit.plain, trials.arm)
    return Linearisation(model, leverage, weight, lift, own_share, augmented_leverage, through_coefficients + weight)
