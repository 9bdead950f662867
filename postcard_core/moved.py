"""Modules of release 0.1.0 that have moved. They can still be imported, and their names lead to today's objects."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each former module, and the modules that now hold its names.
_MOVED = {
    "estimation": (),
    **{
        f"estimation.{name}": (f"glm.{name}",)
        for name in ("basis", "covariance", "failures", "fitted_trial", "linearisation", "means", "solver")
    },
    "estimation.analysis": ("analysis.result",),
    "estimation.contrast": ("inference.contrast",),
    "estimation.diagnosis": ("glm.review", "analysis.review"),
    "estimation.glm": ("glm.regression",),
    "estimation.inference": ("inference.result",),
    "estimation.multiplicity": ("inference.multiplicity",),
    "estimation.pipeline": ("inference.findings",),
    "estimation.pool": ("analysis.pool",),
    "estimation.prepare": ("analysis.preparation",),
    "estimation.rctglm": ("analysis.analyze",),
    "estimation.specification": ("analysis.specification",),
    "display.analysis": ("analysis.specification",),
    "display.curves": ("display.curves_plot",),
    "display.forest": ("inference.result",),
    "display.plan": ("planning.description",),
    "display.prognostic": ("display.calibration_plot",),
    "display.report_analysis": ("analysis.report",),
    "display.report_plan": ("planning.report",),
    "display.simulation": ("display.simulation_plot",),
    "planning.plan_result": ("planning.trial_plan",),
    "planning.results": ("planning.power_and_size",),
    "portable": ("serialise", "files"),
    "prognostic.adjusted": ("analysis.analyze", "analysis.scoring"),
    "prognostic.dry_run": ("analysis.dry_run",),
    "prognostic.foreign": ("prognostic.skops_storage",),
    "prognostic.predictors": ("prognostic.outside_models",),
    "prognostic.scorer": ("prognostic.fitted_learner",),
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = () if name.startswith("__") else _MOVED[self.__name__.partition(".")[2]]
        for home in homes:
            module = importlib.import_module(f"{__package__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def keep_former_paths() -> None:
    for former, homes in _MOVED.items():
        path = f"{__package__}.{former}"
        module = sys.modules[path] = _Moved(path)
        module.__spec__ = ModuleSpec(path, None, is_package=not homes)
        if not homes:
            module.__path__ = []
        parent, _, name = path.rpartition(".")
        setattr(importlib.import_module(parent), name, module)
