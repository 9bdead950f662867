"""From historical controls and a target effect to sample sizes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import as_frame
from postcard_core.data.formula import parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.selection import Selection
from postcard_core.errors import Notes, PostcardError, suggest
from postcard_core.estimation.prepare import note_logged_ratio
from postcard_core.parallel import progress
from postcard_core.planning.design import Design, make_design, refuse_other_scale
from postcard_core.planning.plan_result import TrialPlan
from postcard_core.planning.results import checked_dropout
from postcard_core.planning.scenarios import (
    ADJUSTED,
    PROGNOSTIC,
    Evidence,
    glm_out_of_fold,
    moments_for,
)
from postcard_core.planning.sizing import BASES, Sizer
from postcard_core.planning.verification import Rehearsal, simulation_options
from postcard_core.prognostic.adjusted import refuse_unused
from postcard_core.prognostic.history import History, choose_controls, refuse_treated
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.prognostic.selection import METRICS, Search


def plan_trial(
    formula: str,
    data_hist: Any,
    target_effect: float,
    exposure_prob: float,
    *,
    power: float = 0.9,
    dropout: float = 0,
    family: Any = "gaussian",
    exposure_indicator: str | None = None,
    reference: Any = None,
    event: Any = None,
    missing: str = "raise",
    prog_formula: str | Mapping[str, str] | None = None,
    learners: Any = None,
    cv_prog_folds: int = 5,
    metric: str = "rmse",
    groups: str | None = None,
    prog_model: Any = None,
    simulate: bool | int | Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    verbose: int | None = None,
    participant: str | Sequence[str] | None = None,
    subset: str | None = None,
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
        **options: `estimand_fun`, `margin`, `alpha`, `alternative` and the other options of
            `power_marginaleffect`, except `n`, `tau` and `eta`.
    """
    refuse_unused("plan_trial, which shows both ends", tau=options.get("tau"), eta=options.get("eta"))
    design, notes = make_design(target_effect, exposure_prob, family=family, **options), Notes()
    if design.family is None:
        raise PostcardError('plan_trial needs a family, such as "gaussian".')
    rehearse, seed = simulation_options(simulate), checks.whole("seed", seed)
    sizer = Sizer(checks.number("power", power, 0, 1), checked_dropout(dropout))
    selection = Selection.of(participant, subset)
    chosen = choose_controls(as_frame(data_hist, "data_hist"), selection, formula, notes)
    frame, arm = chosen.frame, exposure_indicator
    refuse_treated(frame, arm, reference)
    ready = prog_model if isinstance(prog_model, str) else None
    adjusted = parse_formula(formula, frame.columns, [arm, ready, groups, *selection.participant]).without(arm or "")
    for name in () if arm or ready else adjusted.covariates:
        if name not in map(str, frame.columns):
            raise PostcardError(
                f"Column {name!r} is not in the history.{suggest(name, frame.columns)} If it is the arm, leave it out "
                f"of the formula, or pass exposure_indicator={name!r}."
            )
    named = (
        dict(prog_formula)
        if isinstance(prog_formula, Mapping)
        else {str(prog_formula or adjusted): prog_formula or str(adjusted)}
    )
    key = f"{ADJUSTED}: {formula}"
    history = History.read(
        {key: str(adjusted), **named},
        chosen,
        design.family,
        notes,
        event=event,
        missing=missing,
        groups=groups,
        hidden=[arm] if arm else [],
    )
    note_logged_ratio(adjusted, design.estimand, notes)
    factors = [factor for candidate in history.formulas.values() for factor in candidate.all_factors]
    for name, gaps in find_gaps(history.table, factors).items():
        notes.add(f"Column {name!r} is missing in {history.table.rows(gaps)}, which were imputed within each fold.")

    predictions: dict[str, Array] = {}
    evidence = Evidence(history.y, history.time, predictions)
    design = design.settle(history.y, notes) if history.time is None else _settle_rate(design, evidence, notes)
    sizer.require(design, evidence.moments())
    assert design.family is not None
    if adjusted.terms:
        predictions[ADJUSTED] = glm_out_of_fold(
            history, adjusted, design.family, history.folds(cv_prog_folds, seed, notes)
        )
    candidates = attrs.evolve(history, formulas={name: f for name, f in history.formulas.items() if name != key})
    model, about = None, None
    if prog_model is not None:
        refuse_unused("prog_model", prog_formula=prog_formula, learners=learners, metric=metric != "rmse" or None)
        score = PrognosticScore.from_source(prog_model, adjusted, arm)
        predictions[PROGNOSTIC] = _held_out(score, frame.iloc[history.kept], design, notes)
        refuse_other_scale(evidence.response(), predictions[PROGNOSTIC], design.bounds)
        model, about = score.model if isinstance(score.model, PrognosticModel) else None, score.record()
    elif any(candidate.terms for candidate in candidates.formulas.values()):
        search = Search(
            learners, design.family, cv_prog_folds, checks.choice("metric", metric, METRICS), seed, n_jobs, verbose
        )
        predictions[PROGNOSTIC], model = (
            search.out_of_sample(candidates, notes),
            search.best(candidates, notes),
        )
        # The plan judges the way of training, not this one fit, so it shows no fingerprint that could be pinned.
        about = PrognosticScore(model, ()).record() | {"fingerprint": None}
    else:
        refuse_unused("a formula that has no covariates", learners=learners)

    moments = evidence.moments()
    rows = sizer.table(design, evidence, seed, notes)
    assumptions = design.describe(moments_for(moments, 0))[1]
    assumptions = {k: v for k, v in assumptions.items() if k not in ("tau", "eta", "variance") and "kappa" not in k}
    _note_limits(rows, assumptions, history, sizer, notes)
    simulation = None
    if rehearse is not None:
        if design.var1 is not None or design.kappa1_squared is not None:
            notes.warn(
                "The simulation resamples the history, so it does not use var1 or kappa1_squared. Where those are "
                "larger than the history's, go by the formulas and not by the simulated size."
            )
        shared = rehearse | {"seed": seed, "n_jobs": n_jobs}
        rehearsal = Rehearsal.build(design, frame, history, adjusted, predictions.get(PROGNOSTIC), shared)
        simulation = _verify(rehearsal, rows, sizer, assumptions["margin"], verbose, notes)
    settings = {"formula": str(adjusted), "power": power, "dropout": sizer.dropout, "controls": len(history)}
    facts = {
        "excluded": len(frame) - len(history),
        "event": event,
        "groups": groups,
        "cv_prog_folds": cv_prog_folds,
        "held_out": prog_model is not None,
        **selection.record(),
        **({"left_out": chosen.left_out} if subset else {}),
    }
    return TrialPlan(
        curves=sizer.curves(design, evidence, rows),
        model=model,
        notes=notes.release(),
        rows=rows,
        sensitivity=sizer.sensitivity(design, moments) if PROGNOSTIC in predictions else [],
        simulation=simulation,
        assumptions=settings | {"estimand_name": design.estimand.description or assumptions["estimand"]} | assumptions,
        provenance=design.record(
            settings=settings
            | {key: assumptions[key] for key in ("target_effect", "exposure_prob", "margin", "alpha", "alternative")}
            | facts
            | {"simulate": rehearse, "var1": design.var1, "kappa1_squared": design.kappa1_squared},
            prognostic_score=about,
            seed=seed,
            data_sha256=history.table.digest(),
        ),
    )


