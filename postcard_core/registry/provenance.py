"""The record of what produced a result."""

from __future__ import annotations

import functools
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

from postcard_core.interfaces.component import Component
from postcard_core.portable import plain

_LIBRARIES = ("postcard-core", "numpy", "scipy", "pandas", "sympy", "scikit-learn", "lightgbm")


@functools.cache
def _versions() -> Mapping[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            versions[library] = "not installed"
    return versions


def provenance(components: Mapping[str, Component], **facts: Any) -> dict[str, Any]:
    """Each component by its role, further `facts`, and the library versions, as plain data."""
    records = {role: component.record() for role, component in components.items()}
    return {"components": records, **plain(facts), "versions": dict(_versions())}
