"""Sample size, power and the detectable effect without a history: from two risks, two rates or an SD.

The variance is that of `design`. With `k` the SD that the covariates leave in an arm and `e` the SD that they explain,

    v = r0^2 k0^2 / pi0 + r1^2 k1^2 / pi1 + (r0 e0 + r1 e1)^2
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any, TypedDict, Unpack

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.display.base import percent
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.measure import Measure
from postcard_core.interfaces.estimand import Estimand, Source
from postcard_core.interfaces.hypothesis import PowerFunction, required_power
from postcard_core.options import NUMBER, TABLE, TEXT, WHOLE, Option, declared, takes
from postcard_core.planning.design import Moments, PlanningOptions, make_design
from postcard_core.planning.power_and_size import DetectableEffect, Power, SampleSize, checked_dropout, whole_arms
from postcard_core.registry.inference import SCORE, UNSETTLED, InferenceSpec, resolve_inference
from postcard_core.registry.provenance import Provenance
from postcard_core.registry.resolve import EstimandSpec, resolve_family
from postcard_planning.assumed_outcome import AssumedOutcome, Mean, Risk, assumed_outcome
from postcard_planning.detectable import nearest_effect, require_possible_margin
from postcard_planning.planned_test import TOO_FEW, AnalysedDesign, fewest_to_analyse

_MOST_PARTICIPANTS = 1e12


class AssumedOptions(TypedDict, total=False):
    """What stands in for a history. One of `control_risk`, `control_rate` and `sd` gives the kind of outcome.

    Attributes:
        control_risk: The control arm's risk of a binary outcome.
        treated_risk: The treated arm's, in place of `target_effect`.
        control_rate: The control arm's events per unit of time.
        treated_rate: The treated arm's, in place of `target_effect`.
        follow_up_time: The mean time for which a participant's events are counted. By default 1.
        follow_up_sd: Its SD between participants. By default 0.
        overdispersion: `k` in a count's variance `mean + k * mean^2`, before adjustment. It is `1 / theta` of a
            negative binomial, and 0 for Poisson counts. A rate needs it.
        sd: The SD of a continuous outcome in the control arm, before adjustment.
        treated_sd: The treated arm's. By default `sd`.
        control_mean: The control arm's mean. A difference needs none.
        treated_mean: The treated arm's, in place of `target_effect`.
        r_squared: The share of the control arm's variance that the covariates and any score explain, out of sample.
        covariates: The number of coefficients that they take. By default 1 if there is an `r_squared`.
        estimand_fun: As in an analysis.
        estimand_fun_deriv0: As in an analysis.
        estimand_fun_deriv1: As in an analysis.
        inv_estimand_fun: `psi1` as a function or expression of `psi0` and `target_effect`. By default derived.
        margin: The estimand's value under the null hypothesis. By default no effect.
        alpha: The two-sided level. The tested side gets half of it.
        alternative: `"greater"` or `"less"`. By default the side of the margin on which the target lies.
        inference: As for `analyze`, whose default it follows. Re-randomisation is sized like Wald's test.
    """

    control_risk: Annotated[float | None, Option(None, NUMBER)]
    treated_risk: Annotated[float | None, Option(None, NUMBER)]
    control_rate: Annotated[float | None, Option(None, NUMBER)]
    treated_rate: Annotated[float | None, Option(None, NUMBER)]
    follow_up_time: Annotated[float | None, Option(None, NUMBER)]
    follow_up_sd: Annotated[float | None, Option(None, NUMBER)]
    overdispersion: Annotated[float | None, Option(None, NUMBER)]
    sd: Annotated[float | None, Option(None, NUMBER)]
    treated_sd: Annotated[float | None, Option(None, NUMBER)]
    control_mean: Annotated[float | None, Option(None, NUMBER)]
    treated_mean: Annotated[float | None, Option(None, NUMBER)]
    r_squared: Annotated[float, Option(0, NUMBER)]
    covariates: Annotated[int | None, Option(None, WHOLE)]
    estimand_fun: Annotated[EstimandSpec, Option("ate", TEXT + TABLE)]
    estimand_fun_deriv0: Annotated[Source | None, Option(None, TEXT + NUMBER)]
    estimand_fun_deriv1: Annotated[Source | None, Option(None, TEXT + NUMBER)]
    inv_estimand_fun: Annotated[Source | None, Option(None, TEXT)]
    margin: Annotated[float | None, Option(None, NUMBER)]
    alpha: Annotated[float, Option(0.05, NUMBER)]
    alternative: Annotated[str | None, Option(None, TEXT)]
    inference: Annotated[InferenceSpec | None, Option(None, TEXT + TABLE)]


@attrs.frozen(eq=False)
class _Trial:
    """An assumed outcome with its design. Until the trial is `aimed`, the design's target is a placeholder."""

    outcome: AssumedOutcome
    design: AnalysedDesign
    dropout: float
    given: Mapping[str, Any]

    @classmethod
    def checked(cls, exposure_prob: float, dropout: float, options: Mapping[str, Any], notes: Notes) -> _Trial:
        checks.known_keys("Planning without a history", options, declared(AssumedOptions))
        given = {name: value for name, value in options.items() if value is not None}
        outcome = assumed_outcome(given)
        design = make_design(0, exposure_prob, {key: given[key] for key in given.keys() & declared(PlanningOptions)})
        _require_domain(design.estimand, outcome, outcome.control_name, outcome.control)
        analysed = AnalysedDesign.of(
            design,
            family=resolve_family("binomial") if isinstance(outcome, Risk) else None,
            bounds=outcome.bounds,
            scale="own",
            score_test=_score_test(design.estimand, outcome, given.get("inference"), notes),
            covariates=checks.whole("covariates", given.get("covariates", int(outcome.r_squared > 0)), 0, 10_000),
        )
        return cls(outcome, analysed, checked_dropout(dropout), given)

    def target(self, target_effect: float | None) -> float:
        """The effect, which is given either itself or by the treated arm's mean."""
        outcome, estimand, name = self.outcome, self.design.estimand, self.outcome.treated_name
        if (target_effect is None) == (name not in self.given):
            raise PostcardError(f"Give the true effect in one way: either as target_effect, or by {name}.")
        if target_effect is not None:
            return checks.number("target_effect", target_effect)
        treated = checks.number(name, self.given[name], *outcome.bounds)
        _require_domain(estimand, outcome, name, treated)
        with np.errstate(all="ignore"):
            return checks.number(f"{estimand.text} at these means", estimand.functions.f(treated, outcome.control))

    def aimed(self, target: float, notes: Notes) -> _Trial:
        """With the target checked, and the tested side and the scale fixed."""
        outcome, design = self.outcome, attrs.evolve(self.design, target_effect=target)
        design = design.settle_at(outcome.control, outcome.usual_range, notes, binary=isinstance(outcome, Risk))
        return attrs.evolve(self, design=design)

    def at(self, target: float) -> tuple[PowerFunction, dict[str, Any]]:
        """The power function at any `target`, with the assumptions to report."""
        outcome, design = self.outcome, self.design
        treated = design.estimand.reach(target, outcome.control, outcome.bounds)
        var0, var1 = outcome.variances(treated)
        explained0, explained1 = outcome.r_squared * var0, outcome.explained_in_treated(treated)
        # The potential outcomes are correlated through their predictions alone, which gives the formula above.
        tau = math.sqrt(explained0 / var0 * explained1 / var1) if explained1 else 0
        design = attrs.evolve(design, target_effect=target, var1=var1, kappa1_squared=var1 - explained1, tau=tau, eta=0)
        function, found = design.describe(Moments(outcome.control, var0, var0 - explained0))
        of_the_test = ("estimand", "target_effect", "alternative", "margin", "alpha", "scale", "exposure_prob")
        return function, {
            "dropout": self.dropout,
            **outcome.record(treated),
            "r_squared": outcome.r_squared,
            "covariates": design.covariates,
            **{name: found[name] for name in of_the_test},
        }

    def power(self, target: float, enrolled: float) -> float:
        return float(self.at(target)[0].power(enrolled * (1 - self.dropout), target))

    def size(self, power: float, notes: Notes) -> float:
        """The unrounded number to enrol."""
        design, target = self.design, self.design.target_effect
        function, _ = self.at(target)
        function.hypothesis.require_beyond(target, math.sqrt(function.variance))
        fewest = fewest_to_analyse(design.covariates or 0, design.exposure_prob)
        size, least = (n / (1 - self.dropout) for n in (float(function.size(power, target)), fewest))
        if sum(whole_arms(size, design.exposure_prob)) >= sum(whole_arms(least, design.exposure_prob)):
            return size
        notes.warn(TOO_FEW)
        return least

    def unadjusted(self) -> _Trial:
        outcome = attrs.evolve(self.outcome, r_squared=0)
        return attrs.evolve(self, outcome=outcome, design=attrs.evolve(self.design, covariates=0))

    def record(self, enrolled: float, notes: Notes) -> tuple[dict[str, Any], tuple[str, ...], dict[str, Any]]:
        """The assumptions, notes and provenance of a trial of this size."""
        design, outcome = self.design, self.outcome
        treated = design.estimand.reach(design.target_effect, outcome.control, outcome.bounds)
        arms = enrolled * (1 - self.dropout) * np.array([1 - design.exposure_prob, design.exposure_prob])
        if arms.min() < 10 or (arms * outcome.events_each(treated)).min() < 5:
            notes.warn(
                "An arm has under 10 participants or under 5 expected events, so the large-sample formula may be far "
                "off. Check the trial with simulate_trials.",
                code="tiny_trial",
            )
        elif arms.sum() < 100:
            notes.add(
                "The formula is for large samples. Check a trial this small with simulate_trials.", code="small_trial"
            )
        test = "the score test" if design.score_test else f"Wald's test on the {design.own_scale.name} scale"
        notes.add(f"The formula is that of {test}, as analyze runs it.", code="planned_test")
        if outcome.r_squared:
            notes.add(
                "The gain from adjustment is for an effect that is the same for everyone.", code="constant_effect"
            )
        provenance = Provenance(components={"estimand": design.estimand})
        return self.at(design.target_effect)[1], notes.release(), provenance.to_dict()


