"""Whether a trial will get from a score what the history promised. Nothing here reads the trial's outcomes.

With `v` the variance of the recalibrated score and `e` the variance that it leaves, its R-squared is `v / (v + e)`. The
forecast keeps the history's slope and `e`, and takes `v` from the trial's scores. This forecast is our own.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Table, as_numbers, is_missing
from postcard_core.errors import Notes, listing
from postcard_core.prognostic.summary import bins_of

#: A forecast under this share of the history's R-squared, and so many points under it, draws a note.
_KEPT, _LOST = 0.6, 0.05
#: Fewer participants say too little of a spread.
_FEWEST = 30
#: A covariate is in other units if its spread is this many times the history's, or a part so small.
_WIDER, _NARROWER = 3, 0.02
#: One score is wild if it holds this share of the scores' sum of squares, and lies so many SDs from the others.
_WILD_SHARE, _WILD_DISTANCE = 1 / 3, 8


def forecast(summary: Mapping[str, Any], scores: Array) -> float:
    """The R-squared to expect of a score among participants who have these `scores`.

    Both spreads are those of the means of the same quantile groups, which one extreme score hardly moves.
    """
    r_squared, bins = float(summary["r_squared"]), summary["calibration"]
    then = np.cov([row["predicted"] for row in bins], aweights=[row["n"] for row in bins], ddof=0)
    if len(scores) < _FEWEST or len(bins) < 2 or not then > 0:
        return np.nan
    inside = np.clip(scores, *np.quantile(scores, [0.005, 0.995], method="nearest"))
    groups = bins_of(inside, len(bins))
    now = np.cov([inside[rows].mean() for rows in groups], aweights=[len(rows) for rows in groups], ddof=0)
    explained = max(r_squared, 0) * float(now / then)
    return explained / (explained + 1 - min(r_squared, 1)) if explained else 0.0


def note_narrow_scores(r_squared: float, expected: float, notes: Notes) -> None:
    if expected < min(_KEPT * r_squared, r_squared - _LOST):
        notes.add(
            f"The trial's scores vary less than the history's, as after narrow entry criteria. Expect the score to "
            f"explain about {expected:.0%} of the outcome's variance here, where it explained {r_squared:.0%}. A size "
            "that counts on the history's gain is too small, so re-estimate it.",
            code="narrow_scores",
        )


def note_covariates(margins: Mapping[str, Mapping[str, Any]], table: Table, notes: Notes) -> list[str]:
    """Covariates that are empty, or seem to be in other units. Returns the latter."""
    if empty := [name for name in margins if len(table) and is_missing(table[name]).all()]:
        notes.add(
            f"Nobody in the trial has a value for {listing(empty)}, so the score loses what it learned from it.",
            code="empty_covariate",
        )
    rescaled = []
    for name, before in margins.items():
        if "shares" in before or name in empty or not before["high"] > before["low"]:
            continue
        values = as_numbers(name, table[name])
        values = values[np.isfinite(values)]
        if len(values) < _FEWEST / 3:
            continue
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        ratio = (high - low) / (before["high"] - before["low"])  # about 0.65 for a normal variable that has not changed
        outside = np.mean((values < before["low"]) | (values > before["high"]))
        if (
            (ratio > 0.65 * _WIDER and outside > 0.25)
            or (0 < ratio < _NARROWER and len(np.unique(values)) > 5)
            or outside > 0.9
        ):
            rescaled.append(name)
            notes.warn(
                f"Column {name!r} may be in other units than in the history. In the trial its median is {middle:.3g}, "
                f"and 80% lie from {low:.3g} to {high:.3g}. In the history 95% lay from {before['low']:.3g} to "
                f"{before['high']:.3g}. Convert it, or the score may earn little.",
                code="covariate_units",
            )
    return rescaled


def note_wild_score(linked: Array, table: Table, margins: Mapping[str, Mapping[str, Any]], notes: Notes) -> None:
    """A few extreme scores, on the link scale, set the score's slope for everyone. `table` has its covariates."""
    rows = _wild(linked)
    if not rows.any():
        return
    causes = []
    for name, before in margins.items():
        if "shares" not in before:
            values, reach = as_numbers(name, table[name])[rows], _WILD_DISTANCE * before["sd"]
            if len(far := values[np.abs(values - before["mean"]) > reach]):
                causes.append(f"{name!r} is {far[0]:.4g}")
    cause = f" There {' and '.join(causes[:3])}, far outside the history's range." if causes else ""
    notes.warn(
        f"The prognostic score is extreme in {table.rows(rows)}.{cause} So few rows then set the score's slope, which "
        "can void its gain. If a value is a code for missing or a slip, correct it.",
        code="wild_score",
    )


def _wild(scores: Array) -> Array:
    """A mask of up to 2% of the scores, which lie far from the rest and hold much of their sum of squares."""
    known = scores[np.isfinite(scores)]
    if len(known) < _FEWEST:
        return np.zeros(len(scores), dtype=bool)
    distance = np.abs(scores - np.median(known))
    ordered = np.sort(distance[np.isfinite(distance)])
    spread = np.sqrt(np.mean(ordered[: -max(1, len(known) // 50)] ** 2))
    is_far = (distance > _WILD_DISTANCE * spread) & (spread > 0)
    return np.asarray(is_far & (np.sum(distance[is_far] ** 2) > _WILD_SHARE * np.sum(ordered**2)))
