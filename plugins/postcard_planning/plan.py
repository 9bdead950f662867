"""From historical controls and a target effect to sample sizes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from postcard_core import checks
from postcard_core.data.columns import Data
from postcard_core.data.selection import Selection
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.planning import PlannedTrial
from postcard_core.options import not_default, takes
from postcard_core.planning.design import Design, SizingOptions
from postcard_core.planning.power_and_size import checked_dropout
from postcard_core.prognostic.library import LearnersSpec
from postcard_core.prognostic.scores import ScoreSource
from postcard_core.prognostic.selection import Search
from postcard_core.registry.capabilities import require
from postcard_core.registry.inference import InferenceSpec
from postcard_core.registry.method import AnalysisOptions, Label, Method
from postcard_core.registry.provenance import Provenance
from postcard_core.registry.resolve import EstimatorSpec, FamilySpec
from postcard_planning.by_means import ByMeans, means_design
from postcard_planning.controls import HistoricalControls, Score
from postcard_planning.evidence import Caution
from postcard_planning.findings import PlanFindings, Row, Sizes
from postcard_planning.limits import note_limits
from postcard_planning.own_variance import ByModel, planned_trial
from postcard_planning.recommendation import recommend
from postcard_planning.sizing import Planner
from postcard_planning.trial_plan import TrialPlan
from postcard_planning.variances import VarianceSource
from postcard_planning.verification import SimulationCheck, require_simulation, simulation_options

_ESTIMAND = ("estimand_fun", "estimand_fun_deriv0", "estimand_fun_deriv1")
_SCHEME = ("strata", "randomization", "block_size")


@takes(SizingOptions)
def plan_trial(
    formula: str,
    data_hist: Data,
    target_effect: float,
    exposure_prob: float,
    *,
    power: float = 0.9,
    dropout: float = 0,
    n_max: int | None = None,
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
    deflation: float | None = None,
    inflation: float | None = None,
    **options: Any,
) -> TrialPlan:
    """How many participants a two-arm trial needs, and how many a prognostic score saves.

    The plan's `recommendation` says how many to plan for, when to re-estimate that, the cap, and a size for a trial
    that cannot adapt.

    Every prediction error is out of sample. The score's comes from nested cross-validation, so the choice of
    learner does not flatter it. With an `estimator`, the score is judged as the trial will use it: with a fitted
    intercept and slope, beside the formula's covariates, and within each of the `groups`.

    Args:
        formula: The outcome on the baseline covariates of the adjusted analysis.
        data_hist: Historical controls. Gaps in covariates are imputed within each fold.
        target_effect: The true value of the estimand.
        exposure_prob: The probability of the treated arm.
        power: The desired power.
        dropout: The share of those enrolled who will give no outcome.
        n_max: The most that can be enrolled. The recommended cap keeps to it, or a warning says that it is too low.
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
        deflation: The share to count on, from 0 to 1, of what the score adds to the covariates. By default all. For a
            time to event it is the share of the whole R-squared, and 0.9 by default.
        inflation: A factor on the outcome's variance, for every analysis. By default 1.
        **options: Those below. An estimator that plans by a variance of its own takes `estimand_fun`, `margin`,
            `alpha` and `alternative` of them, and adds others, such as `accrual` and `follow_up` for a time to event,
            `retention` for visits, or `cluster_size`. `toolkit.planning_options(estimator)` lists them with their
            defaults.
    """
    if family is None:
        raise PostcardError('plan_trial needs a family, such as "gaussian".')
    analysis = not_default(AnalysisOptions, family=family, event=event, seed=seed, inference=inference)
    analysis |= {name: options.pop(name) for name in _ESTIMAND if name in options}
    method, notes = Method.choose(estimator, analysis), Notes()
    caution, options = _caution(method, deflation, inflation, options)
    design, simulated = _checked_design(method, target_effect, exposure_prob, options, simulation_options(simulate))
    power, dropout = checks.number("power", power, 0, 1), checked_dropout(dropout)
    n_max = None if n_max is None else checks.whole("n_max", n_max, 1)

    # 1. Read the historical controls, and check the design against them.
    controls = HistoricalControls.read(
        formula,
        prog_formula,
        data_hist,
        Selection.of(participant, subset, method.estimator.occasion),
        method,
        notes,
        arm=exposure_indicator,
        reference=reference,
        prog_model=prog_model,
        missing=missing,
        groups=groups,
    )
    source = _variance_source(design, method, controls, notes)
    if simulated is not None:
        require_simulation(source, method.estimator)
    planner, controls = Planner(source, power, dropout, caution), controls.in_units_of(source.model)

    # 2. Predict them out of sample, from the covariates and by the score.
    by_covariates, score = controls.by_covariates(cv_prog_folds, notes), None
    if prog_model is not None:
        checks.refuse_unused(
            "prog_model", prog_formula=prog_formula, learners=learners, metric=metric != "rmse" or None
        )
        score = controls.ready_score(prog_model, exposure_indicator, source, notes)
    elif controls.can_learn:
        score = controls.trained_score(Search(learners, method, cv_prog_folds, metric, n_jobs, verbose), notes)
    else:
        checks.refuse_unused("a plan that has no score to learn", learners=learners)
    planner = attrs.evolve(planner, evidence=controls.evidence(by_covariates, score, source, notes))

    # 3. Turn each analysis's predictions into a variance and that into sizes, and see where they cannot be trusted.
    sizes = planner.sizes(method.settings.seed)
    note_limits(planner, sizes, controls.history, notes)

    # 4. Try them on trials that are resampled from the history.
    rows, simulation = sizes.rows, None
    if simulated is not None:
        scores = score.predictions if score else None
        check = SimulationCheck.build(
            source, controls.history, controls.adjusted, scores, estimator, analysis, simulated, n_jobs, notes
        )
        if planner.evidence.removes_levels:
            check = check.within(controls.history.studies)
        if caution != Caution():
            notes.add(
                "The simulation resamples the history as it is, so it does not use deflation or inflation.",
                code="simulation_ignores_caution",
            )
        rows, simulation = check.verify(rows, planner, verbose, notes)

    # 5. Say what to do.
    recommendation = recommend(rows, sizes, planner, method, n_max, notes)
    settings = {"event": event, "groups": groups, "cv_prog_folds": cv_prog_folds, "held_out": prog_model is not None}
    settings |= {**controls.selected, "simulate": simulated} | ({"n_max": n_max} if n_max else {})
    return TrialPlan(
        recommendation=recommendation,
        curves=sizes.curves,
        model=score.model if score else None,
        notes=notes.release(),
        findings=_findings(planner, sizes, rows, simulation, controls, score, settings),
        planner=planner,
    )


def _caution(
    method: Method, deflation: float | None, inflation: float | None, options: dict[str, Any]
) -> tuple[Caution, dict[str, Any]]:
    """The planner's own factors, and the `options` with those that the estimator takes for itself."""
    given = {name: value for name, value in (("deflation", deflation), ("inflation", inflation)) if value is not None}
    options = options | {name: given.pop(name) for name in given.keys() & method.estimator.planning_options.keys()}
    return Caution(**given), options


