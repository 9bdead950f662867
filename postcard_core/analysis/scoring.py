"""The prognostic score of an analysis: a ready one, or one that is trained now on historical controls."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Annotated, Any

import attrs

from postcard_core import checks, companions
from postcard_core.analysis.preparation import TrialData
from postcard_core.analysis.specification import Specification
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.formula import default_prog_formula, parse_formula
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.options import LIST, TABLE, TEXT, WHOLE, Option, declared, extending, not_default
from postcard_core.prognostic.history import History, choose_controls, formula_texts, refuse_treated
from postcard_core.prognostic.library import LearnersSpec
from postcard_core.prognostic.scores import PrognosticScore, ScoreSource
from postcard_core.prognostic.selection import Search
from postcard_core.registry.capabilities import require
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.provenance import ScoreRecord


@extending(AnalysisOptions)
class ScoredOptions(AnalysisOptions, total=False):
    """The options of an analysis that may have a prognostic score. Pass `data_hist` or `prog_model`, or neither.

    Attributes:
        data_hist: Historical controls, to train a model on now.
        prog_formula: The model's formula, or a mapping of named ones. By default the outcome on every other
            column of `data_hist`, so these must all be baseline covariates.
        cv_prog_folds: The number of folds.
        learners: As for `fit_best_learner`.
        prog_model: A `PrognosticModel` or the `Path` of a saved one, any fitted predictor, a function of a
            data frame, or the name of a column of scores. Scores are on the outcome's scale. A list or a mapping
            of these gives several scores, each with a coefficient of its own.
        n_jobs: The number of joblib workers for training.
    """

    data_hist: Annotated[Data, Option(None, TEXT)]
    prog_formula: Annotated[str | Mapping[str, str] | None, Option(None, TEXT + TABLE)]
    cv_prog_folds: Annotated[int, Option(5, WHOLE)]
    learners: Annotated[LearnersSpec | None, Option(None, LIST + TEXT + TABLE)]
    prog_model: Annotated[ScoreSource | None, Option(None, TEXT + LIST)]
    n_jobs: Annotated[int, Option(1, WHOLE)]


def analysis_part(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are not about the score."""
    of_the_score = declared(ScoredOptions).keys() - declared(AnalysisOptions).keys()
    return {name: value for name, value in given.items() if name not in of_the_score}


def training_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for training a score that were given a value of their own."""
    return not_default(ScoredOptions, **{name: options[name] for name in ("prog_formula", "learners", "cv_prog_folds")})


def check_score_options(options: ScoredOptions) -> None:
    if options["data_hist"] is not None and options["prog_model"] is not None:
        raise one_source_needed()
    if options["data_hist"] is None:
        because = "no data_hist" if options["prog_model"] is None else "prog_model"
        checks.refuse_unused(because, **training_options(options))


def one_source_needed() -> PostcardError:
    return PostcardError("Pass either data_hist, to train a prognostic model, or prog_model, to use a ready one.")


def score_column(source: ScoreSource | None) -> str | None:
    """The column of ready-made scores, if that is the source."""
    return source if isinstance(source, str) else None


def ready_score(source: ScoreSource | None, spec: Specification) -> PrognosticScore | None:
    return None if source is None else PrognosticScore.from_source(source, parse_formula(spec.formula), spec.arm)


def train_score(options: ScoredOptions, spec: Specification, trial: TrialData, notes: Notes) -> PrognosticScore:
    """The best model of the history, for this trial's outcome."""
    require(spec.method.estimator, "score")
    frame, own = as_frame(options["data_hist"], "data_hist"), Notes()  # the model keeps its notes, but not the trial's
    controls = choose_controls(frame, spec.selection.for_history(frame, notes), spec.formula, own)
    history = read_history(options["prog_formula"], controls, spec, trial.arms.names[0], own)
    needed = {name for candidate in history.formulas.values() for name in candidate.covariates}
    if absent := sorted(needed - set(map(str, trial.frame.columns))):
        raise PostcardError(
            f"The prognostic formula uses {listing(absent)}, which data lacks. Name the baseline covariates in "
            "prog_formula, or drop the others from data_hist."
        )
    search = Search(options["learners"], spec.method, options["cv_prog_folds"], "rmse", options["n_jobs"], spec.verbose)
    model = search.best(history, own)
    notes.merge(own)
    return PrognosticScore.from_source(model, trial.cohort.roles.formula, spec.arm)


def read_history(
    formulas: str | Mapping[str, str] | None, controls: Rows, spec: Specification, control_arm: str, notes: Notes
) -> History:
    """Historical controls under the options of the trial's analysis."""
    refuse_treated(controls.frame, spec.arm, control_arm)
    formulas = default_prog_formula(spec.formula) if formulas is None else formulas
    candidates, trial = [parse_formula(text) for text in formula_texts(formulas).values()], parse_formula(spec.formula)
    same_outcome = all(formula.response == trial.response for formula in candidates)
    if same_outcome and any((formula.follow_up is None) != (trial.follow_up is None) for formula in candidates):
        raise PostcardError("formula and prog_formula must both have offset(log(time)), or neither.")
    missing = "drop" if spec.missing.endswith("drop") else "raise"
    return History.read(
        formulas, controls, spec.method, notes, missing=missing, hidden=(spec.arm, *trial.outcome_columns)
    )


def settle_score(
    score: PrognosticScore, spec: Specification, trial: TrialData, notes: Notes
) -> tuple[PrognosticScore, ScoreRecord]:
    """The score as this trial used it, with its record and what there is to say about it."""
    given, family = trial.cohort.scores, spec.method.settings.family
    assert given is not None
    linked = score.on_link_scale(given, family, Notes())
    used = score.as_used(given, trial.frame, family)
    for part, own in zip(used.parts.values(), linked.reshape(len(linked), -1).T, strict=True):
        companions.scores.review_score(part, own, trial.frame, trial.cohort.roles.formula, len(used.parts), notes)
    return used, attrs.evolve(used.record(), scores_sha256=hashlib.sha256(linked.astype("<f8").tobytes()).hexdigest())
