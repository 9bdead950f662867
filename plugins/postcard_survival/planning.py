"""Planning from a censored history: the variance of an effect under the planned follow-up, and what a score saves.

The treated arm's curve is the controls' raised to a hazard ratio. `K(t)` is the chance of still being followed.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import Protocol

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Notes, Outcomes, PlannedTrial, PlanningModel, check_number
from postcard_survival.arrays import Array, ratio
from postcard_survival.design import DEFLATION, FollowUp, logrank_variance
from postcard_survival.history import Curve, Curves, event_times, observed
from postcard_survival.pseudo import Linearised
from postcard_survival.risk_sets import RiskSets

OPTIONS = {"accrual": None, "follow_up": None, "dropout_hazard": 0, "deflation": DEFLATION}
FEW_AT_RISK = 10
#: The largest share of a trial that may outlast the history. They are taken to have no event.
_MOST_UNSEEN = 0.02


def _risk(controls: Outcomes) -> RiskSets:
    return RiskSets.of_controls(controls["time"], controls["event"])


def _curve(controls: Outcomes) -> Curve:
    return Curve.of_events(_risk(controls))


@attrs.frozen(eq=False)
class _Model(PlanningModel):
    """What the plans for a hazard ratio and for a time `tau` share."""

    controls: Outcomes
    trial: PlannedTrial
    design: FollowUp = attrs.field(init=False)
    deflation: float = attrs.field(init=False)

    @design.default
    def _design(self) -> FollowUp:
        return FollowUp.checked(self.trial.options)

    @deflation.default
    def _deflation(self) -> float:
        return check_number("deflation", self.trial.options["deflation"], 0, 1, closed=True)

    @abc.abstractmethod
    def hazard_ratio(self, effect: float) -> float:
        """The ratio that gives this true effect."""

    @abc.abstractmethod
    def r_squared(self, risk: RiskSets, predictions: Array) -> float:
        """The share of a control's variance that the predictions explain, or 0 if they point the wrong way."""

    def _gain(self, risk: RiskSets, predictions: Array | None, rows: Array) -> float:
        return 0 if predictions is None else self.deflation * self.r_squared(risk, predictions[rows])

    def _event_chance(self, curve: Curve, share: float | Array = 1) -> float:
        treated = self.trial.exposure_prob
        by_arm = curve, curve.under(self.hazard_ratio(self.trial.target_effect))
        chances = [self.design.event_chance(own, share) for own in by_arm]
        return (1 - treated) * chances[0] + treated * chances[1]

    def allows_for_dropout(self) -> bool:
        return self.design.dropout_hazard > 0

    def columns(self, n: float, predictions: Array | None) -> Mapping[str, float]:
        r_squared = 0.0 if predictions is None else self.r_squared(_risk(self.controls), predictions)
        return {"events": math.ceil(n * self._event_chance(_curve(self.controls))), "r_squared": r_squared}

    def facts(self) -> Mapping[str, str]:
        seen = f"{np.count_nonzero(self.controls['event']):,} events, in times up to {self.controls['time'].max():g}"
        return {**self.design.facts(), "History": seen}

    def enrol(self, outcomes: Outcomes, effect: float | None, rng: np.random.Generator) -> Outcomes:
        time = event_times(outcomes, self.controls, 1 if effect is None else self.hazard_ratio(effect), rng)
        return observed(outcomes, time, self.design.draw(len(time), rng))

    def _shared_assumptions(self) -> str:
        return (
            "The control arm follows the history's Kaplan-Meier curve, hazards are proportional, and censoring is "
            f"independent of the event. Adjustment is credited with {self.deflation:.0%} of its out-of-sample "
            "R-squared under the planned follow-up."
        )


@attrs.frozen(eq=False)
class HazardRatioModel(_Model):
    """`(1 - deflation R^2) / (p (1 - p) Q)`, where `Q` is the chance of an event, or more if the risk sets say so."""

    def check(self) -> None:
        curve, design = _curve(self.controls), self.design
        end = float(curve.times[-1])
        if end < design.duration and curve.survival[-1] * design.still_followed(end) > _MOST_UNSEEN:
            raise pc.PostcardError(
                f"The history ends at time {end:g}, with {curve.survival[-1]:.0%} still free of the event, but the "
                f"trial would follow participants for up to {design.duration:g}. Check the unit of accrual and "
                "follow_up, shorten them, or use samplesize_logrank with an assumed hazard."
            )
        events = self.controls["event"] @ (design.still_followed(self.controls["time"]) > 0)
        if events < 5:
            raise pc.PostcardError(
                f"The history has {events:g} events within the trial's duration of {design.duration:g}, which is too "
                f"few to plan with. Its times run up to {end:g}: give accrual and follow_up in the same unit."
            )

    def hazard_ratio(self, effect: float) -> float:
        return effect

    def variance(self, predictions: Array | None, rows: Array) -> float:
        risk = _risk(self.controls.of_participants(rows))
        return self._unadjusted(Curves.of_hazard(risk, risk.hazard), 1) * (1 - self._gain(risk, predictions, rows))

    def _unadjusted(self, curve: Curve, share: float | Array) -> float:
        chance, trial, treated = self._event_chance(curve, share), self.trial, self.trial.exposure_prob
        if not chance:
            return math.inf
        has_margin = trial.margin not in (None, 1)
        drifting = logrank_variance(curve, share, self.design, trial.target_effect, treated, has_margin=has_margin)
        return max(1 / (treated * (1 - treated) * chance), drifting)

    def r_squared(self, risk: RiskSets, predictions: Array) -> float:
        """With the martingale residual, had the history been followed no longer than the trial will be.

        Each time is weighted by the chance that a control who was seen then would have been seen in the trial.
        """
        centred, censoring = predictions - predictions.mean(), Curve.of_censoring(risk)
        seen = np.minimum(ratio(self.design.still_followed(censoring.times), censoring.before), 1)
        variance = np.sum(seen * risk.events * (1 - risk.hazard))
        return explained(centred @ risk.residuals(seen[None, None])[0], centred @ centred, variance)

    def review(self, n: float, notes: Notes) -> None:
        treated = self.trial.exposure_prob
        if n * self._event_chance(_curve(self.controls)) * min(treated, 1 - treated) < 10:
            notes.warn(
                "The plan has about 10 events an arm or fewer, too few for its formula. Use simulate=True.",
                code="few_events",
            )

    def describe(self) -> str:
        return (
            "The events are those of Schoenfeld's (1981) formula, or more where the expected numbers at risk call for "
            f"it. {self._shared_assumptions()}"
        )


