"""Re-estimating a running trial's size from blinded data. The file of looks is unblinded, and is never opened here."""

from __future__ import annotations

import math
from pathlib import Path

import postcard_core as pc
from postcard_cli.monitoring_plan import Monitoring
from postcard_cli.steps import Run
from postcard_core.toolkit import Hypothesis, PowerFunction, resolve_component

_FIRST_OUTCOMES = 20
_OF_THE_SIZE = ("n_max", "power", "alpha", "margin", "alternative", "dropout")


def reestimate_size(run: Run, data: Path, earlier_looks: int, enrolled: int | None) -> pc.ReestimatedSize:
    plan = run.plan
    estimator = resolve_component(pc.Estimator, plan.values.get("estimator", "glm"))  # type: ignore[type-abstract]
    target, sizing = plan.need("target_effect"), plan.pick([*_OF_THE_SIZE, *estimator.reestimation_options])
    if sizing.get("alternative") == "two-sided":
        del sizing["alternative"]
    if "monitoring" in plan:
        sizing["design"] = Monitoring.of(plan).design
        if plan.values["monitoring"].get("information") == "inverse_variance":
            run.inputs.warn(
                pc.Note(
                    "The plan measures information by the inverse variance, whose maximum does not depend on the size. "
                    "Change the enrolment, and leave the plan's max_information as it is.",
                    "information_by_variance",
                )
            )
    (formula, arm, share, frame), options = run.blinded_arguments(data)
    options.pop("by", None)  # the size is for the overall effect
    options.setdefault("estimator", None)  # R's defaults, as in the final analysis
    return pc.reestimate_sample_size(
        formula,
        frame,
        target,
        share,
        exposure_indicator=arm,
        earlier_looks=earlier_looks,
        enrolled=enrolled,
        **(sizing | options),
    )


def advise_on_looks(run: Run, sizes: object, design: pc.SequentialDesign) -> None:
    """Say what a plan's interim looks change in the sizes of `postcard plan`."""
    n_max, dropout = run.plan.values.get("n_max", math.inf), run.plan.values.get("dropout", 0)
    advice = f"These sizes are for one analysis. For the plan's looks, multiply them by {design.inflation:.4f}."
    if not isinstance(sizes, pc.TrialPlan):
        run.inputs.note(pc.Note(f"{advice} max_information counts no dropouts.", "size_for_looks"))
        if isinstance(sizes, pc.SampleSize):
            _warn_of_cap(run, math.ceil(design.inflation * sizes.total), design)
        return
    recommended = sizes.recommendation
    n = math.ceil(design.inflation * recommended.n)
    advice += f" So plan for {n:,} {recommended.n_counts}"
    advice += f" and {math.ceil(design.inflation * recommended.events):,} events." if recommended.events else "."
    if recommended.n_max is not None:
        cap = max(min(math.ceil(design.inflation * recommended.n_max), n_max), n)
        first = max(math.ceil(design.fractions[0] * n * (1 - dropout)), _FIRST_OUTCOMES)
        advice += (
            f" Cap that at {cap:,}. In place of the rule for one analysis, re-estimate when {first:,} have outcomes, "
            "before the first look, and again after each look. Each re-estimation gives the next look's time and its "
            "max_information."
        )
    run.inputs.note(pc.Note(advice, "size_for_looks"))
    _warn_of_cap(run, n, design)


def _warn_of_cap(run: Run, needed: int, design: pc.SequentialDesign) -> None:
    if needed > (n_max := run.plan.values.get("n_max", math.inf)):
        unit = PowerFunction(Hypothesis(0, "greater", design.alpha), 1)
        power = float(unit.power(unit.size(design.power, 1) * n_max / needed, 1))
        text = f"With its looks the trial needs {needed:,}, so the cap n_max = {n_max:,} is too low."
        run.inputs.warn(pc.Note(f"{text} It gives about {power:.0%} power. Raise it.", "cap_too_low"))
