"""Forest plots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib import ticker
from matplotlib.figure import Figure

from postcard_core.display.base import COLOURS, beside, interval_text, literal
from postcard_reports.figures import GREY, canvas

#: In inches. A taller figure would not fit in an image.
_TALLEST = 200


class ForestRow(NamedTuple):
    """Rows of one `group` share a colour. A row with a `text` shows that, and no estimate."""

    label: str
    group: int
    estimate: float = math.nan
    std_error: float = math.nan
    low: float = math.nan
    high: float = math.nan
    text: str | None = None
    is_heading: bool = False


def draw_forest(
    rows: Sequence[ForestRow],
    axis_label: str,
    *,
    null: float,
    margin: float | None,
    log_axis: bool,
    ax: Any,
    overall: float = math.nan,
) -> Figure:
    """`null` and `overall` are marked unless they are NaN."""
    labels, values = [literal(row.label) for row in rows], []
    is_compact = any(row.is_heading for row in rows) and not any("\n" in text for text in labels)
    figure, (panel,) = canvas(8, min(1.1 + (0.3 if is_compact else 0.5) * len(rows), _TALLEST), ax)
    drawn = {position: row for position, row in enumerate(rows) if row.text is None}

    def is_shown(value: float) -> bool:
        return math.isfinite(value) and (value > 0 or not log_axis)

    for position, row in enumerate(rows):
        colour, shown = COLOURS[row.group % len(COLOURS)], beside(row.std_error)
        ends = [end for end in (row.low, row.high) if is_shown(end)]
        panel.plot(ends, [position] * len(ends), color=colour, linewidth=2)
        if is_shown(row.estimate):
            panel.plot(row.estimate, position, "s", color=colour, markersize=7)
        values.append(row.text or f"{shown(row.estimate)} ({interval_text(row.low, row.high, row.std_error)})")
    if not all(is_shown(row.low) and is_shown(row.high) for row in drawn.values()):
        panel.margins(x=0.5)
    if not math.isnan(null):
        panel.axvline(null, color=GREY, linewidth=1)
    if is_shown(overall):
        panel.axvline(overall, color=COLOURS[0], linewidth=1, linestyle=":")
    if margin is not None:
        panel.axvline(margin, color=GREY, linewidth=1, linestyle="--")
        panel.text(margin, 1, "margin", transform=panel.get_xaxis_transform(), ha="center", va="bottom", color=GREY)
    panel.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    if log_axis:
        panel.set_xscale("log")
        decades = math.log10(panel.get_xlim()[1] / panel.get_xlim()[0])
        steps = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if decades < 0.9 else steps)
        panel.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        panel.xaxis.set_minor_locator(ticker.NullLocator())
    left, right = panel.get_xlim()
    for position, row in drawn.items():  # an interval without an end runs to the edge, with an arrow
        colour = COLOURS[row.group % len(COLOURS)]
        low, high = row.low if is_shown(row.low) else left, row.high if is_shown(row.high) else right
        for end, edge, arrow in ((row.low, left, "<"), (row.high, right, ">")):
            if not is_shown(end):
                panel.plot([low, high], [position] * 2, color=colour, linewidth=2)
                panel.plot(edge, position, arrow, color=colour, markersize=7, clip_on=False)
    panel.set_xlim(left, right)
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.set_yticks(range(len(rows)), labels)
    for text, row in zip(panel.get_yticklabels(), rows, strict=True):
        if row.is_heading:
            text.set_fontweight("bold")
    figures = panel.secondary_yaxis("right")
    figures.set_yticks(range(len(rows)), values)
    for axis, side in ((panel, "left"), (figures, "right")):
        axis.tick_params(axis="y", length=0, pad=8)
        axis.spines[side].set_visible(False)
    panel.set_xlabel(literal(axis_label, 50))
    return figure
