"""The components that this process knows, and the rules for their names."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import attrs
import pandas as pd

from postcard_core import checks
from postcard_core.errors import PostcardError, listing, suggest, warn
from postcard_core.interfaces.component import Component
from postcard_core.registry import discovery
from postcard_core.registry.discovery import OWN_DISTRIBUTION, Plugin, normalise

LOCAL = "local"
_C = TypeVar("_C", bound=Component)


@attrs.define
class _State:
    allow: frozenset[str] | None = None
    strict: bool | None = None
    plugins: list[Plugin] | None = None
    temporary: list[Plugin] = attrs.field(factory=list)
    warned: set[str] = attrs.field(factory=set)


_state = _State()
_lock = threading.RLock()


def configure_plugins(*, allow: Iterable[str] | None = None, strict: bool | None = None) -> None:
    """Control discovery in this process. Call it before the first analysis, so that nothing else is imported.

    Args:
        allow: The distributions that may be imported, besides our own. `None` defers to the environment
            variable `POSTCARD_PLUGINS` (names separated by commas), and without it allows all.
        strict: Whether a failed plugin, a clash of names, or an allowed plugin that is not installed stops
            every look-up. `None` defers to `POSTCARD_STRICT`.
    """
    names = [allow] if isinstance(allow, str) else allow
    with _lock:
        _state.strict = None if strict is None else checks.flag("strict", strict)
        _state.allow = None if names is None else frozenset(map(normalise, names))
        _state.plugins = None


def _allowed() -> frozenset[str] | None:
    listed = os.environ.get("POSTCARD_PLUGINS")
    if _state.allow is not None or listed is None:
        return _state.allow
    return frozenset(normalise(name) for name in listed.split(",") if name.strip())


def _strict() -> bool:
    if _state.strict is not None:
        return _state.strict
    on, off = ("1", "true", "yes"), ("0", "false", "no", "")
    return checks.choice("POSTCARD_STRICT", os.environ.get("POSTCARD_STRICT", "").lower(), on + off) in on


def _plugins() -> list[Plugin]:
    with _lock:
        if _state.plugins is not None:
            return _state.plugins + _state.temporary
        # Set first, so that a plugin which looks something up as it loads sees the built-ins.
        found = _state.plugins = []
        complete = False
        try:
            waiting = False
            for origin, points in discovery.installed().items():
                try:
                    found.append(discovery.load(origin, points, _allowed()))
                except discovery.StillImporting:
                    waiting = True
            complete = not waiting
        finally:
            _state.plugins = found if complete else None
        return found + _state.temporary


def _source(component: Component) -> str:
    return component.origin[0] if component.origin else LOCAL


def _qualified(component: Component) -> str:
    return f"{_source(component)}:{component.name}"


def _claims(plugins: list[Plugin]) -> Mapping[tuple[str, str], list[Component]]:
    """The components that claim each kind and name."""
    return _claims_of(tuple(plugins))


@functools.lru_cache(maxsize=1)
def _claims_of(plugins: tuple[Plugin, ...]) -> Mapping[tuple[str, str], list[Component]]:
    claims: dict[tuple[str, str], list[Component]] = {}
    for plugin in plugins:
        for component in plugin.components:
            claims.setdefault((component.kind, component.name), []).append(component)
    return claims


def _checked() -> list[Plugin]:
    """The plugins, after warning once of each problem, or raising in strict mode."""
    plugins = _plugins()
    if not plugins or plugins[0].distribution != OWN_DISTRIBUTION or plugins[0].problem:
        cause = plugins[0].problem if plugins and plugins[0].distribution == OWN_DISTRIBUTION else "no entry point"
        raise PostcardError(f"The built-in components did not load ({cause}). Install postcard-core with pip.")
    problems = [
        f"The plugin {plugin.distribution} {plugin.version} did not load: {plugin.problem}."
        for plugin in plugins
        if plugin.status == "failed"
    ]
    clashes = [claim for claim in _claims(plugins).values() if len(claim) > 1]
    problems += [
        f"The name {other.name!r} is reserved for the built-in {other.kind}. Ask for {_qualified(other)!r}."
        for claim in clashes
        if _source(claim[0]) == OWN_DISTRIBUTION
        for other in claim[1:]
    ]
    if _strict():
        absent = (_allowed() or frozenset()) - {plugin.distribution for plugin in plugins}
        problems += [f"The allowed plugin {name} is not installed." for name in sorted(absent)]
        problems += [f"{listing(map(_qualified, claim))} share a name." for claim in clashes]
        if problems:
            raise PostcardError(f"Strict mode: {' '.join(problems)} Mend this, or change the allow-list.")
    for problem in problems:
        if problem not in _state.warned:
            _state.warned.add(problem)
            warn(problem)
    return plugins


def find(kind: type[_C], name: str) -> _C:
    """The component called `name` or `distribution:name`."""
    plugins = _checked()
    distribution, _, bare = name.rpartition(":")
    claims = _claims(plugins)
    matches = [match for match in claims.get((kind.kind, bare), []) if isinstance(match, kind)]
    if distribution:
        matches = [match for match in matches if _source(match) == normalise(distribution)]
    if len(matches) > 1 and _source(matches[0]) != OWN_DISTRIBUTION:
        raise PostcardError(
            f"Several packages have the {kind.kind} {name!r}. Ask for one of {listing(map(_qualified, matches), 20)}."
        )
    if matches:
        return matches[0]
    words = set(bare.lower().split("_"))
    described = [
        c.name
        for (k, _), cs in claims.items()
        if k == kind.kind
        for c in cs
        if words & set(c.description.lower().split())
    ]
    known = [n for (k, _), claim in claims.items() if k == kind.kind for n in _names(claim)]
    hint = f" Did you mean {listing(described)}?" if 0 < len(described) < 3 else suggest(name, known)
    absent = "".join(f" The plugin {p.distribution} did not load: {p.problem}." for p in plugins if p.problem)
    raise PostcardError(f"There is no {kind.kind} {name!r}.{hint} Installed: {listing(known, 30)}.{absent}")


def _names(claim: list[Component]) -> list[str]:
    """The shortest name that reaches each of the components that claim one name."""
    return [c.name if len(claim) == 1 or _source(c) == OWN_DISTRIBUTION else _qualified(c) for c in claim]


def every(kind: type[_C]) -> dict[str, _C]:
    """All components of a kind, by the shortest name that reaches each."""
    return {
        name: component
        for claim in _claims(_checked()).values()
        for name, component in zip(_names(claim), claim, strict=True)
        if isinstance(component, kind)
    }


def components_of(distribution: str) -> tuple[Component, ...]:
    """The components of one installed distribution."""
    plugins = {plugin.distribution: plugin for plugin in _plugins()}
    plugin = plugins.get(normalise(distribution))
    if plugin is None:
        raise PostcardError(
            f"No installed distribution {distribution!r} has a 'postcard' entry point."
            f"{suggest(distribution, plugins)} Install it with pip."
        )
    if plugin.problem:
        raise PostcardError(f"The plugin {plugin.distribution} did not load: {plugin.problem}.")
    return plugin.components


@contextlib.contextmanager
def register(*items: Any) -> Iterator[None]:
    """Make components, or a module with hooks, known by name for the length of a `with` block.

    Their distribution is `"local"`. A built-in name, or one that is already registered so, is refused.
    """
    components = [c for item in items for c in ([item] if isinstance(item, Component) else discovery.collect(item))]
    plugin = discovery.assemble((LOCAL, ""), components)
    with _lock:
        claims = _claims(_plugins())
        for component in plugin.components:
            for holder in map(_source, claims.get((component.kind, component.name), [])):
                if holder in (OWN_DISTRIBUTION, LOCAL):
                    state = "already registered" if holder == LOCAL else "reserved for a built-in"
                    raise PostcardError(f"The {component.kind} name {component.name!r} is {state}. Use another.")
        _state.temporary.append(plugin)
    try:
        yield
    finally:
        with _lock:
            _state.temporary = [other for other in _state.temporary if other is not plugin]


def list_plugins() -> pd.DataFrame:
    """A row for each component, and one for each plugin that did not load. It works in strict mode too."""
    plugins = _plugins()
    claims, rows = _claims(plugins), []
    for plugin in plugins:
        origin = (plugin.distribution, plugin.version)
        if plugin.problem:
            rows.append(("", "", *origin, plugin.status, plugin.problem))
        for component in plugin.components:
            bare = component.name
            claim = claims[component.kind, bare]
            name = _names(claim)[claim.index(component)]
            status, detail = ("loaded", component.description) if name == bare else ("name clash", f"use {name}")
            rows.append((component.kind, bare, *origin, status, detail))
    return pd.DataFrame(rows, columns=["kind", "name", "distribution", "version", "status", "detail"])
