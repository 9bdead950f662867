"""What a plan shows of itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from postcard_core.display.base import Block, Bullets, Facts, Grid, Heading, level_text, number, percent

if TYPE_CHECKING:
    from postcard_core.planning.plan_result import TrialPlan

_BASES = {"bound": "Safe bound", "constant": "Constant effect", "simulated": "Smallest simulated"}
MEANINGS = (
    "Safe bound: enough even if the effect varies between participants, provided that the new trial's outcomes "
    "spread, and are predicted, as in the history, and that treatment does not reverse who does well. This is the "
    "safe figure, and it is often far more than is needed.",
    "Constant effect: enough if the effect is the same for everyone. For the unadjusted analysis this is the usual "
    "formula, which needs no such assumption. For the others it is optimistic, and a varying effect needs more.",
    "Brackets hold a 90% interval for chance variation in the history. Savings are against the unadjusted analysis in "
    "the same column. Sizes are totals to enrol.",
)


def design_facts(plan: TrialPlan) -> dict[str, str]:
    given = plan.assumptions
    facts = {
        "Formula": given["formula"],
        "Family": given["family"],
        "Target": f"{given['estimand']} = {given['target_effect']:g} "
        f"(control mean {number(given['psi0'])}, treated mean {number(given['psi1'])})",
        "Test": f"{given['alternative']} than {given['margin']:g}, at one-sided level {given['alpha'] / 2:g}",
        "Treated share": percent(given["exposure_prob"], 1),
    }
    if given["dropout"]:
        facts["Dropout"] = level_text(given["dropout"])
    if score := plan.provenance["prognostic_score"]:
        facts["Prognostic score"] = score["description"]
        if score["fingerprint"]:
            facts["Fingerprint"] = score["fingerprint"]
    return facts


def size_text(row: Mapping[str, Any], basis: str) -> str:
    size, low, high = (
        "no limit" if (n := row[f"n_{basis}{end}"]) is None else f"{n:,}" for end in ("", "_low", "_high")
    )
    return f"{size} ({low} to {high})"


def size_grid(plan: TrialPlan) -> Grid:
    rows = [
        [row["analysis"], number(row["rmse"])]
        + [text for basis in ("bound", "constant") for text in (size_text(row, basis), percent(row[f"saving_{basis}"]))]
        for row in plan.to_dict()["analyses"]
    ]
    return Grid(["Analysis", "RMSE", "n, safe bound", "Saving", "n, constant effect", "Saving"], rows)


def sensitivity_blocks(plan: TrialPlan) -> list[Block]:
    rows = [
        [percent(row["retained"]), f"{row['r_squared']:.3f}", f"{row['n_bound']:,}", f"{row['n_constant']:,}"]
        for row in plan.to_dict()["sensitivity"]
    ]
    header = ["R-squared retained", "R-squared", "n, safe bound", "n, constant effect"]
    return ["If the score predicts worse in the new trial:", Grid(header, rows)] if rows else []


def simulation_blocks(plan: TrialPlan) -> list[Block]:
    found = plan.to_dict()["simulation"]
    if not found:
        return []
    rows = [
        [row["analysis"], _BASES[row["basis"]], f"{row['n_analysed']:,}"]
        + [f"{percent(row[name], 1)} ({percent(row[f'{name}_mcse'], 1)})" for name in ("power", "type_1_error")]
        + [f"{row['n_failed']:,}"]
        for row in found
    ]
    trials = plan.provenance["settings"]["simulate"]["n_sim"]
    return [
        f"In {trials:,} trials resampled from the history, with the same effect for everyone, and in as many under the "
        f"null at a nominal {level_text(found[0]['nominal_level'])} (Monte Carlo errors in brackets):",
        Grid(["Analysis", "Size", "Analysed", "Power", "Type I error", "Failed"], rows, labels=2),
    ]


def plan_blocks(plan: TrialPlan) -> list[Block]:
    given = plan.assumptions
    return [
        Heading(f"Sample size for {level_text(given['power'])} power, from {given['controls']:,} historical controls"),
        Facts(design_facts(plan)),
        size_grid(plan),
        Bullets("What the figures assume", MEANINGS),
        *sensitivity_blocks(plan),
        *simulation_blocks(plan),
        Bullets("Notes", plan.notes),
    ]
