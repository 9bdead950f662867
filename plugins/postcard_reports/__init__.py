"""HTML reports and figures. A result's `report` and `plot` come here."""

from postcard_reports.analysis import analysis_page, calibration_figure, own_figure
from postcard_reports.forest import plot_forest
from postcard_reports.page import Report

__all__ = ["Report", "analysis_page", "calibration_figure", "own_figure", "plot_forest"]
