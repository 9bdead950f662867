"""The report of a plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from postcard_core.analysis.report import subset_blocks
from postcard_core.display.base import Bullets, Facts, level_text, number, percent
from postcard_core.display.report import Report, in_a_sentence
from postcard_core.planning.description import MEANINGS, design_facts, sensitivity_blocks, simulation_blocks, size_grid
from postcard_core.planning.findings import PlanFindings
from postcard_core.prognostic.diagnostics import Diagnostics
from postcard_core.prognostic.scores import add_score_section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plan_report(
    plan: PlanFindings,
    curves: Figure,
    diagnostics: Diagnostics | None,
    title: str,
    sources: Mapping[str, str],
    notes: Sequence[str],
) -> Report:
    given, rows, record = plan.assumptions, plan.sizes, plan.provenance
    last = rows[-1]
    lead = (
        f"For {level_text(given['power'])} power when the true {in_a_sentence(given['estimand_name'])} is "
        f"{given['target_effect']:g}, the "
        f"{last['analysis'].lower()} analysis needs {last['n_bound']:,} participants by the safe bound, and "
        f"{last['n_constant']:,} if the effect is the same for everyone."
    )
    if len(rows) > 1:
        lead += f" An unadjusted analysis needs {rows[0]['n_bound']:,} and {rows[0]['n_constant']:,}."
    report = Report(title, [lead])
    report.section(
        "Sample sizes",
        size_grid(plan),
        Bullets("What the figures assume", MEANINGS),
        figure=(curves, "Power against total sample size for each analysis, under both assumptions"),
    )
    report.notes(notes)
    if simulated := simulation_blocks(plan):
        report.section("Simulation", *simulated)
    if record.score:
        report.section("Sensitivity", *sensitivity_blocks(plan))
        add_score_section(report, record.score, diagnostics)
    excluded, left_out = record.settings["excluded"], record.settings.get("left_out", {})
    report.section(
        "Who was excluded",
        *subset_blocks(left_out),
        f"{excluded:,} historical controls lacked an outcome, follow-up or group; the notes name the rows."
        if excluded
        else f"{'The other' if left_out else 'Nobody: all'} {given['controls']:,} historical controls were used.",
    )
    report.section("Methods", _methods(plan), Facts(design_facts(plan)))
    report.provenance({**sources, **record.facts()}, record.to_dict())
    return report


def _methods(plan: PlanFindings) -> str:
    given, record, last = plan.assumptions, plan.provenance, plan.sizes[-1]
    folds = f"{record.settings['cv_prog_folds']}-fold cross-validation"
    if record.settings["groups"]:
        folds += f" grouped by {record.settings['groups']}"
    if record.score:
        folds = "controls on which the score was not trained" if record.settings["held_out"] else f"nested {folds}"
    error = (
        f" The root mean squared prediction error of the {last['analysis'].lower()} analysis, from {folds}, "
        f"is {number(last['rmse'])}."
    )
    estimator = record.components["estimator"]
    estimate = (
        "a generalised linear model plug-in estimate"
        if estimator.name == "glm"
        else f"the estimate by {estimator.label}"
    )
    test = "by the score test" if given["scale"] == "score" else f"on the {given['scale']} scale"
    dropout = f", allowing for {level_text(given['dropout'])} dropout" if given["dropout"] else ""
    return (
        f"The sample size is for {estimate} of {given['estimand']}, where psi1 and psi0 "
        f"are the mean outcomes under treatment and control, with {percent(given['exposure_prob'], 1)} of participants "
        f"treated. The trial is to show that it is {given['alternative']} than {given['margin']:g}, at one-sided level "
        f"{given['alpha'] / 2:g} {test}, when its true value is {given['target_effect']:g}. In "
        f"{given['controls']:,} historical controls the outcome has mean {number(given['psi0'])} and variance "
        f"{number(given['var0'])}. Under treatment its variance is taken to be {number(given['var1'])}."
        f"{error * (last['analysis'] != 'Unadjusted')} The variance bound of Højbjerre-Frandsen and colleagues "
        "(2025) then "
        f"gives {level_text(given['power'])} power with {last['n_bound']:,} participants{dropout}. The software is "
        f"postcard-core {record.versions['postcard-core']}."
    )
