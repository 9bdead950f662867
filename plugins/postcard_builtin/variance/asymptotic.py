"""Large-sample variances that need nothing but predictions and residuals."""

from __future__ import annotations

import numpy as np

import postcard_core as pc
from postcard_builtin.variance.common import block_gain, covariance, influence_covariance, small_trial_notes


def influence(trial: pc.FittedTrial) -> pc.Covariance:
    """The sample covariance of the influence function (Rosenblum and van der Laan, 2010)."""
    matrix = influence_covariance(trial, trial.predictions, trial.residuals)
    return pc.Covariance(matrix, notes=small_trial_notes(trial))


def ye(trial: pc.FittedTrial) -> pc.Covariance:
    """`(diag((s_a + S_aa - 2 C_aa) / p_a) + C + C' - S) / n` (Ye, Bannick, Yi and Shao, 2023).

    `p_a` is arm `a`'s observed share and `s_a` the variance of the outcome in it. `S` is the covariance of the
    predictions over everyone, and `C_ab` that of the outcome and prediction `b` within arm `a`.
    """
    inside, y = trial.indicators, trial.y[:, None]
    sizes = inside.sum(axis=-1, keepdims=True)
    centred = inside * (y - (inside * y).sum(axis=-1, keepdims=True) / sizes)
    predictions = trial.predictions - trial.means[..., None]
    cross, spread = centred @ predictions.mT / (sizes - 1), covariance(predictions)
    outcome = (centred**2).sum(axis=-1, keepdims=True) / (sizes - 1)
    own = np.eye(trial.n_arms) * (outcome + spread - 2 * cross) * trial.n / sizes
    matrix = (own + cross + cross.mT - spread) / trial.n - block_gain(trial, trial.residuals)
    return pc.Covariance(matrix, notes=small_trial_notes(trial))
