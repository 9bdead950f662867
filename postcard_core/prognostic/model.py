"""A fitted prognostic model."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import companions
from postcard_core.arrays import Array
from postcard_core.data.columns import Data, Table, as_frame
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Grid, Heading, number
from postcard_core.errors import Note, Notes, PostcardError
from postcard_core.interfaces.component import with_options
from postcard_core.interfaces.learner import Learner
from postcard_core.prognostic.fitted_learner import FittedLearner
from postcard_core.prognostic.history import row_keys, set_digest
from postcard_core.prognostic.leakage import Tally
from postcard_core.serialise import Portable, encodable, plain, plain_dict


@attrs.frozen(slots=False, eq=False, repr=False, kw_only=True)
class PrognosticModel(Displayed, Portable):
    """The winner of `fit_best_learner`, refitted on the whole history.

    Attributes:
        notes: What happened in training, failed learners included.
        estimator: The fitted estimator. In a loaded model, the predictor that was rebuilt from the file.
        learners: The learners that competed, by label. A loaded model has their records instead.
        folds: Each historical row's fold, or `None` in a loaded model.
    """

    notes: tuple[str, ...]
    estimator: Any
    learners: Mapping[str, Learner | Mapping[str, Any]]
    folds: Array | None = None
    _fitted: FittedLearner
    _record: Mapping[str, Any]
    _board: list[dict[str, Any]]
    _summary: Mapping[str, Any]
    _tally: Tally | None = None
    _row_keys: Array | None = None
    #: Holds the file's content once it is known. skops writes other bytes each time, so it is made only once.
    _stored: list[companions.models.Stored] = attrs.field(factory=list)

    @property
    def formula(self) -> str:
        """The winning formula, with any `.` written out."""
        return str(self._record["formula"])

    @property
    def learner(self) -> str:
        """The winning learner's label."""
        return str(self._record["learner"])

    @property
    def params(self) -> dict[str, Any]:
        """The winning row of its grid."""
        return dict(self._record["params"])

    @property
    def cv_folds(self) -> int:
        """The number of folds."""
        return int(self._record["cv_folds"])

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that `predict` needs."""
        return self._fitted.columns

    @property
    def leaderboard(self) -> pd.DataFrame:
        """Every candidate's cross-validated loss, best first. A failed one has its `error` instead."""
        rows = [
            {encodable(key): encodable(cell) if isinstance(cell, str) else cell for key, cell in row.items()}
            for row in plain(self._board)
        ]
        board = pd.DataFrame(rows)
        return board.astype(dict.fromkeys(("rmse", self._record["metric"]), float))

    @property
    def provenance(self) -> dict[str, Any]:
        """The learners, settings and versions of the training, and a hash of the history."""
        return plain_dict(self._record)

    @property
    def fingerprint(self) -> str | None:
        """The SHA-256 of the saved form. A model that needs skops has one only once it is saved."""
        return self._freeze().fingerprint if self._stored or self._fitted.state is not None else None

    def _freeze(self) -> companions.models.Stored:
        if not self._stored:
            about = {"training": self._record, "leaderboard": self._board, "summary": self._summary}
            about |= {"tally": self._tally.to_dict()} if self._tally else {}
            self._stored.append(companions.models.freeze(self._fitted, about | {"notes": self.notes}))
        return self._stored[0]

    def predict(self, data: Any) -> Array:
        """Scores on the outcome's scale, per unit of time for a rate. Columns are found by name."""
        notes = Notes()
        scores = self._score(as_frame(data), notes)
        notes.release()
        return scores

    def _score(self, frame: pd.DataFrame, notes: Notes) -> Array:
        table = Table.read(frame, self.columns, "the data for the prognostic model")
        with np.errstate(all="ignore"):  # a prediction that is not finite is refused
            return self._fitted.score(table, notes)

    def diagnostics(self, data: Any = None) -> companions.scores.Diagnostics:
        """Out-of-fold performance and, given a trial's baseline `data`, what to expect of the score there."""
        if data is None:
            return companions.scores.Diagnostics(self._summary, None)
        frame = as_frame(data)
        try:
            return self._diagnose(frame, self._score(frame, Notes()))
        except PostcardError:  # the covariates' table may show why there are no scores
            return self._diagnose(frame, np.empty(0))

    def _diagnose(self, frame: pd.DataFrame, scores: Array) -> companions.scores.Diagnostics:
        return companions.scores.diagnose(self._summary, Table.read(frame, self.columns), scores, self._fitted.limits)

    def assess(
        self,
        controls: Data,
        formula: str | None = None,
        *,
        groups: str | None = None,
        level: float = 0.95,
        n: int | None = None,
        **options: Any,
    ) -> companions.scores.Assessment:
        """What the score earns in controls whom it has not seen, with a report for the protocol.

        Args:
            controls: The new controls, with their outcomes.
            formula: The outcome on the covariates that the analysis has beside the score. By default there are none.
            groups: The column of the study. Each gets its own intercept, and its own row.
            level: The level of the intervals.
            n: The trial's size without the score, for the participants saved.
            **options: `estimator` and `family`, which are by default the model's, and `event`, `missing`,
                `exposure_indicator`, `reference`, `participant` and `subset`, as for `fit_best_learner`.
        """
        return companions.scores.assess_model(self, controls, formula, groups, level, n, options)

    def importance(
        self,
        controls: Data,
        formula: str | None = None,
        *,
        groups: str | None = None,
        repeats: int = 10,
        seed: int = 0,
        **options: Any,
    ) -> pd.DataFrame:
        """The added R-squared that is lost when a covariate is shuffled among new controls, highest first.

        `shuffle_error` is its standard error over the `repeats`, and `missing` the share of controls who lack it. The
        other arguments are those of `assess`. Two covariates that say the same may each look unimportant.
        """
        return companions.scores.importance_of(self, controls, formula, groups, repeats, seed, options)

    def save(self, path: str | os.PathLike[str]) -> str:
        """Write the model to one JSON file, whole or not at all, and return its fingerprint."""
        stored = self._freeze()
        companions.models.write(path, stored)
        return stored.fingerprint

    @functools.cached_property
    def _training_columns(self) -> tuple[str, ...]:
        return self._fitted.features.encoding.formula.outcome_columns + self.columns

    def _trained_on(self, frame: pd.DataFrame) -> bool:
        """Whether `frame` holds many of the training rows. A model saved by 0.1.0 knows only the whole set."""
        if not set(self._training_columns) <= set(map(str, frame.columns)):
            return False
        table = Table.read(frame, self._training_columns)
        if set_digest(row_keys(table, table.columns)) == self._record["rows_sha256"]:
            return True
        return bool(self._tally and self._tally.overlaps(self._tally.keys(table, list(table.columns)), self._row_keys))

    def _blocks(self) -> list[Block]:
        metric, family = self._record["metric"], self._record["components"]["family"]
        best: dict[tuple[str, str], list[str]] = {}
        several = len({row["formula"] for row in self._board}) > 1
        for row in self._board:
            name = f"{row['learner']} [{row['formula']}]" if several else row["learner"]
            loss = "failed" if row["error"] else number(float(row[metric]))
            best.setdefault((row["formula"], row["learner"]), [with_options(name, row["params"]), loss])
        facts = {
            "Formula": self.formula,
            "Family": with_options(family["name"], family["options"]),
            "Learner": with_options(self.learner, self.params),
            "Out-of-fold R-squared": f"{self._summary['r_squared']:.3f}",
        }
        return [
            Heading(f"Prognostic model from {self._record['n']:,} historical controls"),
            Facts(facts | ({"Fingerprint": self.fingerprint} if self.fingerprint else {})),
            Grid(["Best of each learner", f"{self.cv_folds}-fold {metric}"], list(best.values())),
            Bullets("Notes", self.notes + self.diagnostics().notes),
        ]


def load_prognostic_model(
    path: str | os.PathLike[str], *, fingerprint: str | None = None, trusted: Iterable[str] = ()
) -> PrognosticModel:
    """Read a saved model. No code in the file is run, and its stored predictions are checked.

    Args:
        path: A file written by `PrognosticModel.save`.
        fingerprint: The fingerprint that the model must have, as recorded before unblinding.
        trusted: For a model stored through skops, further types that you vouch for.
    """
    fitted, about, stored = companions.models.read(path, fingerprint, list(trusted))
    return PrognosticModel(
        fitted=fitted,
        record=about["training"],
        board=about["leaderboard"],
        summary=about["summary"],
        notes=tuple(Note(note, "from_training") for note in about["notes"]),
        estimator=fitted.predictor,
        learners=about["training"]["learners"],
        tally=Tally(*(about["tally"][key] for key in attrs.fields_dict(Tally))) if about["tally"] else None,
        stored=[stored],
    )
