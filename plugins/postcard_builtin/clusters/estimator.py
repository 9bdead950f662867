"""The estimator for trials that randomise whole clusters."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_builtin.clusters import review, tables
from postcard_builtin.clusters.grouping import AVERAGES, Array, Clusters
from postcard_builtin.clusters.model import Fit, fit_means, response
from postcard_builtin.clusters.planning import ClusterPlan, mean_of, with_mean
from postcard_builtin.clusters.sandwich import Sandwich
from postcard_builtin.clusters.size_trend import VARIES_WITH_SIZE, varies_with_size
from postcard_builtin.estimators import GLM
from postcard_core.toolkit import (
    ArmEstimates,
    Estimates,
    Example,
    Linearisable,
    Notes,
    OutcomeColumns,
    OutcomeRange,
    Outcomes,
    PlannedTrial,
    Settings,
    Target,
    Trials,
    check_choice,
)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ClusterEstimates(ArmEstimates):
    """Arm estimates with the `fit` and the `clusters` behind them."""

    fit: Fit
    clusters: Clusters


def _column_name(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    raise pc.PostcardError(
        f"cluster is {value!r}, but must be the name of one column. If it takes several to tell the clusters apart, "
        "join them into one."
    )


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Cluster(pc.Estimator, Linearisable):
    """Arm means by the GLM plug-in method, with a variance that counts each cluster once.

    Attributes:
        cluster: The column that says which cluster a participant is in.
        average: `"participant"` gives each participant the same weight, and `"cluster"` each cluster. They are
            different estimands if the outcome or the effect goes with a cluster's size, so there is no default.
    """

    takes: ClassVar[Collection[str]] = ("family", "event", "max_iter", "tol")
    supports: ClassVar[Collection[str]] = ("arm_interactions", "multi_arm", "rates", "permuted_block")
    variances: ClassVar[Mapping[str, str] | None] = {
        "small_sample": "The bias-reduced cluster sandwich and degrees of freedom of Bell and McCaffrey (2002)"
    }
    ignores: ClassVar[Mapping[str, Collection[str]]] = {"small_sample": ("permuted_block",)}
    planning_options: ClassVar[Mapping[str, Any]] = {"cluster_size": None, "size_cv": None}

    cluster: str | None = attrs.field(default=None, converter=_column_name)
    average: str | None = None

    @property
    def columns(self) -> Sequence[str]:
        return () if self.cluster is None else (self.cluster,)

    @property
    def cluster_column(self) -> str | None:
        return self.cluster

    def check_settings(self, settings: Settings) -> None:
        if self.cluster is None or self.average is None:
            raise pc.PostcardError(
                f"The estimator {self.name!r} needs the clusters' column and the average to estimate, as in "
                f'estimator={{"name": "{self.name}", "cluster": "{self.cluster or "site"}", "average": ...}}. '
                '"participant" gives the effect on the average participant, so that large clusters count for more. '
                '"cluster" gives the effect on the average cluster.'
            )
        check_choice("average", self.average, AVERAGES)

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        if self.cluster in (*columns.names, *columns.covariates()):
            raise pc.PostcardError(
                f"The formula uses {self.cluster!r}, which names the clusters. Each is in one arm, so their effects "
                "cannot be told from the arm's. Remove it: the variance allows for the clusters already."
            )
        if columns.follow_up() is not None and settings.family.name != "poisson":
            raise pc.PostcardError(
                f"With an offset, the estimator {self.name!r} needs the poisson family, not {settings.family.name}. "
                'Pass family="poisson": the variance allows for over-dispersion.'
            )
        outcomes, names = GLM.read_outcome(columns, settings), columns.column(str(self.cluster))
        arrays = {**outcomes.arrays, "cluster": names.codes.astype(np.intp)}
        return Outcomes(arrays, {**outcomes.labels, "cluster": names.levels})

    def estimate(self, trials: Trials, settings: Settings) -> ClusterEstimates:
        clusters = Clusters.of(trials.outcomes["cluster"])
        fit = fit_means(trials, clusters.weights(str(self.average), trials.follow_up), settings)
        sandwich = Sandwich.of(fit, clusters)
        exact_fits, cautions = review.doubts(trials, clusters, fit, sandwich)
        if self.average == "participant":
            cautions[VARIES_WITH_SIZE] = varies_with_size(trials, clusters, fit, settings.estimand)
        failures = review.design_failures(trials, clusters) | fit.failures | exact_fits
        has_failed = np.logical_or.reduce(list(failures.values()))
        return ClusterEstimates(
            means=np.where(has_failed[:, None], np.nan, fit.psi),
            covariance=sandwich.covariance,
            df=sandwich.degrees_of_freedom,
            rounding_scale=response(trials.outcomes).var(axis=-1) / trials.n,
            failures=failures,
            cautions=cautions,
            separated=fit.separated,
            fit=fit,
            clusters=clusters,
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array:
        """Each cluster's term of the sandwich, with its correction, shared out among its participants."""
        clusters = Clusters.of(trials.outcomes["cluster"])
        fit = fit_means(trials, clusters.weights(str(self.average), trials.follow_up), settings)
        shares = Sandwich.of(fit, clusters).influence[0].T / clusters.sizes
        return np.asarray(trials.n * shares[:, clusters.member[0]])

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        review.refuse_design(trials, Clusters.of(trials.outcomes["cluster"]), str(self.cluster))
        review.check_columns(trials, settings, notes)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, ClusterEstimates)
        review.refuse_design(trials, estimates.clusters, str(self.cluster))
        if estimates.fit.aliased.any():
            review.check_columns(trials, settings, notes)
        review.note_trial(trials, estimates.clusters, estimates.fit, settings, notes)

    def count_information(self, trials: Trials) -> tuple[float, str]:
        return len(np.unique(trials.outcomes["cluster"])), "clusters"

    def review_look(self, trials: Trials, notes: Notes) -> None:
        notes.warn(
            "Looks at a cluster trial are not calibrated. They hold their level, in large trials, only if each look "
            "adds whole clusters, so leave out any cluster that is still recruiting or in follow-up.",
            code="looks_not_calibrated",
        )

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        return OutcomeRange.of(outcomes["y"], outcomes.get("follow_up"), settings.family.bounds)

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        return Target(controls["y"], controls.get("follow_up"))

    def planning_model(self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes) -> ClusterPlan:
        return ClusterPlan.of(controls, str(self.average), trial, settings)

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        """Move the chosen average to where the estimand is `effect`, in the family's own way."""
        psi0 = mean_of(controls, str(self.average))
        psi1 = settings.estimand.reach(effect, psi0, settings.family.bounds)
        return with_mean(outcomes, settings.family, psi1, psi0, rng)

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        assert isinstance(estimates, ClusterEstimates)
        return tables.tables(trials, estimates.clusters, estimates.fit, str(self.average))

    def draw(self, details: Mapping[str, pd.DataFrame], axes: Any) -> None:
        tables.draw(details, axes)

    def describe(self, trials: Trials, settings: Settings) -> str:
        counts = Clusters.of(trials.outcomes["cluster"]).count_by_arm(trials.arm, trials.n_arms)[0]
        by_arm = ", ".join(f"{count:,} in arm {arm}" for count, arm in zip(counts, trials.arm_labels, strict=True))
        counted = "cluster" if self.average == "cluster" else "participant"
        if trials.follow_up is not None and self.average == "participant":
            counted = "unit of follow-up"
        return (
            f"The unit of randomisation is the cluster, given by {self.cluster} ({by_arm}). The effect is the "
            f"{self.average} average: every {counted} has the same weight. It is estimated by the plug-in method from "
            f"a generalised linear model with those weights, the {settings.family.name.replace('_', ' ')} family, the "
            f"{settings.family.link} link and no random effect. The model's predictions under each arm are averaged "
            "over all participants with the same weights, after adding the arm's mean residual."
        )

    def example(self, n: int, rng: np.random.Generator) -> Example:
        site = np.repeat(np.arange(n), rng.integers(1, 5, n))
        x, arm = rng.normal(size=len(site)), rng.integers(0, 2, n)[site]
        y = 5 + x + rng.normal(size=n)[site] + rng.normal(size=len(site))
        data = pd.DataFrame({"y": y, "arm": arm, "x": x, "site": site})
        return Example("y ~ arm + x", data, estimator_options={"cluster": "site", "average": "participant"})


CLUSTER = Cluster(name="cluster", description="The participant or cluster average, in a cluster-randomised trial")
