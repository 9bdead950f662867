"""Analyse and plan randomised trials: GLM plug-in estimates, prognostic scores, power and simulation."""

from postcard_core.adaptive.operation import AdaptiveSimulation
from postcard_core.adaptive.reestimate import reestimate_sample_size
from postcard_core.adaptive.simulate import simulate_adaptive
from postcard_core.adaptive.size import ReestimatedSize
from postcard_core.analysis.analyze import analyze, rctglm, rctglm_with_prognosticscore
from postcard_core.analysis.dry_run import dry_run
from postcard_core.analysis.pool import PooledAnalysis, pool
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.subgroup_result import SubgroupAnalysis
from postcard_core.errors import PostcardError, PostcardWarning
from postcard_core.glm.fitted_trial import FittedTrial
from postcard_core.inference.result import plot_forest
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.interfaces.links import Link
from postcard_core.interfaces.variance import Covariance, VarianceMethod
from postcard_core.monitoring.design import SequentialDesign, sequential_design
from postcard_core.monitoring.look import Look
from postcard_core.moved import keep_former_paths as _keep_former_paths
from postcard_core.planning.assumed import detectable_effect, power_assumed, samplesize_assumed
from postcard_core.planning.curves import PowerCurve, repeat_power_linear, repeat_power_marginaleffect
from postcard_core.planning.linear import power_gs, power_nc, samplesize_gs, samplesize_nc, variance_ancova
from postcard_core.planning.marginal import power_marginaleffect, samplesize_marginaleffect
from postcard_core.planning.plan import plan_trial
from postcard_core.planning.power_and_size import Power, SampleSize
from postcard_core.planning.trial_plan import TrialPlan
from postcard_core.prognostic.library import default_learners
from postcard_core.prognostic.model import PrognosticModel, load_prognostic_model
from postcard_core.prognostic.selection import fit_best_learner
from postcard_core.registry.catalogue import configure_plugins, list_plugins, register
from postcard_core.registry.hookspecs import PLUGIN_API_VERSION, hookimpl
from postcard_core.simulation.glm_data import glm_data
from postcard_core.simulation.result import Simulation
from postcard_core.simulation.simulate import simulate_trials

__version__ = "0.2.0"

_keep_former_paths()

__all__ = [
    "PLUGIN_API_VERSION",
    "AdaptiveSimulation",
    "Analysis",
    "Covariance",
    "Estimand",
    "Estimator",
    "Family",
    "FittedTrial",
    "Learner",
    "Link",
    "Look",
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
    "TrialPlan",
    "VarianceMethod",
    "analyze",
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
