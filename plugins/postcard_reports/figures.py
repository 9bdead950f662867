"""The look that all plots share. They use no global matplotlib state."""

from __future__ import annotations

import io
import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from postcard_core.errors import warn
from postcard_core.quiet import recorded_warnings, reissue
from postcard_reports.fonts import lost_letters, supply_fonts

#: Lines differ in style as well as in colour, for print.
STYLES = ("-", "--", "-.", ":")
GREY = "#555555"


class Plot(Figure):
    """A figure that shows in a notebook without pyplot, and finds fonts for its labels when it is drawn."""

    _said_lost = False

    def lettering_note(self) -> str:
        """What to tell a reader if some letters have no font. Whoever asks passes it on, so no warning follows."""
        spoilt = supply_fonts(self)
        self._said_lost = bool(spoilt)
        return lost_letters(spoilt) if spoilt else ""

    def draw(self, renderer: Any) -> None:
        said = self._said_lost
        note = self.lettering_note()
        if not note:
            super().draw(renderer)
            return
        if not said:
            warn(note)
        with recorded_warnings() as caught:
            super().draw(renderer)
        reissue(item for item in caught if "missing from" not in str(item.message))  # one for each glyph

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


class _Lettering(Artist):
    """Finds fonts for the labels of a panel in the user's own figure. It is drawn first, and shows nothing."""

    zorder = -math.inf
    _said_lost = False

    def draw(self, renderer: Any) -> None:
        spoilt = supply_fonts(self.axes) if self.axes else []
        if spoilt and not self._said_lost:
            self._said_lost = True
            warn(lost_letters(spoilt))


def canvas(width: float, height: float, ax: Any = None, columns: int = 1) -> tuple[Figure, list[Any]]:
    """A new figure and its panels, or the figure of the user's `ax`."""
    figure = Plot((width, height), layout="constrained") if ax is None else ax.figure
    panels = list(figure.subplots(1, columns, squeeze=False)[0]) if ax is None else [ax]
    if not isinstance(figure, Plot):
        ax.add_artist(_Lettering()).set_in_layout(False)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels
