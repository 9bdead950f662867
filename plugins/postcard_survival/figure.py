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


def draw_curves(details: Mapping[str, pd.DataFrame], axes: Any, tau: float | None, cause: int | None) -> None:
    curves, adjusted = details[CURVES], details[CURVES].attrs["is_adjusted"]
    lines, labels = [], []
    for position, summary in enumerate(details[EVENTS].to_dict("records")):
        curve, colour = curves[curves.arm == summary["arm"]], PLOT_COLOURS[position % len(PLOT_COLOURS)]
        curve = curve[curve.at_risk > 0]
        axes.fill_between(curve.time, curve.conf_low, curve.conf_high, step="post", color=colour, alpha=0.15, lw=0)
        if adjusted:
            axes.plot(*_steps(curve.time, curve.unadjusted, cause), color=colour, lw=1, ls=":")
        style = _STYLES[position % len(_STYLES)]
        lines += axes.plot(*_steps(curve.time, curve.estimate.clip(0, 1), cause), color=colour, lw=1.7, ls=style)
        labels.append(_label(summary))
    plain = "Kaplan-Meier" if cause is None else "Aalen-Johansen"
    if adjusted:
        lines += axes.plot([], [], color=_GREY, lw=1, ls=":")
        labels.append(f"Unadjusted ({plain})")
    if tau is not None and tau <= curves.time[curves.at_risk > 0].max():
        axes.axvline(tau, color=_GREY, lw=0.8)
        axes.text(tau, 1, f"tau = {tau:g}", transform=axes.get_xaxis_transform(), ha="center", va="bottom", color=_GREY)

    top = 1.02 if cause is None else min(1.02, 1.45 * curves[["conf_high", "unadjusted"]].max().max())
    axes.set(xlim=(0, 1.01 * curves.time[curves.at_risk > 0].max() or 1), ylim=(0, top))
    axes.set_xlabel("Time" if curves.attrs["time"].lower() == "time" else f"Time ({plot_text(curves.attrs['time'])})")
    axes.set_ylabel("Probability of no event" if cause is None else f"Cumulative incidence of cause {cause}")
    title = f"{'Adjusted' if adjusted else plain}, with pointwise 95% intervals"
    legend = axes.legend(lines, labels, title=title, loc=_corner(curves, cause), frameon=False, alignment="left")
    for text in (legend.get_title(), *legend.get_texts()):
        text.set_fontsize("small")
    _write_numbers_at_risk(details[AT_RISK], axes)


def _steps(time: pd.Series, level: pd.Series, cause: int | None) -> tuple[Any, Any]:
    """The corners of a step function that starts from no events, even if some fall at time 0."""
    return time.repeat(2).to_numpy(), [float(cause is None), *level.repeat(2).to_numpy()[:-1]]


def _corner(curves: pd.DataFrame, cause: int | None) -> str:
    """Where the curves leave room for the legend."""
    if cause is not None:
        return "upper left"
    shown = curves[curves.at_risk > 0]
    early = shown.time <= shown.time.max() / 2
    room_below = shown.unadjusted[early].min()
    room_above = 1 - shown[early].groupby("arm").unadjusted.last().max()
    return "lower left" if room_below > room_above else "upper right"


def _label(summary: Mapping[Any, Any]) -> str:
    label = f"{plot_text(summary['arm'], 30)}: {summary['events']:,} events in {summary['n']:,}"
    if "median" not in summary:
        return label
    return f"{label}, median {'not reached' if pd.isna(summary['median']) else format(summary['median'], '.4g')}"


def _write_numbers_at_risk(table: pd.DataFrame, axes: Any) -> None:
    def write(text: str, time: float, row: int, shift: float = 0, **style: Any) -> None:
        place = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points", "annotation_clip": False}
        axes.annotate(text, (time, 0), (shift, -_TABLE_TOP - _ROW * row), fontsize="small", **place, **style)

    axes.set_xticks(table.time.unique())
    left = -8 - 3 * len(f"{table.at_risk.max():,}")
    write("At risk", 0, 0, left, ha="right", fontweight="bold")
    for position, (arm, rows) in enumerate(table.groupby("arm", sort=False)):
        colour = PLOT_COLOURS[position % len(PLOT_COLOURS)]
        write(plot_text(arm, 24).replace("\n", " "), 0, position + 1, left, ha="right", color=colour)
        for time, count in zip(rows.time, rows.at_risk, strict=True):
            write(f"{count:,}", time, position + 1, ha="center")
