"""The look that all plots share. They use no global matplotlib state."""

from __future__ import annotations

import io
import textwrap
from typing import Any

from matplotlib.figure import Figure

#: Okabe and Ito's colours, which stay apart under colour blindness. Line styles differ too, for print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
STYLES = ("-", "--", "-.", ":")
GREY = "#555555"


class Plot(Figure):
    """A figure that shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def canvas(width: float, height: float, ax: Any = None, columns: int = 1) -> tuple[Figure, list[Any]]:
    """A new figure and its panels, or the figure of the user's `ax`."""
    figure = Plot((width, height), layout="constrained") if ax is None else ax.figure
    panels = list(figure.subplots(1, columns, squeeze=False)[0]) if ax is None else [ax]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def literal(text: object, width: int = 40) -> str:
    """A user's text for a plot: wrapped, and with no dollar sign that matplotlib would read as mathematics."""
    return textwrap.fill(str(text), width, max_lines=3, placeholder="...").replace("$", r"\$")
