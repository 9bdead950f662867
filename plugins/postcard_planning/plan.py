"""From historical controls and a target effect to sample sizes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from postcard_core import checks
from postcard_core.analysis.scoring import score_column
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.selection import Selection
from postcard_core.errors import Notes, PostcardError
from postcard_core.options import not_default
from postcard_core.planning.design import Design
from postcard_core.planning.power_and_size import checked_dropout
from postcard_core.prognostic.history import History, choose_controls, formula_texts, refuse_treated
from postcard_core.prognostic.library import LearnersSpec
from postcard_core.prognostic.scores import PrognosticScore, ScoreSource
from postcard_core.prognostic.selection import Search
from postcard_core.registry.capabilities import require
from postcard_core.registry.inference import InferenceSpec
from postcard_core.registry.method import AnalysisOptions, Label, Method
from postcard_core.registry.provenance import Provenance
from postcard_core.registry.resolve import EstimatorSpec, FamilySpec
from postcard_planning.by_means import MeansPlanner, means_design
from postcard_planning.by_size import PlannerBySize
from postcard_planning.controls import adjusted_formula, note_history, ready_score, trained_score
from postcard_planning.detectable import other_effects
from postcard_planning.findings import PlanFindings
from postcard_planning.own_variance import OwnPlanner, planned_trial
from postcard_planning.recommendation import recommend
from postcard_planning.scenarios import ADJUSTED, PROGNOSTIC, glm_out_of_fold
from postcard_planning.sizing import Sizer
from postcard_planning.trial_plan import TrialPlan
from postcard_planning.verification import Rehearsal, simulation_options

_ESTIMAND = ("estimand_fun", "estimand_fun_deriv0", "estimand_fun_deriv1")
_SCHEME = ("strata", "randomization", "block_size")


def plan_trial(
    formula: str,
    data_hist: Data,
    target_effect: float,
    exposure_prob: float,
    *,
    power: float = 0.9,
    dropout: float = 0,
    family: FamilySpec = "gaussian",
    exposure_indicator: str | None = None,
    reference: Label | None = None,
    event: Label | None = None,
    missing: str = "raise",
    prog_formula: str | Mapping[str, str] | None = None,
    learners: LearnersSpec | None = None,
    cv_prog_folds: int = 5,
    metric: str = "rmse",
    groups: str | None = None,
    prog_model: ScoreSource | None = None,
    simulate: bool | int | Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    verbose: int | None = None,
    participant: str | Sequence[str] | None = None,
    subset: str | None = None,
    estimator: EstimatorSpec | None = None,
    inference: InferenceSpec | None = None,
    **options: Any,
) -> TrialPlan:
    """How many participants a two-arm trial needs, and how many a prognostic score saves.

    The plan's `recommendation` says how many to plan for, when to re-estimate that, the cap, and a size for a trial
    that cannot adapt.

    Every prediction error is out of sample. The score's comes from nested cross-validation, so the choice of
    learner does not flatter it.

    Args:
        formula: The outcome on the baseline covariates of the adjusted analysis.
        data_hist: Historical controls. Gaps in covariates are imputed within each fold.
        target_effect: The true value of the estimand.
        exposure_prob: The probability of the treated arm.
        power: The desired power.
        dropout: The share of those enrolled who will give no outcome.
        family: As for `rctglm`. It also lets the treated arm's variance follow its mean.
        exposure_indicator: The arm's column, if the formula or the history has one. Its terms are left out.
        reference: The control arm in that column, unless it is 0.
        event: As for `rctglm`.
        missing: `"raise"` or `"drop"`, for controls that lack the outcome.
        prog_formula: The prognostic model's formula. By default `formula`.
        learners: As for `fit_best_learner`.
        cv_prog_folds: The number of outer and of inner folds.
        metric: As for `fit_best_learner`.
        groups: A column, such as the study, whose groups are never split across folds.
        prog_model: A ready score, as for `rctglm_with_prognosticscore`. `data_hist` is then its held-out set.
        simulate: `True`, a number of trials, or a mapping of `n_sim`, `variance`, `augment`, `strata`,
            `randomization` and `block_size`. Checks each size by simulation, and finds the smallest that suffices.
        seed: The seed of folds, resamples and simulations.
        n_jobs: The number of joblib workers.
        verbose: 1 shows progress bars and 0 hides them. By default they show in a terminal or notebook.
        participant: The column, or columns, that identify a participant. A repeat is then an error.
        subset: A condition that chooses the rows, as for `rctglm`.
        estimator: As for `analyze`. The sizes are then for the test that `analyze` runs, and a simulation runs it on
            the tested side. Without it they are R's, and a simulation runs `rctglm`.
        inference: As for `analyze`. Re-randomisation is sized like Wald's test.
        **options: `estimand_fun`, `margin`, `alpha`, `alternative` and the other options of
            `power_marginaleffect`, except `n`, `tau` and `eta`. An estimator that plans by a variance of its own
            takes those four and its own options, such as the length of follow-up.
    """
    if family is None:
        raise PostcardError('plan_trial needs a family, such as "gaussian".')
    analysis = not_default(AnalysisOptions, family=family, event=event, seed=seed, inference=inference)
    analysis |= {name: options[name] for name in _ESTIMAND if name in options}
    method, notes = Method.choose(estimator, analysis), Notes()
    options = {name: value for name, value in options.items() if name not in _ESTIMAND}
    require(method.estimator, "plan")
    has_own_variance = method.estimator.supplies("planning_model")
    rehearse = simulation_options(simulate)
    if rehearse is not None and set(_SCHEME) <= method.estimator.planning_options.keys():
        options, rehearse = _with_scheme_of(rehearse, options), _with_scheme_of(options, rehearse)
    design = (planned_trial if has_own_variance else means_design)(method, target_effect, exposure_prob, options)
    sizer = Sizer(checks.number("power", power, 0, 1), checked_dropout(dropout))
    if rehearse is not None and not has_own_variance and "simulate" in method.estimator.declines():
        raise method.estimator.lacks("add_effect", "check a plan by simulation", "Leave out simulate.")

    # 1. Read the historical controls.
    selection = Selection.of(participant, subset, method.estimator.occasion)
    controls = choose_controls(as_frame(data_hist, "data_hist"), selection, formula, notes)
    refuse_treated(controls.frame, exposure_indicator, reference)
    adjusted = adjusted_formula(formula, controls, exposure_indicator, score_column(prog_model), groups, method)
    candidates = formula_texts(prog_formula or str(adjusted))
    history = History.read(
        {f"{ADJUSTED}: {formula}": str(adjusted), **candidates},
        controls,
        method,
        notes,
        missing=missing,
        groups=groups,
        hidden=[exposure_indicator] if exposure_indicator else [],
        for_planning=not has_own_variance,
    )
    note_history(history, adjusted, method, notes)
    planner: MeansPlanner | OwnPlanner
    if isinstance(design, Design):
        planner = MeansPlanner.settle(design, method, sizer, history, adjusted, notes)
    else:
        planner = PlannerBySize.settle(design, method, sizer, history, adjusted, notes, simulated=rehearse is not None)
    history = planner.history

    # 2. Predict them out of sample, from the covariates and by the score.
    predictions = {}
    if adjusted.terms:
        folds = history.folds(cv_prog_folds, method.settings.seed, notes)
        predictions[ADJUSTED] = glm_out_of_fold(history, adjusted, method.settings.family, folds)
    for_the_score = attrs.evolve(history, formulas={name: history.formulas[name] for name in candidates})
    score, can_learn = None, "score" not in method.estimator.declines()
    if prog_model is not None:
        checks.refuse_unused(
            "prog_model", prog_formula=prog_formula, learners=learners, metric=metric != "rmse" or None
        )
        score = ready_score(
            PrognosticScore.from_source(prog_model, adjusted, exposure_indicator), history, method, notes
        )
        planner.check_score(score.predictions)
    elif can_learn and any(candidate.terms for candidate in for_the_score.formulas.values()):
        score = trained_score(Search(learners, method, cv_prog_folds, metric, n_jobs, verbose), for_the_score, notes)
    else:
        checks.refuse_unused("a plan that has no score to learn", learners=learners)
    if score:
        predictions[PROGNOSTIC] = score.predictions

    # 3. Turn each analysis's prediction error into sample sizes.
    sizes = planner.sizes(predictions, notes)
    rows, assumptions = sizes.rows, sizes.assumptions

    # 4. Try them on trials that are resampled from the history.
    simulation = None
    if rehearse is not None:
        scores = score.predictions if score else None
        rehearsal = Rehearsal.build(
            planner.design, planner.model, history, adjusted, scores, estimator, analysis, rehearse, n_jobs, notes
        )
        rows, simulation = rehearsal.verify(rows, sizer, assumptions["margin"], verbose, notes)

    # 5. Say what to do.
    recommendation = recommend(rows, sizes, method, sizer.dropout, notes)

    shown = {"formula": str(adjusted), "power": power, "dropout": sizer.dropout, "controls": len(history)}
    settings = {
        **shown,
        **{key: assumptions[key] for key in ("target_effect", "exposure_prob", "margin", "alpha", "alternative")},
        "excluded": history.n_excluded,
        "event": event,
        "groups": groups,
        "cv_prog_folds": cv_prog_folds,
        "held_out": prog_model is not None,
        **selection.record(),
        **({"left_out": controls.left_out} if subset else {}),
        "simulate": rehearse,
        **sizes.settings,
    }
    findings = PlanFindings(
        sizes=rows,
        sensitivity=sizes.sensitivity,
        account=sizes.account,
        simulation=simulation,
        assumptions={**shown, "estimand_name": method.estimand.description or assumptions["estimand"], **assumptions},
        provenance=Provenance(
            components={role: part for role, part in method.components.items() if role != "variance"},
            settings=settings,
            seed=method.settings.seed,
            data_sha256=history.table.digest(),
            score=score.record if score else None,
            more={"prognostic_score": None},
        ),
    )
    return TrialPlan(
        recommendation=recommendation,
        curves=sizes.curves,
        model=score.model if score else None,
        notes=notes.release(),
        findings=findings,
        effects=other_effects(planner, method, predictions, assumptions),
    )


def _with_scheme_of(other: Mapping[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The formula and its simulation are for one randomisation, unless each is given its own."""
    return own if own.keys() & set(_SCHEME) else own | {name: other[name] for name in _SCHEME if name in other}
