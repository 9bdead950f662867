"""The built-in components. They load through the same entry point and hooks as anyone's plugin."""

import postcard_core as pc
from postcard_builtin.clusters.estimator import CLUSTER
from postcard_builtin.cross_fit import CROSS_FIT
from postcard_builtin.estimands import ESTIMANDS
from postcard_builtin.estimators import GLM
from postcard_builtin.families import FAMILIES
from postcard_builtin.learners import LEARNERS
from postcard_builtin.mantel_haenszel import MANTEL_HAENSZEL
from postcard_builtin.ordinal import MANN_WHITNEY
from postcard_builtin.rates import STANDARDIZED_RATE
from postcard_builtin.variance import VARIANCE_METHODS

POSTCARD_API_VERSION = 1


@pc.hookimpl
def postcard_estimators() -> list[pc.Estimator]:
    return [GLM, STANDARDIZED_RATE, CLUSTER, CROSS_FIT, MANN_WHITNEY, MANTEL_HAENSZEL]


@pc.hookimpl
def postcard_families() -> list[pc.Family]:
    return FAMILIES


@pc.hookimpl
def postcard_estimands() -> list[pc.Estimand]:
    return ESTIMANDS


@pc.hookimpl
def postcard_learners() -> list[pc.Learner]:
    return LEARNERS


@pc.hookimpl
def postcard_variance_methods() -> list[pc.VarianceMethod]:
    return VARIANCE_METHODS
