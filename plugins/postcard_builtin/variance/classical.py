"""The textbook variance of an analysis of covariance."""

from __future__ import annotations

import numpy as np

import postcard_core as pc
from postcard_builtin.variance.common import covariance

_UNEQUAL = pc.Note(
    "The arms differ in residual variance, which the classical error takes to be the same, so it may be too "
    'small. Compare it with variance="small_sample".',
    "unequal_variances",
)


def model(trial: pc.FittedTrial) -> pc.Covariance:
    """`s^2 D (X'X)^-1 D'` on `n - p` degrees of freedom, where `s^2` is the residual variance.

    A difference gets exactly the error of the arm's coefficient in least squares. The covariates' own sampling
    variance, which cancels there, is added for the sake of ratios and of single means.
    """
    family = trial.family
    if (family.name, family.link.name) != ("gaussian", "identity"):
        raise pc.PostcardError(
            f'variance="model" is the error of a linear model, and is not defined for the {family.name} family with '
            f'the {family.link} link. Use the gaussian family with the identity link, or variance="small_sample".'
        )
    df = trial.n - trial.n_coefficients
    squared_residuals = trial.residuals**2
    pooled = squared_residuals.sum(axis=-1) / df
    weights = trial.linearise().outcome_weights
    matrix = pooled[:, None, None] * (weights @ weights.mT) + covariance(trial.predictions) / trial.n

    # What the variance of each difference would be if each arm had its own residual variance.
    by_arm = (trial.indicators * squared_residuals[:, None]).sum(axis=-1) / trial.indicators.sum(axis=-1)
    own = (trial.indicators * by_arm[..., None]).sum(axis=1) * (trial.n / df)[:, None]
    differences = (weights[:, 1:] - weights[:, :1]) ** 2
    understated = np.vecdot(differences, own[:, None]) > 1.2 * pooled[:, None] * differences.sum(axis=-1)
    notes = []
    if understated.any(axis=-1).mean() > 0.5:
        notes.append(_UNEQUAL)
    return pc.Covariance(matrix, df, notes)
