"""Re-estimating a running trial's size from blinded data. The file of looks is unblinded, and is never opened here."""

from __future__ import annotations

from pathlib import Path

import postcard_core as pc
from postcard_cli.monitoring_plan import Monitoring
from postcard_cli.steps import Run

_OF_THE_SIZE = ("n_max", "power", "alpha", "margin", "alternative", "dropout", "retention")


def reestimate_size(run: Run, data: Path, earlier_looks: int) -> pc.ReestimatedSize:
    plan = run.plan
    target, sizing = plan.need("target_effect"), plan.pick(_OF_THE_SIZE)
    if sizing.get("alternative") == "two-sided":
        del sizing["alternative"]
    if "monitoring" in plan:
        sizing["design"] = Monitoring.of(plan).design
        if plan.values["monitoring"].get("information") == "inverse_variance":
            run.inputs.warn(
                "The plan measures information by the inverse variance, whose maximum does not depend on the size. "
                "Change the enrolment, and leave the plan's max_information as it is."
            )
    (formula, arm, share, frame), options = run.blinded_arguments(data)
    options.pop("by", None)  # the size is for the overall effect
    options.setdefault("estimator", None)  # R's defaults, as in the final analysis
    return pc.reestimate_sample_size(
        formula, frame, target, share, exposure_indicator=arm, earlier_looks=earlier_looks, **sizing, **options
    )
