"""The report of one analysis, section by section."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from postcard_core import companions
from postcard_core.analysis.inference import Inference
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.specification import model_facts
from postcard_core.analysis.tables import arm_grid, contrast_grid, hypothesis
from postcard_core.display.base import Block, Facts, blocks_of, table_blocks
from postcard_core.errors import PostcardError
from postcard_core.interfaces.estimator import Estimator
from postcard_core.registry.provenance import ScoreRecord
from postcard_reports import sentences
from postcard_reports.flow import who_was_excluded
from postcard_reports.forest import plot_forest
from postcard_reports.page import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def analysis_page(fit: Analysis, title: str, level: float, test: Mapping[str, Any], notes: Sequence[str]) -> Report:
    """All but the provenance. `test` holds arguments of `to_frame`, and `notes` join the result's own."""
    page = Report(title, sentences.lead(fit, level, test))
    add_sections(page, fit, level, test, [*notes, *fit.notes_for(level, **test)], "Result")
    return page


def add_result(page: Report, heading: str, fit: Inference, level: float, test: Mapping[str, Any]) -> None:
    """The contrasts, the arms and the forest plot."""
    blocks: list[Block] = [contrast_grid(fit, level, test), hypothesis(fit, level, test), arm_grid(fit, level)]
    if fit.arm_effects() is not None:
        details = fit.workings.details
        meaning = f"{details.quantity or 'outcome to expect'} {details.when}".strip()
        blocks.append(f"A counterfactual mean is the {meaning} had all participants been in that arm.")
    forest = plot_forest({"": fit}, level, **test)
    page.section(heading, *blocks, figure=(forest, "Forest plot of the estimates and intervals in the tables"))


def add_sections(
    page: Report, fit: Analysis, level: float, test: Mapping[str, Any], notes: Sequence[str], first_heading: str
) -> None:
    """From the result to the methods."""
    record, details = fit.workings.provenance, fit.details_for(level, **test)
    add_result(page, first_heading, fit, level, test)
    page.notes(notes)
    if fit.estimator.supplies("draw"):
        figure = own_figure(fit.estimator, details), f"The figure of the estimator {fit.estimator.name}"
        page.section("Figure", figure=figure)
    for heading, table in details.items():
        page.section(heading, *table_blocks(table))
    page.section("Gain over the unadjusted analysis", *_gain(fit, test.get("pairs")))
    if fit.prog and record.score:
        gain = companions.scores.gain_blocks(fit, level) or ["Without the score, the analysis gives no result."]
        page.section("Gain over the same analysis without the score", *gain)
        for part in fit.prog.parts.values():
            add_score_section(page, record.score if part is fit.prog else part.record(), part.diagnostics)
    page.section("Who was excluded", *who_was_excluded(fit.workings.flow))
    page.section("Methods", sentences.methods(fit, level, test), Facts(model_facts(record)))


def _gain(fit: Analysis, pairs: Any) -> list[Block]:
    """How an analysis compares with the unadjusted one."""
    if len(fit.workings.trials.layout.formula.terms) == 1:
        return ["This is the unadjusted analysis."]
    try:
        return sentences.gain(fit.unadjusted(), fit, pairs)
    except PostcardError as error:
        return [f"The unadjusted analysis gives no result: {error}"]


def own_figure(estimator: Estimator, details: Mapping[str, pd.DataFrame], ax: Any = None) -> Figure:
    """An estimator's own figure of its tables."""
    from postcard_reports.figures import canvas

    figure, (axes,) = canvas(7, 4.5, ax)
    estimator.draw(details, axes)
    return figure


def calibration_figure(*parts: Any) -> Figure:
    """`draw_calibration`, which loads matplotlib."""
    from postcard_reports.calibration_plot import draw_calibration

    return draw_calibration(*parts)


def add_score_section(report: Report, record: ScoreRecord, diagnostics: Any, lead: str = "") -> None:
    """`lead` says what the score earns in the data at hand."""
    facts, first = {"Score": record.description}, filter(None, [lead])
    if diagnostics is None:
        report.section(
            "Prognostic score",
            *first,
            Facts(facts),
            "It was trained elsewhere, so there are no out-of-fold diagnostics.",
        )
        return
    _, measures, *tables, _ = blocks_of(diagnostics)
    assert isinstance(measures, Facts)
    report.section(
        "Prognostic score",
        *first,
        "The next figures are from the model's own training data. The same folds chose the model, so they are a little "
        "optimistic.",
        Facts({**facts, "Formula": str(record.formula), **measures.items}),
        *tables,
        figure=(diagnostics.plot(), "Calibration of the score in the history, and any shift in the covariates"),
    )
