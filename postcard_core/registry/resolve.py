"""From what a user passes (a name, a mapping with options, an object) to a component."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias, TypeVar

import attrs

from postcard_core.errors import PostcardError
from postcard_core.interfaces.component import Component
from postcard_core.interfaces.estimand import Estimand, Source
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.variance import VarianceMethod
from postcard_core.registry.catalogue import find


class StatsmodelsFamily(Protocol):
    link: Any


#: A component is asked for by its name, by a mapping with `"name"` and options, or as the object itself.
EstimatorSpec: TypeAlias = str | Mapping[str, Any] | Estimator
FamilySpec: TypeAlias = str | Mapping[str, Any] | Family | StatsmodelsFamily
EstimandSpec: TypeAlias = str | Mapping[str, Any] | Estimand | Callable[..., Any]
VarianceSpec: TypeAlias = str | Mapping[str, Any] | VarianceMethod
_C = TypeVar("_C", bound=Component)


def resolve(kind: type[_C], spec: object) -> _C:
    """The component of a `kind`, such as `Estimator`, from its name, a mapping with `"name"` and options, or itself."""
    if isinstance(spec, kind):
        spec.validate()
        return spec
    if isinstance(spec, str):
        return find(kind, spec)
    if isinstance(spec, Mapping) and isinstance(spec.get("name"), str):
        options = {str(key): value for key, value in spec.items() if key != "name"}
        component = find(kind, spec["name"])
        if "self" in options:  # Python would take it for the component itself
            raise PostcardError(f"The {kind.kind} {component.name!r} has no option 'self'. Remove it.")
        return component.configure(**options)
    raise PostcardError(
        f'{spec!r} is no {kind.kind}. Pass a name, a mapping with a "name" and options, or a {kind.__name__} object.'
    )


def resolve_family(spec: FamilySpec) -> Family:
    """As `resolve`, and a statsmodels family stands for ours of the same name."""
    if isinstance(spec, type) and spec.__module__.startswith("statsmodels"):
        spec = spec()
    if type(spec).__module__.startswith("statsmodels") and hasattr(spec, "link"):
        name = re.sub(r"(?<!^)(?=[A-Z])", "_", type(spec).__name__).lower()
        return find(Family, name).from_statsmodels(spec)  # type: ignore[type-abstract]
    return resolve(Family, spec)  # type: ignore[type-abstract]


def resolve_estimand(
    spec: EstimandSpec, deriv0: Source | None = None, deriv1: Source | None = None, inverse: Source | None = None
) -> Estimand:
    """As `resolve`, and an expression or a function is an estimand of its own."""
    if isinstance(spec, str) and not re.fullmatch(r"([\w.-]+:)?(?!psi[01]$)[^\W\d]\w*", spec):
        estimand = _expression(spec)
    elif callable(spec):
        estimand = Estimand(name="custom", fun=spec)
    else:
        estimand = resolve(Estimand, spec)
    given = {"deriv0": deriv0, "deriv1": deriv1, "inverse": inverse}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    estimand = attrs.evolve(estimand, **changes) if changes else estimand
    estimand.functions  # noqa: B018  # a faulty estimand should fail before any fitting
    return estimand


@functools.lru_cache(maxsize=64)
def _expression(text: str) -> Estimand:
    return Estimand(name="custom", fun=text)
