"""A plan's `[monitoring]` table, and what in a plan must stay the same once a look is taken."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any

import attrs

import postcard_core as pc
from postcard_cli.plan_file import Plan, as_fraction
from postcard_core.toolkit import Hypothesis, PlanningOptions, ScoredOptions, check_keys, declared_options

MONITORING_KEYS = ("fractions", "spending", "futility", "max_information", "information")

#: Keys that change no number, and the names of files that come anew with each export.
_FREE = ("version", "title", "verbose", "n_jobs", "join", "subjects")
#: Keys that `monitor` compares itself once they are resolved, so that two ways to write one thing are the same.
_RESOLVED = (
    *("monitoring", "alpha", "power", "margin", "alternative", "pairs", "arms"),
    *("formula", "exposure_indicator", "exposure_prob", "reference", "event", "missing", "strata", "randomization"),
    *("estimator", "family", "estimand_fun", "variance", "cv_variance", "inference", "augment"),
    *("prog_model", "fingerprint", "data_hist", "join_hist", "subset_hist", "prog_formula", "learners"),
)
_OPTIONS = {**declared_options(PlanningOptions), **declared_options(ScoredOptions)}
_DEFAULTS = {name: option.default for name, option in _OPTIONS.items()} | {"read": {}, "dropout": 0, "simulate": False}


@attrs.frozen
class Monitoring:
    plan: Plan
    design: pc.SequentialDesign

    @classmethod
    def of(cls, plan: Plan) -> Monitoring:
        name = plan.path.name
        if "monitoring" not in plan:
            raise pc.PostcardError(
                f"{name} has no [monitoring] table. Add one at its end, with fractions and max_information."
            )
        table = plan.values["monitoring"]
        check_keys(f"[monitoring] in {name}", table, MONITORING_KEYS)
        if not isinstance(table.get("fractions"), list):
            raise pc.PostcardError(f"[monitoring] in {name} needs a list of fractions, such as fractions = [0.5, 1].")
        options = {key: table[key] for key in ("spending", "futility") if key in table} | plan.pick(("alpha", "power"))
        return cls(plan, pc.sequential_design([as_fraction(share) for share in table["fractions"]], **options))

    def options(self, looks: int) -> dict[str, Any]:
        """The arguments of `monitor`, for so many looks. The last entry of `max_information` holds from there on."""
        table = self.plan.values["monitoring"]
        maximum = table.get("max_information", [])
        if maximum == []:
            raise pc.PostcardError(
                f"[monitoring] in {self.plan.path.name} lacks max_information. Give a fixed trial's participants, "
                f"events or follow-up time, times the design's inflation of {self.design.inflation:.4f}."
            )
        if isinstance(maximum, list):
            maximum = maximum + maximum[-1:] * (looks - len(maximum))
        own = {"max_information": maximum, "information": table.get("information")}
        return own | self.plan.pick(("margin", "target_effect"))

    def side(self, fit: pc.Analysis) -> str:
        """The plan's `alternative`, or as in planning the side of the margin on which the target lies."""
        values = self.plan.values
        if values.get("alternative", "two-sided") != "two-sided":
            return str(values["alternative"])
        target, no_effect = values.get("target_effect"), fit.test().margin
        margin = values.get("margin", no_effect)
        if isinstance(no_effect, float) and target not in (None, margin):
            with contextlib.suppress(pc.PostcardError):  # a target between no effect and the margin has no side
                return Hypothesis.side_of(values["target_effect"], margin, no_effect)
        raise pc.PostcardError(
            f"The bounds are one-sided. Say in {self.plan.path.name} which side shows efficacy: "
            'alternative = "greater" or "less".'
        )


def fixed_settings(plan: Plan) -> dict[str, Any]:
    """The settings that only the plan knows of, as plain data, and without those that have their default."""
    settings = {key: value for key, value in plan.values.items() if key not in (*_FREE, *_RESOLVED)}
    settings = {key: value for key, value in settings.items() if value != _DEFAULTS.get(key)}
    if "subset" in settings:
        settings["subset"] = re.sub(r"""("[^"]*"|'[^']*'|`[^`]*`)|\s+""", r"\1", settings["subset"])
    if "participant" in settings:
        settings["participant"] = plan.names("participant")
    settings |= {key: True for key in ("join", "subjects") if key in plan}
    return dict(json.loads(json.dumps(settings, default=str), parse_constant=str))


def require_unchanged(plan: Plan, recorded: Mapping[str, Any]) -> None:
    def shown(settings: Mapping[str, Any], key: str) -> str:
        return json.dumps(settings[key], ensure_ascii=False) if key in settings else "not set"

    now = fixed_settings(plan)
    for key in {**recorded, **now}:
        if recorded.get(key) != now.get(key):
            raise pc.PostcardError(
                f"{plan.path.name} has changed since look 1: {key} was {shown(recorded, key)}, and is now "
                f"{shown(now, key)}. The bounds hold only for the plan that was fixed beforehand, so put it back."
            )
