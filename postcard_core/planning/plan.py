"""From historical controls and a target effect to sample sizes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.analysis.scoring import score_column
from postcard_core.arrays import Array
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.selection import Rows, Selection
from postcard_core.errors import Notes, PostcardError, suggest
from postcard_core.inference.findings import for_outcomes
from postcard_core.inference.measure import Measure
from postcard_core.options import not_default
from postcard_core.planning.design import Design, make_design, refuse_other_scale
from postcard_core.planning.findings import PlanFindings, Row
from postcard_core.planning.heavy_tails import note_heavy_tails
from postcard_core.planning.power_and_size import checked_dropout
from postcard_core.planning.scenarios import ADJUSTED, PROGNOSTIC, Evidence, glm_out_of_fold, moments_for
from postcard_core.planning.sizing import Sizer
from postcard_core.planning.trial_plan import TrialPlan
from postcard_core.planning.verification import Rehearsal, simulation_options
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.history import History, choose_controls, formula_texts, refuse_treated
from postcard_core.prognostic.library import LearnersSpec
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.scores import PrognosticScore, ScoreSource
from postcard_core.prognostic.selection import Search
from postcard_core.registry.inference import SCORE, InferenceSpec
from postcard_core.registry.method import AnalysisOptions, Label, Method
from postcard_core.registry.provenance import Provenance, ScoreRecord
from postcard_core.registry.resolve import EstimatorSpec, FamilySpec

_ESTIMAND = ("estimand_fun", "estimand_fun_deriv0", "estimand_fun_deriv1")


@attrs.frozen(eq=False)
class _Score:
    """A score's out-of-sample predictions of the history, and the model if it is one of ours."""

    predictions: Array
    model: PrognosticModel | None
    record: ScoreRecord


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
            `power_marginaleffect`, except `n`, `tau` and `eta`.
    """
    if family is None:
        raise PostcardError('plan_trial needs a family, such as "gaussian".')
    checks.refuse_unused("plan_trial, which shows both ends", tau=options.get("tau"), eta=options.get("eta"))
    analysis = not_default(AnalysisOptions, family=family, event=event, seed=seed, inference=inference)
    analysis |= {name: options[name] for name in _ESTIMAND if name in options}
    method, notes = Method.choose(estimator, analysis), Notes()
    design = _design(method, target_effect, exposure_prob, options)
    sizer, rehearse = Sizer(checks.number("power", power, 0, 1), checked_dropout(dropout)), simulation_options(simulate)

    if rehearse is not None and not method.estimator.supplies("add_effect"):
        raise method.estimator.lacks("add_effect", "check a plan by simulation", "Leave out simulate.")

    # 1. Read the historical controls.
    selection = Selection.of(participant, subset, method.estimator.occasion)
    controls = choose_controls(as_frame(data_hist, "data_hist"), selection, formula, notes)
    refuse_treated(controls.frame, exposure_indicator, reference)
    adjusted = _adjusted_formula(formula, controls, exposure_indicator, score_column(prog_model), groups, method)
    candidates = formula_texts(prog_formula or str(adjusted))
    history = History.read(
        {f"{ADJUSTED}: {formula}": str(adjusted), **candidates},
        controls,
        method,
        notes,
        missing=missing,
        groups=groups,
        hidden=[exposure_indicator] if exposure_indicator else [],
        for_planning=True,
    )
    _note_history(history, adjusted, method, notes)
    evidence = Evidence(history.y, history.time, {})
    design = design.settle(evidence.on_the_outcomes_scale(), notes)
    design = _for_the_test(design, method, history, adjusted, notes)
    sizer.require(design, evidence.moments())
    design.note_other_scale(moments_for(evidence.moments(), 0), notes)
    note_heavy_tails(evidence.response(), notes)

    # 2. Predict them out of sample, from the covariates and by the score.
    if adjusted.terms:
        folds = history.folds(cv_prog_folds, method.settings.seed, notes)
        evidence = evidence.adding(ADJUSTED, glm_out_of_fold(history, adjusted, method.settings.family, folds))
    for_the_score = attrs.evolve(history, formulas={name: history.formulas[name] for name in candidates})
    score, can_learn = None, method.estimator.supplies("prognostic_target")
    if prog_model is not None:
        checks.refuse_unused(
            "prog_model", prog_formula=prog_formula, learners=learners, metric=metric != "rmse" or None
        )
        score = _ready_score(
            PrognosticScore.from_source(prog_model, adjusted, exposure_indicator), history, method, notes
        )
        refuse_other_scale(evidence.response(), score.predictions, design.bounds)
    elif can_learn and any(candidate.terms for candidate in for_the_score.formulas.values()):
        score = _trained_score(Search(learners, method, cv_prog_folds, metric, n_jobs, verbose), for_the_score, notes)
    else:
        checks.refuse_unused("a plan that has no score to learn", learners=learners)
    if score:
        evidence = evidence.adding(PROGNOSTIC, score.predictions)

    # 3. Turn each analysis's prediction error into sample sizes.
    sizes, assumptions = sizer.table(design, evidence, method.settings.seed, notes), _assumptions(design, evidence)
    _note_limits(sizes, assumptions, history, sizer, notes)

    # 4. Try them on trials that are resampled from the history.
    simulation = None
    if rehearse is not None:
        scores = score.predictions if score else None
        rehearsal = Rehearsal.build(design, history, adjusted, scores, estimator, analysis, rehearse, n_jobs, notes)
        sizes, simulation = rehearsal.verify(sizes, sizer, assumptions["margin"], verbose, notes)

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
        "var1": design.var1,
        "kappa1_squared": design.kappa1_squared,
    }
    findings = PlanFindings(
        sizes=sizes,
        sensitivity=sizer.sensitivity(design, evidence.moments()) if score else [],
        simulation=simulation,
        assumptions={**shown, "estimand_name": design.estimand.description or assumptions["estimand"], **assumptions},
        provenance=Provenance(
            components={role: part for role, part in method.components.items() if role != "variance"},
            settings=settings,
            seed=method.settings.seed,
            data_sha256=history.table.digest(),
            score=score.record if score else None,
            more={"prognostic_score": None},
        ),
    )
    curves = sizer.curves(design, evidence, sizes)
    return TrialPlan(curves=curves, model=score.model if score else None, notes=notes.release(), findings=findings)


def _design(method: Method, target_effect: float, exposure_prob: float, options: Mapping[str, Any]) -> Design:
    estimator, settings = method.estimator, method.settings
    if estimator.effect is not None or not estimator.supplies("planning_target"):
        raise estimator.lacks("planning_target for arm means", "plan a trial", "Try sizes with simulate_trials.")
    rest = {name: value for name, value in options.items() if name not in _ESTIMAND}
    return make_design(
        target_effect, exposure_prob, {**rest, "estimand_fun": settings.estimand, "family": settings.family}
    )


def _for_the_test(design: Design, method: Method, history: History, adjusted: Formula, notes: Notes) -> Design:
    """With an estimator named, size the test that its analysis will run, unless another `scale` was asked for."""
    inference = for_outcomes(method, history.outcomes, notes).inference.name
    if not (method.is_named or inference == SCORE):
        return design
    _, columns = Features.learn(adjusted, history.covariates(adjusted), "scaled")
    design = attrs.evolve(design, covariates=int(np.linalg.matrix_rank(columns)) if columns.size else 0)
    if design.scale is not None:
        return design
    if inference == SCORE:
        design = attrs.evolve(design, score_test=Measure.of(design.estimand, of_risks=True))
    return attrs.evolve(design, scale="own")


def _adjusted_formula(
    formula: str, controls: Rows, arm: str | None, score: str | None, groups: str | None, method: Method
) -> Formula:
    """The analysis's formula, less any terms with the arm."""
    columns = controls.frame.columns
    adjusted = parse_formula(formula, columns, [arm, score, groups, *controls.participant, *method.own_columns])
    if arm is not None:
        return adjusted.without(arm)
    for name in adjusted.covariates:
        if name not in map(str, columns):
            raise PostcardError(
                f"Column {name!r} is not in the history.{suggest(name, columns)} If it is the arm, leave it out of the "
                f"formula, or pass exposure_indicator={name!r}."
            )
    return adjusted


