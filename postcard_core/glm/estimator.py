"""The GLM plug-in method as an estimator, for any endpoint that comes down to one number for each participant."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from postcard_core.arrays import Array, all_zero_or_one
from postcard_core.data.memory import within_memory
from postcard_core.data.outcome import OutcomeColumns, Outcomes
from postcard_core.data.trial import Trials
from postcard_core.errors import Note, Notes, PostcardError
from postcard_core.glm import review
from postcard_core.glm.basis import orthonormalise
from postcard_core.glm.blinded import PooledFit, is_for_counts, of_a_risk
from postcard_core.glm.cautions import cautions
from postcard_core.glm.covariance import covariance_of_means
from postcard_core.glm.failures import Failure
from postcard_core.glm.fitted_trial import FittedTrial
from postcard_core.glm.means import ArmMeans, PlugIn, design_failures, estimate_means
from postcard_core.glm.solver import Controls, solve
from postcard_core.interfaces.blinded import BlindedPlan, BlindVariance
from postcard_core.interfaces.estimates import ArmEstimates, Estimates
from postcard_core.interfaces.estimator import Estimator, Settings, Target
from postcard_core.interfaces.influence import Linearisable
from postcard_core.interfaces.margins import OutcomeRange

_FOLLOW_UP = Note(
    "The size is for participants who are followed as long as these have been. If some are still in follow-up, it is "
    'too large: blank their counts, and pass missing="drop".',
    "follow_up_as_so_far",
)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class GlmEstimates(ArmEstimates):
    """Arm estimates with the `fit` behind them."""

    fit: ArmMeans


@attrs.frozen(slots=False, eq=False, kw_only=True)
class GlmEstimator(Estimator, Linearisable):
    """An estimator that derives one number for each participant, and analyses it by the GLM plug-in method.

    A subclass writes `derive`, and `read_outcome` unless its outcome is plain numbers. Every estimand and variance
    method then serves it, and so do strata, prognostic scores and planning. The GLM is linear unless the
    estimator `takes` a family.
    """

    defaults: ClassVar[Mapping[str, Any]] = {"variance": "small_sample"}
    supports: ClassVar[Collection[str]] = ("arm_interactions", "multi_arm", "permuted_block", "minimization")
    variances: ClassVar[Mapping[str, str] | None] = None

    def __init_subclass__(cls) -> None:
        """A subclass that estimates in its own way has another variance, so it must not inherit the blinded one."""
        if "estimate" in vars(cls) and "blind_variance" not in vars(cls):
            cls.blind_variance = Estimator.blind_variance  # type: ignore[method-assign]

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        """By default the outcome's numbers, as `"y"`."""
        return Outcomes({"y": columns.numbers()})

    def derive(self, outcomes: Outcomes, arm: Array) -> Array:
        """Each participant's number, `(B, n)`, given their `arm`. It may depend on others in their trial."""
        return outcomes["y"]

    def _derived(self, trials: Trials) -> Trials:
        y = np.asarray(self.derive(trials.outcomes, trials.arm), dtype=np.float64)
        return attrs.evolve(trials, outcomes=trials.outcomes.replace(y=y))

    def estimate(self, trials: Trials, settings: Settings) -> GlmEstimates:
        """Fit the GLM, predict everyone under each arm, average, and get the covariance of those means."""
        fit = estimate_means(self._derived(trials), plug_in(settings))
        covariance = covariance_of_means(fit, settings.variance, settings.seed, fit.failure == 0)
        failures = {Failure(code).message: fit.failure == code for code in np.unique(fit.failure) if code}
        if covariance.failure:
            failures[covariance.failure] = ~np.isfinite(covariance.matrix).all(axis=(1, 2)) & (fit.failure == 0)
        with np.errstate(all="ignore"):
            usual_variance = fit.response.var(axis=-1) / trials.n
        matrix = covariance.matrix
        if settings.compares_risks:  # a risk of exactly 0 or 1 has no error, whatever the model's predictions do
            matrix = matrix * ~(fit.at_bound[:, None] | fit.at_bound[..., None])
        return GlmEstimates(
            means=np.where(fit.failure[:, None] > 0, np.nan, fit.psi),
            covariance=matrix,
            df=covariance.df,
            rounding_scale=usual_variance,
            failures=failures,
            notes=covariance.notes,
            cautions=cautions(fit, settings),
            separated=fit.glm.separated,
            fit=fit,
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array | None:
        """The means' derivatives in each participant's weight. `variance="influence"` has `I_a / pi_a * e + m_a`."""
        assert isinstance(estimates, ArmEstimates)
        fit = FittedTrial(estimate_means(self._derived(trials), plug_in(settings)), settings.seed, False)
        variances = np.diag(estimates.covariance[0])
        if ((fit.means - estimates.means[0]) ** 2 > 1e-8 * variances).any(where=variances > 0):
            return None  # a subclass estimates in its own way
        if settings.augment and settings.variance.name == "influence":
            return np.asarray(fit.indicators * fit.residuals / fit.probabilities[:, None] + fit.predictions)
        parts = fit.linearise(observed=True)
        return np.asarray(fit.n * (parts.model + parts.weights * fit.residuals) + fit.predictions)

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """By default the derived number, with everyone in one arm."""
        together = controls.in_trials(1)
        n = next(iter(controls.arrays.values())).shape[-1]
        y = self.derive(together, np.zeros((1, n), dtype=np.intp))
        if lacking := np.count_nonzero(~np.isfinite(y)):
            raise PostcardError(
                f"The estimator {self.name!r} derives no number for {lacking:,} of the {n:,} participants, as when "
                "every outcome is missing. Correct their outcomes, or leave them out with subset."
            )
        return Target(np.asarray(y[0], dtype=np.float64), controls.follow_up)

    def planning_target(self, controls: Outcomes, settings: Settings) -> Target:
        """The derived number, with everyone in one arm."""
        return GlmEstimator.prognostic_target(self, controls, settings)

    def blind_variance(self, trials: Trials, plan: BlindedPlan, settings: Settings) -> BlindVariance:
        """From the GLM without the arm's columns. The variance function splits its residual variance."""
        y, family = self.derive(trials.outcomes, np.zeros_like(trials.arm)), settings.family
        fit = PooledFit.of(trials, y, settings)
        is_count = is_for_counts(family) and not settings.compares_risks
        if trials.follow_up is None and all_zero_or_one(y).all() and not is_count:
            return fit.split(plan, (0, 1), of_a_risk)
        found = fit.split(plan, family.bounds, None if is_count else family.variance)
        return attrs.evolve(found, remarks={_FOLLOW_UP: np.full(len(y), trials.follow_up is not None)})

    def blind_residuals(self, trials: Trials, settings: Settings) -> Array:
        """Those of the GLM without the arm's columns, or from the mean where that cannot be fitted."""
        y = self.derive(trials.outcomes, np.zeros_like(trials.arm))
        time = np.ones_like(y) if trials.follow_up is None else trials.follow_up
        x, offset = np.delete(trials.x, trials.arm_columns, axis=1), None if trials.follow_up is None else np.log(time)
        fit = solve(x, y, settings.family, plug_in(settings).controls, offset)
        overall = y.sum(axis=-1, keepdims=True) / time.sum(axis=-1, keepdims=True)
        return np.asarray(
            y - time * np.where(fit.failure[:, None] == 0, settings.family.link.inverse(fit.eta), overall)
        )

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        pooled = GlmEstimator.prognostic_target(self, outcomes, settings)
        return OutcomeRange.of(pooled.y, pooled.follow_up, settings.family.bounds)

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        with within_memory(trials.n, trials.x.shape[1]):
            basis = orthonormalise(trials.x, None)
        review.refuse_design(int(design_failures(trials, basis)[0]), trials, basis.aliased[0])
        review.note_redundancy(trials, basis.aliased[0], notes)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, GlmEstimates)
        review.refuse_failure(estimates.fit)
        review.note_fit(estimates.fit, notes)

    def describe(self, trials: Trials, settings: Settings) -> str:
        family = settings.family
        model = (
            "It is estimated by the plug-in method (Rosenblum and van der Laan, 2010) from a generalised linear model "
            f"with the {family.name.replace('_', ' ')} family and the {family.link} link."
        )
        if trials.follow_up is not None:
            return (
                f"{model} Each arm's rate is its events over its follow-up, corrected by the difference between its "
                "participants' predicted rates and everyone's."
            )
        within = " within each stratum" if trials.randomization == "minimization" else ""
        augmented = f", after adding the arm's mean residual{within}" if settings.augment else ""
        return f"{model} The model's predictions under each arm are averaged over all participants{augmented}."


def plug_in(settings: Settings) -> PlugIn:
    return PlugIn(settings.family, settings.augment, Controls(settings.max_iter, settings.tol), settings.compares_risks)
