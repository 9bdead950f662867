"""Pieces that several variance methods share. Arrays have a leading axis of trials."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

import postcard_core as pc

Array = NDArray[Any]


def covariance(rows: Array) -> Array:
    """The sample covariance of `(B, k, n)`, with divisor `n - 1`."""
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return np.asarray(centred @ centred.mT / (rows.shape[-1] - 1))


def influence_covariance(trial: pc.FittedTrial, predictions: Array, residuals: Array) -> Array:
    """`cov(phi) / n`, with `phi_a = I_a / pi_a * e + m_a`, less what stratified blocks remove."""
    phi = trial.indicators * (residuals[:, None] / trial.probabilities[..., None]) + predictions
    return np.asarray(covariance(phi) / trial.n - block_gain(trial, residuals))


def block_gain(trial: pc.FittedTrial, residuals: Array) -> Array | float:
    """The variance that permuted blocks remove, `sum_z share_z R_z (diag(p) - p p') R_z / n`.

    `R_z` is diagonal and holds each arm's mean residual in stratum `z` over the arm's share `p_a`.
    """
    if trial.randomization != "permuted_block":
        return 0.0
    counts = trial.cell_sums()
    shares = counts.sum(axis=1) / trial.n
    scaled = trial.cell_sums(residuals) / np.maximum(counts, 1) / shares[:, None]
    products = (scaled * counts.sum(axis=2, keepdims=True) / trial.n).mT @ scaled
    return np.asarray(products * shares[..., None] * (np.eye(trial.n_arms) - shares[:, None]) / trial.n)


def small_trial_notes(trial: pc.FittedTrial) -> list[str]:
    """For large-sample methods: a pointer to `small_sample` where they are known to reject too often."""
    coefficients = int(trial.n_coefficients.max())
    if trial.n >= max(150, 40 * coefficients):
        return []
    text = (
        f"With {trial.n:,} participants for {coefficients} coefficients, this standard error tends to be too small "
        'and the test too liberal. Consider variance="small_sample", which is the default of analyze.'
    )
    return [pc.Note(text, "small_sample_variance")]
