"""Loading installed plugins, each whole or not at all.

pluggy's own loader stops at the first failed import and leaves a rejected plugin half registered. Here each
entry point gets a plugin manager of its own, and a distribution's components are kept only if all are sound.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from importlib import metadata
from pathlib import PurePath
from typing import Any

import attrs
import pluggy

from postcard_core.errors import PostcardError, suggest
from postcard_core.interfaces.component import Component
from postcard_core.registry import hookspecs
from postcard_core.serialise import replaced

OWN_DISTRIBUTION = "postcard-core"


@attrs.frozen(eq=False)
class Plugin:
    """One distribution. `status` is `"loaded"`, `"failed"` or `"not allowed"`."""

    distribution: str
    version: str
    status: str = "loaded"
    components: tuple[Component, ...] = ()
    problem: str = ""


class StillImporting(Exception):
    """A plugin made a look-up while its own import was under way, so its hooks do not exist yet."""


def normalise(distribution: str) -> str:
    return re.sub(r"[-_.]+", "-", distribution.strip()).lower()


def installed() -> dict[tuple[str, str], Iterable[metadata.EntryPoint]]:
    """Entry points by distribution and version: ours first, then by name. Nothing is imported.

    `metadata.entry_points` parses the metadata of every package, and stops at the first fault. Here only those that
    name our group are parsed, and a fault is raised when that one distribution's entry points are read.
    """
    found: dict[tuple[str, str], Iterable[metadata.EntryPoint]] = {}
    seen = set()
    for distribution in metadata.distributions():
        name = _installed_name(distribution)
        shadowed = name in seen  # by one that is earlier on the path
        seen.add(name)
        if not shadowed and _names_our_group(distribution):
            for origin, points in _entry_points(distribution, name):
                found[origin] = itertools.chain(found.get(origin, ()), points)
    return dict(sorted(found.items(), key=lambda item: (item[0][0] != OWN_DISTRIBUTION, item[0])))


def _installed_name(distribution: metadata.Distribution) -> str:
    """The name of its folder if it has one, since that can be read when nothing in it can."""
    folder = PurePath(str(getattr(distribution, "_path", "")))
    if folder.suffix in (".dist-info", ".egg-info"):
        return normalise(folder.stem.partition("-")[0])
    try:
        return normalise(distribution.name)
    except Exception:  # metadata may be broken in any way
        return str(folder)


def _names_our_group(distribution: metadata.Distribution) -> bool:
    try:
        text = distribution.read_text("entry_points.txt") or ""
    except UnicodeDecodeError as error:
        text = error.object.decode(errors="ignore").replace("\0", "")  # UTF-16 has a null beside each letter
    except OSError:
        return False
    return f"[{hookspecs.GROUP}]" in map(str.strip, text.splitlines())


def _entry_points(
    distribution: metadata.Distribution, installed_name: str
) -> list[tuple[tuple[str, str], Iterable[metadata.EntryPoint]]]:
    version = ""
    try:
        about: Any = distribution.metadata or {}
        version = about.get("Version") or ""
        points = distribution.entry_points.select(group=hookspecs.GROUP)
        return [((normalise(about.get("Name") or point.module), version), [point]) for point in points]
    except Exception as error:  # metadata may be broken in any way
        return [((installed_name, version), _Unreadable(f"{type(error).__name__}: {error}"))]


@attrs.frozen
class _Unreadable:
    """Stands for entry points that could not be read, so that their plugin fails as any other does."""

    cause: str

    def __iter__(self) -> Iterator[metadata.EntryPoint]:
        raise PostcardError(f"its entry_points.txt or METADATA cannot be read ({self.cause}). Install it again")


def load(origin: tuple[str, str], points: Iterable[metadata.EntryPoint], allow: Collection[str] | None) -> Plugin:
    if allow is not None and origin[0] not in (OWN_DISTRIBUTION, *allow):
        return Plugin(*origin, "not allowed", problem="it is not on the allow-list")
    try:
        modules = {id(module): module for module in (point.load() for point in points)}
        return assemble(origin, [component for module in modules.values() for component in collect(module)])
    except StillImporting:
        raise
    except (Exception, SystemExit) as error:
        problem = str(error) if isinstance(error, PostcardError) else f"{type(error).__name__}: {error}"
        return Plugin(*origin, "failed", problem=problem.rstrip("."))


def collect(module: Any) -> list[Component]:
    """Call a module's hooks."""
    if getattr(getattr(module, "__spec__", None), "_initializing", False):
        raise StillImporting
    version = getattr(module, "POSTCARD_API_VERSION", 1)
    if type(version) is not int or not 1 <= version <= hookspecs.PLUGIN_API_VERSION:
        raise PostcardError(
            f"it declares plugin API version {version!r}, but this release serves up to "
            f"{hookspecs.PLUGIN_API_VERSION}. Upgrade postcard-core"
        )
    manager = pluggy.PluginManager(hookspecs.GROUP)
    manager.add_hookspecs(hookspecs)
    manager.register(module)
    hooks = [caller.name for caller in manager.get_hookcallers(module) or ()]
    for name in hooks:
        if name not in hookspecs.HOOKS:
            raise PostcardError(f"{name!r} is not a hook.{suggest(name, hookspecs.HOOKS)}")
    for name in hookspecs.HOOKS:
        if hasattr(module, name) and name not in hooks:
            raise PostcardError(f"{name} lacks the @hookimpl decorator")
    if not hooks:
        raise PostcardError(f"it has no hook. Add one of {', '.join(hookspecs.HOOKS)}")
    components = []
    for name in sorted(set(hooks)):
        kind, results = hookspecs.HOOKS[name], getattr(manager.hook, name)()
        if not results or not all(isinstance(result, Iterable) for result in results):
            raise PostcardError(f"{name} must return a list of {kind.__name__} objects")
        for component in (component for result in results for component in result):
            if not isinstance(component, kind):
                raise PostcardError(f"{name} returned {component!r}, which is no {kind.__name__}")
            components.append(component)
    return components


def assemble(origin: tuple[str, str], components: Iterable[Component]) -> Plugin:
    """Check components, and stamp them with their origin."""
    kept: dict[tuple[str, str], Component] = {}
    for component in components:
        if not isinstance(component.name, str) or not component.name.isidentifier():
            raise PostcardError(f"The name {component.name!r} must be letters, digits and underscores.")
        if (component.kind, component.name) in kept:
            raise PostcardError(f"The {component.kind} {component.name!r} is given twice. Rename one.")
        component.validate()
        kept[component.kind, component.name] = replaced(component, origin=origin)
    return Plugin(*origin, components=tuple(kept.values()))
