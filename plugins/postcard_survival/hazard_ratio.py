"""The estimator `hazard_ratio`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import (
    BlindedPlan,
    BlindVariance,
    Effect,
    Estimates,
    Linearisable,
    Notes,
    OutcomeColumns,
    Outcomes,
    PairEstimates,
    PlannedTrial,
    PlanningModel,
    Settings,
    Trials,
)
from postcard_survival import blinded, planning, small_strata
from postcard_survival.adjustment import Adjustment
from postcard_survival.arrays import Array, in_any, sums_by
from postcard_survival.base import CENSORING, TimeToEvent, note_events
from postcard_survival.covariates import ONE_SIDED, adjustment_of, covariates_of, review_columns
from postcard_survival.curves import Tables
from postcard_survival.figure import draw_curves
from postcard_survival.history import with_hazard_ratio
from postcard_survival.influence import pair_influence
from postcard_survival.information import explained_variance
from postcard_survival.logrank import Comparison, compare
from postcard_survival.outcome import read_events
from postcard_survival.risk_sets import RiskSets
from postcard_survival.stratified_plan import StratifiedModel

_NO_INFORMATION = (
    "No event happened while both arms had someone at risk in the same stratum, so they cannot be compared. Check the "
    "event's coding, and that no column of stratify follows the arm."
)
_TOO_MANY = "Each arm has slopes of its own, and they leave no degrees of freedom. Use fewer covariates or strata."
_NEGATIVE = (
    'The adjusted variance is zero or negative, as can happen in a small trial. Use variance="small_sample", or fewer '
    "covariates."
)
_NO_RATIO = pc.Note(
    "The hazard ratio has no finite estimate, since an arm has no events while the other is at risk, or too few for "
    "the adjustment. The log-rank test stands, but there is no standard error, interval or test against a margin. "
    'The estimator "rmst" gives an effect with an interval.',
    "infinite_estimate",
)
_FEW_EVENTS = pc.Note(
    "With no effect, an arm would expect under 10 events, so one tail of the log-rank test may reject too often. "
    "Check the level with simulate_trials, and use few covariates.",
    "few_events",
)
#: Where covariates remove more of the variance, looks are much less correlated than their events imply.
_STRONG_ADJUSTMENT = 1 / 3
#: The mean of `1 / Y` over the events at which the strata cost about five points of power.
_THIN_RISK_SETS = 0.15


@attrs.frozen(slots=False, eq=False, kw_only=True)
class _Estimates(PairEstimates):
    """With what the review of a single trial needs: each arm's adjustment against the reference."""

    adjustments: Sequence[Adjustment]


def _column_names(value: str | Sequence[str] | None) -> tuple[str, ...] | None:
    names = [value] if isinstance(value, str) else [] if value is None else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise pc.PostcardError(f"stratify is {value!r}, but must be the name of a column, or a list of names.")
    return tuple(dict.fromkeys(names)) or None


