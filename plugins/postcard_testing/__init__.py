"""Named conformance checks for plugin authors. They run alone or, in one line, under pytest:

test_conformance = conformance_tests("my-distribution")
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from postcard_core import checks
from postcard_core.errors import PostcardError
from postcard_core.interfaces.component import Component
from postcard_core.registry.catalogue import components_of
from postcard_testing import estimands, estimators, families, learners, variances
from postcard_testing.common import ConformanceError

__all__ = ["ConformanceError", "check_component", "checks_for", "conformance_tests"]

_CHECKS: dict[str, Iterable[Callable[[Any], None]]] = {
    "estimand": estimands.CHECKS,
    "estimator": estimators.CHECKS,
    "family": families.CHECKS,
    "learner": learners.CHECKS,
    "variance method": variances.CHECKS,
}


def checks_for(component: Component) -> dict[str, Callable[[Any], None]]:
    """The checks that apply to a component, by name."""
    if not isinstance(component, Component):
        raise PostcardError(f"{component!r} is no Estimator, Family, Estimand, Learner or VarianceMethod.")
    return {check.__name__: check for check in _CHECKS.get(component.kind, ())}


def check_component(component: Component, only: str | None = None) -> None:
    """Run every check, or `only` one. A `ConformanceError` lists each that failed, and why."""
    known, faults, cause = checks_for(component), [], None
    for name in known if only is None else [checks.choice("only", only, known)]:
        try:
            component.validate()
            known[name](component)
        except Exception as error:  # a crash is a failed check too
            faults.append(f"{name}: {error if isinstance(error, ConformanceError) else repr(error)}")
            cause = cause or error
    if faults:
        raise ConformanceError(f"The {component.kind} {component.name!r} fails\n  " + "\n  ".join(faults)) from cause


def conformance_tests(*sources: str | Component) -> Callable[..., None]:
    """A pytest function with one case per check, for components or for all those of installed distributions."""
    import pytest

    components = [c for source in sources for c in (components_of(source) if isinstance(source, str) else [source])]
    if not components:
        raise PostcardError("There is nothing to check. Pass a distribution's name, or components.")
    cases = [pytest.param(c, name, id=f"{c.kind}-{c.name}-{name}") for c in components for name in checks_for(c)]

    def test_conformance(component: Component, check: str) -> None:
        check_component(component, check)

    return pytest.mark.parametrize(("component", "check"), cases)(test_conformance)
