"""The tables and the sentence in which contrasts are shown, by the print and the report alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from postcard_core.analysis.inference import Inference
from postcard_core.display.base import Grid, beside, interval_text, level_text, number, p_value
from postcard_core.inference.score import ScoreEffects
from postcard_core.interfaces.contrast import OwnTestEffects, RetestedEffects


def hypothesis(fit: Inference, level: float, test: Mapping[str, Any]) -> str:
    """What the p-values are for, with any doubt on that test. `test` holds arguments of `to_frame`."""
    planned = fit.planned_test(level, **test)
    effects = fit.effects(planned)
    way = "" if effects.scale.name == "natural" else f", on the {effects.scale.name} scale"
    if isinstance(effects, RetestedEffects):
        way = f", {effects.way}"
    elif isinstance(effects, ScoreEffects):
        way = ", by the score test"
    elif planned.margin is None and isinstance(effects, OwnTestEffects):
        way = ", by the estimator's own test"
    return " ".join([f"The p-value is for {planned.null} ({planned.side}{way}).", *fit.warnings_for(planned)])


def contrast_cells(row: Mapping[str, Any]) -> list[str]:
    """A row of `to_frame`: its estimate, error, interval and p-value, and the last two adjusted if it has them."""
    error = row["std_error"]
    cells = [beside(error)(row["estimate"]), number(error)]
    cells += [interval_text(row["conf_low"], row["conf_high"], error), p_value(row["p_value"])]
    if "p_adjusted" in row:
        cells += [interval_text(row["conf_low_adjusted"], row["conf_high_adjusted"], error), p_value(row["p_adjusted"])]
    return cells


def contrast_grid(fit: Inference, level: float, test: Mapping[str, Any]) -> Grid:
    header = ["Contrast", "Estimate", "SE", f"{level_text(level)} interval", "p-value"]
    if test.get("adjust"):
        header += ["Simultaneous interval", f"p ({test['adjust'].title()})"]
    rows = fit.to_frame(level, **test).to_dict("records")
    return Grid(header, [[f"{row['arm']} vs {row['reference']}", *contrast_cells(row)] for row in rows])


def arm_grid(fit: Inference, level: float) -> Grid:
    rows = [[str(arm), f"{size:,}"] for arm, size in fit.arm_sizes.items()]
    rows[0][0] += " (reference)"
    if fit.arm_effects() is None:
        return Grid(["Arm", "n"], rows)
    for cells, row in zip(rows, fit.arm_means(level).to_dict("records"), strict=True):
        error = row["std_error"]
        interval = interval_text(row["conf_low"], row["conf_high"], error) if error else "none"
        cells += [beside(error)(row["mean"]), number(error), interval]
    kind = "rate" if fit.workings.trials.layout.formula.follow_up else "mean"
    return Grid(["Arm", "n", f"Counterfactual {kind}", "SE", f"{level_text(level)} interval"], rows)
