"""Plots of power curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from postcard_core.display.base import COLOURS, level_text, literal
from postcard_reports.figures import GREY, STYLES, canvas


class Curves(NamedTuple):
    """`table` has the columns `model`, `n` and `power`."""

    table: pd.DataFrame
    required_n: Mapping[str, int | None]
    desired_power: float


def draw_curves(curves: Mapping[str, Curves], *, ax: Any = None) -> Figure:
    """One panel for each titled curve. Required sizes stand in the legend, where they cannot overlap."""
    models = max(len(curve.required_n) for curve in curves.values())
    figure, panels = canvas(7 if len(curves) == 1 else 9.5, 4.2 + 0.22 * models, ax, len(curves))
    for panel, (title, curve) in zip(panels, curves.items(), strict=True):
        frame, lines, labels = curve.table, [], []
        for position, (model, n) in enumerate(curve.required_n.items()):
            part, colour = frame[frame.model == model], COLOURS[position % len(COLOURS)]
            style, marker = STYLES[position % len(STYLES)], "o" if len(part) == 1 else None
            lines += panel.plot(part.n, part.power, color=colour, linestyle=style, linewidth=2, marker=marker)
            labels.append(f"{literal(model, 60)}: {'not reached' if n is None else f'n = {n:,}'}")
            if n is not None:
                reached = part.power[part.n == n].iloc[0]
                panel.plot([n, n], [0, reached], color=colour, linestyle=style, linewidth=0.9)
                panel.plot(n, reached, "o", color=colour, markersize=5)
        panel.axhline(curve.desired_power, color=GREY, linewidth=0.9)
        panel.annotate(
            f"{level_text(curve.desired_power)}\npower",
            (1, curve.desired_power),
            xycoords=panel.get_yaxis_transform(),
            xytext=(4, 0),
            va="center",
            textcoords="offset points",
            color=GREY,
        )
        panel.set(xlabel="Total sample size", ylabel="Power", ylim=(0, 1.02))
        panel.margins(x=0.01)
        panel.set_title(title, fontsize="medium")
        panel.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        panel.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
        panel.grid(axis="y", color="#E5E5E5")
        panel.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False, handlelength=3)
    return figure
