"""What a score earned in a trial: the analysis set against the same one without it."""

from __future__ import annotations

import contextlib
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from postcard_core.analysis.result import Analysis
from postcard_core.data.trial import Trials
from postcard_core.display.base import Block, Grid, level_text, number, percent
from postcard_core.errors import PostcardError
from postcard_core.serialise import json_rows


def without_scores(trials: Trials) -> Trials:
    """The same trials, less the design's columns for the scores and for their gaps."""
    layout = trials.layout
    gaps = [layout.imputation.indicators[name] for name in layout.score_names if name in layout.imputation.indicators]
    formula, dropped = layout.formula, set[int]()
    for name in (*layout.score_names, *gaps):
        formula, dropped = formula.without(name), dropped | set(layout.encoding.columns_using(name))
    kept = [column for column in range(trials.x.shape[1]) if column not in dropped]
    imputation = attrs.evolve(
        layout.imputation,
        columns=tuple(name for name in layout.imputation.columns if name not in layout.score_names),
        **{
            field: {
                name: value
                for name, value in getattr(layout.imputation, field).items()
                if name not in layout.score_names
            }
            for field in ("means", "indicators")
        },
    )
    layout = attrs.evolve(
        layout, encoding=attrs.evolve(layout.encoding, formula=formula), imputation=imputation, score_names=()
    )
    return attrs.evolve(
        trials, x=trials.x[:, kept], arm_columns=tuple(map(kept.index, trials.arm_columns)), layout=layout
    )


def score_gain(fit: Analysis, plain: Analysis, level: float) -> pd.DataFrame:
    """For each contrast, the share of the `plain` analysis's variance that the score removed.

    The interval takes the two variances as means of squared influence values, and is made for the log of their ratio.
    """
    pairs = fit.planned_test().pairs
    before, after = (result.effects(wald=True).scaled_error for result in (plain, fit))
    ratio, error = (after / before) ** 2, np.full(len(pairs), np.nan)
    with contextlib.suppress(PostcardError), np.errstate(all="ignore"):
        old, new = (result.influence.to_numpy() ** 2 for result in (plain, fit))
        error = (new / new.mean(axis=0) - old / old.mean(axis=0)).std(axis=0, ddof=1) / np.sqrt(len(new))
    reach = np.exp(special.ndtri((1 + level) / 2) * error)
    return pd.DataFrame(
        {
            "arm": [fit.arms[arm] for arm, _ in pairs],
            "reference": [fit.arms[reference] for _, reference in pairs],
            "std_error_without": before,
            "std_error": after,
            "variance_removed": 1 - ratio,
            "conf_low": 1 - ratio * reach,
            "conf_high": 1 - ratio / reach,
            "equivalent_n": fit.n / ratio,
        }
    )


def gain_rows(fit: Analysis, level: float) -> list[dict[str, Any]] | None:
    """`score_gain` as plain data, or `None` if the analysis without the score gives no result."""
    try:
        return json_rows(fit.score_gain(level))
    except PostcardError:
        return None


def gain_blocks(fit: Analysis, level: float) -> list[Block]:
    """What a result's print and report say of the score's gain."""
    rows = []
    for row in gain_rows(fit, level) or ():
        if row["variance_removed"] is None:
            continue
        removed = percent(row["variance_removed"], 1)
        if row["conf_low"] is not None:
            removed += f" ({percent(row['conf_low'], 1)} to {percent(row['conf_high'], 1)})"
        errors = number(row["std_error_without"]), number(row["std_error"])
        rows.append([f"{row['arm']} vs {row['reference']}", *errors, removed, f"{row['equivalent_n']:,.0f}"])
    scale = fit.effects(wald=True).scale.name
    error = "SE" if scale == "natural" else f"SE of {scale}"
    header = [
        "Score's gain",
        f"{error} without it",
        "With it",
        f"Variance removed ({level_text(level)} CI)",
        "Equivalent n",
    ]
    return [Grid(header, rows)] if rows else []
