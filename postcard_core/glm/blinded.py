"""The variance of a GLM's final analysis, from a fit without the arms.

The pooled residual variance `k` follows Kieser and Friede (2003). Splitting it between the arms is our own:

    v = k (r0^2 V0 / pi0 + r1^2 V1 / pi1) / (pi0 V0 + pi1 V1) + var(r0 m0 + r1 m1)

`r` are the estimand's slopes and `m` the predictions under each arm, were the target effect true, and `V` is the mean
of the variance function at `m`. The effect's own share is left in `k`: trials that look worse by chance need it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.trial import Trials
from postcard_core.glm.failures import Failure
from postcard_core.glm.solver import Controls, solve, solve_information
from postcard_core.interfaces.blinded import BlindedPlan, BlindVariance
from postcard_core.interfaces.estimator import Settings
from postcard_core.interfaces.family import Family

NO_SPREAD = "The outcome does not vary yet, as when there are no events. Wait for more outcomes."
NO_RESIDUALS = (
    "The covariates predict the outcomes exactly. Check that none is a copy of it, or wait for more outcomes."
)
#: Residuals with fewer degrees of freedom than this say next to nothing on their variance.
_FEWEST_DF = 5


@attrs.frozen(eq=False)
class PooledFit:
    """A GLM of all arms together, augmented within the strata. Arrays are `(B, n)` unless they are one for a trial.

    Attributes:
        mean: The pooled mean, or the events over the follow-up.
        predictions: The augmented predictions.
        slopes: How far each prediction moves when their mean moves by 1 through the intercept.
        squares: The squared residuals over 1 less their leverages, and NaN for someone who is fitted exactly.
        mean_time: The mean follow-up, or 1.
        coefficients: Those of the final model, with its terms for the arm.
    """

    mean: Array
    predictions: Array
    slopes: Array
    squares: Array
    mean_time: Array
    coefficients: Array
    failures: dict[str, Array]

    @classmethod
    def of(cls, trials: Trials, y: Array, settings: Settings) -> PooledFit:
        """The fit of `y` to the design without the arm's columns."""
        family, controls = settings.family, Controls(settings.max_iter, settings.tol)
        time = np.ones_like(y) if trials.follow_up is None else trials.follow_up
        offset, x = None if trials.follow_up is None else np.log(time), np.delete(trials.x, trials.arm_columns, axis=1)
        fit, mean_time = solve(x, y, family, controls, offset), time.mean(axis=-1, keepdims=True)
        mean, plain = y.mean(axis=-1, keepdims=True) / mean_time, family.link.inverse(fit.eta)
        slopes = family.link.derivative(fit.eta, plain)
        strata = np.zeros_like(trials.arm) if trials.strata is None else trials.strata

        def in_stratum(values: Array | None) -> Array:
            return np.take_along_axis(group_sums(values, strata, trials.n_strata), strata, axis=-1)

        residuals = mean + (y - mean * time) / mean_time - plain
        lift = in_stratum(residuals) / in_stratum(None)

        # A stratum's mean has a leverage of its own, beside that of the covariates within the stratum.
        weights = np.nan_to_num((slopes * time) ** 2 / family.with_parameter(fit.parameter).variance(plain * time))
        weights, z = np.maximum(weights, 1e-100), fit.basis.z
        total = in_stratum(weights)
        within = z - np.stack([in_stratum(weights * column) / total for column in z.swapaxes(0, 1)], axis=1)
        inverse = solve_information(z, weights, fit.basis.aliased)
        room = 1 - weights * (1 / total + np.einsum("bpn,bpn->bn", within, inverse @ within))
        squares = np.where(room > 1e-7, (residuals - lift) ** 2 / room, np.nan)

        is_flat = np.ptp(y, axis=-1) == 0
        is_exact = (room.sum(axis=-1) < _FEWEST_DF) | ~(np.nansum(squares, axis=-1) > 1e-9 * trials.n * y.var(axis=-1))
        failures = {Failure(code).message: fit.failure == code for code in np.unique(fit.failure) if code}
        return cls(
            mean=mean[:, 0],
            predictions=plain + lift,
            slopes=slopes / slopes.mean(axis=-1, keepdims=True),
            squares=squares,
            mean_time=mean_time[:, 0],
            coefficients=(~fit.basis.aliased).sum(axis=-1) + len(trials.arm_columns),
            failures={NO_SPREAD: is_flat, **failures, NO_RESIDUALS: is_exact},
        )

    @property
    def residual_variance(self) -> Array:
        return np.asarray(np.nansum(self.squares, axis=-1) / np.sum(~np.isnan(self.squares), axis=-1))

    @property
    def influence(self) -> Array:
        """Each participant's influence on the logarithm of `residual_variance`."""
        return np.nan_to_num(self.squares / self.residual_variance[:, None] - 1)

    def split(
        self, plan: BlindedPlan, bounds: tuple[float, float], variance_function: Callable[[Array], Array] | None
    ) -> BlindVariance:
        """The variance at the target effect. No `variance_function` stands for counts, with their over-dispersion."""
        shares, k, means = plan.shares, self.residual_variance, plan.arm_means(self.mean, bounds)
        under_each = self.predictions[:, None] + (means - self.mean[:, None])[..., None] * self.slopes[:, None]
        inside, slopes = np.clip(under_each, *bounds), plan.slopes(means)
        if variance_function is None:
            squared = np.mean(inside**2, axis=-1)
            excess = np.maximum(k - self.mean / self.mean_time, 0) / (squared @ shares)
            spread = inside.mean(axis=-1) / self.mean_time[:, None] + excess[:, None] * squared
        else:
            spread = variance_function(inside).mean(axis=-1)
        of_residuals = k * np.sum(slopes**2 * spread / shares, axis=-1) / (spread @ shares)
        of_predictions = np.einsum("ba,ban->bn", slopes, under_each).var(axis=-1, ddof=1)
        return BlindVariance(
            variance=of_residuals + of_predictions,
            noise=self.influence.var(axis=-1, ddof=1) / self.squares.shape[-1],
            coefficients=self.coefficients - 1,
            means=means,
            failures=self.failures,
        )


def of_a_risk(risk: Array) -> Array:
    return np.asarray(risk * (1 - risk))


def is_for_counts(family: Family) -> bool:
    return family.discrete and family.bounds == (0, math.inf)
