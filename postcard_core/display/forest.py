"""Forest plots."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from postcard_core.display.analysis import estimand_name
from postcard_core.display.base import beside, level_text
from postcard_core.errors import PostcardError
from postcard_core.interfaces.scale import LOG

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from postcard_core.estimation.inference import Inference


def plot_forest(
    fits: Mapping[str, Inference],
    level: float = 0.95,
    *,
    ax: Any = None,
    **test: Any,
) -> Figure:
    """Set labelled analyses of one estimand side by side.

    `test` holds arguments of `to_frame`: a `margin` is marked, and `adjust` gives simultaneous intervals.
    """
    from matplotlib import ticker

    from postcard_core.display.figures import COLOURS, GREY, canvas, literal

    if not isinstance(fits, Mapping) or len({str(fit.estimand_funs.f) for fit in fits.values()}) != 1:
        raise PostcardError("plot_forest needs a mapping from labels to analyses that all have the same estimand.")
    first = next(iter(fits.values()))
    rows = [
        (str(name), COLOURS[position % len(COLOURS)], row)
        for position, (name, fit) in enumerate(fits.items())
        for row in fit.to_frame(level, **test).to_dict("records")
    ]
    figure, (panel,) = canvas(8, 1.1 + 0.5 * len(rows), ax)
    labels, values, margin = [], [], test.get("margin")
    ends = ["conf_low_adjusted", "conf_high_adjusted"] if test.get("adjust") else ["conf_low", "conf_high"]
    for position, (name, colour, row) in enumerate(rows):
        low, high = (row[end] for end in ends)
        if math.isinf(low) or math.isinf(high):
            panel.axhline(position, color=colour, linewidth=2, linestyle=":")
        else:
            panel.plot([low, high], [position] * 2, color=colour, linewidth=2)
        panel.plot(row["estimate"], position, "s", color=colour, markersize=7)
        pair, shown = f"{row['arm']} vs {row['reference']}", beside(row["std_error"])
        labels.append(literal(f"{name}: {pair}" if name and len(rows) > len(fits) else name or pair))
        values.append(f"{shown(row['estimate'])} ({shown(low)} to {shown(high)})")
    if (null := first.to_dict()["estimand"]["no_effect"]) is not None:
        panel.axvline(null, color=GREY, linewidth=1)
    if margin is not None:
        panel.axvline(margin, color=GREY, linewidth=1, linestyle="--")
        panel.text(margin, 1, "margin", transform=panel.get_xaxis_transform(), ha="center", va="bottom", color=GREY)
    panel.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    if all(fit._scale == LOG for fit in fits.values()):
        panel.set_xscale("log")
        decades = math.log10(panel.get_xlim()[1] / panel.get_xlim()[0])
        steps = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if decades < 0.9 else steps)
        panel.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        panel.xaxis.set_minor_locator(ticker.NullLocator())
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.set_yticks(range(len(rows)), labels)
    figures = panel.secondary_yaxis("right")
    figures.set_yticks(range(len(rows)), values)
    for axis, side in ((panel, "left"), (figures, "right")):
        axis.tick_params(axis="y", length=0)
        axis.spines[side].set_visible(False)
    kind = "simultaneous intervals" if test.get("adjust") else "interval"
    panel.set_xlabel(literal(f"{estimand_name(first)}, with {level_text(level)} {kind}", 50))
    return figure
