"""Options that are declared once, as the entries of a `TypedDict`, and shared by functions and plan files."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import attrs

from postcard_core import checks

_Options = TypeVar("_Options", bound=Mapping[str, Any])
_Function = TypeVar("_Function", bound=Callable[..., Any])

#: The types in which a plan file can write a value.
TEXT, NUMBER, WHOLE, FLAG, LIST, TABLE = (str,), (int, float), (int,), (bool,), (list,), (dict,)
_BASES: dict[type, type] = {}


@attrs.frozen
class Option:
    """An option's default, and the types that it may have in a plan file. With none, it is for Python alone."""

    default: Any
    in_a_plan: tuple[type, ...] = ()


@functools.cache
def declared(options: type) -> Mapping[str, Option]:
    """The `Option` in each entry's `Annotated`."""
    hints = typing.get_type_hints(options, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def with_defaults(options: type[_Options], given: Mapping[str, Any], what: str) -> _Options:
    """All the options, as they were `given` or by default. An unknown one is an error."""
    checks.known_keys(what, given, declared(options))
    return typing.cast(_Options, {name: given.get(name, option.default) for name, option in declared(options).items()})


def is_default(options: type, name: str, value: object) -> bool:
    default = declared(options)[name].default
    return value is default or (type(value) is type(default) and value == default)


def not_default(options: type, **values: Any) -> dict[str, Any]:
    """Those of the `values` that differ from their defaults, and so must have been given."""
    return {name: value for name, value in values.items() if not is_default(options, name, value)}


def extending(base: type) -> Callable[[type[_Options]], type[_Options]]:
    """Mark the options that a `TypedDict` inherits from, which Python 3.11 forgets."""

    def decorate(options: type[_Options]) -> type[_Options]:
        _BASES[options] = base
        return options

    return decorate


def takes(options: type, **defaults: Any) -> Callable[[_Function], _Function]:
    """Show the options that a function takes through `**options` in its signature, where `help` finds them."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name, option.default))
            for name, option in declared(options).items()
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=[*own, *shared, rest])  # type: ignore[attr-defined]
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{_described(options)}"
        return function

    return decorate


def _described(options: type) -> str:
    """The entries' descriptions, from the docstrings of `options` and its bases."""
    own = inspect.cleandoc(options.__doc__ or "").partition("Attributes:")[2]
    return (_described(_BASES[options]) if options in _BASES else "Options:") + own