@attrs.frozen(slots=False, eq=False, kw_only=True)
class HazardRatio(TimeToEvent, Linearisable):
    """The marginal hazard ratio, with the covariate-adjusted log-rank test.

    Attributes:
        stratify: Columns whose joint levels each have their own risk sets. The ratio is conditional on them.
    """

    variances: ClassVar[Mapping[str, str] | None] = {
        "small_sample": "The log-rank variance, with a small-sample correction where there are covariates",
        "influence": "The large-sample variance of Ye, Shao and Yi (2024)",
    }
    effect: ClassVar[Effect | None] = Effect(
        name="hazard_ratio", description="Hazard ratio", null=1, scale="log", domain=(0, math.inf)
    )
    stratify: tuple[str, ...] | None = attrs.field(default=None, converter=_column_names)

    @property
    def columns(self) -> Sequence[str]:
        return self.stratify or ()

    @property
    def planning_options(self) -> Mapping[str, Any]:  # type: ignore[override]
        return {**planning.OPTIONS, **(small_strata.OPTIONS if self.stratify else {})}

    @property
    def reestimation_options(self) -> Collection[str]:  # type: ignore[override]
        return (*blinded.FOLLOW_UP, *(("n_strata", "block_size") if self.stratify else ()))

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        return read_events(columns, settings.event, self.columns)

    def estimate(self, trials: Trials, settings: Settings) -> PairEstimates:
        self._check_terms(trials)
        size, k, outcomes = len(trials), trials.n_arms, trials.outcomes
        risk = RiskSets.of(outcomes["time"], outcomes["event"], trials.arm, k, outcomes.get("stratum"))
        covariates, small_sample = covariates_of(trials), settings.variance.name == "small_sample"
        values, variances, statistics, df = np.full((4, size, k, k), np.nan)
        failures = {reason: np.zeros(size, dtype=bool) for reason in (_NO_INFORMATION, ONE_SIDED, _TOO_MANY, _NEGATIVE)}
        adjustments = []

        for reference, arm in itertools.combinations(range(k), 2):
            adjustment = adjustment_of(trials, covariates, arm, reference)
            found = compare(risk, arm, reference, adjustment, small_sample=small_sample)
            faults = _faults(found, adjustment)
            stands = np.where(np.logical_or.reduce(list(faults.values())), np.nan, 1)
            for place, sign in (((..., arm, reference), stands), ((..., reference, arm), -stands)):
                values[place], statistics[place] = sign * found.log_ratio, sign * found.statistic
                variances[place], df[place] = np.where(np.isfinite(found.log_ratio), found.variance, np.nan), found.df
            if reference == 0:  # other pairs fail only when they are asked for
                failures = {reason: failures[reason] | faults[reason] for reason in failures}
                if adjustment and size == 1:
                    adjustments.append(adjustment)
        return _Estimates(
            adjustments=adjustments,
            values=values,
            variances=variances,
            statistics=statistics,
            df=np.where(df > 0, df, np.inf),
            failures=failures,
            cautions={_NO_RATIO: in_any(np.isinf(values[:, 1:, 0])), _FEW_EVENTS: _has_few_events(risk, trials)},
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array:
        assert isinstance(estimates, PairEstimates)
        return pair_influence(trials, estimates.values[0])

    def null_influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array:
        return pair_influence(trials, np.zeros((trials.n_arms, trials.n_arms)))

    def _check_terms(self, trials: Trials) -> None:
        """Each arm has its own slopes anyway, so `arm * x` is `arm + x`. Other terms with the arm would be lost."""
        arm, formula = trials.layout.arms.column, trials.layout.formula
        for name in self.columns:
            if name in (arm, *formula.outcome_columns):
                raise pc.PostcardError(f"stratify holds {name!r}, but strata must be known at baseline. Remove it.")
        plain = {frozenset(term) for term in ((), *formula.terms)}
        for term, text in zip(formula.terms, formula.term_texts, strict=True):
            rest = frozenset(factor for factor in term if factor.bare_column != arm)
            if rest not in plain or any(arm in factor.columns for factor in rest):
                raise pc.PostcardError(
                    f"The hazard ratio gives each arm its own slope for every covariate, and cannot use the term "
                    f"{text!r}. Write the covariate as a term of its own, without the arm."
                )

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        self._check_terms(trials)
        covariates = covariates_of(trials)
        adjustments = (adjustment_of(trials, covariates, arm, 0) for arm in range(1, trials.n_arms))
        review_columns(trials, list(filter(None, adjustments)), notes)
        _note_strata(trials, notes)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, _Estimates)
        columns = 0 if estimates.failures[_NO_INFORMATION][0] else review_columns(trials, estimates.adjustments, notes)
        note_events(trials, trials.outcomes["event"], notes)
        _note_strata(trials, notes)
        if settings.variance.name == "influence" and columns and trials.n < max(150, 60 * columns):
            notes.add(
                f"With {trials.n:,} participants for {2 * columns} slopes, this standard error tends to be too small "
                'and the test too liberal. Consider variance="small_sample".',
                code="small_sample_variance",
            )

    def count_information(self, trials: Trials) -> tuple[float, str]:
        if trials.n_arms > 2:  # the events of one pair are not known here
            raise pc.PostcardError(
                f"The trial has {trials.n_arms} arms, but a hazard ratio is monitored by the events of two. Choose "
                'them with subset, or pass information="inverse_variance".'
            )
        return float(trials.outcomes["event"].sum()), "events"

    def blind_variance(self, trials: Trials, plan: BlindedPlan, settings: Settings) -> BlindVariance:
        self._check_terms(trials)
        return blinded.of_hazard_ratio(trials, plan, settings, self.columns)

    def review_look(self, trials: Trials, notes: Notes) -> None:
        outcomes, together = trials.outcomes, np.zeros_like(trials.arm)
        risk = RiskSets.of(outcomes["time"], outcomes["event"], together, 1, outcomes.get("stratum"))
        residuals, lost = risk.residuals(), risk.hazard.sum() / max(risk.events.sum(), 1)
        if self.stratify and lost > _THIN_RISK_SETS:
            notes.warn(
                f"The strata of stratify are so small that an event counts for about {1 - lost:.0%} of one in a large "
                "stratum. The power holds only if max_information allows for that, as the events of plan_trial and "
                "reestimate_sample_size with the same stratify do, and those of samplesize_logrank do not.",
                code="small_strata",
            )
        if explained_variance(trials, residuals)[0] > _STRONG_ADJUSTMENT * residuals.var():
            notes.warn(
                "The covariates remove over a third of the variance of 'hazard_ratio'. That gain grows with follow-up, "
                "so the looks are less correlated than the bounds assume, and a one-sided level of 2.5% may be nearer "
                "2.8%. Treat a narrow crossing with care.",
                code="looks_with_strong_covariates",
            )

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        return with_hazard_ratio(outcomes, controls, effect, rng)

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        model = planning.HazardRatioModel(controls, trial)
        if self.stratify:
            strata = small_strata.StrataDesign.checked(trial.options, self.stratify, trial.exposure_prob)
            if np.ptp(controls["stratum"]) or (strata.n_strata or 1) > 1:
                model = StratifiedModel(controls, trial, strata)
        model.check()
        return model

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        return Tables(trials, settings, by_arm=True).as_details()

    def draw(self, details: Mapping[str, pd.DataFrame], axes: Any) -> None:
        draw_curves(details, axes, None, None)

    def describe(self, trials: Trials, settings: Settings) -> str:
        sentences = ["It is estimated from the log-rank score, with Breslow's (1974) handling of ties."]
        if covariates_of(trials).shape[1]:
            sentences.append(
                "The score is adjusted for covariates by the method of Ye, Shao and Yi (2024), which adds precision "
                "and estimates the same ratio as the unadjusted analysis, and not a Cox model's conditional one."
            )
            if settings.variance.name == "small_sample":
                sentences.append("The adjusted variance rests on leverage-corrected residuals, with t quantiles.")
        if self.stratify:
            sentences.append(f"Risk sets are formed within {', '.join(self.stratify)}, on which it is conditional.")
        sentences.append("The test of no effect is the log-rank test. Intervals and tests of a margin are Wald's.")
        return " ".join([*sentences, CENSORING])


