"""Conditional-mean imputation with the jackknife (Wolbers and colleagues, 2022), for sensitivity analyses."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import (
    ArmEstimates,
    Estimates,
    Notes,
    Outcomes,
    PlannedTrial,
    PlanningModel,
    Settings,
    Trials,
    check_choice,
    check_number,
)
from postcard_visits.algebra import Array
from postcard_visits.base import TableMaker
from postcard_visits.design import take
from postcard_visits.imputation import STRATEGIES, Completion
from postcard_visits.jackknife import REFIT_FAILED, FailedRefit, jackknife
from postcard_visits.labels import as_label, listed
from postcard_visits.mixed import MixedEstimator, model_tables, note_redundant_terms
from postcard_visits.refusals import Failures
from postcard_visits.tables import VisitEstimates, from_influence, wanted_visits
from postcard_visits.tipping import Shifts, TippingTables


class _ByDefault(float):
    """An option's value when none was given. It stays a number, since files of looks hold it and compare it."""


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ConditionalMean(MixedEstimator):
    """Fill each gap with its expected value under the MMRM, regress the completed outcome, and standardise.

    Attributes:
        strategy: Whose means a participant follows after leaving: `"mar"`, `"jump_to_reference"`, `"copy_reference"`
            or `"copy_increments"` (Carpenter, Roger and Kenward, 2013).
        delta: What is added to the imputed outcomes at the reported visit: a mapping from arms to numbers, or one
            number for all arms but the reference.
        tipping_alpha: The two-sided level at which the tipping point is sought, in place of the planned test's.
    """

    variances: ClassVar[Mapping[str, str]] = {
        "jackknife": "The jackknife, which repeats the fit and the imputation without each participant"
    }
    ignores: ClassVar[Mapping[str, Collection[str]]] = {"jackknife": ("minimization",)}

    strategy: str = "mar"
    delta: float | Mapping[Any, float] | None = None
    tipping_alpha: float = _ByDefault(0.05)

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        check_choice("strategy", self.strategy, STRATEGIES)
        check_number("tipping_alpha", self.tipping_alpha, 0, 1)
        for value in self._given_deltas:
            check_number("delta", value)

    @property
    def _given_deltas(self) -> list[float]:
        return (
            list(self.delta.values()) if isinstance(self.delta, Mapping) else [] if self.delta is None else [self.delta]
        )

    def _deltas(self, trials: Trials) -> Array:
        arms = [as_label(arm) for arm in trials.arm_labels]
        if not isinstance(self.delta, Mapping):
            return np.array([0.0] + [self.delta or 0.0] * (len(arms) - 1))
        given = {as_label(arm): value for arm, value in self.delta.items()}
        if unknown := [arm for arm in given if arm not in arms]:
            raise pc.PostcardError(f"delta names {listed(unknown)}, but the arms are {listed(arms)}. Correct it.")
        return np.array([given.get(arm, 0.0) for arm in arms], dtype=np.float64)

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        self._deltas(trials)
        super().check_design(trials, settings, notes)

    def estimate_together(self, trials: Trials, settings: Settings) -> VisitEstimates:
        at, failures, k = self.position(trials.outcomes), Failures(len(trials)), trials.n_arms
        visits, deltas, failed_refit = wanted_visits(trials, at), self._deltas(trials), None
        model = self.fit_model(trials, None, failures)

        # The third axis holds the outcome, and then the slope in each arm's delta.
        predictions, influence = np.full((2, len(trials), len(visits), 1 + k, k, trials.n), np.nan)
        for trial in np.flatnonzero(~failures.failed):
            design, theta = take(model.design, [trial]), model.fit.theta[trial]
            completion = Completion.of(design, model.structure, trials.arm[trial], self.strategy, visits)
            found = jackknife(design, model.structure, theta, completion.means_without)
            if isinstance(found, FailedRefit):
                failed_refit = found
                failures.add(REFIT_FAILED, np.arange(len(trials)) == trial)
            else:
                predictions[trial], influence[trial] = completion.predictions(model.fit.beta[trial], theta), found
        predictions[:, :, 0] = model.design.centre[:, visits, None, None] + model.rescaled(predictions[:, :, 0])
        influence[:, :, 0] = model.rescaled(influence[:, :, 0])
        influence -= predictions - predictions.mean(axis=-1, keepdims=True)

        weights = np.array([np.append(1, deltas * (visit == at)) for visit in visits])
        shifted, its_influence = (np.einsum("vr,bvran->bvan", weights, part) for part in (predictions, influence))
        shifts = None
        if len(trials) == 1 and not failures.failed[0]:
            shifts = _shifts(trials, at, predictions[0, at], influence[0, at], deltas)
        return VisitEstimates.reporting(
            trials,
            from_influence(trials, shifted.mean(axis=-1), its_influence, shifted, math.inf),
            at,
            failures=failures.reasons,
            cautions=self.cautions(trials, model.design.seen),
            working=(model, shifts),
            failed_refit=failed_refit if len(trials) == 1 else None,
        )

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, VisitEstimates)
        super().review(estimates, trials, settings, notes)
        note_redundant_terms(estimates.working[:1], notes)
        if self.strategy != "mar":
            notes.add(
                "The standard error is that of repeated sampling. It shrinks with the estimate under a reference-based "
                "strategy, where multiple imputation with Rubin's rules gives a larger one. Everyone is taken to have "
                "been on their treatment up to their last outcome.",
                code="repeated_sampling_variance",
            )

    def review_look(self, trials: Trials, notes: Notes) -> None:
        super().review_look(trials, notes)
        if self.strategy != "mar" or any(self._given_deltas):
            notes.warn(
                f"{self.name!r} cannot tell those who are still in follow-up from those who left, and gives both its "
                "strategy and delta. An interim look then estimates another effect than the final one, and with a "
                "margin or a delta the level may not hold. Analyse only those whose follow-up is over, with subset.",
                code="looks_not_calibrated",
            )

    def tested_tables(self, estimates: VisitEstimates, trials: Trials, settings: Settings) -> list[TableMaker]:
        unseen = np.isnan(trials.y[0, self.position(trials.outcomes)])
        imputed = np.bincount(trials.arm[0, unseen], minlength=trials.n_arms).tolist()
        alpha = None if isinstance(self.tipping_alpha, _ByDefault) else self.tipping_alpha
        tipping = TippingTables(estimates.working[1], settings.estimand, trials.arm_labels, imputed, alpha)
        return [tipping, *super().tested_tables(estimates, trials, settings)]

    def own_tables(self, estimates: VisitEstimates, trials: Trials) -> dict[str, dict[str, Any]]:
        return model_tables(estimates.working[:1], trials)

    def describe(self, trials: Trials, settings: Settings) -> str:
        by_arm = zip(trials.arm_labels, self._deltas(trials), strict=True)
        shifts = " and ".join(f"{delta:g} in arm {arm}" for arm, delta in by_arm if delta)
        shifted = f" The imputed outcomes are then shifted by {shifts}." if shifts else ""
        return (
            f"It is estimated at visit {self.reported_visit(trials)} by conditional-mean imputation (Wolbers and "
            f"colleagues, 2022) from {self.describe_model()} Outcomes after a participant's last visit are imputed "
            f"{STRATEGIES[self.strategy]}.{shifted} The "
            "completed outcome is regressed on the formula's terms, and the predictions under each arm are averaged "
            "over all participants."
        )

    def _require_plain_effect(self) -> None:
        if self.strategy != "mar" or any(self._given_deltas):
            raise pc.PostcardError(
                "A reference-based strategy or a delta changes the effect that is estimated, so target_effect would "
                'not be its true value. Plan for strategy="mar" without delta, and simulate this one with data_fun.'
            )

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        self._require_plain_effect()
        return super().add_effect(outcomes, controls, effect, settings, rng)

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        self._require_plain_effect()
        return super().planning_model(controls, trial, settings, notes)


def _shifts(trials: Trials, at: int, predictions: Array, through_outcomes: Array, deltas: Array) -> Shifts:
    """From one trial's arrays at the reported visit, `(1 + k, k, n)`."""
    means, k = predictions.mean(axis=-1), trials.n_arms
    centred = predictions - means[..., None]
    joint = ArmEstimates.from_influence(
        trials,
        means.reshape(1, -1),
        (through_outcomes + centred).reshape(1, -1, trials.n),
        centred.reshape(1, -1, trials.n),
    )
    covariance = joint.covariance.reshape(1 + k, k, 1 + k, k)
    return Shifts(means, covariance, deltas, float(np.nanstd(trials.y[0, at], ddof=1)))
