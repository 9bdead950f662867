"""Modules of earlier releases that have moved. They can still be imported, and their names lead to today's objects.

For type checkers, each former path that held a public name has a `.pyi` file.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

#: Former packages, whose modules went to another and kept their names. Here and below, `postcard_` is left off.
_PACKAGES = {
    "adaptive": "sequential.adaptive",
    "estimation": "core.glm",
    "monitoring": "sequential.monitoring",
    "planning": "planning",
    "simulation": "simulation",
    "testing": "testing",
}
#: Other former modules, and the modules that now hold their names.
_MODULES = {
    "analysis.dry_run": "planning.dry_running",
    "analysis.grouping": "subgroups.grouping",
    "analysis.pool": "imputation.pooling",
    "analysis.report": "reports.sentences",
    "analysis.subgroup_report": "subgroups.report",
    "analysis.subgroup_result": "subgroups.result",
    "analysis.subgroups": "subgroups.comparison",
    "data.allocation": "rerandomization.allocation",
    "display.analysis": "core.analysis.specification",
    "display.bounds_plot": "sequential.monitoring.plot",
    "display.calibration_plot": "reports.calibration_plot",
    "display.curves": "planning.curves_plot",
    "display.curves_plot": "planning.curves_plot",
    "display.figures": "reports.figures",
    "display.fonts": "reports.fonts",
    "display.forest": "core.analysis.inference reports.forest",
    "display.forest_plot": "reports.forest_plot",
    "display.plan": "planning.description",
    "display.prognostic": "reports.calibration_plot",
    "display.report": "reports.page",
    "display.report_analysis": "reports.sentences",
    "display.report_plan": "planning.report",
    "display.simulation": "simulation.plot",
    "display.simulation_plot": "simulation.plot",
    "estimation.analysis": "core.analysis.result",
    "estimation.contrast": "core.interfaces.contrast",
    "estimation.diagnosis": "core.glm.review core.analysis.review",
    "estimation.glm": "core.glm.regression",
    "estimation.inference": "core.analysis.inference reports.forest",
    "estimation.multiplicity": "multiplicity.adjustments",
    "estimation.pipeline": "core.inference.findings",
    "estimation.pool": "imputation.pooling",
    "estimation.prepare": "core.analysis.preparation",
    "estimation.rctglm": "core.analysis.analyze",
    "estimation.specification": "core.analysis.specification",
    "files": "files.writing",
    "inference.contrast": "core.interfaces.contrast",
    "inference.interaction": "subgroups.interaction",
    "inference.multiplicity": "multiplicity.adjustments",
    "inference.pivot_test": "rerandomization.pivot_test",
    "inference.redraws": "rerandomization.redraws",
    "inference.rerandomization": "rerandomization.effects",
    "inference.residual_test": "rerandomization.residual_test",
    "inference.result": "core.analysis.inference reports.forest",
    "planning.hypothesis": "core.interfaces.hypothesis",
    "planning.plan_result": "planning.trial_plan",
    "planning.results": "core.planning.power_and_size",
    "portable": "core.serialise files.writing",
    "prognostic.adjusted": "core.analysis.analyze core.analysis.scoring",
    "prognostic.column_names": "models.column_names",
    "prognostic.diagnostics": "scores.diagnostics core.prognostic.summary",
    "prognostic.dry_run": "planning.dry_running",
    "prognostic.foreign": "models.skops_storage",
    "prognostic.outside_models": "models.outside_models",
    "prognostic.predictors": "models.outside_models",
    "prognostic.schema": "models.schema",
    "prognostic.scorer": "core.prognostic.fitted_learner",
    "prognostic.skops_storage": "models.skops_storage",
    "prognostic.storage": "models.storage",
    "simulation.glm_data": "simulation.generating",
}


def _homes(former: str) -> list[str]:
    """The modules that hold the names of a path below `postcard_core`. There are none if it never moved."""
    package, dot, module = former.partition(".")
    if former in _MODULES:
        return [f"postcard_{home}" for home in _MODULES[former].split()]
    home = f"postcard_{_PACKAGES[package]}{dot}{module}" if package in _PACKAGES else None
    return [home] if home and importlib.util.find_spec(home) else []


def _is_in_the_core(former: str) -> bool:
    place = Path(__file__).parent.joinpath(*former.split("."))
    return place.with_suffix(".py").exists() or (place / "__init__.py").exists()


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        for home in _homes(self.__name__.partition(".")[2]) if name == "__all__" or name[:2] != "__" else ():
            if hasattr(module := importlib.import_module(home), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return [name for home in _homes(self.__name__.partition(".")[2]) for name in dir(importlib.import_module(home))]


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, former = fullname.partition(".")
        if package != __package__ or _is_in_the_core(former) or not _homes(former):
            return None
        return ModuleSpec(fullname, self, is_package=former in _PACKAGES)

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Moved(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Its names are looked up as they are asked for."""


def keep_former_paths() -> None:
    """Go before Python's own finder, which would take a folder of `.pyi` files for an empty package."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
