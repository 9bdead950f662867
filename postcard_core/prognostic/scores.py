"""A prognostic score as an analysis uses it."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np
import pandas as pd

from postcard_core import companions
from postcard_core.arrays import Array
from postcard_core.data.cohort import People
from postcard_core.data.columns import Table, as_numbers
from postcard_core.data.formula import Formula
from postcard_core.display.base import Block, Displayed
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.component import with_options
from postcard_core.interfaces.family import Family
from postcard_core.prognostic.limits import bring_inside, leave_the_range, note_moved
from postcard_core.prognostic.model import PrognosticModel, load_prognostic_model
from postcard_core.registry.provenance import ScoreRecord
from postcard_core.serialise import Portable


class Predictor(Protocol):
    def predict(self, data: Any, /) -> Any: ...


#: A model or the path of a saved one, any fitted predictor, a function of a data frame, or a column's name.
OneSource: TypeAlias = PrognosticModel | os.PathLike[str] | Predictor | Callable[[pd.DataFrame], Any] | str
ScoreSource: TypeAlias = OneSource | Sequence[OneSource] | Mapping[str, OneSource]


def by_name(names: Sequence[str], scores: Array) -> dict[str, Array]:
    """A column for each score, from `(participants,)` or `(participants, scores)`."""
    return dict(zip(names, scores.reshape(len(scores), -1).T, strict=True))


def _of_model(name: str, meaning: str) -> Any:
    def get(self: PrognosticScore) -> Any:
        return getattr(self.model, name) if isinstance(self.model, PrognosticModel) else None

    return property(get, doc=f"{meaning}, or `None` for a score from elsewhere.")


@attrs.frozen(slots=False, eq=False, repr=False)
class PrognosticScore(Displayed, Portable):
    """The score of an analysis, as `fit.prog`.

    Attributes:
        model: The `PrognosticModel` or other predictor, or the name of the column of ready-made scores.
        scores: Each analysed participant's score on the outcome's scale.
        diagnostics: For a `PrognosticModel`, its performance and the trial's covariates against the history's.
    """

    model: Any
    _hidden: tuple[str, ...]
    scores: pd.Series | None = None
    diagnostics: companions.scores.Diagnostics | None = None
    #: Where the trial's scores were moved to, so that predictions for other rows are moved alike.
    _limits: tuple[float, float] = (-np.inf, np.inf)

    formula = _of_model("formula", "The model's formula")
    learners = _of_model("learners", "The learners that competed")
    cv_folds = _of_model("cv_folds", "The number of folds")
    folds = _of_model("folds", "Each historical row's fold")
    leaderboard = _of_model("leaderboard", "Every candidate's cross-validated loss")
    fingerprint = _of_model("fingerprint", "The model's SHA-256")

    @classmethod
    def from_source(cls, source: ScoreSource, formula: Formula, arm: str | None) -> PrognosticScore:
        if isinstance(source, list | tuple | Mapping):
            return companions.scores.SeveralScores.of(source, formula, arm)
        hidden = (*formula.outcome_columns, *([arm] if arm else []))
        if isinstance(source, str) and source in hidden:
            raise PostcardError(f"prog_model is {source!r}, but a score may not be the outcome or the arm.")
        if isinstance(source, str) and source.lower().endswith(".json"):
            raise PostcardError(f"Text as prog_model names a column. For a file, pass pathlib.Path({source!r}).")
        return cls(load_prognostic_model(source) if isinstance(source, os.PathLike) else source, hidden)

    @property
    def column(self) -> str | None:
        """The column of ready-made scores, if that is the source."""
        return self.model if isinstance(self.model, str) else None

    @property
    def parts(self) -> Mapping[str, PrognosticScore]:
        """Each single score, by the name of its term in the model."""
        return {"prognostic_score": self}

    def refuse_several(self, user: str) -> None:
        if self not in self.parts.values():
            raise PostcardError(f"{user} takes one score as prog_model. Put the others in the formula, as columns.")

    def was_trained_on(self, frame: pd.DataFrame) -> bool:
        """Whether the score is known to have learned from many of these rows."""
        return isinstance(self.model, PrognosticModel) and self.model._trained_on(frame)

    def refuse_varying(self, people: People, notes: Notes) -> None:
        """With a row for each visit, a score must not depend on which of a participant's rows it is given."""
        if people.owner is None or self.column is not None:
            return
        if isinstance(self.model, PrognosticModel):
            people.refuse_varying(tuple(self.model.columns))
            return
        by_row = self.on_response_scale(people.rows, notes)
        by_participant = people.on_each_row(self.on_response_scale(people.frame, notes))
        if not np.allclose(by_row, by_participant, equal_nan=True):
            raise PostcardError(
                "The prognostic score differs between a participant's rows. Make it from baseline columns alone."
            )

    def on_response_scale(self, frame: pd.DataFrame, notes: Notes) -> Array:
        if self.column is None:
            return companions.models.predict_with(self.model, frame, self._hidden, notes)
        table = Table.read(frame, [self.column])
        scores = as_numbers(self.column, table[self.column])
        if np.isinf(scores).any():
            raise PostcardError(f"Column {self.column!r} is infinite in {table.rows(np.isinf(scores))}. Correct it.")
        return scores

    def on_link_scale(self, scores: Array, family: Family, notes: Notes, batch: int = 1) -> Array:
        """`link(score)` for each participant of `batch` trials. A missing score stays missing."""
        known, (low, high) = ~np.isnan(scores), family.mean_bounds
        inside = bring_inside(np.clip(scores, *self._limits).reshape(batch, -1), (low, high)).ravel()
        wrong_scale = self.scores is None and leave_the_range(scores[known], (low, high))
        if wrong_scale or ((inside <= low) | (inside >= high)).any():
            raise PostcardError(
                f"Many prognostic scores are outside ({low:g}, {high:g}), the range of a {family.name} mean. Give "
                "them on the outcome's scale, not the link's, or use the column as a covariate if the estimator "
                "takes any."
            )
        note_moved(scores[known], inside[known], notes)
        return np.asarray(family.link.link(inside))

    def as_used(self, given: Array, frame: pd.DataFrame, family: Family) -> PrognosticScore:
        """With the scores and diagnostics of the analysed rows."""
        known, scores = ~np.isnan(given), given.copy()
        scores[known] = bring_inside(given[known][None], family.mean_bounds)[0]
        low = np.nanmin(scores) if (scores > given).any() else -np.inf
        high = np.nanmax(scores) if (scores < given).any() else np.inf
        diagnostics = self.model._diagnose(frame, scores) if isinstance(self.model, PrognosticModel) else None
        return PrognosticScore(
            self.model, self._hidden, pd.Series(scores, frame.index, name="score"), diagnostics, (low, high)
        )

    def refuse_own_history(self, frame: pd.DataFrame, instead: str, notes: Notes) -> None:
        """A score looks too good on the rows that it was trained on, and a trial sized by it is too small."""
        if self.was_trained_on(frame):
            raise PostcardError(
                "prog_model was trained on rows of data_hist, so its scores there would flatter it. Pass controls "
                f"that it has not seen, or pass {instead} in its place (drop --held-out on the command line) to "
                "have the history cross-fitted."
            )
        if self.folds is None:
            notes.add(
                "These figures hold only if the score was trained on none of the rows of data_hist.",
                code="held_out_history",
            )

    def record(self) -> ScoreRecord:
        """For the provenance."""
        if not isinstance(self.model, PrognosticModel):
            kind = getattr(self.model, "__name__", type(self.model).__name__)
            return ScoreRecord(f"the column {self.column!r}" if self.column else f"a fitted {kind}")
        training, learner = self.model.provenance, with_options(self.model.learner, self.model.params)
        return ScoreRecord(f"{learner}, trained on {training['n']:,} historical controls", self.fingerprint, training)

    def _blocks(self) -> list[Block]:
        if isinstance(self.model, PrognosticModel):
            return self.model._blocks()
        return [f"Prognostic scores from {self.record().description}."]
