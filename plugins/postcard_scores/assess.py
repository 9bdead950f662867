"""Judging a frozen model on new controls, overall and by study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Data
from postcard_core.errors import Notes, PostcardError
from postcard_core.prognostic.model import PrognosticModel
from postcard_core.prognostic.summary import calibration_bins, within_studies
from postcard_core.registry.provenance import Provenance
from postcard_scores.assessment import OVERALL, Assessment
from postcard_scores.leftover import Leftover, influence_values, is_a_plain_mean
from postcard_scores.new_controls import NewControls
from postcard_scores.refit import Controls, note_reversed

#: A study is judged alone if so many degrees of freedom are left.
_FEWEST_DF = 8
MAX_STUDIES = 500
_GAIN = ("added_r_squared", "conf_low", "conf_high", "r_squared")
_NO_FIGURES = dict.fromkeys((*_GAIN, "correlation", "calibration_slope", "mean_error", "saved_per_100"), np.nan)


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

    controls, by_influence = new.controls, not is_a_plain_mean(new)
    rows, bins = list[dict[str, Any]](), list[dict[str, Any]]()
    for code, study in enumerate([None, *new.names], start=-1):
        members = np.flatnonzero((controls.studies == code) | (study is None))
        own, name = controls.take(members), {None: OVERALL, OVERALL: f"{groups} = {OVERALL}"}.get(study, study)
        left, figures = Leftover.by_regression(own, linked[members]), _NO_FIGURES
        try:
            left = left.with_values(influence_values(new, study)) if by_influence and _can_judge(left) else left
            figures = _gain(left, level) | _agreement(own, scores[members]) if _can_judge(left) else _NO_FIGURES
        except PostcardError as error:
            if study is None:
                raise PostcardError(
                    f"The score cannot be judged, as these controls give no analysis. {error}"
                ) from None
            notes.add(f"Study {study!r} has no figures of its own. {error}", code="study_not_judged")
        rows.append({"study": name, "n": len(members), **_NO_FIGURES, **figures})
        if len(members) > 1:
            bins += [{"study": name, **row} for row in calibration_bins(own.y, own.time, scores[members], own.units)]
    if np.isnan(rows[0]["added_r_squared"]):
        raise PostcardError(
            f"The formula leaves too little variance, or too few {new.history.outcomes.units.noun}, to judge a score "
            "by. Add controls."
        )
    note_reversed(controls, linked, notes)
    settings = {"formula": str(new.formula), "groups": groups, **{k: v for k, v in options.items() if v is not None}}
    return Assessment(
        estimator=new.method.estimator.label if by_influence else None,
        formula=str(new.formula),
        level=level,
        notes=notes.release(),
        rows=rows,
        bins=bins,
        planned_n=None if n is None else checks.whole("n", n, 1),
        provenance=Provenance(settings=settings, data_sha256=new.history.table.digest(), score=new.score.record()),
    )


def _can_judge(left: Leftover) -> bool:
    total, adjusted, _ = left.variances
    return left.dfs[2] >= _FEWEST_DF and adjusted > 1e-12 * total > 0


def _gain(left: Leftover, level: float) -> dict[str, float]:
    (total, adjusted, scored), (_, before, after) = left.variances, left.values
    added, df = 1 - scored / adjusted, left.dfs[2]
    cost = left.dfs[1] / df  # of the score's coefficient, which the partial correlation leaves out
    partial = np.sqrt(np.clip(1 - (1 - added) / cost, 0, 1 - 1e-12))
    low, high = (1 - (1 - limit**2) * cost for limit in _limits(partial, before, before - after, df, level))
    figures = {"added_r_squared": added, "conf_low": min(low, added), "conf_high": max(high, added)}
    return figures | {"r_squared": 1 - scored / total, "saved_per_100": 100 * added}


def _agreement(controls: Controls, scores: Array) -> dict[str, float]:
    """Of the score with what it predicts, within studies."""
    time = np.ones(len(scores)) if controls.time is None else controls.time
    y, centred = within_studies(controls.y, time, scores, controls.studies)
    y, centred = y - time * y.sum() / time.sum(), time * (centred - np.average(centred, weights=time))
    spread = np.sum(centred**2)
    return {
        "correlation": float(y @ centred / np.sqrt(spread * np.sum(y**2))) if spread else 0.0,
        "calibration_slope": float(y @ centred / spread) if spread else 0.0,
        "mean_error": float((controls.y.sum() - scores @ time) / time.sum()),
    }


def _limits(r: float, first: Array, second: Array, df: float, level: float) -> tuple[float, float]:
    """For the size of the correlation `r` of two residuals. Its variance is at least that for normal outcomes."""
    variance = 1 / (df - 1)
    if second.std() > 1e-8 * first.std():
        a, b = ((values - values.mean()) / values.std() for values in (first, second))
        influence = (a * b - np.mean(a * b) * (a**2 + b**2) / 2) / (1 - r**2)
        variance = max(variance, float(np.sum(influence**2)) / df**2)
    reach = special.stdtrit(df, (1 + level) / 2) * np.sqrt(variance)
    return max(float(np.tanh(np.arctanh(r) - reach)), 0), float(np.tanh(np.arctanh(r) + reach))