def _note_history(history: History, adjusted: Formula, method: Method, notes: Notes) -> None:
    method.note_logged_ratio(adjusted, notes)
    factors = [factor for formula in history.formulas.values() for factor in formula.factors]
    covariates = {name: history.table[name] for factor in factors for name in factor.columns}
    for name, gaps in find_gaps(attrs.evolve(history.table, columns=covariates), factors).items():
        notes.add(f"Column {name!r} is missing in {history.table.rows(gaps)}, which were imputed within each fold.")
    if history.time is not None:
        notes.add("The plan assumes that follow-up in both arms is distributed as in the history.")


def _ready_score(score: PrognosticScore, history: History, method: Method, notes: Notes) -> _Score:
    """The history is the score's held-out set."""
    family = method.settings.family
    score.refuse_own_history(history.rows, "learners", notes)
    linked = score.on_link_scale(score.on_response_scale(history.rows, notes), family, notes)
    if gaps := np.isnan(linked).sum():
        raise PostcardError(f"Column {score.column!r} is missing in {gaps:,} rows. Leave them out.")
    model = score.model if isinstance(score.model, PrognosticModel) else None
    return _Score(family.link.inverse(linked), model, score.record())


def _trained_score(search: Search, history: History, notes: Notes) -> _Score:
    """The plan judges the way of training, not this one fit, so it shows no fingerprint that could be pinned."""
    predictions, model = search.out_of_sample(history, notes), search.best(history, notes)
    return _Score(predictions, model, attrs.evolve(PrognosticScore(model, ()).record(), fingerprint=None))


