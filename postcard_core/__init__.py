"""Analyse and plan randomised trials."""

from postcard_core.display.forest import plot_forest
from postcard_core.errors import PostcardError, PostcardWarning
from postcard_core.estimation.analysis import Analysis
from postcard_core.estimation.fitted_trial import FittedTrial
from postcard_core.estimation.pool import pool
from postcard_core.estimation.rctglm import rctglm
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.interfaces.links import Link
from postcard_core.interfaces.variance import Covariance, VarianceMethod
from postcard_core.registry.catalogue import configure_plugins, list_plugins, register
from postcard_core.registry.hookspecs import PLUGIN_API_VERSION, hookimpl
from postcard_core.simulation.glm_data import glm_data
