"""What a plan shows of itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from postcard_core.display.base import Block, Bullets, Facts, Grid, Heading, blocks_of, level_text, number, percent
from postcard_planning.findings import PlanFindings
from postcard_planning.recommendation import Recommendation

_BASES = {"bound": "Safe bound", "constant": "Constant effect", "formula": "Formula", "simulated": "Smallest simulated"}
_MEANINGS = (
    "Constant effect: enough if the effect is the same for everyone. For the unadjusted analysis this is the usual "
    "formula, which needs no such assumption. For the others a varying effect needs more.",
    "Safe bound: enough even if the effect varies between participants, provided that the new trial's outcomes "
    "spread, and are predicted, as in the history, and that treatment does not reverse who does well. It is often "
    "far more than is needed.",
    "Brackets hold a 90% interval for chance variation in the history. Every saving is against the usual unadjusted "
    "formula. Sizes are totals to enrol.",
)


def meanings(plan: PlanFindings) -> Bullets:
    brackets = (
        "Brackets hold a 90% interval for chance variation in the history. Savings are against the unadjusted "
        "analysis. Sizes are totals to enrol."
    )
    items = list(filter(None, [plan.description.method, brackets])) if plan.description else _MEANINGS
    return Bullets("What the figures assume", items)


def _model(plan: PlanFindings) -> dict[str, str]:
    components = plan.provenance.components
    estimator = {} if components["estimator"].name == "glm" else {"Estimator": components["estimator"].label}
    return estimator | ({"Family": components["family"].name} if "family" in components else {})


def design_facts(plan: PlanFindings) -> dict[str, str]:
    given = plan.assumptions
    means = ""
    if "psi0" in given:
        means = f" (control mean {number(given['psi0'])}, treated mean {number(given['psi1'])})"
    facts = {
        "Formula": given["formula"],
        **_model(plan),
        "Target": f"{given['estimand']} = {given['target_effect']:g}{means}",
        "Test": f"{given['alternative']} than {given['margin']:g}, at one-sided level {given['alpha'] / 2:g}",
        "Treated share": percent(given["exposure_prob"], 1),
        **(plan.description.facts if plan.description else {}),
    }
    if given["dropout"]:
        facts["Dropout"] = level_text(given["dropout"])
    facts |= {name.capitalize(): f"{factor:g}" for name, factor in plan.caution.items()}
    if score := plan.provenance.score:
        facts["Prognostic score"] = score.description
        facts["Its added R-squared"] = percent(max(plan.added_r_squared or 0, 0), 1)
        if score.fingerprint:
            facts["Fingerprint"] = score.fingerprint
    return facts


def size_text(row: Mapping[str, Any], column: str) -> str:
    sizes = (row[column], row[f"{column}_low"], row[f"{column}_high"])
    size, low, high = ("no limit" if n is None else f"{n:,}" for n in sizes)
    return f"{size} ({low} to {high})"


def _own_grid(sizes: Sequence[Mapping[str, Any]], columns: Sequence[str], counted: str) -> Grid:
    rows = [
        [row["analysis"], size_text(row, "n"), percent(row["saving"])]
        + [f"{row[name]:,}" if isinstance(row[name], int) else number(row[name], 3) for name in columns]
        for row in sizes
    ]
    n = "n" if counted == "participants" else counted.capitalize()
    return Grid(["Analysis", n, "Saving", *(name.replace("_", " ").capitalize() for name in columns)], rows)


def size_grid(plan: PlanFindings) -> Grid:
    if plan.description:
        return _own_grid(plan.sizes, plan.description.columns, plan.counted)
    usual = plan.sizes[0]["n_constant"]

    def size_and_saving(row: Mapping[str, Any], column: str) -> list[str]:
        return [size_text(row, column), "none" if row[column] >= usual else percent(1 - row[column] / usual)]

    rows = [
        [row["analysis"], number(row["rmse"]), *size_and_saving(row, "n_constant"), *size_and_saving(row, "n_bound")]
        for row in plan.sizes
    ]
    return Grid(["Analysis", "RMSE", "n, constant effect", "Saving", "n, safe bound", "Saving"], rows)


def sensitivity_blocks(plan: PlanFindings) -> list[Block]:
    if plan.description:
        header = ["Gain retained", "n"]
        rows = [[percent(row["retained"]), f"{row['n']:,}"] for row in plan.sensitivity]
    else:
        header = ["R-squared retained", "R-squared", "n, constant effect", "n, safe bound"]
        rows = [
            [percent(row["retained"]), f"{row['r_squared']:.3f}", f"{row['n_constant']:,}", f"{row['n_bound']:,}"]
            for row in plan.sensitivity
        ]
    return (
        ["If the score predicts worse in the new trial:", Grid(header, rows), *_scenario_blocks(plan)] if rows else []
    )


def _scenario_blocks(plan: PlanFindings) -> list[Block]:
    column, rows = "n" if plan.description else "n_constant", dict[float, list[str]]()
    for row in plan.scenarios:
        rows.setdefault(row["deflation"], [percent(row["deflation"])]).append(f"{row[column]:,}")
    header = [f"Variance x {factor:g}" for factor in dict.fromkeys(row["inflation"] for row in plan.scenarios)]
    fading = "the score keeps only part of what it adds to the covariates"
    if "deflation" in plan.assumptions.keys() - plan.caution.keys():  # the estimator's own
        fading = "adjustment keeps only part of its R-squared"
    return [f"If {fading}, and the outcome varies more:", Grid(["Deflation", *header], list(rows.values()))]


def simulation_blocks(plan: PlanFindings) -> list[Block]:
    found = plan.simulation
    if not found:
        return []
    rows = [
        [row["analysis"], _BASES[row["basis"]], f"{row['n_analysed']:,}"]
        + [f"{percent(row[name], 1)} ({percent(row[f'{name}_mcse'], 1)})" for name in ("power", "type_1_error")]
        + [f"{row['n_failed']:,}"]
        for row in found
    ]
    trials = plan.provenance.settings["simulate"]["n_sim"]
    return [
        f"In {trials:,} trials resampled from the history, with the same effect for everyone, and in as many under the "
        f"null at a nominal {level_text(found[0]['nominal_level'])} (Monte Carlo errors in brackets):",
        Grid(["Analysis", "Size", "Analysed", "Power", "Type I error", "Failed"], rows, labels=2),
    ]


def plan_blocks(plan: PlanFindings, advice: Recommendation, notes: Sequence[str]) -> list[Block]:
    given = plan.assumptions
    return [
        Heading(f"Sample size for {level_text(given['power'])} power, from {given['controls']:,} historical controls"),
        *blocks_of(advice),
        Facts(design_facts(plan)),
        size_grid(plan),
        meanings(plan),
        *sensitivity_blocks(plan),
        *simulation_blocks(plan),
        Bullets("Notes", notes),
    ]
