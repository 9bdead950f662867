"""Whole trials, simulated and analysed by the real estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.analysis.preparation import assemble, read_trial
from postcard_core.analysis.review import note_allocation
from postcard_core.analysis.scoring import ScoredOptions, read_history, ready_score, score_column
from postcard_core.analysis.specification import Allocation, Specification, specify
from postcard_core.arrays import Array
from postcard_core.data.arms import Arms
from postcard_core.data.clusters import as_randomised, check_historical_clusters
from postcard_core.data.cohort import Cohort, People
from postcard_core.data.columns import Data, as_frame, label
from postcard_core.data.formula import unused_name
from postcard_core.data.selection import Rows
from postcard_core.errors import Note, Notes, PostcardError
from postcard_core.interfaces.contrast import ALTERNATIVES
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.options import not_default, takes
from postcard_core.prognostic.history import choose_controls, refuse_treated
from postcard_core.prognostic.library import LearnersSpec
from postcard_core.prognostic.scores import PrognosticScore, ScoreSource
from postcard_core.prognostic.selection import Search
from postcard_core.registry.capabilities import require
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.provenance import ScoreRecord
from postcard_core.registry.resolve import EstimatorSpec
from postcard_rerandomization import Rerandomization
from postcard_simulation.engine import Engine, PlannedTest, Replicates
from postcard_simulation.randomisation import Scheme
from postcard_simulation.result import Simulation
from postcard_simulation.sources import (
    DataFunction,
    FromFunction,
    FromHistory,
    Source,
    by_arm,
    draw_pilot,
    mean_cluster_size,
    refuse_dependence,
)

MAX_TRIALS = 20_000_000
MAX_PARTICIPANTS = 1_000_000


@attrs.frozen(eq=False)
class Population:
    """Where participants come from, their score and analysis, and what the provenance says of them."""

    spec: Specification
    source: Source
    outcome_range: OutcomeRange
    score: PrognosticScore | None
    score_record: ScoreRecord | None
    data_sha256: str | None = None


@attrs.frozen(eq=False)
class Scoring:
    """The arguments that say how simulated participants get a prognostic score."""

    prog_model: ScoreSource | None
    prog_formula: str | Mapping[str, str] | None
    learners: LearnersSpec | None
    cv_prog_folds: int
    n_jobs: int
    verbose: int | None


@takes(AnalysisOptions, variance=None)
def simulate_trials(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Allocation,
    *,
    n: int,
    n_sim: int,
    data_fun: DataFunction | None = None,
    truth: float | Mapping[Any, float] | None = None,
    data_hist: Data = None,
    target_effect: float | Mapping[Any, float] | None = None,
    margin: float | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    block_size: int | None = None,
    prog_model: ScoreSource | None = None,
    prog_formula: str | Mapping[str, str] | None = None,
    learners: LearnersSpec | None = None,
    cv_prog_folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    verbose: int | None = None,
    estimator: EstimatorSpec | None = None,
    **options: Any,
) -> Simulation:
    """Simulate a design's rejection rate, coverage, bias and standard errors.

    Pass either `data_fun`, or `data_hist` with `target_effect`.

    Args:
        formula: As for `rctglm`.
        exposure_indicator: As for `rctglm`.
        exposure_prob: As for `rctglm`.
        n: Participants per trial. With the estimator `cluster` it counts clusters, for `data_fun` too.
        n_sim: The number of trials.
        data_fun: `data_fun(n, rng)` returns `n` independent participants, with a simply randomised arm and an
            outcome. It is called for many trials at once. With `strata`, the scheme is imposed on its draws.
        truth: The estimand's true value under `data_fun`, by arm if there are several, for coverage and bias.
        data_hist: Historical controls, to be resampled, randomised and given the effect.
        target_effect: The true value of the estimand for those trials, by arm if there are several.
        margin: The value under the null hypothesis. By default no effect.
        alpha: The two-sided level of tests and intervals. A one-sided test gets half of it, as in planning.
        alternative: `"two-sided"`, `"greater"` or `"less"`.
        block_size: For permuted blocks. By default twice the smallest block that holds the allocation.
        prog_model: As for `rctglm_with_prognosticscore`. It must not have been trained on `data_hist`.
        prog_formula: With `data_hist`, score each control by a model chosen and fitted on the other folds.
        learners: The learners for that.
        cv_prog_folds: The folds for that.
        seed: One seed gives the same numbers for any `n_jobs` and any joblib back end.
        n_jobs: The number of joblib workers.
        verbose: 1 shows a progress bar and 0 hides it. By default it shows in a terminal or notebook.
        estimator: As for `analyze`, with its defaults. Without it, the analysis is `rctglm`'s.
        **options: The other `AnalysisOptions`. `participant` and `subset` are for `data_hist`.
    """
    spec, notes = specify(formula, exposure_indicator, exposure_prob, estimator, {"seed": seed, **options}), Notes()
    spec = with_block_size(spec, block_size)
    n, n_sim = checks.whole("n", n, 4, MAX_PARTICIPANTS), checks.whole("n_sim", n_sim, 1, MAX_TRIALS)
    test = PlannedTest(
        margin, checks.choice("alternative", alternative, ALTERNATIVES), checks.number("alpha", alpha, 0, 1)
    )
    if (data_fun is None) == (data_hist is None) or (data_fun is None and target_effect is None):
        raise PostcardError("Pass either data_fun, or data_hist with target_effect.")
    if data_fun is not None:
        checks.refuse_unused("data_fun", target_effect=target_effect)
    else:
        checks.refuse_unused("data_hist", truth=truth)
        require(spec.method.estimator, "simulate")
        truth = target_effect
    scoring = Scoring(prog_model, prog_formula, learners, cv_prog_folds, n_jobs, verbose)
    population = find_population(spec, data_fun, data_hist, truth, scoring, block_size, notes)
    spec = population.spec
    estimand, outcome_range, scheme = spec.method.estimand, population.outcome_range, population.source.scheme
    if doubt := outcome_range.doubt_on_margin(margin, estimand, outcome_range.likely_scale(estimand)):
        notes.warn(doubt, code="margin_unit")

    if size := population.source.cluster_size:
        checks.whole(f"With clusters of about {size:.4g}, the number of clusters n", n, 4, MAX_PARTICIPANTS // size)
        notes.add(f"n counts clusters, so a trial has about {n * size:,.0f} participants.", code="cluster_sizes")

    engine = Engine(spec, population.source, population.score, n, test)
    truths = None if truth is None else by_arm("truth", truth, engine.arms)
    replicates = engine.simulate(n_sim, n_jobs, verbose)
    note_trouble(replicates, notes)
    record = spec.provenance(
        population.data_sha256,
        population.score_record,
        test={"margin": margin, "alternative": test.alternative, "level": test.level},
        block_size=None if scheme is None or scheme.block is None else len(scheme.block),
    )
    return Simulation.of(engine, replicates, truths, notes.release(), record)


def find_population(
    spec: Specification,
    data_fun: DataFunction | None,
    data_hist: Data,
    effect: float | Mapping[Any, float] | None,
    scoring: Scoring,
    block_size: int | None,
    notes: Notes,
) -> Population:
    """That of `data_fun`, or else the controls of `data_hist`, whose treated arms get the `effect`."""
    prog_model, prog_formula, learners, folds, n_jobs, verbose = attrs.astuple(scoring, recurse=False)
    training = not_default(ScoredOptions, prog_formula=prog_formula, learners=learners, cv_prog_folds=folds)
    if spec.randomization != "permuted_block":
        checks.refuse_unused(f"{spec.randomization} randomisation", block_size=block_size)
    if prog_model is not None:
        checks.refuse_unused("prog_model", **training)
    if data_fun is not None:
        participant = None if spec.selection.occasion else spec.selection.participant or None
        checks.refuse_unused("data_fun", participant=participant, subset=spec.selection.subset, **training)
        return _from_function(data_fun, spec, prog_model, block_size, notes)
    search = Search(learners, spec.method, folds, "rmse", n_jobs, verbose) if training else None
    return _from_history(data_hist, effect, spec, prog_model, search, prog_formula, block_size, notes)


def note_trouble(replicates: Replicates, notes: Notes) -> None:
    total, failed, separated = len(replicates.separated), len(replicates.failures), int(replicates.separated.sum())
    notes.extend([*replicates.notes, *(Note(rule, "strata_pooled") for rule in replicates.rules)])
    for caution, count in replicates.cautions.items():
        if count >= total / 100:
            notes.add(f"{count:,} of {total:,} trials would draw this warning: {caution}", code="simulated_warning")
    if on_an_end := int(
        (np.isnan(replicates.figures[..., 1]) & ~np.isnan(replicates.figures[..., 2])).any(axis=1).sum()
    ):
        notes.add(
            f"In {on_an_end:,} of {total:,} trials an arm had no events, or nothing else, so a ratio has no standard "
            "error. They count in the rejection rate and the coverage, and not in the bias or the standard errors.",
            code="simulated_no_events",
        )
    if failed:
        notes.warn(
            f"{failed:,} of {total:,} trials gave no result. They count as not rejecting, and are not part of "
            "coverage, bias or the standard errors. See failures for the reasons.",
            code="simulated_failures",
        )
    if separated:
        notes.add(
            f"{separated:,} of {total:,} trials had separation. They gave a result, and are counted.",
            code="simulated_separation",
        )


def _from_function(
    data_fun: DataFunction, spec: Specification, prog_model: ScoreSource | None, block_size: int | None, notes: Notes
) -> Population:
    """Check `data_fun` and the analysis on one large draw, so that a mistake is an error and not a failed trial."""
    checks.takes("data_fun", data_fun, "n", "rng")
    pilot = draw_pilot(data_fun, spec).rows
    if not pilot.equals(draw_pilot(data_fun, spec).rows):
        notes.warn(
            "data_fun gives other data each time for the same generator, so neither the seed nor replicate_data can "
            "repeat this simulation. Draw everything from rng, and pass seed=rng to glm_data.",
            code="data_not_reproducible",
        )
    score, seen = _one_score(prog_model, spec), Notes()
    rows = attrs.evolve(spec.choose_rows(pilot, seen), repeats=None)
    trial = read_trial(spec, rows, score_column(prog_model), seen).with_scores(score, seen)
    trials = assemble(spec, trial.cohort, trial.arms, score, seen, lost_rows=bool(trial.flow.excluded))
    cluster_size = mean_cluster_size(trial.cohort)
    if cluster_size:
        spec.method.estimator.check_design(trials, spec.method.settings, Notes())
        cluster_size, trials = cluster_size * len(pilot) / trials.n, as_randomised(trials)
    formula, first_outcome = trial.cohort.roles.formula, next(iter(trials.outcomes.arrays.values()))
    names = [spec.arm, formula.response.label, *trials.column_names]
    for name, values in zip(names, [trials.arm[0], first_outcome.reshape(-1, trials.n)[0], *trials.x[0]], strict=True):
        refuse_dependence(name, values)
    note_allocation(trials, spec, trial.flow, seen, unlikely=1e-6)
    notes.extend(spec.admit(formula, len(trial.arms)))
    notes.merge(seen, only_warnings=True)
    is_imposed = spec.strata or (cluster_size and spec.exposure_prob != "observed")
    scheme = scheme_of(spec, trial.arms, block_size) if is_imposed else None
    spec = spec.for_outcomes(trial.cohort.outcomes, notes)
    source = FromFunction(data_fun, spec, score, trial.arms, scheme, cluster_size)
    return Population(spec, source, trial.outcome_range, score, score.record() if score else None)


def scheme_of(spec: Specification, arms: Arms, block_size: int | None) -> Scheme:
    kind = "fixed" if spec.method.estimator.cluster_column and not spec.strata else spec.randomization
    scheme = Scheme.checked(kind, arms.probabilities(spec.exposure_prob), spec.strata, block_size)
    inference = spec.method.inference
    return attrs.evolve(scheme, steered=inference.steered_share) if isinstance(inference, Rerandomization) else scheme


def with_block_size(spec: Specification, block_size: int | None) -> Specification:
    """A size of blocks that was given to the simulator is known to a re-randomisation test too."""
    if not isinstance(spec.method.inference, Rerandomization):
        return spec
    inference = attrs.evolve(spec.method.inference, block_size=block_size)
    return attrs.evolve(spec, method=attrs.evolve(spec.method, inference=inference))


def for_resampled(spec: Specification, controls: Cohort, effects: Sequence[float], notes: Notes) -> Specification:
    """The analysis, settled for the outcomes that the controls have once they are given the effects."""
    outcomes, rng = controls.outcomes, np.random.default_rng(0)
    method = spec.for_outcomes(outcomes, Notes()).method
    for effect in effects if method.estimator.effect else ():
        method.estimand.require_reachable("target_effect", effect, (-np.inf, np.inf), method.estimand.test_scale)
    treated = [method.estimator.add_effect(outcomes, outcomes, effect, method.settings, rng) for effect in effects]
    arrays = {name: np.concatenate([arm[name] for arm in (outcomes, *treated)], axis=-1) for name in outcomes.arrays}
    return spec.for_outcomes(outcomes.replace(**arrays), notes)


def _planned_arms(spec: Specification) -> Arms:
    if named := list(spec.exposure_prob if isinstance(spec.exposure_prob, Mapping) else spec.arms):
        numeric = not any(isinstance(arm, str) for arm in named)
        return Arms.from_names(spec.arm, list(map(label, named)), spec.reference, spec.arms, numeric=numeric)
    coded = spec.reference is None or label(spec.reference) in ("0", "1")
    names = ["0", "1"] if coded else [label(spec.reference), unused_name("treated", [label(spec.reference).lower()])]
    return Arms.from_names(spec.arm, names, spec.reference)


def _from_history(
    data_hist: Data,
    target_effect: float | Mapping[Any, float] | None,
    spec: Specification,
    prog_model: ScoreSource | None,
    search: Search | None,
    prog_formula: str | Mapping[str, str] | None,
    block_size: int | None,
    notes: Notes,
) -> Population:
    """The controls, scored by `prog_model`, or by `search` from the other folds."""
    arms, estimator = _planned_arms(spec), spec.method.estimator
    scheme, effects = scheme_of(spec, arms, block_size), by_arm("target_effect", target_effect, arms)
    rows = choose_controls(as_frame(data_hist, "data_hist"), spec.selection, spec.formula, notes)
    refuse_treated(rows.frame, spec.arm, arms.names[0])
    people = People.gather(rows.frame, rows.participant, estimator.occasion)

    score, column = _one_score(prog_model, spec), score_column(prog_model)
    record, added = score.record() if score else None, {spec.arm: np.resize(arms.labels, len(people))}
    if score:
        score.refuse_own_history(people.frame, "prog_formula", notes)
        score.refuse_varying(people, notes)
    if search is not None or (score and not column):
        column = unused_name("prognostic_score", rows.frame.columns)
        if search is not None:
            added[column], record = _cross_fitted(rows, len(people), spec, arms, prog_formula, search, notes)
        elif score:
            added[column] = score.on_response_scale(people.frame, notes)
        score = PrognosticScore(column, ())
    frame = rows.frame.assign(**{name: people.on_each_row(values) for name, values in added.items()})

    trial = read_trial(spec, attrs.evolve(rows, frame=frame), column, notes, arms).with_scores(score, notes)
    assemble(spec, trial.cohort, arms, score, notes, lost_rows=False)  # a fault of the model should show at once
    controls = trial.cohort
    spec = for_resampled(spec, controls, effects.tolist(), notes)  # and so should an effect that cannot be added
    _check_controls(controls, trial.outcome_range, spec, notes)
    used = (*controls.roles.columns, *controls.roles.formula.named)
    shown = trial.frame[[name for name in trial.frame.columns if str(name) in used and name != spec.arm]]
    source = FromHistory(controls, spec, arms, scheme, effects, shown)
    return Population(spec, source, trial.outcome_range, score, record, controls.digest())


def _check_controls(controls: Cohort, outcome_range: OutcomeRange, spec: Specification, notes: Notes) -> None:
    formula, family = controls.roles.formula, spec.method.settings.family
    for part in formula.outcome_parts:
        if part.node.kind != "name":
            raise PostcardError(f"To be given an effect, the outcome must be a column. Add {part.label} as one.")
    check_historical_clusters(controls.outcomes, notes)
    low, high = outcome_range.observed
    if low == high:
        raise PostcardError(f"Outcome {formula.response.label!r} is always {low:g} in data_hist. Check the data.")
    stays_binary = family.discrete or spec.method.settings.compares_risks
    if outcome_range.possible == (0, 1) and "family" in spec.method.estimator.takes and not stays_binary:
        notes.warn(
            f'The outcome is binary, but the {family.name} family does not keep it so. Pass family="binomial".',
            code="binary_outcome_family",
        )


def _cross_fitted(
    rows: Rows,
    count: int,
    spec: Specification,
    arms: Arms,
    formulas: str | Mapping[str, str] | None,
    search: Search,
    notes: Notes,
) -> tuple[Array, ScoreRecord]:
    """A score for each of the `count` controls, and NaN for those who lack the outcome."""
    history, scores = read_history(formulas, rows, spec, arms.names[0], notes), np.full(count, np.nan)
    scores[history.kept] = search.out_of_sample(history, notes)
    learners = {name: learner.record() for name, learner in search.learners.items()}
    return scores, ScoreRecord(
        f"cross-fitted in {search.cv_folds} folds of the history", training={"learners": learners}
    )


def _one_score(prog_model: ScoreSource | None, spec: Specification) -> PrognosticScore | None:
    if score := ready_score(prog_model, spec):
        score.refuse_several("A simulation")
    return score
