"""Planning from historical clusters.

By default the trial's clusters are like the history's. One cluster of an arm then brings the variance
`m sum (sum_i w e)^2 / (1 - sum_i w)`, from `m` historical clusters with the analysis's weights `w` and residuals `e`.
That assumes no model for the correlation, nor that the outcome is unrelated to a cluster's size. For clusters of other
sizes, the residuals' variance is split between and within clusters, and goes into the formulas of `sizes`.
"""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

import postcard_core as pc
from postcard_builtin.clusters.grouping import Array, Clusters, intracluster_correlation, variance_components
from postcard_builtin.clusters.model import response
from postcard_builtin.clusters.sizes import FEWEST, Sizes, too_few
from postcard_core.toolkit import Notes, Outcomes, PlannedTrial, PlanningModel, Settings, resolve_component


def mean_of(controls: Outcomes, average: str) -> float:
    """The controls' participant or cluster average."""
    together = controls.in_trials(1)
    weights = Clusters.of(together["cluster"]).weights(average, together.get("follow_up"))
    return float(weights[0] @ response(controls))


def with_mean(outcomes: Outcomes, family: pc.Family, psi1: float, psi0: float, rng: np.random.Generator) -> Outcomes:
    """Outcomes whose mean has gone from `psi0` to `psi1`. Families do that linearly, so it serves either average."""
    y = family.add_effect(outcomes["y"], psi1, psi0, rng)
    if "y" in outcomes.labels and not np.isin(y, (0, 1)).all():
        raise pc.PostcardError('An outcome with an event must stay binary under the effect. Pass family="binomial".')
    return outcomes.replace(y=y)


@attrs.frozen(eq=False, kw_only=True)
class ClusterPlan(PlanningModel):
    """A trial of whole clusters. Its variance is per cluster, so its sizes count clusters.

    Attributes:
        member: Each control's cluster, from 0.
        sizes: Those of the planned trial, which are the history's unless it is `resized`.
        family: Gives the treated arm its variance, and in a simulation its outcomes.
    """

    y: Array
    time: Array | None
    member: Array
    average: str
    sizes: Sizes
    resized: bool
    trial: PlannedTrial
    family: pc.Family
    means: tuple[float, float]

    @classmethod
    def of(cls, controls: Outcomes, average: str, trial: PlannedTrial, settings: Settings) -> ClusterPlan:
        clusters, time = Clusters.of(controls["cluster"][None]), controls.get("follow_up")
        size, spread = trial.options["cluster_size"], trial.options["size_cv"]
        if size is None and spread is not None:
            raise pc.PostcardError("size_cv would have no effect without cluster_size. Pass both or neither.")
        if size is not None and clusters.sizes.max() == 1:
            raise pc.PostcardError(
                "Every cluster of the history has one participant, so it says nothing of larger ones. Leave out "
                "cluster_size, or use samplesize_cluster with an icc from elsewhere."
            )
        family, psi0 = settings.family, mean_of(controls, average)
        if time is None and np.isin(controls["y"], (0, 1)).all():
            family = resolve_component(pc.Family, "binomial")  # type: ignore[type-abstract]
        return cls(
            y=response(controls),
            time=time,
            member=clusters.member[0],
            average=average,
            sizes=Sizes.like(clusters.sizes) if size is None else Sizes.checked(size, spread),
            resized=size is not None,
            trial=trial,
            family=family,
            means=(psi0, trial.treated_mean(psi0, family.bounds)),
        )

    def _residuals(self, predictions: Array | None, copies: Array) -> tuple[Array, Array, Array]:
        """The weights, what the predictions explain and what they leave, if each cluster counts `copies` times.

        The slope is not let fall below 0. Out of fold, useless predictions run against the held-out clusters' means.
        """
        weights = np.ones(len(self.y)) if self.time is None else self.time
        if self.average == "cluster":
            weights = weights / np.bincount(self.member, weights)[self.member]
        weights = weights / (weights @ copies[self.member])
        counted = weights * copies[self.member]
        y, explained = self.y - counted @ self.y, np.zeros(len(self.y))
        if predictions is not None and np.ptp(predictions[counted > 0]) > 1e-10 * np.abs(predictions).max():
            score = predictions - counted @ predictions
            explained = score * max(counted @ (score * y) / (counted @ score**2), 0)
        return weights, explained, y - explained

    def _per_cluster(self, values: Array, weights: Array, copies: Array) -> float:
        """The variance that one cluster brings to the average of centred `values`."""
        if not self.resized:
            totals, shares = np.bincount(self.member, weights * values), np.bincount(self.member, weights)
            drawn = copies > 0
            return float(copies.sum() * np.sum(copies[drawn] * totals[drawn] ** 2 / (1 - shares[drawn])))
        time = None if self.time is None else self.time / self.time.mean()
        between, within = variance_components(values, self.member, time, copies)
        return self.sizes.variance(max(between, 0), within, self.average)

    def variance(self, predictions: Array | None, rows: Array) -> float:
        copies = np.bincount(self.member[rows], minlength=self.member.max() + 1) / np.bincount(self.member)
        weights, *parts = self._residuals(predictions, copies)
        explained, left = (self._per_cluster(part, weights, copies) if part.any() else 0.0 for part in parts)
        (psi0, psi1), treated = self.means, self.trial.exposure_prob
        spread = np.sqrt([1, float(self.family.variance_ratio(np.array(psi1), np.array(psi0)))])
        covariance = np.diag(left * spread**2 / [1 - treated, treated]) + explained * np.outer(spread, spread)
        return self.trial.on_test_scale(self.means, covariance)

    def control_mean(self) -> float:
        return self.means[0]

    def units(self) -> Array:
        return self.member

    def allowance(self, usual: float) -> float:
        return self.sizes.allowance(usual, self.trial.exposure_prob, self.average)

    def columns(self, n: float, predictions: Array | None) -> Mapping[str, float]:
        *_, left = self._residuals(predictions, np.ones(self.member.max() + 1))
        correlation = intracluster_correlation(left, self.member, self.time)
        return {"participants": round(float(n * self.sizes.mean)), "residual_icc": correlation}

    def review(self, n: float, notes: Notes) -> None:
        if n < FEWEST:
            notes.warn(too_few(n), code="few_clusters")

    def facts(self) -> Mapping[str, str]:
        source = "as planned" if self.resized else "as in the history"
        return {
            "Historical clusters": f"{self.member.max() + 1:,}",
            "Cluster size": f"mean {self.sizes.mean:.4g}, coefficient of variation {self.sizes.cv:.2f}, {source}",
        }

    def describe(self) -> str:
        clusters = "clusters like the history's"
        if self.resized:
            clusters = "the history's variance between and within clusters, with outcomes unrelated to their size"
        return (
            f"Sizes count clusters, and dropout is the share of clusters that is lost. They are for the {self.average} "
            f"average, an effect that is the same in every cluster, the same correlation in both arms, and {clusters}. "
            "Folds and resamples of the history take whole clusters."
        )

    def enrol(self, outcomes: Outcomes, effect: float | None, rng: np.random.Generator) -> Outcomes:
        if self.resized:
            raise pc.PostcardError(
                "A simulation resamples the history's own clusters, so it cannot check another cluster_size. Leave out "
                "simulate, or simulate with samplesize_cluster and the plan's residual_icc."
            )
        if effect is None:
            return outcomes
        psi0 = self.means[0]
        return with_mean(outcomes, self.family, self.trial.estimand.reach(effect, psi0, self.family.bounds), psi0, rng)
