"""Blinded re-estimation of a running trial's size."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.preparation import TrialData, read_trial
from postcard_core.analysis.scoring import ready_score, score_column, settle_score
from postcard_core.analysis.specification import Allocation, Specification, model_facts, specify
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.formula import parse_formula, quote, unused_name
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.hypothesis import required_power
from postcard_core.options import takes
from postcard_core.planning.power_and_size import checked_dropout
from postcard_core.prognostic.scores import ScoreSource
from postcard_core.registry.capabilities import require
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.resolve import EstimatorSpec, resolve
from postcard_planning.dry_running import with_made_up_arms
from postcard_sequential.adaptive.decision import Decision
from postcard_sequential.adaptive.need import TWO_ARMS, Reestimation, blinded_plan
from postcard_sequential.adaptive.size import ReestimatedSize
from postcard_sequential.monitoring.design import SequentialDesign

_LIKE_AN_ARM = re.compile(r"(act)?arm(cd)?|trt\w*|treat(ed|ment)?|tx|rx|group|allocation|assignment", re.IGNORECASE)


@takes(AnalysisOptions, variance=None)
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
    enrolled: int | None = None,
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
        dropout: The share of those enrolled who are expected never to have an outcome. It is not re-estimated.
        enrolled: How many are enrolled, if some have no row in `data` yet.
        design: A design with interim looks, for the same `power` and `alpha`. The size is then inflated for them, and
            `next_look` is the design's next look.
        earlier_looks: How many re-estimations came before, or with a `design` how many of its looks.
        **options: The other `AnalysisOptions` of the final analysis. For `mmrm` also the `retention` that it expects,
            and for `hazard_ratio` the whole trial's `accrual`, `follow_up` and `dropout_hazard`. With `stratify` it
            also takes the final `n_strata`, and the `block_size`.
    """
    frame, notes = as_frame(data), Notes()
    if "data_hist" in options:
        raise PostcardError("The score must be frozen before the trial. Train it now, and pass it as prog_model.")
    own = {name: options.pop(name) for name in _own_options(estimator) if name in options}
    spec = _blinded_analysis(formula, frame, exposure_indicator, exposure_prob, estimator, options, notes)
    require(spec.method.estimator, "reestimate")
    required_power(power, alpha := checks.number("alpha", alpha, 0, 1))
    require_same_test(design, power, alpha)

    # 1. Read the participants as the final analysis will, with made-up arms.
    rows, score = with_made_up_arms(spec.choose_rows(data, notes), spec), ready_score(prog_model, spec)
    trial = _read(spec, rows, score_column(prog_model), notes).with_scores(score, notes)
    spec = spec.for_outcomes(trial.cohort.outcomes, notes)
    plan = blinded_plan(spec, trial.arms, trial.outcome_range, target_effect, own, margin, alpha, alternative, notes)

    # 2. Fit the model without the arm, and find the size at which its variance gives the power.
    rule = Reestimation(spec=spec, arms=trial.arms, score=score, plan=plan, power=power)
    with rows.explaining_errors():
        blinded = rule.blinded(trial.cohort, notes)
    need = rule.need(blinded)
    if need.failures:
        raise PostcardError(need.failures[0])
    notes.extend(remark for remark, applies in need.found.remarks.items() if applies[0])
    for caution in need.found.cautions:
        notes.warn(caution)

    # 3. Keep it between those enrolled and the cap, and say when to look again.
    decision = Decision(
        rule=rule,
        need=need,
        blinded=blinded,
        enrolled=_count_enrolled(enrolled, rows, trial, notes),
        n_max=n_max,
        dropout=checked_dropout(dropout),
        design=design,
        earlier_looks=earlier_looks,
    )
    decision.review(notes)
    record = spec.provenance(trial.cohort.digest(), settle_score(score, spec, trial, notes)[1] if score else None)
    assumptions = decision.record() | {"model": model_facts(record)}
    return ReestimatedSize(decision.size, assumptions, notes.release(), record.to_dict())


def _own_options(estimator: EstimatorSpec | None) -> Collection[str]:
    return resolve(Estimator, estimator or "glm").reestimation_options  # type: ignore[type-abstract]


def _count_enrolled(given: int | None, rows: Rows, trial: TrialData, notes: Notes) -> int:
    if given is not None:
        return checks.whole("enrolled", given, len(trial.people))
    if rows.lost is not None and len(rows.lost):
        notes.warn(
            f"The subset left {len(rows.lost):,} participants with no row, and they are not counted as enrolled. If "
            f"their outcomes are pending or lost, pass enrolled={len(trial.people) + len(rows.lost)}.",
            code="lost_participants",
        )
    return len(trial.people)


def require_same_test(design: SequentialDesign | None, power: float, alpha: float) -> None:
    if design is None:
        return
    if not isinstance(design, SequentialDesign):
        raise PostcardError(f"design is a {type(design).__name__}, but must be a result of sequential_design.")
    if not np.allclose((power, alpha), (design.power, design.alpha), rtol=1e-9, atol=0):
        raise PostcardError(
            f"The design is for power={design.power:g} and alpha={design.alpha:g}, but this call has "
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
        notes.warn(
            f"Column {listing(suspects)} looks like the arm. If it is, these data are not blinded: remove it.",
            code="not_blinded",
        )
    if isinstance(exposure_prob, Mapping) and len(exposure_prob) != 2:
        raise PostcardError(TWO_ARMS)
    arm = unused_name("arm", [*present, *used.named]) if arm is None else arm
    if isinstance(arm, str) and arm not in used.columns:
        formula = f"{formula} + {quote(arm)}"
    spec = specify(formula, arm, exposure_prob, estimator, options)
    if spec.arm in spec.selection.columns:
        raise PostcardError(
            f"The subset has a condition on the arm {spec.arm!r}, which blinded data cannot meet, so those whom it "
            "leaves out would be counted. If it leaves out nobody, remove it. With more arms, plan a fixed size."
        )
    return spec


def _looks_like_an_arm(frame: pd.DataFrame, name: object) -> bool:
    return bool(_LIKE_AN_ARM.fullmatch(str(name)) and frame[[name]].iloc[:, 0].dropna().astype(str).nunique() == 2)


def _read(spec: Specification, rows: Rows, column: str | None, notes: Notes) -> TrialData:
    """As for an analysis, whose notes and remedies on missing outcomes do not fit those that are only pending."""
    seen = Notes()
    try:
        trial = read_trial(spec, rows, column, seen)
    except PostcardError as error:
        if error.code != "missing_outcome":
            raise
        pending = "Pending outcomes need no imputation: once dropped, they stay out of the fit, and count as enrolled."
        raise PostcardError(f"{error} {pending}", code=error.code) from None
    notes.merge(seen, only_warnings=spec.selection.occasion is None)  # with visits, they say which is reported
    return trial