def _require_domain(estimand: Estimand, outcome: AssumedOutcome, name: str, mean: float) -> None:
    low, high = estimand.domain
    if isinstance(outcome, Mean) and not outcome.has_mean:
        if not estimand.ignores_a_shift:
            raise PostcardError(f"The estimand {estimand.text} depends on the control arm's mean. Pass control_mean.")
    elif not low < mean < high:
        raise PostcardError(
            f"{name} is {mean:g}, but the estimand {estimand.name!r} needs means between {low:g} and {high:g}. Choose "
            "another estimand_fun."
        )


def _score_test(estimand: Estimand, outcome: AssumedOutcome, inference: Any, notes: Notes) -> Measure | None:
    """The measure of risks, if `analyze` will run the score test."""
    name = resolve_inference(inference).name
    if name == SCORE and not isinstance(outcome, Risk):
        raise PostcardError('inference="score" compares risks, so it needs control_risk. Leave it out.')
    if name not in (UNSETTLED, SCORE) or not isinstance(outcome, Risk):
        return None
    if (measure := Measure.of(estimand, of_risks=True)) is None:
        notes.add(
            f"The score test does not serve {estimand.text}, so the analysis will be Wald's.", code="no_score_test"
        )
    return measure


@takes(AssumedOptions)
def samplesize_assumed(
    target_effect: float | None = None,
    exposure_prob: float = 0.5,
    *,
    power: float = 0.9,
    dropout: float = 0,
    n_max: int | None = None,
    **options: Unpack[AssumedOptions],
) -> SampleSize:
    """The size of a two-arm trial from two risks, two rates or an SD, for the test that `analyze` runs.

    Args:
        target_effect: The true value of the estimand, unless the treated arm's risk, rate or mean is given.
        exposure_prob: The probability of the treated arm.
        power: The desired power.
        dropout: The share of those enrolled who will give no outcome.
        n_max: The most that can be enrolled. If that is too few, a warning says what power it gives.
        **options: Those of `AssumedOptions`.
    """
    notes = Notes()
    trial = _Trial.checked(exposure_prob, dropout, options, notes)
    trial = trial.aimed(trial.target(target_effect), notes)
    size = trial.size(power, notes)
    if trial.outcome.r_squared:
        total, usual = (int(sum(whole_arms(n, exposure_prob))) for n in (size, trial.unadjusted().size(power, Notes())))
        saving = f"so adjustment saves {percent(1 - total / usual)}" if total < usual else "which is no more"
        notes.add(
            f"The usual unadjusted formula gives {usual:,}, {saving}. Unless the R-squared is well known, re-estimate "
            "the size while blinded, or count on half of it.",
            code="unadjusted_size",
        )
    if n_max is not None and checks.whole("n_max", n_max, 1) < (total := int(sum(whole_arms(size, exposure_prob)))):
        notes.warn(
            f"The cap n_max = {n_max:,} is too low, as this plan needs {total:,}. It gives about "
            f"{percent(trial.power(trial.design.target_effect, n_max))} power. Raise it, or change the aim.",
            code="cap_too_low",
        )
    assumptions, said, provenance = trial.record(size, notes)
    return SampleSize(size, {"power": power, **assumptions}, said, provenance)