class Summary(Protocol):
    """An estimator of one number for each arm at a time `tau`."""

    @property
    def horizon(self) -> float: ...

    def of_curve(self, curve: Curve) -> float: ...

    def stakes(self, curve: Curve) -> Array: ...

    def hazard_ratio_for(self, curve: Curve, value: float) -> float: ...

    def linearise(self, risk: RiskSets, event: Array) -> Linearised: ...


@attrs.frozen(eq=False)
class AtTauModel(_Model):
    """An arm's variance is `sum stake(s)^2 (1 / S - 1 / S-) / K(s)`, which is Greenwood's under that follow-up."""

    summary: Summary

    def check(self) -> None:
        tau, curve = self.summary.horizon, _curve(self.controls)
        if not self.design.still_followed(tau) > 0:
            raise pc.PostcardError(
                f"tau is {tau:g}, but nobody is followed that long: accrual and follow_up add up to "
                f"{self.design.duration:g}. Lower tau, or follow participants longer."
            )
        if tau > curve.times[-1] and curve.survival[-1] > 0:
            raise pc.PostcardError(
                f"tau is {tau:g}, but the history ends at time {curve.times[-1]:g}. Lower tau, or use a longer history."
            )
        if not self._arm_variance(curve):
            raise pc.PostcardError(
                f"By tau = {tau:g}, none or all of the historical controls have had an event. Their times run from "
                f"{curve.times[0]:g} to {curve.times[-1]:g}: give tau in the same unit."
            )

    def control_mean(self) -> float:
        return self.summary.of_curve(_curve(self.controls))

    def hazard_ratio(self, effect: float) -> float:
        return self._hazard_ratio(_curve(self.controls), attrs.evolve(self.trial, target_effect=effect))

    def _hazard_ratio(self, curve: Curve, trial: PlannedTrial) -> float:
        ceiling = self.summary.of_curve(Curve(curve.times, np.ones_like(curve.times)))
        return self.summary.hazard_ratio_for(curve, trial.treated_mean(self.summary.of_curve(curve), (0, ceiling)))

    def _arm_variance(self, curve: Curve) -> float:
        steps = ratio(curve.before - curve.survival, curve.before * curve.survival)
        return float(self.summary.stakes(curve) ** 2 @ ratio(steps, self.design.still_followed(curve.times)))

    def variance(self, predictions: Array | None, rows: Array) -> float:
        risk, treated = _risk(self.controls.of_participants(rows)), self.trial.exposure_prob
        control = Curve.of_events(risk).up_to(self.summary.horizon)
        curves = control, control.under(self._hazard_ratio(control, self.trial))
        own, gain = np.array([self._arm_variance(curve) for curve in curves]), self._gain(risk, predictions, rows)
        # What the predictions explain is averaged over both arms, and the rest over the arm alone.
        covariance = (1 - gain) * np.diag(own / [1 - treated, treated]) + gain * np.sqrt(np.outer(own, own))
        return self.trial.on_test_scale((self.summary.of_curve(control), self.summary.of_curve(curves[1])), covariance)

    def r_squared(self, risk: RiskSets, predictions: Array) -> float:
        """Censoring adds to a pseudo-outcome's variance, but leaves its covariance with a prediction as it is."""
        centred = predictions - predictions.mean()
        derivative = self.summary.linearise(risk, risk.event).derivative[0]
        return explained(-centred @ derivative, np.mean(centred**2), self._arm_variance(Curve.of_events(risk)))

    def review(self, n: float, notes: Notes) -> None:
        tau, treated, control = self.summary.horizon, self.trial.exposure_prob, _curve(self.controls)
        curves = control, control.under(self.hazard_ratio(self.trial.target_effect))
        free = min(
            share * curve.at(tau, before=True) for share, curve in zip((1 - treated, treated), curves, strict=True)
        )
        if 0 < (at_risk := n * free * self.design.still_followed(tau)) < FEW_AT_RISK:
            notes.warn(
                f"In the smallest of these trials an arm can expect {at_risk:.1f} participants at risk at tau, and "
                "with none the analysis is refused. The formula may promise too much: lower tau, or use simulate=True.",
                code="few_at_risk",
            )

    def facts(self) -> Mapping[str, str]:
        return {
            **super().facts(),
            "Hazard ratio": f"{self.hazard_ratio(self.trial.target_effect):.3g}, for that target",
        }

    def describe(self) -> str:
        return f"Each arm's variance is Greenwood's at the expected numbers at risk. {self._shared_assumptions()}"


def explained(covariance: float, spread: float, variance: float) -> float:
    """A squared correlation, or 0 for a negative one."""
    return min(float(covariance**2 / (spread * variance)), 1.0) if min(covariance, spread, variance) > 0 else 0.0
