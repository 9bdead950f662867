"""Analyse and plan randomised trials: GLM plug-in estimates, prognostic scores, power and simulation."""

from typing import TYPE_CHECKING

from postcard_core.analysis.analyze import analyze, rctglm, rctglm_with_prognosticscore
from postcard_core.analysis.inference import Inference, Test
from postcard_core.analysis.result import Analysis
from postcard_core.companions import lent as _lent
from postcard_core.errors import Note, PostcardError, PostcardWarning
from postcard_core.glm.fitted_trial import FittedTrial
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.interfaces.links import Link
from postcard_core.interfaces.variance import Covariance, VarianceMethod
from postcard_core.moved import keep_former_paths as _keep_former_paths
from postcard_core.planning.marginal import power_marginaleffect, samplesize_marginaleffect
from postcard_core.planning.power_and_size import Power, SampleSize
from postcard_core.prognostic.library import default_learners
from postcard_core.prognostic.model import PrognosticModel, load_prognostic_model
from postcard_core.prognostic.selection import fit_best_learner
from postcard_core.registry.capabilities import capability_table
from postcard_core.registry.catalogue import configure_plugins, list_plugins, register
from postcard_core.registry.hookspecs import PLUGIN_API_VERSION, hookimpl

if TYPE_CHECKING:
    from postcard_imputation import PooledAnalysis, pool
    from postcard_planning import (
        PowerCurve,
        TrialPlan,
        detectable_effect,
        dry_run,
        plan_trial,
        power_assumed,
        power_gs,
        power_nc,
        repeat_power_linear,
        repeat_power_marginaleffect,
        samplesize_assumed,
        samplesize_gs,
        samplesize_nc,
        variance_ancova,
    )
    from postcard_reports import plot_forest
    from postcard_scores import Assessment
    from postcard_sequential import (
        AdaptiveSimulation,
        Look,
        ReestimatedSize,
        SequentialDesign,
        reestimate_sample_size,
        sequential_design,
        simulate_adaptive,
    )
    from postcard_simulation import Simulation, glm_data, simulate_trials
    from postcard_subgroups import SubgroupAnalysis
else:
    __getattr__, __dir__ = _lent(
        __name__,
        {
            "postcard_imputation": ["PooledAnalysis", "pool"],
            "postcard_planning": [
                "PowerCurve",
                "TrialPlan",
                "detectable_effect",
                "dry_run",
                "plan_trial",
                "power_assumed",
                "power_gs",
                "power_nc",
                "repeat_power_linear",
                "repeat_power_marginaleffect",
                "samplesize_assumed",
                "samplesize_gs",
                "samplesize_nc",
                "variance_ancova",
            ],
            "postcard_reports": ["plot_forest"],
            "postcard_sequential": [
                "AdaptiveSimulation",
                "Look",
                "ReestimatedSize",
                "SequentialDesign",
                "reestimate_sample_size",
                "sequential_design",
                "simulate_adaptive",
            ],
            "postcard_simulation": ["Simulation", "glm_data", "simulate_trials"],
            "postcard_scores": ["Assessment"],
            "postcard_subgroups": ["SubgroupAnalysis"],
        },
    )

__version__ = "0.2.0"

_keep_former_paths()

__all__ = [
    "PLUGIN_API_VERSION",
    "AdaptiveSimulation",
    "Analysis",
    "Assessment",
    "Covariance",
    "Estimand",
    "Estimator",
    "Family",
    "FittedTrial",
    "Inference",
    "Learner",
    "Link",
    "Look",
    "Note",
    "PooledAnalysis",
    "PostcardError",
    "PostcardWarning",
    "Power",
    "PowerCurve",
    "PrognosticModel",
    "ReestimatedSize",
    "SampleSize",
    "SequentialDesign",
    "Simulation",
    "SubgroupAnalysis",
    "Test",
    "TrialPlan",
    "VarianceMethod",
    "analyze",
    "capability_table",
    "configure_plugins",
    "default_learners",
    "detectable_effect",
    "dry_run",
    "fit_best_learner",
    "glm_data",
    "hookimpl",
    "list_plugins",
    "load_prognostic_model",
    "plan_trial",
    "plot_forest",
    "pool",
    "power_assumed",
    "power_gs",
    "power_marginaleffect",
    "power_nc",
    "rctglm",
    "rctglm_with_prognosticscore",
    "reestimate_sample_size",
    "register",
    "repeat_power_linear",
    "repeat_power_marginaleffect",
    "samplesize_assumed",
    "samplesize_gs",
    "samplesize_marginaleffect",
    "samplesize_nc",
    "sequential_design",
    "simulate_adaptive",
    "simulate_trials",
    "variance_ancova",
]
