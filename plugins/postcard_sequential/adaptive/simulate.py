"""Whole adaptive trials, simulated with the real re-estimation, estimator and bounds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import attrs

from postcard_core import checks
from postcard_core.analysis.specification import Allocation, specify
from postcard_core.data.columns import Data
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.hypothesis import required_power
from postcard_core.options import takes
from postcard_core.parallel import run_tasks
from postcard_core.planning.power_and_size import checked_dropout
from postcard_core.prognostic.library import LearnersSpec
from postcard_core.prognostic.scores import ScoreSource
from postcard_core.registry.capabilities import require
from postcard_core.registry.inference import is_own_test
from postcard_core.registry.method import AnalysisOptions
from postcard_core.registry.resolve import EstimatorSpec
from postcard_sequential.adaptive.course import AdaptiveDesign, Courses
from postcard_sequential.adaptive.need import APART, Reestimation, blinded_plan
from postcard_sequential.adaptive.operation import AdaptiveSimulation
from postcard_sequential.adaptive.queue import trials_in_a_task
from postcard_sequential.adaptive.reestimate import require_same_test
from postcard_sequential.monitoring.design import SequentialDesign
from postcard_simulation.engine import Engine, PlannedTest
from postcard_simulation.simulate import MAX_PARTICIPANTS, MAX_TRIALS, Scoring, find_population, note_trouble
from postcard_simulation.sources import DataFunction


@takes(AnalysisOptions, variance=None)
def simulate_adaptive(
    formula: str,
    exposure_indicator: str,
    exposure_prob: Allocation,
    *,
    n: int,
    n_sim: int,
    target_effect: float,
    n_max: int | None = None,
    design: SequentialDesign | None = None,
    data_fun: DataFunction | None = None,
    data_hist: Data = None,
    truth: float | None = None,
    power: float = 0.9,
    alpha: float = 0.05,
    margin: float | None = None,
    alternative: str | None = None,
    dropout: float = 0,
    pending: int = 0,
    block_size: int | None = None,
    prog_model: ScoreSource | None = None,
    prog_formula: str | Mapping[str, str] | None = None,
    learners: LearnersSpec | None = None,
    cv_prog_folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    verbose: int | None = None,
    estimator: EstimatorSpec | None = "glm",
    **options: Any,
) -> AdaptiveSimulation:
    """Simulate the power, both tails and the final size of a two-arm trial that adapts.

    Pass `n_max` for blinded re-estimation, `design` for interim looks, or both. Each step sees the first participants,
    with their whole follow-up. Arguments that are not listed here are those of `simulate_trials`.

    Args:
        formula: That of the analysis.
        exposure_indicator: The arm's column.
        exposure_prob: The probability of the treated arm.
        n: The planned number to enrol. With a `design` it is that of the last look, so it includes the inflation.
        n_sim: The number of trials.
        target_effect: The effect that the trial is planned for. It sets the tested side, and the re-estimated size.
        n_max: The cap on the re-estimated size. Without it the size is not re-estimated.
        design: A result of `sequential_design`, for the same `power` and `alpha`. Its futility bounds are obeyed.
        data_fun: Gives the participants, whose true effect is its own.
        data_hist: Historical controls, to be resampled, randomised and given the effect `truth`.
        truth: The true effect. With `data_hist` it is by default the target, and the margin gives the type I error.
        power: The power that the size is re-estimated for.
        alpha: The two-sided level. The tested side gets half of it.
        margin: The estimand's value under the null hypothesis. By default no effect.
        alternative: `"greater"` or `"less"`. By default the side of the margin on which the target lies.
        dropout: The share that the rules expect to have no outcome. Let `data_fun` lose them, with `missing="drop"`.
        pending: How many are enrolled, at any look, whose outcomes are still to come.
        block_size: As for `simulate_trials`.
        prog_model: The same.
        prog_formula: The same.
        learners: The same.
        cv_prog_folds: The same.
        seed: The same.
        n_jobs: The same.
        verbose: The same.
        estimator: As for `analyze`.
        **options: The other `AnalysisOptions`.
    """
    spec, notes = specify(formula, exposure_indicator, exposure_prob, estimator, {"seed": seed, **options}), Notes()
    n, n_sim = checks.whole("n", n, 4, MAX_PARTICIPANTS), checks.whole("n_sim", n_sim, 1, MAX_TRIALS)
    cap = n if n_max is None else checks.whole("n_max", n_max, n, MAX_PARTICIPANTS)
    required_power(power, alpha := checks.number("alpha", alpha, 0, 1))
    require_same_test(design, power, alpha)
    if n_max is None and design is None:
        raise PostcardError("Pass n_max to re-estimate the size, or design for looks. Otherwise use simulate_trials.")
    if (chosen := spec.method.estimator).cluster_column is not None:
        raise chosen.lacks("order of enrolment for clusters", "be simulated adaptively", "Use simulate_trials.")
    if n_max is not None:
        require(chosen, "reestimate")
    if design is not None and n < 2 * APART * len(design.fractions):
        raise PostcardError(f"n is {n}, which is too few for {len(design.fractions)} looks. It counts both arms.")
    if not is_own_test(spec.method.inference):
        raise PostcardError("An adaptive simulation has no re-randomisation test, nor a plugin's. Leave out inference.")
    if (data_fun is None) == (data_hist is None):
        raise PostcardError("Pass either data_fun or data_hist.")
    if checked_dropout(dropout) and not (data_fun and spec.missing.endswith("drop")):
        raise PostcardError('dropout needs a data_fun that leaves outcomes missing, and missing="drop".')
    truth = target_effect if truth is None and data_fun is None else truth
    truth = None if truth is None else checks.number("truth", truth)

    scoring = Scoring(prog_model, prog_formula, learners, cv_prog_folds, n_jobs, verbose)
    population = find_population(spec, data_fun, data_hist, truth, scoring, block_size, notes)
    spec, arms, score = population.spec, population.source.arms, population.score
    own = {"block_size": block_size} if block_size and "block_size" in chosen.reestimation_options else {}
    plan = blinded_plan(spec, arms, population.outcome_range, target_effect, own, margin, alpha, alternative, notes)
    rules = AdaptiveDesign(
        engine=Engine(spec, population.source, score, cap, PlannedTest(margin, str(plan.alternative), alpha)),
        n=n,
        rule=None if n_max is None else Reestimation(spec=spec, arms=arms, score=score, plan=plan, power=power),
        design=design,
        dropout=dropout,
        pending=checks.whole("pending", pending),
    )

    step = trials_in_a_task(rules.engine)
    tasks = [(start, min(start + step, n_sim)) for start in range(0, n_sim, step)]
    courses = Courses.join(run_tasks(rules.run, tasks, n_jobs=n_jobs, verbose=verbose, label="Simulating"))
    if len(courses.last.failures) == n_sim:
        raise PostcardError(f"Every simulated trial failed. The first: {courses.last.failures[0]}")
    note_trouble(attrs.evolve(courses.last, cautions=Counter()), notes)
    for caution, count in courses.last.cautions.items():
        if count >= courses.looks.sum() / 100:
            notes.add(
                f"{count:,} of {courses.looks.sum():,} analyses would draw this warning: {caution}",
                code="simulated_warning",
            )
    for trouble, count in courses.trouble.most_common(5):
        (notes.warn if count > n_sim / 100 else notes.add)(f"{count:,} {trouble}", code="simulated_trouble")
    adaptation = {
        "n": n,
        "n_max": n_max,
        "target_effect": plan.target_effect,
        "power": power,
        "dropout": dropout,
        "pending": pending,
        "design": design and design.to_dict(),
    }
    tested = {"margin": margin, "alternative": plan.alternative, "level": alpha / 2}
    record = spec.provenance(population.data_sha256, population.score_record, test=tested, adaptation=adaptation)
    return AdaptiveSimulation(rules, courses, truth, notes.release(), record)
