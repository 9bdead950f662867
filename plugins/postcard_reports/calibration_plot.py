"""The plot of a prognostic model's diagnostics."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from postcard_core.display.base import COLOURS, literal
from postcard_reports.figures import GREY, Plot, canvas

_MOST_COVARIATES, _MOST_PANELS = 20, 12


def _draw_bins(panel: Any, bins: pd.DataFrame) -> None:
    middle = bins.predicted.mean()
    panel.axline((middle, middle), slope=1, color=GREY, linewidth=1)
    panel.errorbar(bins.predicted, bins.observed, 1.96 * bins.std_error, fmt="o", color=COLOURS[0])


def draw_calibrations(bins: pd.DataFrame) -> Figure:
    """A panel for each `study`, or for the largest ones."""
    sizes = bins.groupby("study", sort=False).n.sum()
    studies = sizes.index[sizes.rank(method="first", ascending=False) <= _MOST_PANELS]
    columns = min(len(studies), 4)
    rows = math.ceil(len(studies) / columns)
    figure = Plot((max(4.5, 2.4 * columns), 4 if len(studies) == 1 else 0.5 + 2.3 * rows), layout="constrained")
    for place, study in enumerate(studies, start=1):
        panel = figure.add_subplot(rows, columns, place)
        panel.spines[["top", "right"]].set_visible(False)
        _draw_bins(panel, bins[bins.study == study])
        panel.set_title(f"{literal(study, 16)} (n = {sizes[study]:,})", fontsize="medium")
    figure.supxlabel("Mean score", fontsize="medium")
    figure.supylabel("Mean outcome, with 95% interval", fontsize="medium")
    return figure


def draw_calibration(bins: pd.DataFrame, r_squared: float, shift: pd.DataFrame | None, large: float) -> Figure:
    figure, panels = canvas(4.5 if shift is None else 9, 4, columns=1 if shift is None else 2)
    panel = panels[0]
    _draw_bins(panel, bins)
    panel.set_xlabel("Mean out-of-fold score")
    panel.set_ylabel("Mean outcome, with 95% interval")
    panel.set_title(f"Calibration in the history (R² = {r_squared:.2f})", fontsize="medium")
    if shift is not None:
        shown = shift.dropna(subset="std_difference").sort_values("std_difference", key=abs).tail(_MOST_COVARIATES)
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
