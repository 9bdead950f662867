"""Variances that correct each residual for its leverage."""

from __future__ import annotations

import numpy as np

import postcard_core as pc
from postcard_builtin.variance.common import Array, block_gain, covariance, small_trial_notes
from postcard_core.toolkit import check_choice

_POWERS = {"HC0": 0, "HC1": 0, "HC2": 0.5, "HC3": 1}
_FITTED_EXACTLY = 1 - 1e-7
_SMALL_ARM = 15
_LEVERAGE_ONE = pc.Note(
    "Some participants have leverage 1, as in a site of one patient. They are fitted exactly, and their "
    "residuals add nothing to the variance.",
    "leverage_one",
)
_HIGH_LEVERAGE = pc.Note(
    "Some participants have leverage over 0.99, so their corrected residuals can make the standard error "
    "far too large. Use fewer covariates.",
    "high_leverage",
)


def _shares(trial: pc.FittedTrial, power: float, *, observed: bool = False) -> tuple[Array, list[str]]:
    """Each participant's share in the error of the means, over `(1 - leverage)^power`, `(B, k, n)`."""
    parts = trial.linearise(observed=observed)

    def inflation(leverage: Array) -> Array:
        exact = leverage > _FITTED_EXACTLY
        return np.asarray(~exact / np.where(exact, 1, 1 - leverage) ** power)[:, None]

    # The model shrinks a participant's own residual, but not the mean residual that is taken from it.
    own, lift = (trial.residuals + parts.lift)[:, None], parts.lift[:, None]
    whole, cell = inflation(parts.augmented_leverage), inflation(parts.cell_leverage)
    shares = parts.model * inflation(parts.leverage) + parts.weights * (own * whole - lift * cell)
    leverage, notes = np.maximum(parts.leverage, parts.augmented_leverage), list[str]()
    if (leverage > _FITTED_EXACTLY).any():
        notes.append(_LEVERAGE_ONE)
    if power and ((leverage > 0.99) & (leverage <= _FITTED_EXACTLY)).any():
        notes.append(_HIGH_LEVERAGE)
    return shares, notes


def _unbiased_block_gain(trial: pc.FittedTrial) -> Array | float:
    """`block_gain` less two things that flatter it in a small trial.

    The squared mean residuals hold noise, as far as the model has not absorbed the strata. And the last block of
    each stratum is incomplete, so the imbalance that is actually left is put back.
    """
    if trial.randomization != "permuted_block":
        return 0.0
    counts, residuals = trial.cell_sums(), trial.residuals
    sizes, shares = counts.sum(axis=2, keepdims=True), counts.sum(axis=1, keepdims=True) / trial.n
    means = trial.cell_sums(residuals) / np.maximum(counts, 1)
    spread = trial.cell_sums(residuals**2) - counts * means**2 * (counts > 1)
    noise = spread / np.maximum(counts * (counts - 1), 1) * (1 - sizes / trial.n)
    sums = np.stack([trial.cell_sums(row).sum(axis=2) for row in np.moveaxis(trial.basis, 1, 0)], axis=2)
    absorbed = (sums**2 / np.maximum(sizes, 1)).sum(axis=(1, 2)) / trial.n - 1
    unabsorbed = np.clip(1 - absorbed / np.maximum((sizes > 0).sum(axis=(1, 2)) - 1, 1), 0, 1)
    false_gain = (noise * sizes * (1 - shares) / shares).sum(axis=1) * unabsorbed[:, None]
    left = means / shares * (counts - sizes * shares)
    excess = (np.eye(trial.n_arms) * false_gain[:, None] + left.mT @ left) / trial.n**2
    return np.asarray(block_gain(trial, residuals) - excess)


def _degrees_of_freedom(trial: pc.FittedTrial) -> Array:
    """`n - p`, reduced when an arm is very small, since that arm's few residuals then carry most of the variance.

    The factor is Welch and Satterthwaite's for the smallest and largest arm at equal variances: 1 at 1:1, 2/3 at 2:1.
    """
    sizes = trial.indicators.sum(axis=-1)
    few, many = sizes.min(axis=-1), sizes.max(axis=-1)
    factor = np.where(few <= _SMALL_ARM, few * many / (few**2 - few * many + many**2), 1)
    return np.asarray(np.maximum((trial.n - trial.n_coefficients) * factor, 1))


def small_sample(trial: pc.FittedTrial) -> pc.Covariance:
    """`cov(phi) / n` with `phi_a = n D_a H^-1 x u / sqrt(1 - h) + m_a - psi_a`, on `n - p` degrees of freedom.

    This is the HC2 sandwich with the covariates' own sampling variance put back. `H` is the observed information:
    under a link that is not canonical, the expected one understates the leverage of a large outcome.
    """
    shares, notes = _shares(trial, 0.5, observed=True)
    matrix = covariance(trial.n * shares + trial.predictions) / trial.n - _unbiased_block_gain(trial)
    return pc.Covariance(matrix, _degrees_of_freedom(trial), notes)


def sandwich(trial: pc.FittedTrial, type: str) -> pc.Covariance:
    """`D V D'`, with `V` the coefficients' HC0 to HC3 covariance (Ge, Durham, Meyer, Xie and Thomas, 2011).

    For risks that is the published method, which holds the covariates fixed. Other models get the covariates' own
    sampling variance too. It cancels in a linear model's difference, but can be most of the variance of its ratio.
    """
    shares, notes = _shares(trial, _POWERS[check_choice("The sandwich's type", type, _POWERS)])
    matrix = shares @ shares.mT
    if type == "HC1":
        matrix *= (trial.n / (trial.n - trial.n_coefficients))[:, None, None]
    covariates_share = covariance(trial.predictions) / trial.n
    if trial.family.bounds == trial.family.link.bounds == (0, 1):
        notes.append(pc.Note(_note_on_fixed_covariates(trial, matrix, covariates_share), "fixed_covariates"))
    else:
        matrix = matrix + covariates_share
    return pc.Covariance(matrix, notes=notes + (small_trial_notes(trial) if type != "HC3" else []))


def _note_on_fixed_covariates(trial: pc.FittedTrial, matrix: Array, left_out: Array) -> str:
    text = "The sandwich variance holds the covariates fixed, so vcov understates the uncertainty of an arm's mean."
    contrasts = np.eye(trial.n_arms)[1:] - np.eye(trial.n_arms)[0]
    with np.errstate(all="ignore"):
        risks = trial.means[:, None]
        slopes = np.concatenate(
            [contrasts / size for size in (np.ones_like(risks), risks, risks * (1 - risks))], axis=1
        )
        share = (np.vecdot(slopes @ left_out, slopes) / np.vecdot(slopes @ matrix, slopes)).max(axis=-1)
    if np.mean(share > 0.1) > 0.5:
        return f'{text} Here it misses over a tenth of the variance of a contrast. Use variance="small_sample".'
    return text
