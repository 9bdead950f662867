"""Whole trials, simulated and analysed by the real estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.data.arms import Arms
from postcard_core.data.columns import as_frame, label
from postcard_core.data.formula import default_prog_formula, parse_formula, unused_name
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError
from postcard_core.estimation.contrast import ALTERNATIVES
from postcard_core.estimation.diagnosis import note_allocation
from postcard_core.estimation.prepare import prepare_chosen
from postcard_core.estimation.rctglm import record
from postcard_core.estimation.specification import Specification, specify
from postcard_core.parallel import run_tasks
from postcard_core.prognostic.adjusted import read_history, refuse_unused
from postcard_core.prognostic.history import choose_controls, refuse_treated
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.prognostic.selection import Search
from postcard_core.simulation.engine import Engine, Replicates
from postcard_core.simulation.randomisation import Scheme
from postcard_core.simulation.result import Simulation, measure
from postcard_core.simulation.sources import (
    FromFunction,
    FromHistory,
    by_arm,
    call_data_fun,
    refuse_dependence,
)

MAX_TRIALS = 20_000_000
MAX_PARTICIPANTS = 1_000_000
_PILOT_ROWS = 5000
_CHUNKS_PER_TASK = 10


def simulate_trials(
    formula: str,
    exposure_indicator: str,
    exposure_prob: float | Mapping[Any, float] | str,
    *,
    n: int,
    n_sim: int,
    data_fun: Callable[[int, np.random.Generator], Any] | None = None,
    truth: float | Mapping[Any, float] | None = None,
    data_hist: Any = None,
    target_effect: float | Mapping[Any, float] | None = None,
    margin: float | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    block_size: int | None = None,
    prog_model: Any = None,
    prog_formula: str | Mapping[str, str] | None = None,
    learners: Any = None,
    cv_prog_folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    verbose: int | None = None,
    **options: Any,
) -> Simulation:
    """Simulate a design's rejection rate, coverage, bias and standard errors.

    Pass either `data_fun`, or `data_hist` with `target_effect`.

    Args:
        formula: As for `rctglm`.
        exposure_indicator: As for `rctglm`.
        exposure_prob: As for `rctglm`.
        n: Participants per trial.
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
        **options: Every other option of `rctglm`. `participant` and `subset` are for `data_hist`.
    """
    spec, notes = specify(formula, exposure_indicator, exposure_prob, seed=seed, **options), Notes()
    n, n_sim = checks.whole("n", n, 4, MAX_PARTICIPANTS), checks.whole("n_sim", n_sim, 1, MAX_TRIALS)
    alpha, alternative = (
        checks.number("alpha", alpha, 0, 1),
        checks.choice("alternative", alternative, ALTERNATIVES),
    )
    training = {
        "prog_formula": prog_formula,
        "learners": learners,
        "cv_prog_folds": cv_prog_folds != 5 or None,
    }
    if (data_fun is None) == (data_hist is None) or (data_fun is None and target_effect is None):
        raise PostcardError("Pass either data_fun, or data_hist with target_effect.")
    if spec.randomization != "permuted_block":
        refuse_unused(f"{spec.randomization} randomisation", block_size=block_size)
    if prog_model is not None:
        refuse_unused("prog_model", **training)
    facts: dict[str, Any] = {}
    source: FromFunction | FromHistory
    if data_fun is not None:
        refuse_unused("data_fun", target_effect=target_effect, **training, **spec.selection.record())
        source, score = _from_function(data_fun, spec, prog_model, block_size, margin, notes)
        if score:
            facts["prognostic_score"] = score.record()
    else:
        refuse_unused("data_hist", truth=truth)
        truth, arms = target_effect, _planned_arms(spec)
        controls = choose_controls(as_frame(data_hist, "data_hist"), spec.selection, formula, notes)
        frame = controls.frame
        refuse_treated(frame, arms.column, arms.names[0])
        scheme = Scheme.checked(spec.randomization, arms.probabilities(spec.exposure_prob), spec.strata, block_size)
        score = None
        if prog_model is not None:
            frame, score, facts["prognostic_score"] = _scored(frame, spec, prog_model, notes)
        elif any(value is not None for value in training.values()):
            search = Search(learners, spec.family, cv_prog_folds, "rmse", seed, n_jobs, verbose)
            frame, score, facts["prognostic_score"] = _cross_fitted(controls, spec, arms, prog_formula, search, notes)
        controls = attrs.evolve(controls, frame=frame)
        source = FromHistory.build(controls, spec, arms, scheme, by_arm("target_effect", truth, arms), score, notes)
        facts["data_sha256"] = source.digest
        spec.estimand.verify_derivatives(source.means[1], source.means[0])
        source.outcome_range.check_margin(margin, spec.estimand, spec.estimand.scale_at(source.means))

    engine = Engine(spec, source, score, n, margin, alternative, alpha)
    arms, level = engine.arms, engine.level
    truths = [None] * (len(arms) - 1) if truth is None else by_arm("truth", truth, arms).tolist()
    step = engine.chunk_size * _CHUNKS_PER_TASK
    tasks = [(start, min(start + step, n_sim)) for start in range(0, n_sim, step)]
    replicates = Replicates.join(run_tasks(engine.run, tasks, n_jobs=n_jobs, verbose=verbose, label="Simulating"))
    _note_trouble(replicates, notes)
    rows = [
        {
            "arm": arm,
            "reference": arms.labels[0],
            "truth": true,
            **measure(replicates.figures[:, column], level, true),
        }
        for column, (arm, true) in enumerate(zip(arms.labels[1:], truths, strict=True))
    ]
    block = None if source.scheme is None or source.scheme.block is None else len(source.scheme.block)
    test = {"margin": margin, "alternative": alternative, "level": level}
    return Simulation(engine, replicates, rows, notes.release(), record(spec, test=test, block_size=block, **facts))


def _note_trouble(replicates: Replicates, notes: Notes) -> None:
    total, failed, separated = (
        len(replicates.separated),
        len(replicates.failures),
        int(replicates.separated.sum()),
    )
    if failed == total:
        raise PostcardError(f"Every simulated trial failed. The first: {replicates.failures[0]}")
    notes.merge(replicates.notes)
    if failed:
        notes.warn(
            f"{failed:,} of {total:,} trials gave no result. They count as not rejecting, and are not part of "
            "coverage, bias or the standard errors. See failures for the reasons."
        )
    if separated:
        notes.add(f"{separated:,} of {total:,} trials had separation. They gave a result, and are counted.")


def _from_function(
    data_fun: Callable[..., Any],
    spec: Specification,
    prog_model: Any,
    block_size: int | None,
    margin: float | None,
    notes: Notes,
) -> tuple[FromFunction, PrognosticScore | None]:
    """Check `data_fun` and the analysis on one large draw, so that a mistake is an error and not a failed trial."""
    checks.takes("data_fun", data_fun, "n", "rng")
    pilot, again = (call_data_fun(data_fun, _PILOT_ROWS, np.random.default_rng(spec.seed)) for _ in range(2))
    if not pilot.equals(again):
        notes.warn(
            "data_fun gives other data each time for the same generator, so neither the seed nor replicate_data can "
            "repeat this simulation. Draw everything from rng, and pass seed=rng to glm_data."
        )
    score = None if prog_model is None else PrognosticScore.for_trial(prog_model, spec, pilot)
    seen = Notes()
    prepared = prepare_chosen(spec, Rows(pilot, pilot, {}, (), None), score, seen)
    trials, arms, formula = prepared.trials, prepared.layout.arms, prepared.formula
    names = [arms.column, formula.response.label, *prepared.layout.encoding.names]
    for name, values in zip(names, [trials.arm[0], trials.y[0], *trials.x[0]], strict=True):
        refuse_dependence(name, values)
    note_allocation(prepared, seen, unlikely=1e-6)
    notes.extend(spec.admit(formula, len(arms)))
    notes.merge(seen, only_warnings=True)
    means = np.array([trials.y[trials.arm == arm].mean() for arm in (0, 1)])
    spec.estimand.verify_derivatives(means[1], means[0])
    prepared.outcome_range(spec.family).check_margin(margin, spec.estimand, spec.estimand.scale_at(means))
    scheme = None
    if spec.strata:
        scheme = Scheme.checked(spec.randomization, arms.probabilities(spec.exposure_prob), spec.strata, block_size)
    return FromFunction(data_fun, arms, scheme), score


def _planned_arms(spec: Specification) -> Arms:
    if isinstance(spec.exposure_prob, Mapping):
        numeric = not any(isinstance(arm, str) for arm in spec.exposure_prob)
        return Arms.from_names(
            spec.exposure_indicator, list(map(label, spec.exposure_prob)), spec.reference, numeric=numeric
        )
    coded = spec.reference is None or label(spec.reference) in ("0", "1")
    names = ["0", "1"] if coded else [label(spec.reference), unused_name("treated", [label(spec.reference).lower()])]
    return Arms.from_names(spec.exposure_indicator, names, spec.reference)


Scored = tuple[pd.DataFrame, PrognosticScore, dict[str, Any]]


def _with_scores(frame: pd.DataFrame, scores: Any, about: dict[str, Any]) -> Scored:
    name = unused_name("prognostic_score", frame.columns)
    return frame.assign(**{name: scores}), PrognosticScore(name, ()), about


def _scored(frame: pd.DataFrame, spec: Specification, prog_model: Any, notes: Notes) -> Scored:
    score = PrognosticScore.from_source(prog_model, parse_formula(spec.formula), spec.exposure_indicator)
    score.refuse_own_history(frame, "prog_formula", notes)
    if score.column:
        return frame, score, score.record()
    return _with_scores(frame, score.on_response_scale(frame, notes), score.record())


def _cross_fitted(rows: Rows, spec: Specification, arms: Arms, preproc: Any, search: Search, notes: Notes) -> Scored:
    preproc = default_prog_formula(spec.formula) if preproc is None else preproc
    history = read_history(preproc, rows, spec, arms.names[0], notes)
    learners = {name: learner.record() for name, learner in search.learners.items()}
    about = {"description": f"cross-fitted in {search.cv_folds} folds of the history", "learners": learners}
    return _with_scores(rows.frame.iloc[history.kept], search.out_of_sample(history, notes), about)
