"""Whether the effect seems to vary with a cluster's size. The test is our own.

In each arm, the clusters' mean residuals are regressed on their sizes. The estimand's derivatives turn two arms' slopes
into that of the effect, which gets Welch's t-test.
"""

from __future__ import annotations

import numpy as np
from scipy import special

import postcard_core as pc
from postcard_builtin.clusters.grouping import Array, Clusters
from postcard_builtin.clusters.model import Fit
from postcard_core.toolkit import Trials

VARIES_WITH_SIZE = pc.Note(
    "The effect seems to vary with a cluster's size. The participant average then rests on the few largest clusters, "
    "and its interval can miss on one side several times too often. Look at fit.plot(), and report "
    'average="cluster" beside it, which holds its level but is another estimand.',
    "effect_varies_with_size",
)
#: The two-sided level of the test, shared among the arms.
_LEVEL = 0.05
#: The intracluster correlation by which clusters are weighted. A few clusters would estimate their own poorly.
_CORRELATION = 0.1
#: `t` times the sizes' coefficient of variation is about the gap between the two averages, in standard errors.
_LEAST_GAP = 0.5


def varies_with_size(trials: Trials, clusters: Clusters, fit: Fit, estimand: pc.Estimand) -> Array:
    """For each trial, whether some arm's effect does. For rates, a cluster's size is its follow-up."""
    time = np.ones_like(fit.residuals) if trials.follow_up is None else trials.follow_up
    amounts, arm = clusters.sums(time), clusters.first(trials.arm)
    means = clusters.by_trial(clusters.sums(time * fit.residuals) / amounts)[:, None]
    in_arm = clusters.by_trial(np.eye(trials.n_arms)[arm]).mT
    sizes, people = clusters.by_trial(amounts), clusters.by_trial(clusters.sizes)
    sizes *= (people.sum(axis=1) / sizes.sum(axis=1))[:, None]  # free of the unit of time
    spread = np.sqrt(np.maximum(in_arm.sum(axis=(1, 2)) * np.vecdot(sizes, sizes) / sizes.sum(axis=1) ** 2 - 1, 0))

    weights = in_arm * (sizes / (1 + _CORRELATION * (sizes - 1)))[:, None]
    slopes, variances, df = _slopes(sizes[:, None], means, weights)
    psi1, psi0 = fit.psi[:, 1:], np.broadcast_to(fit.psi[:, :1], fit.psi[:, 1:].shape)
    d1, d0 = estimand.functions.d1(psi1, psi0), estimand.functions.d0(psi1, psi0)
    own, other = d1**2 * variances[:, 1:], d0**2 * variances[:, :1]
    t = np.abs(d1 * slopes[:, 1:] + d0 * slopes[:, :1]) / np.sqrt(own + other)
    p = 2 * special.stdtr((own + other) ** 2 / (own**2 / df[:, 1:] + other**2 / df[:, :1]), -t)
    return np.asarray(((p < _LEVEL / (trials.n_arms - 1)) & (t * spread[:, None] > _LEAST_GAP)).any(axis=1))


def _slopes(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """By weighted least squares along the last axis: slopes, their variances and degrees of freedom, or NaN."""
    total, df = weights.sum(axis=-1, keepdims=True), np.count_nonzero(weights, axis=-1) - 2
    x, y = (values - np.vecdot(weights, values)[..., None] / total for values in (x, y))
    squares = np.vecdot(weights, x * x)
    slopes = np.where((df > 0) & (squares > 1e-12 * total[..., 0]), np.vecdot(weights, x * y) / squares, np.nan)
    return slopes, np.vecdot(weights, (y - slopes[..., None] * x) ** 2) / df / squares, df