@takes(AssumedOptions)
def power_assumed(
    target_effect: float | None = None,
    exposure_prob: float = 0.5,
    *,
    n: float,
    dropout: float = 0,
    **options: Unpack[AssumedOptions],
) -> Power:
    """The power of a trial that enrols `n` participants in all. See `samplesize_assumed`."""
    notes, n = Notes(), checks.number("n", n, 4, _MOST_PARTICIPANTS, closed=True)
    trial = _Trial.checked(exposure_prob, dropout, options, notes)
    trial = trial.aimed(trial.target(target_effect), notes)
    assumptions, said, provenance = trial.record(n, notes)
    return Power(trial.power(trial.design.target_effect, n), {"n": n, **assumptions}, said, provenance)


@takes(AssumedOptions)
def detectable_effect(
    n: float,
    exposure_prob: float = 0.5,
    *,
    power: float = 0.9,
    dropout: float = 0,
    **options: Unpack[AssumedOptions],
) -> DetectableEffect:
    """The true effect, nearest to the margin, at which a trial that enrols `n` participants reaches `power`.

    It takes the options of `samplesize_assumed`, without the treated arm's mean. `alternative` gives the direction,
    and only a difference in a continuous outcome with no margin can do without it. With a history, use
    `TrialPlan.detectable_effect`.
    """
    notes, n = Notes(), checks.number("n", n, 4, _MOST_PARTICIPANTS, closed=True)
    trial = _Trial.checked(exposure_prob, dropout, options, notes)
    outcome, design, estimand = trial.outcome, trial.design, trial.design.estimand
    required_power(power, design.alpha)
    if outcome.treated_name in trial.given:
        raise PostcardError(f"{outcome.treated_name} is what detectable_effect finds. Leave it out.")
    is_symmetric = isinstance(outcome, Mean) and estimand.ignores_a_shift and design.margin is None
    if design.alternative is None and not is_symmetric:
        raise PostcardError('The detectable effect depends on its direction. Pass alternative="less" or "greater".')
    side = checks.choice("alternative", trial.given.get("alternative", "greater"), ("greater", "less"))
    trial = attrs.evolve(trial, design=attrs.evolve(design, alternative=side))

    # An effect far below the standard error settles the scale, and gives the search its unit.
    psi0 = outcome.control
    room = min(psi0 - outcome.bounds[0], outcome.bounds[1] - psi0, abs(psi0) or math.inf)
    nudged = psi0 + 0.1 * min(math.sqrt(outcome.variances(psi0)[0] / n), room)
    slight, slighter = (float(estimand.functions.f(mean, psi0)) for mean in (nudged, (nudged + psi0) / 2))
    nearly_null = trial.aimed(slight, Notes())
    hypothesis = nearly_null.design.hypothesis(psi0)
    require_possible_margin(design, psi0, margin := float(hypothesis.margin))
    start = abs(hypothesis.distance(slight) - hypothesis.distance(slighter))

    effect = nearest_effect(hypothesis, lambda at: nearly_null.power(at, n), power, start)
    if math.isnan(effect):
        raise PostcardError(
            f"With {n:,g} participants, no effect that is {side} than {margin:g} reaches {percent(power)} power. "
            "Raise n, or lower the power."
        )
    assumptions, said, provenance = trial.aimed(effect, notes).record(n, notes)
    return DetectableEffect(effect, {"n": n, "power": power, **assumptions}, said, provenance)
