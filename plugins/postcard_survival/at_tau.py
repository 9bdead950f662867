"""The estimators `survival`, `rmst` and `cumulative_incidence`, which hand pseudo-outcomes to the linear model."""

from __future__ import annotations

import abc
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import (
    BlindedPlan,
    BlindVariance,
    Estimates,
    Example,
    GlmEstimator,
    Notes,
    OutcomeColumns,
    OutcomeRange,
    Outcomes,
    PlannedTrial,
    PlanningModel,
    Settings,
    Target,
    Trials,
    check_number,
    check_whole,
)
from postcard_survival import blinded, planning, pseudo
from postcard_survival.arrays import Array, in_any, look_up, sums_by
from postcard_survival.base import CENSORING, TimeToEvent, note_events
from postcard_survival.curves import Tables, greenwood_factor, with_observed_shares
from postcard_survival.figure import draw_curves
from postcard_survival.history import Curve, with_hazard_ratio, with_incidence
from postcard_survival.information import effective_participants
from postcard_survival.outcome import ROUNDING, read_causes, read_events
from postcard_survival.risk_sets import RiskSets

_BEYOND = "tau lies beyond the follow-up of an arm, where its curve is unknown. Lower tau."
_NO_EVENTS = "No event counts by tau, so there is no variance and no interval. Raise tau, or check its unit."
_FEW_AT_RISK = pc.Note(
    f"An arm has under {planning.FEW_AT_RISK} participants at risk at tau, so the interval may be too narrow. An "
    "earlier tau is safer.",
    "few_at_risk",
)
_SKEWED = pc.Note(
    "So few have had the event by tau, or so few have not, that one tail of the test may reject too often at this size "
    'and allocation. Check the level with simulate_trials, or use inference="rerandomization".',
    "skewed",
)
_FLAT_ARM = pc.Note(
    "By tau an arm has had no events, or has nobody left. No interval can be given for that arm, and the contrast's "
    "leaves its uncertainty out. Choose another tau.",
    "flat_arm",
)
#: A critical value that moves this far changes a tail of 2.5% by about a quarter.
_SHIFT = 0.1
_RATIO_OF_EVENTS = re.compile(r"(log_)?((risk|odds|rate|hazard)_ratio|relative_risk)")


def _tau(value: float | None) -> float | None:
    return None if value is None else check_number("tau", value, 0)


def _cause(value: int | None) -> int | None:
    return None if value is None else check_whole("cause (the number of the cause of interest)", value, 1)


@attrs.frozen(eq=False)
class _Reach:
    """How far each arm is followed, `(B, k)`. Its curve `is_open` if someone is censored at its `last` time."""

    last: Array
    is_open: Array
    at_risk: Array

    @classmethod
    def of(cls, trials: Trials, tau: float) -> _Reach:
        inside = trials.arm[:, None] == np.arange(trials.n_arms)[:, None]
        times, censored = np.where(inside, trials.outcomes["time"][:, None], -1), trials.outcomes["event"][:, None] == 0
        last = times.max(axis=-1)
        return cls(last, ((times == last[..., None]) & censored).any(axis=-1), (times >= tau).sum(axis=-1))


def _is_skewed(pseudo_outcomes: Array, trials: Trials) -> Array:
    """Whether skewness, which unequal arms do not cancel, moves a critical value (by Edgeworth's series).

    This takes the place of the linear model's own warnings, whose remedies do not apply to a time.
    """
    centred = pseudo_outcomes - pseudo_outcomes.mean(axis=-1, keepdims=True)
    squares, inverse = centred * centred, 1 / sums_by(trials.arm, trials.n_arms)
    skewness = np.mean(squares * centred, axis=-1, keepdims=True) / np.mean(squares, axis=-1, keepdims=True) ** 1.5
    imbalance = (inverse[:, 1:] - inverse[:, :1]) / np.sqrt(inverse[:, 1:] + inverse[:, :1])
    return in_any(np.abs(skewness * imbalance) * (2 * 1.96**2 + 1) / 6 > _SHIFT)


