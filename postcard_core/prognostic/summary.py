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
    """Out-of-fold performance and the covariates' margins, as plain data that hold no single row."""
    time = np.ones(len(history)) if history.time is None else history.time
    y, expected = history.y, scores * time
    mean, mean_score = y.sum() / time.sum(), expected.sum() / time.sum()
    spread = np.sum(time * (scores - mean_score) ** 2)
    bins = np.array_split(np.argsort(scores, kind="stable"), min(10, max(1, len(y) // 10)))
    table = history.covariates(formula)
    return plain_dict(
        {
            "rmse": np.sqrt(np.mean((y - expected) ** 2)),
            "r_squared": 1 - np.sum((y - expected) ** 2) / max(np.sum((y - mean * time) ** 2), 1e-300),
            "calibration_slope": np.sum((scores - mean_score) * (y - mean * time)) / spread if spread else 0.0,
            "mean_error": mean - mean_score,
            "calibration": [
                {
                    "n": len(rows),
                    "predicted": expected[rows].sum() / time[rows].sum(),
                    "observed": y[rows].sum() / time[rows].sum(),
                    "std_error": _error_of_sum(y - expected, history.outcomes.units, rows) / time[rows].sum(),
                }
                for rows in bins
            ],
            "covariates": {name: margin(table[name]) for name in formula.covariates},
        }
    )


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
