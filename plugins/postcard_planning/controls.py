"""A plan's historical controls: their formula, and their scores out of sample."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from postcard_core.analysis.scoring import score_column
from postcard_core.arrays import Array
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.data.missing import find_gaps
from postcard_core.data.selection import Rows, Selection
from postcard_core.errors import Notes, PostcardError, suggest
from postcard_core.interfaces.planning import PlanningModel
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.history import History, choose_controls, formula_texts, refuse_treated
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.scores import PrognosticScore, ScoreSource
from postcard_core.prognostic.selection import Search
from postcard_core.registry.method import Label, Method
from postcard_core.registry.provenance import ScoreRecord
from postcard_planning.evidence import Evidence
from postcard_planning.scenarios import ADJUSTED, PROGNOSTIC, glm_out_of_fold
from postcard_planning.variances import VarianceSource
from postcard_scores.refit import Controls, note_reversed

#: A plan by raw errors says so, if the analysis would leave under this share of its variance.
_FAR_LESS = 0.8


@attrs.frozen(eq=False)
class Score:
    """A score's out-of-sample predictions of the history, and the model if it is one of ours.

    `folds` has each control's fold, if the predictions were cross-fitted.
    """

    predictions: Array
    model: PrognosticModel | None
    record: ScoreRecord
    folds: Array | None = None


@attrs.frozen(eq=False)
class HistoricalControls:
    """The history of a plan.

    Attributes:
        adjusted: The formula of the covariate-adjusted analysis.
        candidates: The names of the history's formulas that are for a score.
        selected: How its rows were chosen, for the provenance.
        groups: The column whose groups are never split across folds.
    """

    history: History
    method: Method
    adjusted: Formula
    candidates: tuple[str, ...]
    selected: Mapping[str, Any]
    groups: str | None

    @classmethod
    def read(
        cls,
        formula: str,
        prog_formula: str | Mapping[str, str] | None,
        data: Data,
        selection: Selection,
        method: Method,
        notes: Notes,
        *,
        arm: str | None,
        reference: Label | None,
        prog_model: ScoreSource | None,
        missing: str,
        groups: str | None,
    ) -> HistoricalControls:
        rows = choose_controls(as_frame(data, "data_hist"), selection, formula, notes)
        refuse_treated(rows.frame, arm, reference)
        adjusted = _adjusted_formula(formula, rows, arm, score_column(prog_model), groups, method)
        candidates = formula_texts(prog_formula or str(adjusted))
        history = History.read(
            {f"{ADJUSTED}: {formula}": str(adjusted), **candidates},
            rows,
            method,
            notes,
            missing=missing,
            groups=groups,
            hidden=[arm] if arm else [],
            for_planning=not method.estimator.supplies("planning_model"),
        )
        _note_history(history, adjusted, method, notes)
        selected = selection.record() | ({"left_out": rows.left_out} if selection.subset else {})
        return cls(history, method, adjusted, tuple(candidates), selected, groups)

    def in_units_of(self, model: PlanningModel | None) -> HistoricalControls:
        """With folds that keep together the controls whom the `model` takes not to be independent."""
        if model is None or self.history.groups is not None:
            return self
        return attrs.evolve(self, history=attrs.evolve(self.history, groups=model.units()))

    @property
    def has_studies(self) -> bool:
        """A formula that adjusts for the groups is that of a trial which spans them, so they are no studies."""
        return self.history.studies is not None and self.groups not in self.adjusted.covariates

    def by_covariates(self, folds: int, notes: Notes) -> Array | None:
        """The covariate-adjusted analysis's predictions out of fold, unless it is judged within studies."""
        history, settings = self.history, self.method.settings
        if not self.adjusted.terms or (self.method.is_named and self.has_studies):
            return None
        if self.method.is_named and history.studies is not None:  # a site's coefficient needs some of its controls
            units = history.outcomes.units
            history = attrs.evolve(history, groups=units.codes if units.are_clusters else None)
        return glm_out_of_fold(history, self.adjusted, settings.family, history.folds(folds, settings.seed, notes))

    def evidence(
        self, by_covariates: Array | None, score: Score | None, source: VarianceSource, notes: Notes
    ) -> Evidence:
        """With a named estimator, the score is judged as the analysis will use it."""
        if self.method.is_named:
            return self._refitted(by_covariates, score, source, notes)
        each = {ADJUSTED: by_covariates, PROGNOSTIC: score.predictions if score else None}
        raw = Evidence.raw({name: own for name, own in each.items() if own is not None})
        with contextlib.suppress(PostcardError):
            evidences = raw, self._refitted(by_covariates, score, source, Notes())
            as_in_r, as_analysed = (min(one.left for one in each.variances(source).values()) for each in evidences)
            if as_analysed < _FAR_LESS * as_in_r:
                notes.add(
                    "Without an estimator, the plan goes by raw prediction errors, as R's postcard does. The analysis "
                    f"fits its own intercept and slopes, and would leave {1 - as_analysed / as_in_r:.0%} less "
                    'variance. To size that analysis, pass estimator="glm".',
                    code="raw_errors",
                )
        return raw

    def _refitted(
        self, by_covariates: Array | None, score: Score | None, source: VarianceSource, notes: Notes
    ) -> Evidence:
        family = self.method.settings.family
        history = self.history if self.has_studies else attrs.evolve(self.history, studies=None)
        controls, linked, folds = Controls.of(history, self.adjusted, family), None, None
        if score is not None:
            linked, folds = PrognosticScore(None, ()).on_link_scale(score.predictions, family, Notes()), score.folds
            if folds is None:
                note_reversed(controls, linked, notes)
        if self.has_studies:
            notes.add(
                f"The sizes are for a trial within one level of {self.groups!r}, since differences between their means "
                "were not counted. If the trial will span several, adjust for that column, in this formula too.",
                code="within_studies",
            )
        return Evidence.refitted(controls, by_covariates, linked, folds, source.follows_the_mean)

    def ready_score(self, given: ScoreSource, arm: str | None, source: VarianceSource, notes: Notes) -> Score:
        """The history is the score's held-out set."""
        score, rows = PrognosticScore.from_source(given, self.adjusted, arm), self.history.rows
        family = self.method.settings.family
        score.refuse_several("A plan")
        score.refuse_own_history(rows, "learners", notes)
        linked = score.on_link_scale(score.on_response_scale(rows, notes), family, notes)
        if gaps := np.isnan(linked).sum():
            raise PostcardError(f"Column {score.column!r} is missing in {gaps:,} rows. Leave them out.")
        predictions = family.link.inverse(linked)
        if not self.method.is_named:
            source.check_score(predictions)
        return Score(predictions, score.model if isinstance(score.model, PrognosticModel) else None, score.record())

    @property
    def can_learn(self) -> bool:
        has_covariates = any(self.history.formulas[name].terms for name in self.candidates)
        return has_covariates and "score" not in self.method.estimator.declines()

    def trained_score(self, search: Search, notes: Notes) -> Score:
        """The plan judges the way of training, not this one fit, so it shows no fingerprint that could be pinned."""
        formulas = {name: self.history.formulas[name] for name in self.candidates}
        history = attrs.evolve(self.history, formulas=formulas)
        predictions, model = search.out_of_sample(history, notes), search.best(history, notes)
        record = attrs.evolve(PrognosticScore(model, ()).record(), fingerprint=None)
        return Score(predictions, model, record, history.folds(search.cv_folds, search.seed, Notes()))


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
        notes.add(
            f"Column {name!r} is missing in {history.table.rows(gaps)}, which were imputed within each fold.",
            code="imputed_covariate",
        )
    if history.time is not None:
        notes.add(
            "The plan assumes that follow-up in both arms is distributed as in the history.",
            code="follow_up_as_in_history",
        )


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
