"""The discrete super learner: every candidate is cross-validated on shared folds, and the best is refitted."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array, read_only
from postcard_core.data.columns import Data, as_frame
from postcard_core.data.selection import Selection
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.component import Component
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.options import not_default
from postcard_core.parallel import on_one_thread, progress, run_tasks
from postcard_core.prognostic.fitted_learner import FittedLearner
from postcard_core.prognostic.history import History, choose_controls, refuse_treated, row_keys, set_digest
from postcard_core.prognostic.leakage import Tally
from postcard_core.prognostic.library import LearnersSpec, resolve_learners
from postcard_core.prognostic.limits import learn_limits
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.summary import summarise
from postcard_core.prognostic.training import Recipe, describe
from postcard_core.registry.capabilities import require
from postcard_core.registry.method import AnalysisOptions, Label, Method
from postcard_core.registry.provenance import Provenance
from postcard_core.registry.resolve import EstimatorSpec, FamilySpec
from postcard_core.serialise import plain

METRICS = ("rmse", "deviance")


def _metric(name: str) -> str:
    return checks.choice("metric", name, METRICS)


@attrs.define(eq=False)
class _Candidate:
    formula: str
    label: str
    recipe: Recipe
    params: Mapping[str, Any]
    scores: Array
    limits: tuple[float, float] = (-math.inf, math.inf)
    losses: dict[str, float] = attrs.field(factory=dict)
    error: str = ""


@attrs.frozen(eq=False)
class Search:
    """How to choose a model."""

    learners: Mapping[str, Learner] = attrs.field(converter=resolve_learners)
    method: Method
    cv_folds: int
    metric: str = attrs.field(converter=_metric)
    n_jobs: int
    verbose: int | None

    @property
    def family(self) -> Family:
        return self.method.settings.family

    @property
    def seed(self) -> int:
        return self.method.settings.seed

    def best(self, history: History, notes: Notes) -> PrognosticModel:
        history = history.with_target(notes)
        folds = history.folds(self.cv_folds, self.seed, notes)
        candidates = self._cross_validate(history, folds)
        candidates.sort(key=lambda candidate: candidate.losses.get(self.metric, math.inf))
        winner = fitted = None
        for candidate in (candidate for candidate in candidates if not candidate.error):
            try:
                features, estimator = on_one_thread(candidate.recipe.fit, candidate.params, history, notes)
                fitted = FittedLearner.of(candidate.recipe.learner, features, estimator, candidate.limits)
            except Exception as error:  # as in cross-validation
                candidate.error, candidate.losses = describe(error), {}
                continue
            winner = candidate
            break
        failures = {candidate.label: candidate.error for candidate in candidates if candidate.error}
        if winner is None or fitted is None:
            causes = "; ".join(f"{label}: {error}" for label, error in failures.items())
            raise PostcardError(f"Every learner failed, so there is no model. Mend or replace them. {causes}")
        for label, cause in failures.items():
            notes.warn(
                f"The learner {label!r} failed, and its failed candidates were passed over: {cause}",
                code="learner_failed",
            )
        candidates.sort(key=lambda candidate: bool(candidate.error))
        formula = winner.recipe.formula
        columns = [name for name in formula.columns if name in history.table.columns]
        keys, tally = row_keys(history.table, columns), Tally.of(history.table, columns)
        components: dict[str, Component] = {"family": self.family, "learner": winner.recipe.learner}
        training = {
            "learners": {label: learner.record() for label, learner in self.learners.items()},
            "formula": str(formula),
            "learner": winner.label,
            "params": winner.params,
            "metric": self.metric,
            "cv_folds": int(folds.max()) + 1,
            "grouped": history.groups is not None,
            "n": len(history),
            "rows_sha256": set_digest(keys),
        }
        record = Provenance(
            components=components | ({"estimator": self.method.estimator} if self.method.is_named else {}),
            seed=self.seed,
            data_sha256=history.table.digest(),
            more=training,
        ).to_dict()
        board = [
            {"formula": c.formula, "learner": c.label, "params": plain(c.params)}
            | {metric: c.losses.get(metric) for metric in dict.fromkeys(("rmse", self.metric))}
            | {"error": c.error}
            for c in candidates
        ]
        return PrognosticModel(
            fitted=fitted,
            record=record,
            board=board,
            summary=summarise(history, formula, winner.scores),
            notes=notes.release(quiet=True),
            estimator=estimator,
            learners=self.learners,
            folds=read_only(folds),
            tally=tally,
            row_keys=tally.keys(history.table, columns),
        )

    def _cross_validate(self, history: History, folds: Array) -> list[_Candidate]:
        recipes = {
            (name, label): Recipe(formula, learner, self.family, self.seed)
            for name, formula in history.formulas.items()
            for label, learner in self.learners.items()
        }
        masks = [folds == fold for fold in range(folds.max() + 1)]
        without_frame = attrs.evolve(history, frame=None)
        tasks = [(recipe, without_frame, mask) for recipe in recipes.values() for mask in masks]
        results = run_tasks(Recipe.validate, tasks, n_jobs=self.n_jobs, verbose=self.verbose, label="Cross-validating")
        entries = [
            [_Candidate(*key, recipe, params, np.empty(len(history))) for params in recipe.learner.grid]
            for key, recipe in recipes.items()
        ]
        for position, result in enumerate(results):
            for candidate, predicted in zip(entries[position // len(masks)], result, strict=True):
                if isinstance(predicted, str):
                    candidate.error = predicted
                else:
                    candidate.scores[masks[position % len(masks)]] = predicted
        candidates = [candidate for entry in entries for candidate in entry]
        time = np.ones(len(history)) if history.time is None else history.time
        judge = self.family
        if self.metric == "deviance":  # an open parameter is fixed once, without covariates, so that all compare
            judge = judge.with_estimate(history.y, time * history.y.sum() / time.sum(), np.ones(len(history)))
        for candidate in (candidate for candidate in candidates if not candidate.error):
            in_range = candidate.recipe.learner.uses_family
            candidate.limits = learn_limits(candidate.scores, history.rate, self.family.mean_bounds, in_range)
            candidate.scores = np.clip(candidate.scores, *candidate.limits)
            with np.errstate(over="ignore"):
                candidate.losses["rmse"] = float(np.sqrt(np.mean((history.y - candidate.scores * time) ** 2)))
                if self.metric == "deviance":
                    candidate.losses["deviance"] = float(judge.deviance(history.y, candidate.scores * time).mean())
        return candidates

    def out_of_sample(self, history: History, notes: Notes) -> Array:
        """Each row's score from a model that was both chosen and fitted without it."""
        folds = history.folds(self.cv_folds, self.seed, notes)
        scores, inner = np.empty(len(history)), attrs.evolve(self, verbose=0)
        for fold in progress(range(folds.max() + 1), folds.max() + 1, "Nested cross-validation", self.verbose):
            inner_notes = Notes()
            model = inner.best(history.for_inner_folds(folds != fold), inner_notes)
            scores[folds == fold] = model._fitted.score(history.table.take(folds == fold), Notes())
            notes.merge(inner_notes, only_warnings=True)
        return scores


