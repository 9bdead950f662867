"""The analysis of a randomised trial."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any, Unpack, overload

from postcard_core import companions
from postcard_core.analysis.parts import ReadTrial
from postcard_core.analysis.preparation import assemble, read_trial
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.scoring import (
    ScoredOptions,
    analysis_part,
    check_score_options,
    one_source_needed,
    ready_score,
    score_column,
    settle_score,
    train_score,
)
from postcard_core.analysis.specification import Allocation, specify
from postcard_core.data.columns import Data
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.inference.findings import find_effects
from postcard_core.options import takes, with_defaults
from postcard_core.parallel import meanwhile
from postcard_core.registry.inference import By, resolve_by
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.resolve import EstimatorSpec

_MANY_ROWS = 100_000


@overload
def analyze(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Allocation,
    data: Data,
    *,
    estimator: EstimatorSpec = "glm",
    by: None = None,
    **options: Unpack[ScoredOptions],
) -> Analysis: ...


@overload
def analyze(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Allocation,
    data: Data,
    *,
    estimator: EstimatorSpec = "glm",
    by: By,
    **options: Unpack[ScoredOptions],
) -> companions.subgroups.SubgroupAnalysis: ...


@takes(ScoredOptions, variance=None)
def analyze(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Allocation,
    data: Data,
    *,
    estimator: EstimatorSpec = "glm",
    by: By | None = None,
    **options: Unpack[ScoredOptions],
) -> Analysis | companions.subgroups.SubgroupAnalysis:
    """Estimate a marginal treatment effect, by any estimator, with or without a prognostic score.

    The estimator gives each arm's mean had everyone been in it. The means `psi1` and `psi0` go into the estimand, and
    the delta method gives its standard error. The defaults are the estimator's calibrated ones.

    Args:
        formula: An R-style formula with an intercept and the arm's main effect. Rates take `offset(log(time))`.
        exposure_indicator: The arm's column.
        exposure_prob: The probability of the arm that is not the reference, a mapping from each arm to its
            probability, or `"observed"`.
        data: A pandas or polars frame.
        estimator: A name, a mapping with `"name"` and options, or an `Estimator`.
        by: A baseline column, or a list of them that each give their own subgroups. The result then has the overall
            effect, the effect in each subgroup, and tests of interaction. A plugin's method is asked for as
            `{"name": ..., "columns": ...}`, and gives its own result.
        **options: Those of `AnalysisOptions` and `ScoredOptions`. Any other is an error.
    """
    if estimator is None:
        raise PostcardError('estimator is None. Name one, such as "glm", or leave it out.')
    method, notes = resolve_by(by), Notes()
    overall, trial = _analyze(formula, exposure_indicator, exposure_prob, data, estimator, options, notes)
    result = overall if method is None else method.analyse(overall, trial, notes)
    notes.release()
    return result


def _as_in_r(formula: str, arm: str, exposure_prob: Allocation, data: Data, given: Mapping[str, Any]) -> Analysis:
    notes = Notes()
    result, _ = _analyze(formula, arm, exposure_prob, data, None, given, notes)
    notes.release()
    return result


def _analyze(
    formula: str,
    arm: str,
    exposure_prob: Allocation,
    data: Data,
    estimator: EstimatorSpec | None,
    given: Mapping[str, Any],
    notes: Notes,
) -> tuple[Analysis, ReadTrial]:
    """The analysis of the whole trial, and the trial as it was read."""
    spec = specify(formula, arm, exposure_prob, estimator, analysis_part(given))
    options = with_defaults(ScoredOptions, given, "The analysis")
    check_score_options(options)
    score = ready_score(options["prog_model"], spec)

    # 1. Choose the rows, and make participants of them.
    rows = spec.choose_rows(data, notes)
    trial = read_trial(spec, rows, score_column(options["prog_model"]), notes)
    spec = spec.for_outcomes(trial.cohort.outcomes, notes)

    # 2. Learn a prognostic score from historical controls, unless there is a ready one, and score everyone.
    if options["data_hist"] is not None:
        score = train_score(options, spec, trial, notes)
    trial = trial.with_scores(score, notes)
    digest = meanwhile(trial.cohort.digest, is_slow=len(trial.cohort) >= _MANY_ROWS)

    # 3. Enter link(score) as one more covariate.
    with rows.explaining_errors():
        trials = assemble(spec, trial.cohort, trial.arms, score, notes, lost_rows=bool(trial.flow.excluded))
    score, score_record = settle_score(score, spec, trial, notes) if score else (None, None)

    # 4. Estimate each arm's mean, and contrast them.
    findings = find_effects(trials, spec.method)
    record = spec.provenance(digest(), score_record)
    result = Analysis.of(findings, trials, spec, trial.flow, trial.outcome_range, score, record, notes)
    if spec.verbose:
        print(f"Estimand and derivatives\n{result.estimand_funs!r}", file=sys.stderr)
    return result, ReadTrial(spec=spec, rows=rows, data=trial, score=score, overall=result)


@takes(AnalysisOptions)
def rctglm(
    formula: str, exposure_indicator: str, exposure_prob: Allocation, data: Data, **options: Unpack[AnalysisOptions]
) -> Analysis:
    """`analyze` by the GLM plug-in method (Rosenblum and van der Laan, 2010), with the R package's defaults.

    The GLM predicts everyone's outcome under each arm, and the predictions are averaged. The estimate is consistent
    even when the GLM is wrong.

    Args:
        formula: As for `analyze`.
        exposure_indicator: As for `analyze`.
        exposure_prob: As for `analyze`.
        data: A pandas or polars frame with one row per participant.
        **options: Those of `AnalysisOptions`. Any other is an error.
    """
    _refuse_estimator(options)
    if of_a_score := options.keys() - analysis_part(options).keys():
        raise PostcardError(f"rctglm has no option {listing(sorted(of_a_score))}. For a prognostic score, use analyze.")
    return _as_in_r(formula, exposure_indicator, exposure_prob, data, options)


@takes(ScoredOptions)
def rctglm_with_prognosticscore(
    formula: str, exposure_indicator: str, exposure_prob: Allocation, data: Data, **options: Unpack[ScoredOptions]
) -> Analysis:
    """`rctglm` with `link(score)` as one more covariate (Højbjerre-Frandsen and colleagues, 2025).

    Args:
        formula: As for `analyze`. The score is added to it.
        exposure_indicator: As for `analyze`.
        exposure_prob: As for `analyze`.
        data: As for `rctglm`.
        **options: Those of `AnalysisOptions` and `ScoredOptions`, with either `data_hist` or `prog_model`.
    """
    _refuse_estimator(options)
    if options.get("data_hist") is None and options.get("prog_model") is None:
        raise one_source_needed()
    return _as_in_r(formula, exposure_indicator, exposure_prob, data, options)


def _refuse_estimator(options: Mapping[str, Any]) -> None:
    if "estimator" in options:
        raise PostcardError("This call is the GLM with R's defaults, and has no option 'estimator'. Use analyze.")
