"""A plan's historical controls: their formula, and their scores out of sample."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError, suggest
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.history import History
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.prognostic.selection import Search
from postcard_core.registry.method import Method
from postcard_core.registry.provenance import ScoreRecord


@attrs.frozen(eq=False)
class Score:
    """A score's out-of-sample predictions of the history, and the model if it is one of ours."""

    predictions: Array
    model: PrognosticModel | None
    record: ScoreRecord


def adjusted_formula(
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


def note_history(history: History, adjusted: Formula, method: Method, notes: Notes) -> None:
    method.note_logged_ratio(adjusted, notes)
    factors = [factor for formula in history.formulas.values() for factor in formula.factors]
    covariates = {name: history.table[name] for factor in factors for name in factor.columns}
    for name, gaps in find_gaps(attrs.evolve(history.table, columns=covariates), factors).items():
        notes.add(
            f"Column {name!r} is missing in {history.table.rows(gaps)}, which were imputed within each fold.",
            code="imputed_covariate",
        )
    if history.time is not None:
        notes.add(
            "The plan assumes that follow-up in both arms is distributed as in the history.",
            code="follow_up_as_in_history",
        )


def ready_score(score: PrognosticScore, history: History, method: Method, notes: Notes) -> Score:
    """The history is the score's held-out set."""
    family = method.settings.family
    score.refuse_own_history(history.rows, "learners", notes)
    linked = score.on_link_scale(score.on_response_scale(history.rows, notes), family, notes)
    if gaps := np.isnan(linked).sum():
        raise PostcardError(f"Column {score.column!r} is missing in {gaps:,} rows. Leave them out.")
    model = score.model if isinstance(score.model, PrognosticModel) else None
    return Score(family.link.inverse(linked), model, score.record())


def trained_score(search: Search, history: History, notes: Notes) -> Score:
    """The plan judges the way of training, not this one fit, so it shows no fingerprint that could be pinned."""
    predictions, model = search.out_of_sample(history, notes), search.best(history, notes)
    return Score(predictions, model, attrs.evolve(PrognosticScore(model, ()).record(), fingerprint=None))


def count_columns(history: History, adjusted: Formula) -> int:
    """The number of coefficients that the covariates cost."""
    _, columns = Features.learn(adjusted, history.covariates(adjusted), "scaled")
    return int(np.linalg.matrix_rank(columns)) if columns.size else 0


def count_cluster_columns(history: History, adjusted: Formula) -> float:
    """What the covariates cost in clusters: each counts by the share of its variance that lies between clusters."""
    _, columns = Features.learn(adjusted, history.covariates(adjusted), "scaled")
    if not columns.size:
        return 0
    directions, lengths, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    units = history.outcomes.units
    return float(np.sum(units.mean(directions[:, lengths > 1e-8 * lengths[0]].T) ** 2 * units.sizes))
