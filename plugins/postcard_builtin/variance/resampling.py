"""Variances that refit the model. The draws depend on the seed alone, so a batch gives what its trials give singly."""

from __future__ import annotations

import numpy as np

import postcard_core as pc
from postcard_builtin.variance.common import Array, influence_covariance, small_trial_notes
from postcard_core.toolkit import check_whole

_DRAWS_AT_ONCE = 2_000_000
_MOST_FAILED = 0.1


def _rare_level(where: str) -> pc.Note:
    return pc.Note(f"A rare level was absent from some {where}, and was left out of the model there.", "rare_level")


def _by_cell(trial: pc.FittedTrial) -> Array:
    """Each participant's cell, numbered by arm and then by stratum."""
    return np.asarray(trial.arm * trial.n_strata + trial.strata)


def cross_validated(trial: pc.FittedTrial, folds: int) -> pc.Covariance:
    """The influence function's covariance with out-of-fold predictions. Folds are balanced by arm and stratum."""
    folds = check_whole("The number of folds", folds, 2, trial.n)
    order = np.argsort(_by_cell(trial) + np.random.default_rng(trial.seed).random(trial.n), axis=-1)
    fold = np.argsort(order, axis=-1) % folds
    predictions, lost = np.zeros_like(trial.predictions), False
    step = max(1, _DRAWS_AT_ONCE // trial.arm.size)
    for first in range(0, folds, step):
        held_out = fold[:, None] == np.arange(first, min(first + step, folds))[:, None]
        refits = trial.refit(~held_out, predictions=True)
        assert refits.predictions is not None
        predictions += np.where(held_out[:, :, None], refits.predictions, 0).sum(axis=1)
        lost |= bool(refits.lost_columns.any())
    with np.errstate(all="ignore"):
        residuals = trial.y - (predictions * trial.indicators).sum(axis=1)
        matrix = influence_covariance(trial, predictions, residuals)
    return pc.Covariance(
        matrix,
        notes=[_rare_level("training folds")] if lost else [],
        failure="The model could not be fitted in some cross-validation folds, as with a rare level or a small "
        'stratum. Merge those, use more folds, or use variance="small_sample".',
    )


def bootstrap(trial: pc.FittedTrial, replicates: int) -> pc.Covariance:
    """The covariance of the means over resamples that keep the size of each arm in each stratum."""
    replicates = check_whole("The number of bootstrap replicates", replicates, 50, 1_000_000)
    size, n = trial.arm.shape
    cells, rng = _by_cell(trial), np.random.default_rng(trial.seed)
    order = np.argsort(cells, axis=-1, kind="stable")
    counts = trial.cell_sums().mT.reshape(size, -1)
    width, start = (np.take_along_axis(part, cells, -1)[:, None] for part in (counts, counts.cumsum(-1) - counts))
    means, lost = np.empty((size, replicates, trial.n_arms)), False
    step = max(1, _DRAWS_AT_ONCE // (size * n))
    for first in range(0, replicates, step):
        draws = rng.random((min(step, replicates - first), n))
        picks = np.take_along_axis(order[:, None], start + (draws * width).astype(np.intp), axis=-1)
        flat = picks + n * np.arange(size * len(draws)).reshape(size, -1, 1)
        refits = trial.refit(np.bincount(flat.ravel(), minlength=flat.size).reshape(flat.shape))
        means[:, first : first + step] = refits.means
        lost |= bool(refits.lost_columns.any())

    fitted = np.isfinite(means).all(axis=-1, keepdims=True)
    kept = fitted.sum(axis=1, keepdims=True)
    centred = np.where(fitted, means - np.nansum(means, axis=1, keepdims=True) / np.maximum(kept, 1), 0)
    matrix = centred.mT @ centred / np.maximum(kept - 1, 1) + _between_strata(trial)
    notes = small_trial_notes(trial) + [_rare_level("resamples")] * lost
    if failed := int(replicates - kept.min()):
        text = f"{failed:,} of {replicates:,} bootstrap resamples could not be fitted, and were left out."
        notes.append(pc.Note(text, "failed_resamples"))
    return pc.Covariance(
        np.where(kept >= (1 - _MOST_FAILED) * replicates, matrix, np.nan),
        notes=notes,
        failure=f"Over {_MOST_FAILED:.0%} of the bootstrap resamples could not be fitted, as with a rare level or "
        'very few events. Merge rare levels, or use variance="small_sample".',
    )


def _between_strata(trial: pc.FittedTrial) -> Array:
    """The variance from the strata's own sizes, which are random in a trial but fixed in its resamples."""
    counts = trial.cell_sums()
    sizes = counts.sum(axis=-1, keepdims=True)
    predicted = np.stack([trial.cell_sums(trial.predictions[:, arm]).sum(axis=-1) for arm in range(trial.n_arms)], -1)
    means = predicted / np.maximum(sizes, 1) + trial.cell_sums(trial.residuals) / np.maximum(counts, 1)
    centred = means - (means * sizes).sum(axis=1, keepdims=True) / trial.n
    return np.asarray((centred * sizes).mT @ centred / trial.n**2)
