"""The figure: adjusted curves with their intervals, the unadjusted ones beside them, and numbers at risk below."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from postcard_core.toolkit import PLOT_COLOURS, plot_text
from postcard_survival.curves import AT_RISK, CURVES, EVENTS

#: Arms differ in their lines too, for print. Dots are kept for the unadjusted curves.
_STYLES = ("-", (0, (5, 1.2)), (0, (5, 1.2, 1.2, 1.2)))
_GREY = "#555555"
#: In points: from the axis down to the numbers at risk, and between their rows.
_TABLE_TOP, _ROW = 44, 13
#: The panel shrinks to make room for those numbers, so the legend takes up more of it than it seems to.
_ROOM = 1.15


def draw_curves(details: Mapping[str, pd.DataFrame], axes: Any, tau: float | None, cause: int | None) -> None:
    curves, adjusted = details[CURVES], details[CURVES].attrs["is_adjusted"]
    column, lines, labels = curves.attrs["arm"], [], []
    for position, summary in enumerate(details[EVENTS].to_dict("records")):
        curve, colour = curves[curves.arm == summary["arm"]], PLOT_COLOURS[position % len(PLOT_COLOURS)]
        curve = curve[curve.at_risk > 0]
        axes.fill_between(curve.time, curve.conf_low, curve.conf_high, step="post", color=colour, alpha=0.15, lw=0)
        if adjusted:
            axes.plot(*_steps(curve.time, curve.unadjusted, cause), color=colour, lw=1, ls=":")
        style = _STYLES[position % len(_STYLES)]
        lines += axes.plot(*_steps(curve.time, curve.estimate.clip(0, 1), cause), color=colour, lw=1.7, ls=style)
        labels.append(_label(summary, column))
    plain = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
    if adjusted:
        lines += axes.plot([], [], color=_GREY, lw=1, ls=":")
        labels.append(f"Unadjusted ({plain})")
    if tau is not None and tau <= curves.time[curves.at_risk > 0].max():
        lines.append(axes.axvline(tau, color=_GREY, lw=0.8))
        labels.append(f"tau = {tau:g}")

    top = 1.02 if cause is None else min(1.02, 1.6 * curves[["conf_high", "unadjusted"]].max().max())
    axes.set(xlim=(0, 1.01 * curves.time[curves.at_risk > 0].max() or 1), ylim=(0, top))
    axes.set_xlabel("Time" if curves.attrs["time"].lower() == "time" else f"Time ({plot_text(curves.attrs['time'])})")
    axes.set_ylabel("Probability of no event" if cause is None else f"Cumulative incidence of cause {cause}")
    title = f"{'Adjusted' if adjusted else plain}, with pointwise {100 * curves.attrs['level']:g}% intervals"
    legend = axes.legend(lines, labels, title=title, frameon=False, alignment="left")
    for text in (legend.get_title(), *legend.get_texts()):
        text.set_fontsize("small")
    _place_legend(legend, curves[curves.at_risk > 0], axes)
    _write_numbers_at_risk(details[AT_RISK], column, axes)


def _steps(time: pd.Series, level: pd.Series, cause: int | None) -> tuple[Any, Any]:
    """The corners of a step function that starts from no events, even if some fall at time 0."""
    return time.repeat(2).to_numpy(), [float(cause is None), *level.repeat(2).to_numpy()[:-1]]


def _place_legend(legend: Any, curves: pd.DataFrame, axes: Any) -> None:
    """Put it in a corner that the curves and their bands leave free, or else above them."""
    box, panel = legend.get_window_extent(), axes.get_window_extent()
    width, height = _ROOM * box.width / panel.width, _ROOM * box.height / panel.height
    levels = curves[["conf_low", "conf_high", "unadjusted"]] / axes.get_ylim()[1]
    start = curves.time / axes.get_xlim()[1]
    end = start.groupby(curves.arm).shift(-1).fillna(start)
    for corner in ("lower left", "upper right", "upper left", "lower right"):
        beside = levels[start < width if "left" in corner else end > 1 - width]
        if not (beside < height if "lower" in corner else beside > 1 - height).any(axis=None):
            legend.set_loc(corner)
            return
    legend.set_loc("lower left")
    legend.set_bbox_to_anchor((0, 1))


def _arm_name(arm: object, column: str) -> str:
    return plot_text(arm if isinstance(arm, str) else f"{column} = {arm}", 28)


def _label(summary: Mapping[Any, Any], column: str) -> str:
    label = f"{_arm_name(summary['arm'], column)}: {summary['events']:,} of {summary['n']:,} with an event"
    if "median" not in summary:
        return label
    return f"{label}, median {'not reached' if pd.isna(summary['median']) else format(summary['median'], '.5g')}"


def _write_numbers_at_risk(table: pd.DataFrame, column: str, axes: Any) -> None:
    def write(text: str, time: float, row: int, shift: float = 0, **style: Any) -> None:
        place = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points", "annotation_clip": False}
        axes.annotate(text, (time, 0), (shift, -_TABLE_TOP - _ROW * row), fontsize="small", **place, **style)

    axes.set_xticks(table.time.unique())
    left = -8 - 3 * len(f"{table.at_risk.max():,}")
    write("At risk", 0, 0, left, ha="right", fontweight="bold")
    for position, (arm, rows) in enumerate(table.groupby("arm", sort=False)):
        colour = PLOT_COLOURS[position % len(PLOT_COLOURS)]
        write(_arm_name(arm, column).replace("\n", " "), 0, position + 1, left, ha="right", color=colour)
        for time, count in zip(rows.time, rows.at_risk, strict=True):
            write(f"{count:,}", time, position + 1, ha="center")
