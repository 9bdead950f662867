"""`postcard plan` without data: a size, a power or a detectable effect from the plan's assumptions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import postcard_core as pc
from postcard_cli.inputs import Inputs
from postcard_cli.plan_file import Plan
from postcard_core.toolkit import AnalysisOptions, AssumedOptions, PlanningOptions, declared_options

_OPTIONS = declared_options(AssumedOptions)
_SHARED = {*declared_options(PlanningOptions), *declared_options(AnalysisOptions)}
#: The keys that mean nothing when there is a history.
_ASSUMPTIONS = (*(key for key in _OPTIONS if key not in _SHARED), "n")
_EFFECTS = ("target_effect", "treated_risk", "treated_rate", "treated_mean")
_NEED_A_HISTORY = ("simulate", "deflation", "inflation", "var1", "kappa1_squared", "scale", "tolerance")
#: The estimators that have a function of their own for a size from plain numbers.
_WITHOUT_A_HISTORY = {
    "hazard_ratio": ", or use postcard_survival.samplesize_logrank",
    "cluster": ", or pass the icc and the cluster_size to postcard_builtin.clusters.samplesize_cluster",
}


def has_assumptions(plan: Plan) -> bool:
    return bool(plan.pick(_ASSUMPTIONS))


def from_assumptions(plan: Plan, share: float, inputs: Inputs, *, has_data: bool) -> Any:
    """Of the size `n`, the effect and the power, the plan leaves out the one that it asks for."""
    _refuse_misfits(plan, has_data)
    if "formula" in plan and "estimator" not in plan:
        inputs.note(
            pc.Note(
                "The plan names no estimator, so postcard analyze would use R's defaults. This figure is for the "
                'analysis with estimator = "glm". Add that line.',
                "no_estimator_named",
            )
        )
    options = plan.pick((*_OPTIONS, "power", "dropout", "target_effect"))
    options["exposure_prob"] = share
    if options.get("alternative") == "two-sided":
        del options["alternative"]
    if "n" not in plan:
        return pc.samplesize_assumed(**options, **plan.pick(["n_max"]))
    if plan.need("n") > plan.values.get("n_max", math.inf):
        inputs.warn(
            pc.Note(
                f"This figure is for n = {plan.need('n'):,g}, which is above the cap n_max = {plan.need('n_max'):,}.",
                "above_the_cap",
            )
        )
    if not plan.pick(_EFFECTS):
        return pc.detectable_effect(plan.need("n"), **options)
    if "power" in plan:
        raise pc.PostcardError(
            f"{plan.path.name} has n, power and an effect, so there is nothing to work out. Remove the one that you "
            "want to know."
        )
    return pc.power_assumed(n=plan.need("n"), **options)


def _refuse_misfits(plan: Plan, has_data: bool) -> None:
    assumed = ", ".join(plan.pick(_ASSUMPTIONS))
    if has_data or "data_hist" in plan:
        raise pc.PostcardError(
            f"{plan.path.name} has {assumed}, for planning without a history, but --data, --held-out or data_hist asks "
            "for one. Use one or the other."
        )
    if unused := plan.pick(_NEED_A_HISTORY):
        raise pc.PostcardError(
            f"In {plan.path.name}, {', '.join(unused)} would have no effect without a history. Remove the setting."
        )
    if (estimator := _name(plan, "estimator", "glm")) != "glm":
        raise pc.PostcardError(
            f"Planning from {assumed} is for the estimator 'glm', but the plan has {estimator!r}. Give it a history"
            f"{_WITHOUT_A_HISTORY.get(estimator, '')}."
        )
    if "sd" in plan and "treated_sd" not in plan and (family := _name(plan, "family", "gaussian")) != "gaussian":
        raise pc.PostcardError(
            f"In the {family} family the SD changes with the mean. Add treated_sd, or describe the outcome by "
            "control_risk or control_rate."
        )


def _name(plan: Plan, key: str, default: str) -> Any:
    """A component is a name, or a table with one."""
    value = plan.values.get(key, default)
    return value.get("name") if isinstance(value, Mapping) else value
