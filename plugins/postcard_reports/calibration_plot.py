"""The plot of a prognostic model's diagnostics."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from postcard_core.display.base import COLOURS, literal
from postcard_reports.figures import GREY, canvas

_MOST_COVARIATES = 20


def draw_calibration(bins: pd.DataFrame, r_squared: float, shift: pd.DataFrame | None, large: float) -> Figure:
    figure, panels = canvas(4.5 if shift is None else 9, 4, columns=1 if shift is None else 2)
    panel, middle = panels[0], bins.predicted.mean()
    panel.axline((middle, middle), slope=1, color=GREY, linewidth=1)
    panel.errorbar(bins.predicted, bins.observed, 1.96 * bins.std_error, fmt="o", color=COLOURS[0])
    panel.set_xlabel("Mean out-of-fold score")
    panel.set_ylabel("Mean outcome, with 95% interval")
    panel.set_title(f"Calibration in the history (R² = {r_squared:.2f})", fontsize="medium")
    if shift is not None:
        shown = shift.sort_values("std_difference", key=abs).tail(_MOST_COVARIATES)
        panel = panels[1]
        panel.axvspan(-large, large, color="#EEEEEE")
        panel.axvline(0, color=GREY, linewidth=1)
        for position, value in enumerate(shown.std_difference):
            far = bool(abs(value) > large)
            panel.plot(value, position, "D" if far else "o", color=COLOURS[far])
        panel.set_yticks(range(len(shown)), [literal(name, 28) for name in shown.covariate])
        panel.set_xlabel("Standardised difference, trial less history")
        panel.set_title("Covariates" if len(shown) == len(shift) else "The most shifted covariates", fontsize="medium")
    return figure