def _settle_rate(design: Design, evidence: Evidence, notes: Notes) -> Design:
    """The linearised response of a rate can be negative, so the design is checked on scaled counts."""
    assert evidence.time is not None
    notes.add("The plan assumes that follow-up in both arms is distributed as in the history.")
    return design.settle(evidence.y / evidence.time.mean(), notes)


def _held_out(score: PrognosticScore, frame: pd.DataFrame, design: Design, notes: Notes) -> Array:
    assert design.family is not None
    score.refuse_own_history(frame, "learners", notes)
    linked = score.on_link_scale(score.on_response_scale(frame, notes), design.family, notes)
    if np.isnan(linked).any():
        raise PostcardError(f"Column {score.column!r} is missing in {np.isnan(linked).sum():,} rows. Leave them out.")
    return design.family.link.inverse(linked)


def _note_limits(
    rows: list[dict[str, Any]], assumptions: Mapping[str, Any], history: History, sizer: Sizer, notes: Notes
) -> None:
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
    smaller = analysed * min(assumptions["exposure_prob"], 1 - assumptions["exposure_prob"])
    events = math.inf
    if not (history.y % 1).any() and history.y.min() == 0:
        rarest = [assumptions["psi0"], assumptions["psi1"]]
        rarest += [1 - mean for mean in rarest] if history.y.max() == 1 and history.time is None else []
        events = smaller * min(abs(mean) for mean in rarest) * (1 if history.time is None else history.time.mean())
    if smaller < 20 or events < 10:
        notes.warn(
            "Even at the bound an arm has under 20 participants or under 10 expected events, so the large-sample "
            "formulas may promise too much. Go by the simulated size (simulate=True)."
        )
    elif min(row["n_constant"] for row in rows) < 100:
        notes.add("The formulas are for large samples. Check sizes under 100 with simulate=True.")


def _verify(
    rehearsal: Rehearsal,
    rows: list[dict[str, Any]],
    sizer: Sizer,
    null: float,
    verbose: int | None,
    notes: Notes,
) -> list[dict[str, Any]]:
    """Simulate each row's sizes, and add the findings to the row."""
    findings = []
    for row in progress(rows, len(rows), "Simulating sizes", verbose):
        sizes = {basis: max(4, round(row[f"n_{basis}"] * (1 - sizer.dropout))) for basis in BASES}
        row["n_simulated"] = None
        for found in rehearsal.check(row["analysis"], sizes, sizer.power, null, notes):
            basis = found["basis"]
            if basis == "simulated":
                row["n_simulated"] = int(sizer.enrolled(rehearsal.design, found["n_analysed"]))
            row |= {f"{name}_{basis}": found[name] for name in ("power", "type_1_error")}
            findings.append(found)
    return findings
