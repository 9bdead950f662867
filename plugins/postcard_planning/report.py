"""The report of a plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from postcard_core.analysis.flow import subset_blocks
from postcard_core.display.base import Bullets, Facts, in_a_sentence, level_text, number, percent
from postcard_core.prognostic.diagnostics import Diagnostics
from postcard_planning.description import design_facts, meanings, sensitivity_blocks, simulation_blocks, size_grid
from postcard_planning.findings import PlanDescription, PlanFindings, Row
from postcard_planning.recommendation import Recommendation
from postcard_planning.scenarios import UNADJUSTED
from postcard_reports.analysis import add_score_section
from postcard_reports.page import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FACTORS = {"deflation": "the score's added R-squared", "inflation": "the history's variance"}


def plan_report(
    plan: PlanFindings,
    advice: Recommendation,
    curves: Figure,
    diagnostics: Diagnostics | None,
    title: str,
    sources: Mapping[str, str],
    notes: Sequence[str],
) -> Report:
    given, record = plan.assumptions, plan.provenance
    first, *steps = advice.steps()
    report = Report(title, [f"{first} {_aim(plan)}"])
    report.section("Recommendation", Bullets("", [first, *steps]), Bullets("Take care", advice.cautions))
    report.section(
        "Sample sizes",
        size_grid(plan),
        meanings(plan),
        figure=(
            curves,
            "Power against total sample size for each analysis" + ", under both assumptions" * (not plan.description),
        ),
    )
    report.notes(notes)
    if simulated := simulation_blocks(plan):
        report.section("Simulation", *simulated)
    if record.score:
        report.section("Sensitivity", *sensitivity_blocks(plan))
        add_score_section(report, record.score, diagnostics, _on_the_score(plan))
    excluded, left_out = record.settings["excluded"], record.settings.get("left_out", {})
    report.section(
        "Who was excluded",
        *subset_blocks(left_out),
        f"{excluded:,} historical controls lacked an outcome, follow-up or group; the notes name the rows."
        if excluded
        else f"{'The other' if left_out else 'Nobody: all'} {given['controls']:,} historical controls were used.",
    )
    (best,) = (row for row in plan.sizes if row["analysis"] == advice.analysis)
    methods = _own_methods(plan, best, plan.description) if plan.description else _methods(plan, best)
    if plan.caution:
        factors = " and ".join(f"{_FACTORS[name]} by {factor:g}" for name, factor in plan.caution.items())
        methods += f" For caution, these sizes multiply {factors}."
    report.section("Methods", methods, advice.protocol(), Facts(design_facts(plan)))
    report.provenance({**sources, **record.facts()}, record.to_dict())
    return report


def _aim(plan: PlanFindings) -> str:
    given = plan.assumptions
    return (
        f"The aim is {level_text(given['power'])} power when the true {in_a_sentence(given['estimand_name'])} is "
        f"{given['target_effect']:g}."
    )


def _on_the_score(plan: PlanFindings) -> str:
    record = plan.provenance
    how = "It is judged by its raw prediction error."
    if plan.is_refitted:
        how = (
            "It is judged as the trial will use it: with a fitted intercept and slope, beside the formula's covariates."
        )
    where = "these held-out controls" if record.settings["held_out"] else "the history, out of sample,"
    return (
        f"In {where} the score removes {percent(max(plan.added_r_squared or 0, 0), 1)} of the variance that is left "
        f"without it. {how}"
    )


def _validation(plan: PlanFindings) -> str:
    """Where the out-of-sample predictions come from."""
    record = plan.provenance
    folds = f"{record.settings['cv_prog_folds']}-fold cross-validation"
    if record.settings["groups"]:
        folds += f" grouped by {record.settings['groups']}"
    if record.score:
        return "controls on which the score was not trained" if record.settings["held_out"] else f"nested {folds}"
    return folds


def _own_methods(plan: PlanFindings, best: Row, description: PlanDescription) -> str:
    given, record = plan.assumptions, plan.provenance
    gain = f" The gain from adjustment is judged by {_validation(plan)}." if len(plan.sizes) > 1 else ""
    dropout = f", allowing for {level_text(given['dropout'])} dropout" if given["dropout"] else ""
    return (
        f"The sample size is for the estimate by {record.components['estimator'].label} of {given['estimand']}, with "
        f"{percent(given['exposure_prob'], 1)} of {plan.counted} treated. The trial is to show that it is "
        f"{given['alternative']} than {given['margin']:g}, at one-sided level {given['alpha'] / 2:g} on the "
        f"{given['scale']} scale, when its true value is {given['target_effect']:g}. {description.method}{gain} From "
        f"{given['controls']:,} historical controls, that gives {level_text(given['power'])} power with "
        f"{best['n']:,} {plan.counted}{dropout}. The software is postcard-core {record.versions['postcard-core']}."
    )


def _methods(plan: PlanFindings, best: Row) -> str:
    given, record, folds = plan.assumptions, plan.provenance, _validation(plan)
    error = (
        f" The root mean squared prediction error of the {best['analysis'].lower()} analysis, from {folds}, "
        f"is {number(best['rmse'])}."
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
        f"{error * (best['analysis'] != UNADJUSTED)} For an effect that is the same for everyone, that gives "
        f"{level_text(given['power'])} power with {best['n_constant']:,} participants{dropout}. The variance bound of "
        f"Højbjerre-Frandsen and colleagues (2025) gives {best['n_bound']:,}. The software is "
        f"postcard-core {record.versions['postcard-core']}."
    )