def _checked_design(
    method: Method, target: float, exposure_prob: float, options: dict[str, Any], simulated: dict[str, Any] | None
) -> tuple[Design | PlannedTrial, dict[str, Any] | None]:
    """The design, and the options of any simulation."""
    estimator = method.estimator
    require(estimator, "plan")
    if simulated is not None and set(_SCHEME) <= estimator.planning_options.keys():
        options, simulated = _with_scheme_of(simulated, options), _with_scheme_of(options, simulated)
    checked = planned_trial if estimator.supplies("planning_model") else means_design
    return checked(method, target, exposure_prob, options), simulated


def _with_scheme_of(other: Mapping[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The formula and its simulation are for one randomisation, unless each is given its own."""
    return own if own.keys() & set(_SCHEME) else own | {name: other[name] for name in _SCHEME if name in other}


def _variance_source(
    design: Design | PlannedTrial, method: Method, controls: HistoricalControls, notes: Notes
) -> VarianceSource:
    if isinstance(design, Design):
        return ByMeans.settle(design, method, controls.history, controls.adjusted, notes)
    return ByModel.settle(design, method, controls.history, controls.adjusted, notes)


def _findings(
    planner: Planner,
    sizes: Sizes,
    rows: list[Row],
    simulation: list[Row] | None,
    controls: HistoricalControls,
    score: Score | None,
    settings: Mapping[str, Any],
) -> PlanFindings:
    history, method, assumptions = controls.history, controls.method, sizes.assumptions
    shown = {
        "formula": str(controls.adjusted),
        "power": planner.power,
        "dropout": planner.dropout,
        "controls": len(history),
    }
    shown |= (caution := attrs.asdict(planner.caution, filter=lambda _, factor: factor != 1))
    test = {key: assumptions[key] for key in ("target_effect", "exposure_prob", "margin", "alpha", "alternative")}
    return PlanFindings(
        sizes=rows,
        sensitivity=sizes.sensitivity,
        scenarios=sizes.scenarios,
        added_r_squared=planner.added_r_squared,
        caution=caution,
        is_refitted=method.is_named,
        description=sizes.description,
        simulation=simulation,
        assumptions={**shown, "estimand_name": method.estimand.description or assumptions["estimand"], **assumptions},
        provenance=Provenance(
            components={role: part for role, part in method.components.items() if role != "variance"},
            settings={**shown, **test, "excluded": history.n_excluded, **settings, **sizes.settings},
            seed=method.settings.seed,
            data_sha256=history.table.digest(),
            score=score.record if score else None,
            more={"prognostic_score": None},
        ),
    )