def _faults(found: Comparison, adjustment: Adjustment | None) -> dict[str, Array]:
    has_variance = np.isfinite(found.statistic) & ((found.variance > 0) | ~np.isfinite(found.log_ratio))
    return {
        _NO_INFORMATION: ~found.has_information,
        ONE_SIDED: np.zeros_like(has_variance) if adjustment is None else in_any(adjustment.one_sided),
        _TOO_MANY: found.df < 1,
        _NEGATIVE: ~has_variance,
    }


def _has_few_events(risk: RiskSets, trials: Trials) -> Array:
    """Whether the events of an arm and the reference, split as their participants are, leave one with under 10."""
    events, sizes = risk.events.sum(axis=-1), sums_by(trials.arm, trials.n_arms)
    smaller_share = np.minimum(sizes[:, 1:], sizes[:, :1]) / (sizes[:, 1:] + sizes[:, :1])
    return in_any((events[:, 1:] + events[:, :1]) * smaller_share < 10)


def _note_strata(trials: Trials, notes: Notes) -> None:
    if trials.n_strata > 1:
        notes.add(
            "The strata of the randomisation enter as covariates, as far as stratify does not cover them.",
            code="strata_as_covariates",
        )
    if (stratum := trials.outcomes.get("stratum")) is None:
        return
    k = trials.n_arms
    counts = sums_by(stratum * k + trials.arm, (int(stratum.max()) + 1) * k).reshape(-1, k)
    counts = counts[counts.any(axis=-1)]  # a subgroup has only some of the trial's strata
    lacking = (counts == 0).any(axis=-1)
    if lacking.any():
        say = notes.warn if counts[lacking].sum() > trials.n / 10 else notes.add
        say(
            f"{lacking.sum():,} of the {len(counts):,} strata of stratify, with {counts[lacking].sum():,} "
            "participants, lack an arm, and add nothing to that arm's comparisons. Fewer strata would use them.",
            code="strata_lack_an_arm",
        )
