"""Blinded re-estimation of a running trial's size."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from postcard_core import checks
from postcard_core.adaptive.need import (
    APART,
    SHARE,
    TWO_ARMS,
    Need,
    Reestimation,
    blinded_plan,
    note_limits,
    require_reestimation,
    rounded_up,
)
from postcard_core.adaptive.size import ReestimatedSize
from postcard_core.analysis.dry_run import _with_made_up_arms
from postcard_core.analysis.preparation import TrialData, read_trial
from postcard_core.analysis.scoring import ready_score, score_column, settle_score
from postcard_core.analysis.specification import Allocation, Specification, model_facts, specify
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.formula import parse_formula, quote, unused_name
from postcard_core.data.selection import Rows
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.monitoring.design import SequentialDesign
from postcard_core.options import takes
from postcard_core.planning.hypothesis import normal_critical, required_power
from postcard_core.planning.power_and_size import checked_dropout
from postcard_core.prognostic.scores import ScoreSource
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.resolve import EstimatorSpec

_LIKE_AN_ARM = re.compile(r"(act)?arm(cd)?|trt\w*|treat(ed|ment)?|tx|rx|group|allocation|assignment", re.IGNORECASE)
#: A variance from fewer outcomes than this is too rough to size a trial by.
_FEW = 20


@takes(AnalysisOptions)
def reestimate_sample_size(
    formula: str,
    data: Data,
    target_effect: float,
    exposure_prob: Allocation,
    *,
    n_max: int | None = None,
    exposure_indicator: str | None = None,
    prog_model: ScoreSource | None = None,
    estimator: EstimatorSpec | None = "glm",
    power: float = 0.9,
    alpha: float = 0.05,
    margin: float | None = None,
    alternative: str | None = None,
    dropout: float = 0,
    design: SequentialDesign | None = None,
    earlier_looks: int = 0,
    **options: Any,
) -> ReestimatedSize:
    """The size that a running two-arm trial needs, from its outcomes so far and without its arms.

    Call it when 75% of the planned participants have outcomes. If the result has a `next_look`, call it once more
    there, with `earlier_looks=1`. That size is final, and the trial is analysed as if it had been planned so.

    Args:
        formula: That of the final analysis. The arm's terms may be left out, and must be unless `exposure_indicator`
            names the arm.
        data: Everyone enrolled so far. A pending outcome is missing, and needs `missing="drop"`.
        target_effect: The effect that the trial was planned for.
        exposure_prob: The probability of the treated arm.
        n_max: The most participants that may be enrolled.
        exposure_indicator: The arm's column. Data that hold it are refused.
        prog_model: The frozen score of the final analysis, as for `analyze`.
        estimator: As for `analyze`.
        power: The desired power.
        alpha: The two-sided level. The tested side gets half of it.
        margin: The estimand's value under the null hypothesis. By default no effect.
        alternative: `"greater"` or `"less"`. By default the side of the margin on which the target lies.
        dropout: The share of those enrolled who are expected never to have an outcome.
        design: A design with interim looks, for the same `power` and `alpha`. The size is then inflated for them, and
            `next_look` is the design's next look.
        earlier_looks: How many re-estimations came before, or with a `design` how many of its looks.
        **options: The other `AnalysisOptions` of the final analysis, and for `mmrm` the `retention` that it expects.
    """
    frame, notes = as_frame(data), Notes()
    if "data_hist" in options:
        raise PostcardError("The score must be frozen before the trial. Train it now, and pass it as prog_model.")
    own = {name: options.pop(name) for name in ["retention"] if name in options}
    spec = _blinded_analysis(formula, frame, exposure_indicator, exposure_prob, estimator, options, notes)
    require_reestimation(spec)
    checks.known_keys(f"The estimator {spec.method.estimator.name!r}", own, spec.method.estimator.planning_options)
    required_power(power, alpha := checks.number("alpha", alpha, 0, 1))
    require_same_test(design, power, alpha)

    # 1. Read the participants as the final analysis will, with made-up arms.
    rows, score = _with_made_up_arms(spec.choose_rows(frame, notes), spec), ready_score(prog_model, spec)
    trial = _read(spec, rows, score_column(prog_model), notes).with_scores(score, notes)
    spec = spec.for_outcomes(trial.cohort.outcomes, notes)
    plan = blinded_plan(spec, trial.arms, trial.outcome_range, target_effect, own, margin, alpha, alternative)

    # 2. Fit the model without the arm, and find the size at which its variance gives the power.
    rule = Reestimation(spec=spec, arms=trial.arms, score=score, plan=plan, power=power)
    with rows.explaining_errors():
        blinded = rule.blinded(trial.cohort, notes)
    need = rule.need(blinded)
    if need.failures:
        raise PostcardError(need.failures[0])
    notes.extend(remark for remark, applies in need.found.remarks.items() if applies[0])

    # 3. Keep it between those enrolled and the cap, and say when to look again.
    size, decided = _decide(rule, need, trial, n_max, checked_dropout(dropout), design, earlier_looks, notes)
    record = spec.provenance(trial.cohort.digest(), settle_score(score, spec, trial, notes)[1] if score else None)
    assumptions = decided | _information(rule, need, blinded, decided) | _assumed(rule, need) | {"model": model_facts(record)}
    return ReestimatedSize(size, assumptions, notes.release(), record.to_dict())


def require_same_test(design: SequentialDesign | None, power: float, alpha: float) -> None:
    if design is None:
        return
    if not isinstance(design, SequentialDesign):
        raise PostcardError(f"design is a {type(design).__name__}, but must be a result of sequential_design.")
    if not np.allclose((power, alpha), (design._rule.power, design._rule.alpha), rtol=1e-9, atol=0):
        raise PostcardError(
            f"The design is for power={design._rule.power:g} and alpha={design._rule.alpha:g}, but this call has "
            f"{power:g} and {alpha:g}. Pass the same to both."
        )


def _blinded_analysis(
    formula: str,
    frame: pd.DataFrame,
    arm: str | None,
    exposure_prob: Allocation,
    estimator: EstimatorSpec | None,
    options: Mapping[str, Any],
    notes: Notes,
) -> Specification:
    """The final analysis, with a term for the arm. Data that show the arms are refused."""
    present, used = [str(name) for name in (*frame.columns, *frame.index.names)], parse_formula(formula, frame.columns)
    if arm in present:
        raise PostcardError(
            f"The data hold the arm's column {arm!r}, but re-estimation must be blind: a size that depends on the "
            "effect so far inflates the type I error. Use an export without that column."
        )
    suspects = [name for name in frame.columns if _looks_like_an_arm(frame, name)]
    if arm is None and (as_terms := [name for name in suspects if name in used.covariates]):
        raise PostcardError(
            f"The formula uses {listing(as_terms)}, which looks like the arm, but re-estimation must be blind. Leave "
            "it out of the formula and the data. If it is a covariate, name the real arm as exposure_indicator."
        )
    if suspects:
        notes.warn(f"Column {listing(suspects)} looks like the arm. If it is, these data are not blinded: remove it.")
    if isinstance(exposure_prob, Mapping) and len(exposure_prob) != 2:
        raise PostcardError(TWO_ARMS)
    arm = unused_name("arm", [*present, *used.named]) if arm is None else arm
    if isinstance(arm, str) and arm not in used.columns:
        formula = f"{formula} + {quote(arm)}"
    spec = specify(formula, arm, exposure_prob, estimator, options)
    if spec.arm in spec.selection.columns:
        notes.add("The subset's conditions on the arm were passed over.")
        return attrs.evolve(spec, selection=spec.selection.without(spec.arm))
    return spec


def _looks_like_an_arm(frame: pd.DataFrame, name: object) -> bool:
    return bool(_LIKE_AN_ARM.fullmatch(str(name)) and frame[[name]].iloc[:, 0].dropna().astype(str).nunique() == 2)


def _read(spec: Specification, rows: Rows, column: str | None, notes: Notes) -> TrialData:
    """As for an analysis, whose notes and remedies on missing outcomes do not fit those that are only pending."""
    seen = Notes()
    try:
        trial = read_trial(spec, rows, column, seen)
    except PostcardError as error:
        advice = " to leave them out, or analyse multiply imputed data with pool()."
        pending = ": they then stay out of the fit, and count as enrolled."
        raise PostcardError(str(error).replace(advice, pending)) from None
    notes.merge(seen, only_warnings=True)
    return trial


def _decide(
    rule: Reestimation,
    need: Need,
    trial: TrialData,
    n_max: int | None,
    dropout: float,
    design: SequentialDesign | None,
    earlier_looks: int,
    notes: Notes,
) -> tuple[float, dict[str, Any]]:
    """The number to enrol, and what goes with it."""
    enrolled, analysed, found = len(trial.people), len(trial.cohort), need.found
    complete = analysed if found.complete is None else min(analysed, round(float(found.complete[0])))
    cap = math.inf if n_max is None else checks.whole("n_max", n_max, 1)
    if cap < enrolled:
        raise PostcardError(f"n_max is {cap:,}, but {enrolled:,} participants are enrolled already. Raise it.")
    inflation = 1.0 if design is None else design.inflation
    needed = float(need.size[0]) * inflation / (1 - dropout)
    size = min(max(needed, enrolled), cap)
    kept = max(size * (1 - dropout), analysed)

    next_look: int | None
    if design is None:
        ahead = int(rounded_up(SHARE * min(needed, cap) * (1 - dropout)))
        next_look = ahead if checks.whole("earlier_looks", earlier_looks, 0, 1) == 0 and ahead > complete else None
    else:
        fraction = design.fractions[checks.whole("earlier_looks", earlier_looks, 0, len(design.fractions) - 1)]
        next_look = max(int(rounded_up(fraction * kept)), complete + APART * (earlier_looks > 0))
        next_look = min(next_look, max(int(cap * (1 - dropout)), complete)) if n_max else next_look

    power = _power_with(kept / inflation, rule, need)
    if needed > cap:
        notes.warn(
            f"The cap binds: the trial needs {math.ceil(needed):,} participants, but n_max is {cap:,}. That gives "
            f"about {power:.0%} power in place of {rule.power:.0%}."
        )
    if needed < enrolled:
        notes.add(f"The {enrolled:,} who are enrolled are enough, as {math.ceil(needed):,} would have been.")
    if enrolled > analysed:
        notes.add(
            f"{enrolled - analysed:,} participants lack a value. They count as enrolled, and stay out of the fit. "
            + ("" if dropout else "The size expects an outcome from everyone: pass dropout if some will have none.")
        )
    if complete < _FEW:
        notes.warn(f"Only {complete} participants have outcomes, so the variance is rough. Wait for {_FEW} or more.")
    note_limits(rule.plan, size, notes)
    return size, {
        "needed": needed,
        "n_max": n_max,
        "cap_binds": needed > cap,
        "power_at_size": power,
        "next_look": next_look,
        "to_analyse": kept,
        "enrolled": enrolled,
        "with_outcomes": complete,
        "dropout": dropout,
        "inflation": None if design is None else inflation,
        "earlier_looks": earlier_looks,
        "next_fraction": None if design is None else design.fractions[earlier_looks],
    }


def _information(rule: Reestimation, need: Need, blinded: Trials, decided: Mapping[str, Any]) -> dict[str, Any]:
    """The size in the unit in which looks are monitored. Events are those that the power needs, whatever the cap."""
    estimator, amount, unit = rule.spec.method.estimator, float(blinded.n), "participants"
    if estimator.supplies("count_information"):
        amount, unit = estimator.count_information(blinded)
    each = amount / blinded.n if need.found.information is None else float(need.found.information[0])
    events = decided["needed"] * (1 - decided["dropout"]) * each if unit == "events" else None
    if decided["inflation"] is None:
        return {"events": events}
    return {"events": events, "unit": unit, "max_information": events or decided["to_analyse"] * each}


def _power_with(analysed: float, rule: Reestimation, need: Need) -> float:
    """By the rule's own formula, so that the size which it asks for has the desired power."""
    critical, sure = normal_critical(rule.plan.alpha), required_power(rule.power, rule.plan.alpha)
    spent = critical**2 / 2 + float(need.found.coefficients[0])
    share = max(analysed - spent, 0) / (float(need.size[0]) - spent)
    return float(special.ndtr((critical + sure) * math.sqrt(share) - critical))


def _assumed(rule: Reestimation, need: Need) -> dict[str, Any]:
    plan, means = rule.plan, need.found.means
    return {
        "target_effect": plan.target_effect,
        "alternative": plan.alternative,
        "margin": None if math.isnan(plan.null) else plan.null,
        "alpha": plan.alpha,
        "power": rule.power,
        "exposure_prob": plan.exposure_prob,
        "scale": plan.scale.name,
        "psi0": None if means is None else float(means[0, 0]),
        "psi1": None if means is None else float(means[0, 1]),
        "variance": float(need.found.variance[0]),
        "allowance": float(need.allowance[0]),
    }
