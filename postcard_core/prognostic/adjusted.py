"""The analysis of a trial with a prognostic score."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

from postcard_core.data.columns import as_frame
from postcard_core.data.formula import default_prog_formula, parse_formula
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.estimation.analysis import Analysis
from postcard_core.estimation.pipeline import run
from postcard_core.estimation.prepare import choose_rows, prepare_chosen
from postcard_core.estimation.rctglm import conclude
from postcard_core.estimation.specification import Specification, specify
from postcard_core.prognostic.history import History, choose_controls, refuse_treated
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.prognostic.selection import Search


def rctglm_with_prognosticscore(
    formula: str,
    exposure_indicator: str,
    exposure_prob: float | Mapping[Any, float] | str,
    data: Any,
    *,
    data_hist: Any = None,
    prog_formula: str | Mapping[str, str] | None = None,
    cv_prog_folds: int = 5,
    learners: Any = None,
    prog_model: Any = None,
    n_jobs: int = 1,
    **options: Any,
) -> Analysis:
    """`rctglm` with `link(score)` as one more covariate (Højbjerre-Frandsen and colleagues, 2025).

    Pass either `data_hist`, to train a model now, or `prog_model`.

    Args:
        formula: As for `rctglm`. The score is added to it.
        exposure_indicator: As for `rctglm`.
        exposure_prob: As for `rctglm`.
        data: As for `rctglm`.
        data_hist: Historical controls.
        prog_formula: The model's formula, or a mapping of named ones. By default the outcome on every other
            column of `data_hist`, so these must all be baseline covariates.
        cv_prog_folds: The number of folds.
        learners: As for `fit_best_learner`.
        prog_model: A `PrognosticModel` or the `Path` of a saved one, any fitted predictor, a function of a
            data frame, or the name of a column of scores. Scores are on the outcome's scale.
        n_jobs: The number of joblib workers for training.
        **options: Every option of `rctglm`.
    """
    spec, frame, notes = (
        specify(formula, exposure_indicator, exposure_prob, **options),
        as_frame(data),
        Notes(),
    )
    rows = choose_rows(spec, frame, notes)
    frame = rows.frame
    if (data_hist is None) == (prog_model is None):
        raise PostcardError("Pass either data_hist, to train a prognostic model, or prog_model, to use a ready one.")
    if prog_model is not None:
        refuse_unused(
            "prog_model",
            prog_formula=prog_formula,
            learners=learners,
            cv_prog_folds=cv_prog_folds != 5 or None,
        )
    else:
        control = prepare_chosen(spec, rows, None, Notes()).layout.arms.names[0]  # a fault shows before training
        prog_formula = default_prog_formula(formula) if prog_formula is None else prog_formula
        past = as_frame(data_hist, "data_hist")
        controls = choose_controls(past, spec.selection.for_history(past, notes), formula, notes)
        history = read_history(prog_formula, controls, spec, control, notes)
        needed = {name for candidate in history.formulas.values() for name in candidate.covariates}
        if absent := sorted(needed - set(map(str, frame.columns))):
            raise PostcardError(
                f"The prognostic formula uses {listing(absent)}, which data lacks. Name the baseline covariates in "
                "prog_formula, or drop the others from data_hist."
            )
        search = Search(learners, spec.family, cv_prog_folds, "rmse", spec.seed, n_jobs, spec.verbose)
        prog_model = search.best(history, notes)

    score = PrognosticScore.for_trial(prog_model, spec, frame)
    prepared = prepare_chosen(spec, rows, score, notes)
    assert prepared.scores is not None
    analysed, parsed = frame.iloc[prepared.kept], prepared.formula
    linked = score.on_link_scale(prepared.scores, spec.family, Notes())
    score = score.as_used(prepared.scores, analysed, spec.family)
    if score.diagnostics:
        notes.extend(score.diagnostics.notes)
        if (predicted := parse_formula(score.model.formula).response) != parsed.response:
            notes.add(
                f"The prognostic model predicts {predicted.label!r}, but the outcome is {parsed.response.label!r}."
            )
        if score.model._trained_on(analysed):
            notes.warn(
                "The prognostic model was trained on participants of this trial. That biases the estimate and its "
                "standard error: train it on other participants."
            )
    digest = hashlib.sha256(linked.astype("<f8").tobytes()).hexdigest()
    record = score.record() | {"scores_sha256": digest}
    return conclude(run(prepared.trials, spec), prepared, spec, score, notes, prognostic_score=record)


def refuse_unused(because: str, **arguments: Any) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise PostcardError(f"{' and '.join(given)} would have no effect with {because}. Pass one or the other.")


def read_history(preproc: Any, rows: Rows, spec: Specification, control: str, notes: Notes) -> History:
    """Historical controls under the options of the trial's analysis."""
    arm = spec.exposure_indicator
    refuse_treated(rows.frame, arm, control)
    texts = list(preproc.values()) if isinstance(preproc, Mapping) else [preproc]
    formulas = [parse_formula(text) for text in texts]
    trial = parse_formula(spec.formula)
    same_outcome = all(formula.response == trial.response for formula in formulas)
    if same_outcome and any((formula.follow_up is None) != (trial.follow_up is None) for formula in formulas):
        raise PostcardError("formula and prog_formula must both have offset(log(time)), or neither.")
    return History.read(
        preproc,
        rows,
        spec.family,
        notes,
        event=spec.event,
        missing="drop" if spec.missing.endswith("drop") else "raise",
        hidden=(arm, *trial.outcome_columns),
    )