def _assumptions(design: Design, evidence: Evidence) -> dict[str, Any]:
    """What all the plan's rows share."""
    _, assumptions = design.describe(moments_for(evidence.moments(), 0))
    of_one_row = ("tau", "eta", "variance", "kappa0_squared", "kappa1_squared")
    return {name: value for name, value in assumptions.items() if name not in of_one_row}


def _note_limits(rows: list[Row], assumptions: Mapping[str, Any], history: History, sizer: Sizer, notes: Notes) -> None:
    best, plain = rows[-1], rows[0]["n_constant"]
    if len(rows) > 1 and best["n_bound"] > plain:
        notes.add(
            f"The bound for the {best['analysis'].lower()} analysis ({best['n_bound']:,}) exceeds the usual unadjusted "
            f"formula ({plain:,}), which holds for an unadjusted analysis however the effect varies. That is the "
            "bound's slack, and no sign that adjustment does harm."
        )
    for row in rows[1:]:
        if row["rmse"] >= rows[0]["rmse"]:
            notes.add(f"{row['analysis']}: out of sample it predicts no better than the mean, so expect no saving.")
    analysed = min(row["n_bound"] for row in rows) * (1 - sizer.dropout)
    smaller_arm = analysed * min(assumptions["exposure_prob"], 1 - assumptions["exposure_prob"])
    if smaller_arm < 20 or smaller_arm * _events_each(assumptions, history) < 10:
        notes.warn(
            "Even at the bound an arm has under 20 participants or under 10 expected events, so the large-sample "
            "formulas may promise too much. Go by the simulated size (simulate=True)."
        )
    elif min(row["n_constant"] for row in rows) < 100:
        notes.add("The formulas are for large samples. Check sizes under 100 with simulate=True.")


def _events_each(assumptions: Mapping[str, Any], history: History) -> float:
    """The fewest events, or non-events, that one participant is expected to bring. Infinite unless they are counted."""
    if (history.y % 1).any() or history.y.min() != 0:
        return math.inf
    means = [abs(assumptions["psi0"]), abs(assumptions["psi1"])]
    if history.time is not None:
        return float(min(means) * history.time.mean())
    return float(min(means + [abs(1 - mean) for mean in means if history.y.max() == 1]))
