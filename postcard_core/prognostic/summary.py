"""What a prognostic model keeps of its history: how well it predicted, and the covariates' margins."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Labels, is_missing
from postcard_core.data.formula import Formula
from postcard_core.data.units import Units
from postcard_core.prognostic.history import History
from postcard_core.serialise import plain_dict


def summarise(history: History, formula: Formula, scores: Array) -> dict[str, Any]:
    """Out-of-fold performance and the covariates' margins, as plain data that hold no single row.

    Several studies are judged as a trial would use the score: each at its own level, and with a fitted slope.
    """
    y, time = history.y, np.ones(len(history)) if history.time is None else history.time
    if history.studies is not None:
        y, scores = within_studies(y, time, scores, history.studies)
    mean, mean_score = y.sum() / time.sum(), np.sum(scores * time) / time.sum()
    spread = np.sum(time * (scores - mean_score) ** 2)
    slope = np.sum((scores - mean_score) * (y - mean * time)) / spread if spread > 1e-28 * (scores @ scores) else 0.0
    expected = time * (scores if history.studies is None else mean + max(slope, 0) * (scores - mean_score))
    table = history.covariates(formula)
    return plain_dict(
        {
            "rmse": np.sqrt(np.mean((y - expected) ** 2)),
            "r_squared": 1 - np.sum((y - expected) ** 2) / max(np.sum((y - mean * time) ** 2), 1e-300),
            "calibration_slope": slope,
            "mean_error": mean - mean_score,
            "calibration": calibration_bins(y, time, scores, history.outcomes.units),
            "covariates": {name: margin(table[name]) for name in formula.covariates},
        }
        | ({} if history.studies is None else {"studies": history.studies.max() + 1})
    )


def within_studies(y: Array, time: Array, scores: Array, studies: Array) -> tuple[Array, Array]:
    """The outcomes and the scores, with each study moved to the mean of all."""
    codes = np.unique(studies, return_inverse=True)[1]

    def excess(totals: Array) -> Array:
        return np.asarray((np.bincount(codes, totals) / np.bincount(codes, time))[codes] - totals.sum() / time.sum())

    return y - time * excess(y), scores - excess(scores * time)


def bins_of(scores: Array, count: int) -> list[Array]:
    """The rows of `count` groups of about equal size, from the lowest scores to the highest."""
    return np.array_split(np.argsort(scores, kind="stable"), count)


def calibration_bins(y: Array, time: Array | None, scores: Array, units: Units) -> list[dict[str, Any]]:
    """The mean score and outcome in up to ten groups of at least ten controls."""
    time = np.ones(len(y)) if time is None else time
    expected = scores * time
    return [
        {
            "n": len(rows),
            "predicted": expected[rows].sum() / time[rows].sum(),
            "observed": y[rows].sum() / time[rows].sum(),
            "std_error": _error_of_sum(y - expected, units, rows) / time[rows].sum(),
        }
        for rows in bins_of(scores, min(10, max(1, len(y) // 10)))
    ]


def _error_of_sum(residuals: Array, units: Units, rows: Array) -> float:
    """Where these rows hold only a few clusters, their sums say too little, so the plain error is a floor."""
    plain = float(np.std(residuals[rows], ddof=1) * math.sqrt(len(rows)))
    if not units.are_clusters:
        return plain
    return max(plain, float(np.linalg.norm(Units(units.codes[rows]).total(residuals[rows] - residuals[rows].mean()))))


def margin(column: Column) -> dict[str, Any]:
    gaps = is_missing(column)
    if isinstance(column, Labels):
        counts = zip(column.levels, column.counts, strict=True)
        return {"missing": gaps.mean(), "shares": {level: n / np.sum(~gaps) for level, n in counts if n}}
    values = column[np.isfinite(column)]
    if not len(values):
        return {"missing": 1.0, "mean": 0.0, "sd": 0.0, "low": 0.0, "high": 0.0}
    low, high = np.quantile(values, [0.025, 0.975])
    return {"missing": gaps.mean(), "mean": values.mean(), "sd": values.std(), "low": low, "high": high}
