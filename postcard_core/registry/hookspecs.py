"""The hooks through which a package adds components."""

from __future__ import annotations

from collections.abc import Iterable

import pluggy

from postcard_core.interfaces.component import Component
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.extensions import Adjustment, Command, InferenceMethod, SubgroupMethod
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.interfaces.variance import VarianceMethod

#: The newest plugin API that this release serves. It serves every earlier one too.
PLUGIN_API_VERSION = 1
GROUP = "postcard"

hookspec = pluggy.HookspecMarker(GROUP)
hookimpl = pluggy.HookimplMarker(GROUP)


@hookspec
def postcard_estimators() -> Iterable[Estimator]:  # type: ignore[empty-body]
    """Return the package's estimators."""


@hookspec
def postcard_families() -> Iterable[Family]:  # type: ignore[empty-body]
    """Return the package's families."""


@hookspec
def postcard_estimands() -> Iterable[Estimand]:  # type: ignore[empty-body]
    """Return the package's estimands."""


@hookspec
def postcard_learners() -> Iterable[Learner]:  # type: ignore[empty-body]
    """Return the package's learners."""


@hookspec
def postcard_variance_methods() -> Iterable[VarianceMethod]:  # type: ignore[empty-body]
    """Return the package's variance methods."""


@hookspec
def postcard_inference_methods() -> Iterable[InferenceMethod]:  # type: ignore[empty-body]
    """Return the package's ways to test contrasts."""


@hookspec
def postcard_adjustments() -> Iterable[Adjustment]:  # type: ignore[empty-body]
    """Return the package's adjustments for several contrasts."""


@hookspec
def postcard_subgroup_methods() -> Iterable[SubgroupMethod]:  # type: ignore[empty-body]
    """Return the package's analyses by subgroups."""


@hookspec
def postcard_commands() -> Iterable[Command]:  # type: ignore[empty-body]
    """Return the package's commands."""


HOOKS: dict[str, type[Component]] = {
    "postcard_estimators": Estimator,
    "postcard_families": Family,
    "postcard_estimands": Estimand,
    "postcard_learners": Learner,
    "postcard_variance_methods": VarianceMethod,
    "postcard_inference_methods": InferenceMethod,
    "postcard_adjustments": Adjustment,
    "postcard_subgroup_methods": SubgroupMethod,
    "postcard_commands": Command,
}
