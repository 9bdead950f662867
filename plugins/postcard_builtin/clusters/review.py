"""Trials of clusters that give no result, or one that is in doubt."""

from __future__ import annotations

import attrs
import numpy as np

import postcard_core as pc
from postcard_builtin.clusters.grouping import Array, Clusters
from postcard_builtin.clusters.model import Fit
from postcard_builtin.clusters.sandwich import Sandwich
from postcard_builtin.estimators import GLM
from postcard_core.toolkit import Notes, Settings, Trials

MIXED_ARMS = (
    "The arm varies within a cluster, but whole clusters must be randomised. Correct the data, or give clusters that "
    "share a number, as in different regions, names of their own. Crossover and stepped-wedge trials are not "
    'supported. If participants were randomised within these groups, use estimator="glm" with the group as a covariate.'
)
MIXED_STRATA = "The stratum varies within a cluster, but whole clusters are randomised. Stratify by traits of clusters."
ONE_CLUSTER = (
    "An arm has fewer than two clusters, so its effect cannot be told from that of the cluster. Merge arms, or leave "
    "that one out."
)
SATURATED = (
    "The model fits the clusters' means exactly, which leaves nothing to estimate the variance from. Use fewer "
    "covariates that are constant within clusters."
)
PARTLY_SATURATED = pc.Note(
    "The effect rests in part on clusters that the model fits exactly, as when one is alone in its arm and level. "
    "Their variance is left out, so the standard error is too small. Merge levels, or drop the interaction.",
    "partly_saturated",
)
FEW_DEGREES = pc.Note(
    "The test has under four degrees of freedom, so its level is in doubt. There are too few clusters, a few of them "
    "hold most of the participants, or there are too many covariates that are constant within clusters.",
    "few_clusters",
)
FEW_EVENTS = pc.Note(
    "In some arm, fewer than three clusters have any events, or any participants without one. The standard error may "
    "then be far too small, and the test reject too often.",
    "few_events",
)
#: The share of a contrast's variance that may go unseen without a warning.
_UNSEEN = 0.05


def _mixed_rows(trials: Trials, clusters: Clusters) -> dict[str, Array]:
    """Whose arm, and whose stratum, is not that of their cluster."""
    found = {MIXED_ARMS: clusters.differs(trials.arm)}
    if trials.factors is not None:
        found[MIXED_STRATA] = np.logical_or.reduce([clusters.differs(codes) for codes in trials.factors.swapaxes(0, 1)])
    return found


def design_failures(trials: Trials, clusters: Clusters) -> dict[str, Array]:
    """The failures that show without looking at outcomes."""
    faults = _mixed_rows(trials, clusters) | {ONE_CLUSTER: clusters.count_by_arm(trials.arm, trials.n_arms) < 2}
    return {reason: np.asarray(found.any(axis=-1)) for reason, found in faults.items()}


def doubts(trials: Trials, clusters: Clusters, fit: Fit, parts: Sandwich) -> tuple[dict[str, Array], dict[str, Array]]:
    """The failures and the cautions that show in the variance of each arm's difference from the reference."""
    k = trials.n_arms
    differences = np.broadcast_to(np.eye(k)[1:] - np.eye(k)[0], (len(trials), k - 1, k))
    unseen = np.fmax.reduce(parts.unseen_share(differences), axis=-1)
    cautions: dict[str, Array] = {
        PARTLY_SATURATED: unseen > _UNSEEN,
        FEW_DEGREES: np.asarray((parts.degrees_of_freedom(differences) < 4 - 1e-9).any(axis=-1)),
        FEW_EVENTS: _has_few_events(trials, clusters),
    }
    return {SATURATED: unseen > 1 - _UNSEEN}, cautions


def _has_few_events(trials: Trials, clusters: Clusters) -> Array:
    """Whether nearly all of an arm's clusters hold only zeros, or in a binary outcome only ones."""
    cells, size = clusters.trial * trials.n_arms + clusters.first(trials.arm), len(trials) * trials.n_arms
    total, found = np.bincount(cells, minlength=size), np.zeros(size, dtype=bool)
    for value in (0, 1):
        others = np.bincount(cells, clusters.sums(trials.y != value) > 0, size)
        found |= others < np.minimum(total, 3)
    return np.asarray(found.reshape(len(trials), -1).any(axis=-1))


def refuse_design(trials: Trials, clusters: Clusters, column: str) -> None:
    """Raise one trial's design failure, with the clusters or arms that it lies in."""
    for reason, rows in _mixed_rows(trials, clusters).items():
        if rows.any():
            codes = np.unique(trials.outcomes["cluster"][rows])
            names = ", ".join(repr(trials.outcomes.labels["cluster"][code]) for code in codes[:5])
            raise pc.PostcardError(
                f"{reason} It varies in {len(codes):,} of the {len(clusters):,} values of {column!r}: "
                f"{names}{', ...' * (len(codes) > 5)}."
            )
    for arm, count in zip(trials.arm_labels, clusters.count_by_arm(trials.arm, trials.n_arms)[0], strict=True):
        if count < 2:
            raise pc.PostcardError(f"{ONE_CLUSTER} By {column!r}, arm {arm!r} has {count}.")


def check_columns(trials: Trials, settings: Settings, notes: Notes) -> None:
    """Refuse or note redundant columns, as for any GLM. A stratum may lack an arm, since the strata are not used."""
    GLM.check_design(attrs.evolve(trials, strata=None, n_strata=1, randomization="simple"), settings, notes)


def note_trial(trials: Trials, clusters: Clusters, fit: Fit, settings: Settings, notes: Notes) -> None:
    counts = clusters.count_by_arm(trials.arm, trials.n_arms)[0]
    by_arm = ", ".join(f"{count:,} in arm {arm!r}" for count, arm in zip(counts, trials.arm_labels, strict=True))
    sizes = " to ".join(f"{size:,}" for size in sorted({clusters.sizes.min(), clusters.sizes.max()}))
    notes.add(
        f"There are {len(clusters):,} clusters of {sizes} participant{'s' * (sizes != '1')}: {by_arm}.",
        code="cluster_sizes",
    )
    if len(clusters) == trials.n:
        notes.warn(
            "Every cluster has one participant. Check that cluster names the groups that were randomised.",
            code="clusters_of_one",
        )
    if fit.separated[0] and not fit.at_bound.any():
        notes.add(
            "Some outcomes are fitted exactly (separation), or the fit lies on a boundary of the "
            f"{settings.family.link} link. The marginal estimate exists, but some coefficients do not.",
            code="separation",
        )
    if trials.follow_up is not None:
        notes.add(
            "Each arm's rate is standardised to the follow-up of all arms together. If treatment changes who stays, "
            "an adjusted rate is not that arm's events over its own follow-up.",
            code="standardised_follow_up",
        )