def _without_borrowing(means: Array, pseudo_outcomes: Array, trials: Trials, is_flat: Array) -> Array:
    """An arm whose outcomes do not vary keeps its own estimate. The other arms' slopes would lend it a risk."""
    first = (trials.arm[:, None] == np.arange(trials.n_arms)[:, None]).argmax(axis=-1)
    return np.where(is_flat & np.isfinite(means), look_up(pseudo_outcomes, first), means)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class _AtTau(TimeToEvent, GlmEstimator):
    """One number for each arm at the time `tau`, which has no default since it belongs in the trial's plan."""

    #: The words for an arm's estimate, for it and its time in a report's headline, and for its source.
    quantity: ClassVar[str]
    headline: ClassVar[tuple[str, str]]
    source: ClassVar[str] = "Kaplan and Meier's (1958) curve"
    tau: float | None = attrs.field(default=None, converter=_tau)

    @property
    def horizon(self) -> float:
        """`tau`, which only training a score can do without."""
        if self.tau is None:
            raise pc.PostcardError(
                f"The estimator {self.name!r} needs tau, the time of interest, in the unit of the data. Pass "
                f'estimator={{"name": "{self.name}", "tau": ...}}, and choose it before the trial is unblinded.'
            )
        return self.tau

    @property
    def ceiling(self) -> float:
        """The largest value of an arm's estimate."""
        return 1

    @property
    def shown_cause(self) -> int | None:
        return None

    @abc.abstractmethod
    def linearise(self, risk: RiskSets, event: Array) -> pseudo.Linearised: ...

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        return self._noting_follow_up(read_events(columns, settings.event), columns.notes)

    def _noting_follow_up(self, outcomes: Outcomes, notes: Notes) -> Outcomes:
        """An analysis refuses such a `tau` by arm. This is what a blinded dry run, or a history, can tell."""
        time, last = outcomes["time"], outcomes["time"].max()
        if self.tau is None:
            return outcomes
        if self.tau > last * (1 + ROUNDING) and not outcomes["event"][time == last].all():
            notes.warn(
                f"Some data end at time {last:g}, so they can give no estimate at tau = {self.tau:g}.",
                code="tau_beyond_follow_up",
            )
        if self.tau < time.min() * (1 - ROUNDING):
            notes.warn(
                f"tau = {self.tau:g} lies before every time, the first being {time.min():g}. Check its unit.",
                code="tau_unit",
            )
        return outcomes.replace(time=np.where(np.abs(time - self.tau) <= ROUNDING * self.tau, self.tau, time))

    def derive(self, outcomes: Outcomes, arm: Array) -> Array:
        risk = RiskSets.of(outcomes["time"], outcomes["event"], arm, int(arm.max()) + 1)
        return self.linearise(risk, outcomes["event"]).pseudo_outcomes(risk, arm)

    def _counted(self, outcomes: Outcomes) -> Array:
        """Who has had the event of interest by `tau`."""
        return np.asarray((outcomes["event"] == (self.shown_cause or 1)) & (outcomes["time"] <= self.horizon))

    def estimate(self, trials: Trials, settings: Settings) -> Any:
        found, reach = super().estimate(with_observed_shares(trials), settings), _Reach.of(trials, self.horizon)
        beyond, no_events = in_any(reach.is_open & (reach.last < self.horizon)), ~in_any(self._counted(trials.outcomes))
        is_flat = self._is_flat(found.fit.response, trials)
        flat, means = in_any(is_flat), _without_borrowing(found.means, found.fit.response, trials, is_flat)
        varies = ~(is_flat[:, None] | is_flat[..., None])
        skewed = _is_skewed(found.fit.response, trials) & (settings.inference != "rerandomization")
        few = (reach.at_risk < planning.FEW_AT_RISK) & (reach.last >= self.horizon)
        return attrs.evolve(
            found,
            means=np.where((beyond | no_events)[:, None], np.nan, means),
            covariance=found.covariance * varies * greenwood_factor(trials, settings),
            failures={_BEYOND: beyond, _NO_EVENTS: no_events, **found.failures},
            cautions={_FLAT_ARM: flat, _FEW_AT_RISK: in_any(few), _SKEWED: skewed & ~flat},
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array | None:
        return super().influence_values(estimates, with_observed_shares(trials), settings)

    def blind_variance(self, trials: Trials, plan: BlindedPlan, settings: Settings) -> BlindVariance:
        pseudo_outcomes = self.derive(trials.outcomes, np.zeros_like(trials.arm))
        return blinded.at_tau(trials, pseudo_outcomes, self.horizon, self.ceiling, plan, settings)

    def _is_flat(self, pseudo_outcomes: Array, trials: Trials) -> Array:
        """The arms whose pseudo-outcomes are all the same, `(B, k)`."""
        inside, values = trials.arm[:, None] == np.arange(trials.n_arms)[:, None], pseudo_outcomes[:, None]
        spread = np.where(inside, values, -np.inf).max(axis=-1) - np.where(inside, values, np.inf).min(axis=-1)
        return np.asarray(spread < 1e-10 * self.ceiling)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        tau, time = self.horizon, trials.outcomes["time"]
        if estimates.failures[_BEYOND][0]:
            reach = _Reach.of(trials, tau)
            arm = int(np.where(reach.is_open, reach.last, np.inf).argmin())
            raise pc.PostcardError(
                f"tau is {tau:g}, but follow-up in arm {trials.arm_labels[arm]!r} ends before that, and its curve is "
                f"unknown from there on. The largest tau allowed is {reach.last[0, arm]:.15g}."
            )
        if estimates.failures[_NO_EVENTS][0]:
            raise pc.PostcardError(
                f"Nobody has had the event by tau = {tau:g}, so no interval can be given. The times run from "
                f"{time.min():g} to {time.max():g}: give tau in the same unit."
            )
        if estimates.cautions[_FLAT_ARM][0] and self._is_flat(self.derive(trials.outcomes, trials.arm), trials).all():
            raise pc.PostcardError(
                f"At tau = {tau:g} every arm has had no events or has nobody left, so no interval can be given. The "
                f"times run from {time.min():g} to {time.max():g}: choose a tau among them."
            )
        super().review(estimates, trials, settings, notes)
        notes.add(f"An arm's mean is {self.quantity.format(tau=tau, cause=self.shown_cause)}.", code="meaning_of_means")
        note_events(trials, self._counted(trials.outcomes), notes, "Events by tau")

    def complete_variance(self, risk: RiskSets, estimate: Array) -> Array:
        """The variance of one participant's outcome if nobody were censored, `(B, k)`. By default it is binary."""
        return np.asarray(estimate * (1 - estimate))

    def effective_participants(self, trials: Trials) -> Array:
        """For each trial, how many participants without censoring would be as precise."""
        outcomes, together = trials.outcomes, np.zeros_like(trials.arm)
        risk = RiskSets.of(outcomes["time"], outcomes["event"], together, 1)
        pooled = self.linearise(risk, outcomes["event"])
        complete = self.complete_variance(risk, pooled.estimate)[:, 0]
        return effective_participants(trials, pooled.pseudo_outcomes(risk, together), complete)

    def count_information(self, trials: Trials) -> tuple[float, str]:
        return float(self.effective_participants(trials)[0]), "effective participants"

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        return OutcomeRange((0, self.ceiling), (0, self.ceiling), self._pooled(outcomes))

    def _pooled(self, outcomes: Outcomes) -> float:
        risk = RiskSets.of_controls(outcomes["time"], outcomes["event"])
        return float(self.linearise(risk, outcomes["event"][None]).estimate[0, 0])

    def _risks(self, controls: Outcomes, effect: float, settings: Settings) -> tuple[float, float]:
        """The controls' estimate, and the treated arm's at this `effect`."""
        control = self._pooled(controls)
        return control, float(settings.estimand.reach(effect, control, (0, self.ceiling)))

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        named, when = (words.format(tau=self.horizon, cause=self.shown_cause) for words in self.headline)
        return Tables(trials, settings, self.horizon, self.shown_cause).as_details(named, when)

    def draw(self, details: Mapping[str, pd.DataFrame], axes: Any) -> None:
        draw_curves(details, axes, self.horizon, self.shown_cause)

    def describe(self, trials: Trials, settings: Settings) -> str:
        return (
            f"An arm's mean is {self.quantity.format(tau=self.horizon, cause=self.shown_cause)}, from {self.source}. "
            "Each participant's influence on their arm's estimate gives a pseudo-outcome (Andersen, Klein and Rosthøj, "
            "2003). These are analysed by a linear model, whose predictions under each arm are averaged over all "
            f"participants, and the variance takes the arms' shares as observed. {CENSORING}"
        )

    def example(self, n: int, rng: np.random.Generator) -> Example:
        return attrs.evolve(super().example(n, rng), estimator_options={"tau": 1})


class _OfTheCurve(_AtTau):
    """A summary of the survival curve, which a hazard ratio can move to any target."""

    planning_options: ClassVar[Mapping[str, Any]] = planning.OPTIONS
    #: The remedy for an estimand whose name promises a ratio of events.
    as_risks: ClassVar[str]

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        estimand = settings.estimand
        if self.tau is not None and _RATIO_OF_EVENTS.fullmatch(estimand.name):
            columns.notes.warn(
                f"Under the estimator {self.name!r}, the estimand {estimand.name!r} is a ratio for the "
                f"{self.headline[0]}, and not for the event. So a higher value means fewer events. "
                f'{self.as_risks.format(tau=self.tau)}, write estimand_fun="{estimand.text}".',
                code="ratio_of_no_event",
            )
        return super().read_outcome(columns, settings)

    @abc.abstractmethod
    def of_curve(self, curve: Curve) -> float: ...

    @abc.abstractmethod
    def stakes(self, curve: Curve) -> Array:
        """The part of the summary that rests on surviving each of the curve's times."""

    def hazard_ratio_for(self, curve: Curve, value: float) -> float:
        """The hazard ratio that takes the summary of `curve` to `value`."""
        from scipy import optimize

        def summary(log_ratio: float) -> float:
            return self.of_curve(curve.under(math.exp(log_ratio)))

        low, high = summary(10), summary(-10)
        if not low < value < high:
            raise pc.PostcardError(
                f"The effect needs {value:.4g} in the treated arm, but under any hazard ratio the history's curve "
                f"gives {low:.4g} to {high:.4g} at tau = {self.horizon:g}. Check the effect and the unit of tau."
            )
        return math.exp(optimize.brentq(lambda log_ratio: summary(log_ratio) - value, -10, 10))

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        curve = Curve.of_events(RiskSets.of_controls(controls["time"], controls["event"]))
        hazard_ratio = self.hazard_ratio_for(curve, self._risks(controls, effect, settings)[1])
        return with_hazard_ratio(outcomes, controls, hazard_ratio, rng)

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        model = planning.AtTauModel(controls, trial, self)
        model.check()
        return model


class Survival(_OfTheCurve):
    """The probability of no event up to and at `tau`."""

    quantity: ClassVar[str] = "the probability of no event by time {tau:g}"
    headline: ClassVar[tuple[str, str]] = ("probability of no event", "at time {tau:g}")
    as_risks: ClassVar[str] = (
        'For a ratio of the risks of an event, use estimator={{"name": "cumulative_incidence", "tau": {tau:g}}}. If '
        "this ratio is meant"
    )

    def linearise(self, risk: RiskSets, event: Array) -> pseudo.Linearised:
        return pseudo.survival(risk, self.horizon)

    def of_curve(self, curve: Curve) -> float:
        return float(curve.at(self.horizon))

    def stakes(self, curve: Curve) -> Array:
        return np.asarray(self.of_curve(curve) * (curve.times <= self.horizon))


class RestrictedMean(_OfTheCurve):
    """The restricted mean survival time: the area under the curve up to `tau`."""

    quantity: ClassVar[str] = "the mean time without an event up to time {tau:g}"
    headline: ClassVar[tuple[str, str]] = ("mean time without an event", "up to time {tau:g}")
    as_risks: ClassVar[str] = (
        'For a ratio of risks or of hazards, use the estimator "cumulative_incidence" or "hazard_ratio". If this ratio '
        "is meant"
    )

    @property
    def ceiling(self) -> float:
        return self.horizon

    def linearise(self, risk: RiskSets, event: Array) -> pseudo.Linearised:
        return pseudo.restricted_mean(risk, self.horizon)

    def complete_variance(self, risk: RiskSets, estimate: Array) -> Array:
        return np.asarray(pseudo.restricted_square(risk, self.horizon) - estimate**2)

    def of_curve(self, curve: Curve) -> float:
        return curve.restricted_mean(self.horizon)

    def stakes(self, curve: Curve) -> Array:
        return curve.areas(self.horizon)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class CumulativeIncidence(_AtTau):
    """The probability of an event of one `cause` by `tau`, where the other causes prevent it."""

    outcome_form: ClassVar[str | None] = "Surv(time, cause)"
    takes: ClassVar[Collection[str]] = ()
    quantity: ClassVar[str] = "the probability of an event of cause {cause} by time {tau:g}"
    headline: ClassVar[tuple[str, str]] = ("cumulative incidence of cause {cause}", "at time {tau:g}")
    source: ClassVar[str] = "Aalen and Johansen's (1978) curve"
    cause: int | None = attrs.field(default=None, converter=_cause)

    def declines(self) -> Mapping[str, str]:
        reason = (
            f"The estimator {self.name!r} cannot plan a trial, since the history's censoring is not the trial's. Try "
            "sizes with simulate_trials."
        )
        return {**super().declines(), "plan": reason}

    @property
    def shown_cause(self) -> int:
        return self.cause or 1

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        return self._noting_follow_up(read_causes(columns, self.cause), columns.notes)

    def linearise(self, risk: RiskSets, event: Array) -> pseudo.Linearised:
        return pseudo.incidence(risk, self.horizon, event == self.shown_cause)

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """Its own pseudo-outcome, since a score for any event may not tell the causes apart."""
        return GlmEstimator.prognostic_target(self, controls, settings)

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        if not self._counted(controls).any():
            raise pc.PostcardError(f"No historical control has the event by tau = {self.horizon:g}. Raise tau.")
        risks = self._risks(controls, effect, settings)
        return with_incidence(outcomes, controls, self.shown_cause, self.horizon, risks, rng)

    def example(self, n: int, rng: np.random.Generator) -> Example:
        example = super().example(n, rng)
        data = example.data.assign(event=example.data.event * (1 + (rng.random(n) < 0.3)))
        return attrs.evolve(example, data=data, estimator_options={"tau": 1, "cause": 1})
