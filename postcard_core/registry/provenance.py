"""The record of what produced a result."""

from __future__ import annotations

import functools
import json
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import attrs

from postcard_core.interfaces.component import Component
from postcard_core.serialise import plain_dict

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


@attrs.frozen
class ScoreRecord:
    """Where a prognostic score came from. `training` is the record of a model that was trained here."""

    description: str
    fingerprint: str | None = None
    training: Mapping[str, Any] = attrs.field(factory=dict)
    scores_sha256: str | None = None

    @property
    def formula(self) -> str | None:
        return self.training.get("formula")

    def to_dict(self) -> dict[str, Any]:
        digest = {"scores_sha256": self.scores_sha256} if self.scores_sha256 else {}
        return {"description": self.description, "fingerprint": self.fingerprint, **self.training, **digest}

    def facts(self) -> dict[str, str]:
        """Labelled lines for a reader."""
        lines = {"Prognostic score": self.description, "Score's formula": self.formula, "Fingerprint": self.fingerprint}
        return {label: text for label, text in lines.items() if text}


@attrs.frozen(kw_only=True)
class Provenance:
    """What a result was made from. Users get it as plain data, from `to_dict`.

    Attributes:
        components: Each component, by its role.
        settings: The other options.
        more: Further entries that one kind of result has.
    """

    components: Mapping[str, Component] = attrs.field(factory=dict)
    settings: Mapping[str, Any] = attrs.field(factory=dict, converter=plain_dict)
    seed: int | None = None
    data_sha256: str | list[str] | None = None
    score: ScoreRecord | None = None
    more: Mapping[str, Any] = attrs.field(factory=dict)
    versions: Mapping[str, str] = attrs.field(factory=_versions)

    def to_dict(self) -> dict[str, Any]:
        optional = {
            "settings": self.settings or None,
            "seed": self.seed,
            "data_sha256": self.data_sha256,
            "prognostic_score": self.score and self.score.to_dict(),
        }
        return plain_dict(
            {
                "components": {role: component.record() for role, component in self.components.items()},
                **self.more,
                **{key: value for key, value in optional.items() if value is not None},
                "versions": self.versions,
            }
        )

    def facts(self) -> dict[str, str]:
        """Labelled lines for a report."""
        facts = {}
        for role, component in self.components.items():
            origin = " ".join(component.origin).strip() if component.origin else "the analyst's own"
            facts[role.title()] = f"{component.label}, from {origin}"
        given = {name: value for name, value in self.settings.items() if value not in (None, [])}
        facts["Settings"] = "; ".join(
            f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in given.items()
        )
        facts["Seed"] = str(self.seed)
        facts["SHA-256 of the data used"] = str(self.data_sha256)
        if self.score and self.score.fingerprint:
            facts["Prognostic model's fingerprint"] = self.score.fingerprint
        facts["Software"] = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        return facts
