"""Judging a frozen model on new controls, overall and by study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Data
from postcard_core.data.units import Units
from postcard_core.errors import Notes, PostcardError
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.summary import calibration_bins, within_studies
from postcard_core.registry.provenance import Provenance
from postcard_scores.assessment import OVERALL, Assessment
from postcard_scores.new_controls import NewControls
from postcard_scores.refit import Controls, note_reversed

#: A study is judged alone if so many degrees of freedom are left.
_FEWEST_DF = 8
MAX_STUDIES = 500


def assess(
    model: PrognosticModel,
    data: Data,
    formula: str | None,
    groups: str | None,
    level: float,
    n: int | None,
    options: Mapping[str, Any],
) -> Assessment:
    """See `PrognosticModel.assess`."""
    level, notes = checks.number("level", level, 0, 1), Notes()
    new = NewControls.read(model, data, formula, groups, options, notes)
    if len(new.names) > MAX_STUDIES:
        raise PostcardError(f"Column {groups!r} has {len(new.names):,} studies, over the limit of {MAX_STUDIES}.")
    if new.score.was_trained_on(new.history.rows):
        raise PostcardError(
            "The model was trained on these controls, so its scores would flatter it. Pass controls that it has not "
            "seen. For its own history, model.diagnostics() has out-of-fold figures."
        )
    scores, linked = new.scores(notes)
    drift = model.diagnostics(new.history.rows).notes
    notes.extend(note for note in drift if note.code in ("empty_covariate", "covariate_units", "wild_score"))

    controls = new.controls
    parts = {OVERALL: np.arange(len(scores))} | {
        f"{groups} = {name}" if name == OVERALL else name: np.flatnonzero(controls.studies == code)
        for code, name in enumerate(new.names)
    }
    rows, bins = list[dict[str, Any]](), list[dict[str, Any]]()
    for study, members in parts.items():
        own = controls.take(members)
        rows.append({"study": study, "n": len(members), **_figures(own, scores[members], linked[members], level)})
        if len(members) > 1:
            bins += [{"study": study, **row} for row in calibration_bins(own.y, own.time, scores[members], own.units)]
    if np.isnan(rows[0]["added_r_squared"]):
        raise PostcardError(
            "The formula leaves too little variance, or too few controls, to judge a score by. Add controls."
        )
    note_reversed(controls, linked, notes)
    settings = {"formula": str(new.formula), "groups": groups, **{k: v for k, v in options.items() if v is not None}}
    return Assessment(
        formula=str(new.formula),
        level=level,
        notes=notes.release(),
        rows=rows,
        bins=bins,
        planned_n=None if n is None else checks.whole("n", n, 1),
        provenance=Provenance(settings=settings, data_sha256=new.history.table.digest(), score=new.score.record()),
    )


def _figures(controls: Controls, scores: Array, linked: Array, level: float) -> dict[str, float]:
    names = "added_r_squared", "conf_low", "conf_high", "r_squared", "correlation", "calibration_slope", "mean_error"
    time = np.ones(len(scores)) if controls.time is None else controls.time
    if len(scores) - controls.covariates.shape[1] - 2 < _FEWEST_DF and len(scores) < 2 * _FEWEST_DF:
        return dict.fromkeys((*names, "saved_per_100"), np.nan)
    level_only, adjusted, scored = controls.by_study(), controls.adjusted(), controls.scored(linked)
    total, left, least = map(controls.mean_square, (level_only, adjusted, scored))
    if scored.df < _FEWEST_DF or not left > 1e-12 * total > 0:
        return dict.fromkeys((*names, "saved_per_100"), np.nan)

    residuals, added = controls.residuals(adjusted), 1 - least / left
    cost = adjusted.df / scored.df  # of the score's coefficient, which the partial correlation leaves out
    partial = np.sqrt(np.clip(1 - (1 - added) / cost, 0, 1 - 1e-12))
    low, high = _limits(partial, residuals, residuals - controls.residuals(scored), controls.units, scored.df, level)
    y, centred = within_studies(controls.y, time, scores, controls.studies)
    y, centred = y - time * y.sum() / time.sum(), time * (centred - np.average(centred, weights=time))
    spread = np.sum(centred**2)
    figures = (
        added,
        min(1 - (1 - low**2) * cost, added),
        max(1 - (1 - high**2) * cost, added),
        1 - least / total,
        y @ centred / np.sqrt(spread * np.sum(y**2)) if spread else 0.0,
        y @ centred / spread if spread else 0.0,
        (controls.y.sum() - scores @ time) / time.sum(),
    )
    return dict(zip(names, map(float, figures), strict=True)) | {"saved_per_100": 100 * added}


def _limits(r: float, first: Array, second: Array, units: Units, df: float, level: float) -> tuple[float, float]:
    """For the size of the correlation `r` of two residuals. Its variance is at least that for normal outcomes."""
    variance = 1 / max(df - 1, 1)
    if second.std() > 1e-8 * first.std():
        a, b = ((values - values.mean()) / values.std() for values in (first, second))
        influence = units.total(a * b - np.mean(a * b) * (a**2 + b**2) / 2) / (1 - r**2)
        variance = max(variance, float(np.sum(influence**2)) / df**2)
    reach = special.stdtrit(min(df, len(units.sizes) - 1), (1 + level) / 2) * np.sqrt(variance)
    return max(float(np.tanh(np.arctanh(r) - reach)), 0), float(np.tanh(np.arctanh(r) + reach))
