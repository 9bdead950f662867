"""Variances that correct each residual for its leverage."""

from __future__ import annotations

import numpy as np

import postcard_core as pc
from postcard_builtin.variance.common import Array, block_gain, covariance, small_trial_notes
from postcard_core.toolkit import check_choice

_POWERS = {"HC0": 0, "HC1": 0, "HC2": 0.5, "HC3": 1}
_FITTED_EXACTLY = 1 - 1e-7


def _shares(trial: pc.FittedTrial, power: float) -> tuple[Array, list[str]]:
    """Each participant's share in the error of the means, over `(1 - leverage)^power`, `(B, k, n)`."""
    parts = trial.linearisation

    def inflation(leverage: Array) -> Array:
        exact = leverage > _FITTED_EXACTLY
        return np.asarray(~exact / np.where(exact, 1, 1 - leverage) ** power)[:, None]

    shares = parts.model * inflation(parts.leverage) + parts.augmentation * inflation(
        parts.augmented_leverage
    )
    if not (np.maximum(parts.leverage, parts.augmented_leverage) > _FITTED_EXACTLY).any():
        return shares, []
    return shares, [
        "Some participants have leverage 1, as in a site of one patient. They are fitted exactly, and their "
        "residuals add nothing to the variance."
    ]


def small_sample(trial: pc.FittedTrial) -> pc.Covariance:
    """`cov(phi) / n` with `phi_a = n D_a H^-1 x u / sqrt(1 - h) + m_a - psi_a`, on `n - p` degrees of freedom.

    This is the HC2 sandwich with the covariates' own sampling variance put back.
    """
    shares, notes = _shares(trial, 0.5)
    matrix = covariance(trial.n * shares + trial.predictions) / trial.n - block_gain(trial, trial.residuals)
    return pc.Covariance(matrix, trial.n - trial.n_coefficients, notes)


def sandwich(trial: pc.FittedTrial, type: str) -> pc.Covariance:
    """`D V D'`, with `V` the coefficients' HC0 to HC3 covariance (Ge, Durham, Meyer, Xie and Thomas, 2011)."""
    shares, notes = _shares(trial, _POWERS[check_choice("The sandwich's type", type, _POWERS)])
    matrix = shares @ shares.mT
    if type == "HC1":
        matrix *= (trial.n / (trial.n - trial.n_coefficients))[:, None, None]
    notes.append(
        "The sandwich variance holds the covariates fixed. It serves for contrasts, but vcov understates the "
        "uncertainty of a single arm's mean."
    )
    return pc.Covariance(matrix, notes=notes + (small_trial_notes(trial) if type != "HC3" else []))
