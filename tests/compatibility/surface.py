"""What a release offers, as plain data. With that release on the path, this file prints it as JSON."""

import enum
import importlib
import inspect
import json
import pkgutil

import attrs
import click

import postcard_core as pc
from postcard_cli.main import main
from postcard_cli.plan_file import KEYS
from postcard_cli.readers import ReadOptions
from postcard_core.registry.hookspecs import HOOKS

PUBLIC_MODULES = ("postcard_core", "postcard_core.testing", "postcard_core.toolkit")
OF_PLUGINS = ("postcard_survival.samplesize_logrank", "postcard_builtin.clusters.samplesize_cluster")


def parameters(function):
    """Each parameter as `name kind` or `name kind default`."""

    def shown(parameter):
        default, text = parameter.default, f"{parameter.name} {parameter.kind.name.lower()}"
        if default is parameter.empty:
            return text
        is_plain = isinstance(default, str | int | float | tuple | None) and not isinstance(default, enum.Enum)
        return f"{text} {default!r}" if is_plain else f"{text} ..."

    return [
        shown(parameter) for parameter in inspect.signature(function).parameters.values() if parameter.name != "self"
    ]


def members(cls):
    """The parameters of each public method, and `None` for each field or property."""
    fields = list(attrs.fields_dict(cls)) if attrs.has(cls) else []
    inherited = {name for base in cls.__mro__ if base.__module__ == "builtins" for name in dir(base)}
    found = {}
    for name in sorted({*dir(cls), *fields} - inherited):
        if not name.startswith("_"):
            member = None if name in fields else getattr(cls, name)
            found[name] = parameters(member) if callable(member) else None
    return found


def describe(value):
    if inspect.isclass(value):
        is_built_by_users = attrs.has(value) and not any(field.name.startswith("_") for field in attrs.fields(value))
        return {"call": parameters(value) if is_built_by_users else None, "members": members(value)}
    return {"call": parameters(value) if inspect.isfunction(value) else None, "members": {}}


def flags(command):
    """Each flag or argument, with whether it is required and whether it takes a value."""
    return {
        flag: [option.required, not (isinstance(option, click.Option) and option.is_flag)]
        for option in command.params
        for flag in option.opts
    }


def surface():
    modules = {path: importlib.import_module(path) for path in PUBLIC_MODULES}
    public = {f"{path}.{name}": getattr(module, name) for path, module in modules.items() for name in module.__all__}
    public |= {name: pkgutil.resolve_name(name) for name in OF_PLUGINS}
    paths = {}
    for found in pkgutil.walk_packages(pc.__path__, "postcard_core."):
        held = vars(importlib.import_module(found.name))
        paths[found.name] = sorted(
            name
            for name, value in held.items()
            if getattr(value, "__module__", None) == found.name and any(value is one for one in public.values())
        )
    return {
        "names": {name: describe(value) for name, value in public.items()},
        "paths": paths,
        "hooks": {hook: kind.__name__ for hook, kind in HOOKS.items()},
        "components": sorted(f"{row.kind}: {row.name}" for row in pc.list_plugins().itertuples()),
        "commands": {name: flags(command) for name, command in {"": main, **main.commands}.items()},
        "plan_keys": {key: sorted(kind.__name__ for kind in kinds) for key, kinds in KEYS.items()},
        "read_keys": list(attrs.fields_dict(ReadOptions)),
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
