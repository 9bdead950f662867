"""What an analysis has to say of a score that it used."""

from __future__ import annotations

import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Table
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.errors import Notes
from postcard_core.prognostic.scores import PrognosticScore
from postcard_scores.drift import note_wild_score


def review_score(
    score: PrognosticScore, linked: Array, frame: pd.DataFrame, formula: Formula, count: int, notes: Notes
) -> None:
    """`score` is one of `count`, and `linked` its values on the link scale. Several are meant for several outcomes."""
    if score.diagnostics is None:
        note_wild_score(linked, Table({}, frame.index), {}, notes)
        return
    for note in score.diagnostics.notes:
        (notes.warn if note.is_warning else notes.add)(note)
    predicted = parse_formula(score.model.formula).response
    if predicted != formula.response and count == 1:
        notes.add(
            f"The prognostic model predicts {predicted.label!r}, but the outcome is {formula.response.label!r}.",
            code="score_of_other_outcome",
        )
    if score.was_trained_on(frame):
        notes.warn(
            "The prognostic model was trained on participants of this trial. That biases the estimate and its "
            "standard error: train it on other participants.",
            code="score_trained_on_trial",
        )
