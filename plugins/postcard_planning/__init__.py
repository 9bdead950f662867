"""Before unblinding: sample sizes from a history or from assumptions, power curves, and the dry run."""

from postcard_planning.assumed import AssumedOptions, detectable_effect, power_assumed, samplesize_assumed
from postcard_planning.curves import PowerCurve, repeat_power_linear, repeat_power_marginaleffect
from postcard_planning.dry_running import dry_run
from postcard_planning.linear import power_gs, power_nc, samplesize_gs, samplesize_nc, variance_ancova
from postcard_planning.own_variance import planning_options, size_without_history
from postcard_planning.plan import plan_trial
from postcard_planning.trial_plan import TrialPlan

__all__ = [
    "AssumedOptions",
    "PowerCurve",
    "TrialPlan",
    "detectable_effect",
    "dry_run",
    "plan_trial",
    "planning_options",
    "power_assumed",
    "power_gs",
    "power_nc",
    "repeat_power_linear",
    "repeat_power_marginaleffect",
    "samplesize_assumed",
    "samplesize_gs",
    "samplesize_nc",
    "size_without_history",
    "variance_ancova",
]
