"""How much a score's gain rests on each of its covariates (Breiman, 2001), for any learner."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.data.columns import Data, Table, is_missing, locate
from postcard_core.errors import Notes
from postcard_core.prognostic.model import PrognosticModel
from postcard_scores.new_controls import NewControls


def importance(
    model: PrognosticModel,
    data: Data,
    formula: str | None,
    groups: str | None,
    repeats: int,
    seed: int,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """See `PrognosticModel.importance`."""
    repeats, rng = checks.whole("repeats", repeats, 2, 1000), np.random.default_rng(checks.whole("seed", seed))
    notes = Notes()
    new = NewControls.read(model, data, formula, groups, options, notes)
    controls, rows = new.controls, new.history.rows
    if new.score.was_trained_on(rows):
        notes.warn(
            "The model was trained on these controls, so a covariate that it has overfitted looks important. Use "
            "controls that it has not seen.",
            code="score_trained_on_controls",
        )
    adjusted, by_study = controls.adjusted(), np.argsort(controls.studies, kind="stable")
    whole = controls.added_r_squared(new.scores(notes)[1], adjusted)
    shuffles = np.empty((repeats, len(rows)), dtype=np.intp)
    shuffles[:, by_study] = [np.lexsort((rng.random(len(rows)), controls.studies)) for _ in range(repeats)]

    found, columns = [], pd.DataFrame(locate(rows, model.columns)).reset_index(drop=True)
    for name in model.columns:
        shuffled = (columns.assign(**{name: columns[name].array.take(order)}) for order in shuffles)
        losses = [whole - controls.added_r_squared(new.scores(Notes(), one)[1], adjusted) for one in shuffled]
        gaps = is_missing(Table.read(columns, [name])[name]).mean()
        found.append((np.mean(losses), np.std(losses, ddof=1) / np.sqrt(repeats), gaps))
    notes.release()
    table = pd.DataFrame(found, pd.Index(model.columns, name="covariate"), ["importance", "shuffle_error", "missing"])
    return table.sort_values("importance", ascending=False, kind="stable")
