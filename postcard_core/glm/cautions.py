"""Signs that a GLM's test may not hold its level. The thresholds are our own: see the calibration page."""

from __future__ import annotations

import numpy as np

from postcard_core.arrays import Array, all_zero_or_one, group_sums
from postcard_core.errors import Note
from postcard_core.glm.means import ArmMeans, own_arm
from postcard_core.glm.solver import solve_information
from postcard_core.interfaces.estimator import Settings

SEPARATION = Note(
    "Separation, or nearly: the covariates predict so many outcomes perfectly that the standard error may be too "
    "small, and the test reject several times too often. Use fewer covariates, or a linear model "
    '(family="gaussian"), which estimates the same effect and holds its level here.',
    "separation",
)
SKEWED = Note(
    "The outcome is so skewed that one tail of the test may reject too often at this size and allocation. Use "
    'inference="rerandomization", which holds its level here.',
    "skewed",
)
SKEWED_AND_UNEQUAL = Note(
    "The outcome is skewed, and spreads more in one arm. Then no test here holds its level: it finds that arm closer "
    'to the short tail too often. inference="rerandomization" helps a little. A logged or capped outcome, or a larger '
    "trial, helps more.",
    "skewed_and_unequal",
)

#: The leverage of the typical informative participant from which a logistic fit is too close.
_LEVERAGE = 0.2
#: A group in which so many events were to be expected, and none came, is no rare level.
_EXPECTED = 5
#: A critical value that moves this far changes a tail of 2.5% by about a quarter.
_SHIFT = 0.1
#: The squared skewness of an arm's mean from which a ratio's test is liberal in both tails.
_HEAVY = 0.04
_Z = 1.96


def cautions(fit: ArmMeans, settings: Settings) -> dict[str, Array]:
    """For each warning, the trials that draw it."""
    is_binary = all_zero_or_one(fit.trials.y) & (fit.trials.follow_up is None)
    found: dict[str, Array] = {} if settings.inference == "rerandomization" else {SEPARATION: nearly_separated(fit)}
    if not is_binary.all():
        skewed, unequal = _skewness(fit, is_relative=not settings.estimand.ignores_a_shift)
        found[SKEWED_AND_UNEQUAL] = unequal & ~is_binary
        if settings.inference != "rerandomization":
            found[SKEWED] = skewed & ~unequal & ~is_binary
    return found


def nearly_separated(fit: ArmMeans) -> Array:
    """Whether a large group is fitted exactly, or the participants who inform a logistic fit each steer their own risk.

    A rare level without events is fitted exactly too, but chance explains it, and it has no weight in the fit.
    """
    family, y, found = fit.plug_in.family, fit.trials.y, np.zeros(len(fit.psi), dtype=bool)
    is_logistic = family.bounds == family.link.bounds == (0, 1)
    if family.bounds != family.link.bounds or not (is_logistic or fit.glm.separated.any()):
        return found
    mu = own_arm(fit.plain, fit.trials.arm)
    weights, z = mu * (1 - mu) if is_logistic else mu, fit.glm.basis.z
    # Leverages add up to the number of coefficients, which rules most trials out at no cost.
    may_steer = is_logistic & (z.shape[1] * weights.max(axis=-1) > _LEVERAGE * weights.sum(axis=-1))
    rows = np.flatnonzero(may_steer | fit.glm.separated)
    if not len(rows):
        return found
    z, weights, y, mu = z[rows], weights[rows], y[rows], mu[rows]
    leverage = weights * np.einsum("bpn,bpn->bn", z, solve_information(z, weights, fit.glm.basis.aliased[rows]) @ z)
    in_play = ~np.take_along_axis(fit.at_bound, fit.trials.arm, axis=-1)[rows]  # an arm without events has its own note

    # Each infinite coefficient has a leverage of 1 among those whom it fits exactly.
    is_exact = (weights < 1e-6) & in_play
    missed = np.sum(np.abs(y.mean(axis=-1, keepdims=True) - mu) * is_exact, axis=-1)
    is_large = fit.glm.separated[rows] & (missed > _EXPECTED * np.maximum(np.vecdot(leverage, is_exact), 1))
    steers = is_logistic & (np.vecdot(leverage, weights) > _LEVERAGE * weights.sum(axis=-1)) & in_play.any(axis=-1)
    found[rows] = is_large | steers
    return found


def _skewness(fit: ArmMeans, *, is_relative: bool) -> tuple[Array, Array]:
    """Whether skewness moves a tail of some contrast with the reference, and whether unequal spread is the cause.

    The skewness is pooled over the arms, since an arm that happens to lack its tail is the one that misleads.
    """
    arm, k, n = fit.trials.arm, fit.trials.n_arms, fit.trials.n
    residuals, sizes = fit.response - own_arm(fit.predictions, arm), group_sums(None, arm, k)
    squares = residuals * residuals
    variances = group_sums(squares, arm, k) / sizes
    skewness = np.nansum(group_sums(squares * residuals, arm, k) / variances**1.5, axis=1, keepdims=True) / n
    kurtosis = np.nansum(group_sums(squares * squares, arm, k) / variances**2, axis=1, keepdims=True) / n
    is_clear = skewness**2 > 2.5**2 * 6 / n

    def shift(spread: Array) -> Array:
        """How far the critical value moves, by the first term of Edgeworth's series. A logarithm undoes some."""
        shares = spread / sizes
        moves = skewness * (2 * _Z**2 + 1) / 6 * shares**1.5 / np.sqrt(sizes) - is_relative * _Z**2 / 2 * shares**2
        return np.asarray(np.abs(moves[:, 1:] - moves[:, :1]) / (shares[:, 1:] + shares[:, :1]) ** 1.5)

    spread = variances / fit.psi**2 if is_relative else variances
    pooled = np.vecdot(spread, sizes)[:, None] / n
    chance = np.sqrt((kurtosis - 1) * (1 / sizes[:, 1:] + 1 / sizes[:, :1]))
    unequal = (np.abs(np.log(spread[:, 1:] / spread[:, :1])) > 2.5 * chance) & (shift(spread) > _SHIFT)
    skewed = (shift(pooled + 0 * spread) > _SHIFT) | (is_relative & (skewness**2 > _HEAVY * n))
    return (is_clear & skewed).any(axis=1), (is_clear & unequal).any(axis=1)
