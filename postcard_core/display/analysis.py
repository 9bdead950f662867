"""What an analysis shows of itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from postcard_core.display.base import (
    Block,
    Bullets,
    Facts,
    Grid,
    Heading,
    beside,
    component,
    level_text,
    number,
    p_value,
    percent,
)

if TYPE_CHECKING:
    from postcard_core.estimation.analysis import Analysis
    from postcard_core.estimation.inference import Inference
    from postcard_core.estimation.pool import PooledAnalysis


def estimand_name(result: Inference) -> str:
    estimand = result.estimand
    return estimand.description or (str(estimand.functions.f) if estimand.name == "custom" else estimand.name)


def record_facts(record: Mapping[str, Any]) -> dict[str, str]:
    """The model of an analysis or a simulation, from its provenance."""
    settings, parts = record["settings"], record["components"]
    facts = {
        "Formula": settings["formula"],
        "Family": component(parts["family"]),
        "Estimand": f"{component(parts['estimand'])} = {parts['estimand']['function']}",
        "Variance": component(parts["variance"]),
    }
    if "subset" in settings:
        facts["Subset"] = settings["subset"]
    if settings["event"] is not None:
        facts["Event"] = str(settings["event"])
    if settings["strata"]:
        facts["Randomisation"] = f"{settings['randomization']} by {', '.join(settings['strata'])}"
    if score := record.get("prognostic_score"):
        facts["Prognostic score"] = score["description"]
        if score.get("formula"):
            facts["Score's formula"] = score["formula"]
        if score.get("fingerprint"):
            facts["Fingerprint"] = score["fingerprint"]
    return facts


def hypothesis(result: Inference, margin: float | None = None, alternative: str = "two-sided", **_: Any) -> str:
    null = "no effect" if margin is None else f"an effect of {margin:g}"
    side = (
        "two-sided"
        if alternative == "two-sided"
        else f"one-sided, for a {'higher' if alternative == 'greater' else 'lower'} value"
    )
    scale = "" if result._scale.name == "natural" else f", on the {result._scale.name} scale"
    return f"The p-value is for {null} ({side}{scale})."


def contrast_grid(result: Inference, level: float = 0.95, **test: Any) -> Grid:
    header, rows = ["Contrast", "Estimate", "SE", f"{level_text(level)} interval", "p-value"], []
    for row in result.to_frame(level, **test).to_dict("records"):
        shown = beside(row["std_error"])
        rows.append(
            [
                f"{row['arm']} vs {row['reference']}",
                shown(row["estimate"]),
                number(row["std_error"]),
                f"{shown(row['conf_low'])} to {shown(row['conf_high'])}",
                p_value(row["p_value"]),
            ]
        )
        if "p_adjusted" in row:
            interval = f"{shown(row['conf_low_adjusted'])} to {shown(row['conf_high_adjusted'])}"
            rows[-1] += [interval, p_value(row["p_adjusted"])]
    if test.get("adjust"):
        header += ["Simultaneous interval", f"p ({test['adjust'].title()})"]
    return Grid(header, rows)


def arm_grid(fit: Analysis) -> Grid:
    errors = [max(variance, 0) ** 0.5 for variance in fit.vcov.to_numpy().diagonal()]
    rate = fit._prepared.formula.follow_up is not None
    rows = [
        [f"{arm}{' (reference)' * (arm == fit.arms[0])}", f"{size:,}", beside(error)(mean)]
        for arm, size, mean, error in zip(fit.arms, fit.arm_sizes, fit.means_counterfactual, errors, strict=True)
    ]
    return Grid(["Arm", "n", "Counterfactual rate" if rate else "Counterfactual mean"], rows)


def analysis_blocks(fit: Analysis, level: float = 0.95, *, detailed: bool = False, **test: Any) -> list[Block]:
    facts = record_facts(fit.provenance)
    if fit._spec.family.needs_estimate:
        name = str(fit.family.estimated)
        facts["Family"] += f", with {name} estimated as {number(getattr(fit.family, name))}"
    blocks: list[Block] = [
        Heading(f"Marginal effect in {fit.n:,} participants"),
        Facts(facts),
        arm_grid(fit),
        contrast_grid(fit, level, **test),
    ]
    if detailed:
        funs = fit.estimand_funs
        blocks += [
            hypothesis(fit, **test),
            Facts({f"Derivative in psi{name[1]}": f"{funs[name]} ({how})" for name, how in funs.how.items()}),
            Grid(["GLM term", "Coefficient"], [[name, number(value)] for name, value in fit.coef.items()]),
        ]
    return [*blocks, Bullets("Notes", fit.notes)]


def pooled_blocks(pooled: PooledAnalysis, level: float = 0.95, **test: Any) -> list[Block]:
    share = ", ".join(map(percent, pooled.missing_share))
    return [
        Heading(f"Marginal effect in {pooled.n:,} participants, pooled over {len(pooled.fits)} imputations"),
        Facts(record_facts(pooled.provenance) | {"Variance from missing data": share}),
        Grid(
            ["Arm", "Counterfactual mean"],
            [[str(a), number(m)] for a, m in pooled.means_counterfactual.items()],
        ),
        contrast_grid(pooled, level, **test),
        hypothesis(pooled, **test),
        Bullets("Notes", pooled.notes),
    ]
