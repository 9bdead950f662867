"""The bounds of a sequential trial, and its path."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from postcard_reports.figures import GREY, canvas

_LINES = {
    "efficacy": ("Efficacy bound", "#0072B2", "^", "--"),
    "futility": ("Futility bound", "#D55E00", "v", ":"),
    "statistic": ("The trial", "#000000", "o", "-"),
}


def draw_bounds(looks: pd.DataFrame, ax: Any) -> Figure:
    """`looks` has a `fraction`, the bounds, and a `statistic` if the trial has begun."""
    figure, (panel,) = canvas(6.5, 4.2, ax)
    panel.axhline(0, color=GREY, linewidth=0.6)
    for column, (label, colour, marker, style) in _LINES.items():
        if column in looks and (shown := np.isfinite(looks[column])).any():
            line = {"color": colour, "marker": marker, "linestyle": style, "label": label, "clip_on": False}
            panel.plot(looks.fraction[shown], looks[column][shown], **line)
    panel.set_xlim(0, max(1, looks.fraction.max()))
    panel.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    panel.set(xlabel="Share of the planned information", ylabel="Statistic, towards efficacy")
    panel.legend(frameon=False)
    return figure