def fit_best_learner(
    preproc: str | Mapping[str, str],
    data: Data,
    *,
    cv_folds: int = 5,
    learners: LearnersSpec | None = None,
    family: FamilySpec = "gaussian",
    metric: str = "rmse",
    groups: str | None = None,
    exposure_indicator: str | None = None,
    reference: Label | None = None,
    event: Label | None = None,
    missing: str = "raise",
    seed: int = 0,
    n_jobs: int = 1,
    verbose: int | None = None,
    participant: str | Sequence[str] | None = None,
    subset: str | None = None,
    estimator: EstimatorSpec | None = None,
) -> PrognosticModel:
    """Choose and fit a prognostic model on historical controls, as a discrete super learner.

    Args:
        preproc: A formula, or a mapping of named formulas. With `offset(log(time))` the model predicts rates.
        data: The historical controls. Gaps in covariates are imputed within each fold.
        cv_folds: The number of folds, which all candidates share.
        learners: A list, a mapping from labels, or `"all"`. Each is a name, a mapping with `"name"` and options,
            a `Learner`, a scikit-learn estimator, or a pair of an estimator and its grid.
        family: As for `rctglm`. It sets the range of the predictions.
        metric: `"rmse"`, or `"deviance"` for the family's mean deviance.
        groups: A column, such as the study, whose groups are never split across folds.
        exposure_indicator: The arm's column, if `data` may have one. Treated rows are then refused.
        reference: The control arm in that column, unless it is 0.
        event: As for `rctglm`.
        missing: `"raise"` or `"drop"`, for rows that lack the outcome.
        seed: The seed of the folds, and of learners that have none.
        n_jobs: The number of joblib workers. It does not change the result.
        verbose: 1 shows a progress bar and 0 hides it. By default it shows in a terminal or notebook.
        participant: The column, or columns, that identify a participant. A repeat is then an error.
        subset: A condition that chooses the rows, as for `rctglm`.
        estimator: As for `analyze`. It reads the outcome, and says what the model predicts.
    """
    method = Method.choose(estimator, not_default(AnalysisOptions, family=family, event=event, seed=seed))
    require(method.estimator, "score")
    search, notes = Search(learners, method, cv_folds, metric, n_jobs, verbose), Notes()
    selection = Selection.of(participant, subset, method.estimator.occasion)
    controls = choose_controls(as_frame(data), selection, preproc, notes)
    refuse_treated(controls.frame, exposure_indicator, reference)
    hidden = [exposure_indicator] if exposure_indicator else []
    history = History.read(preproc, controls, method, notes, missing=missing, groups=groups, hidden=hidden)
    model = search.best(history, notes)
    notes.release()
    return model
