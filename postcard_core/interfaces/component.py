"""What all kinds of component have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs

from postcard_core import checks
from postcard_core.serialise import Portable, plain


def with_options(name: str, options: Mapping[str, Any]) -> str:
    given = ", ".join(f"{key}={value}" for key, value in options.items() if value is not None)
    return f"{name} ({given})" if given else name


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Component(Portable):
    """A named, frozen part of an analysis.

    Attributes:
        name: The name that users ask for.
        description: One line for `list_plugins()`.
        origin: The distribution and version that it came from. Discovery sets it.
    """

    kind: ClassVar[str]
    name: str
    description: str = attrs.field(default="", repr=False)
    origin: tuple[str, str] | None = attrs.field(default=None, repr=False)

    @property
    def settings(self) -> Mapping[str, Any]:
        """The options and their current values."""
        return dict(getattr(self, "options", {}))

    @property
    def label(self) -> str:
        """`name (option=value, ...)`."""
        return with_options(self.name, plain(self.settings))

    def configure(self, /, **options: Any) -> Self:
        """A copy with some options changed. An unknown option is an error."""
        checks.known_keys(f"The {self.kind} {self.name!r}", options, self.settings)
        return attrs.evolve(self, options={**self.settings, **options})  # type: ignore[call-arg]

    def validate(self) -> None:
        """Raise if the component cannot work. Discovery calls this, so it must be quick."""

    def record(self) -> dict[str, Any]:
        """Name, options, distribution and version, as plain data."""
        distribution, version = self.origin or (None, None)
        return {
            "name": self.name,
            "options": plain(self.settings),
            "distribution": distribution,
            "version": version,
        }


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ComponentWithFields(Component):
    """A component that is written as a subclass, whose attrs fields are its options."""

    @property
    def settings(self) -> Mapping[str, Any]:
        common = attrs.fields_dict(Component)
        return {name: getattr(self, name) for name in attrs.fields_dict(type(self)) if name not in common}

    def configure(self, /, **options: Any) -> Self:
        checks.known_keys(f"The {self.kind} {self.name!r}", options, self.settings)
        return attrs.evolve(self, **options)
