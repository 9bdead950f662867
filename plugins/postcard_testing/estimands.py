"""Conformance checks for estimands."""

from __future__ import annotations

import copy
import math

import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.estimand import Estimand
from postcard_testing.common import ConformanceError, general_checks, require, require_close


def _points(estimand: Estimand) -> tuple[Array, Array]:
    """Pairs of unequal means, in both orders, at which the estimand is defined."""
    psi1, psi0 = (axis.ravel() for axis in np.meshgrid(estimand.probes, estimand.probes))
    usable = (psi1 != psi0) & np.isfinite(estimand.functions.f(psi1, psi0))
    require(usable.any(), "it is undefined all over its domain")
    return psi1[usable], psi0[usable]


def _exercise(estimand: Estimand) -> Array:
    return np.array([estimand.functions[name](*_points(estimand)) for name in ("f", "d0", "d1")])


def derivatives(estimand: Estimand) -> None:
    """Both derivatives equal finite differences at asymmetric points."""
    for psi1, psi0 in zip(*_points(estimand), strict=True):
        try:
            estimand.verify_derivatives(psi1, psi0)
        except PostcardError as error:
            raise ConformanceError(str(error)) from None


def inverse(estimand: Estimand) -> None:
    """The inverse, given or derived, finds a treated mean with the wanted value."""
    f = estimand.functions.f
    for psi1, psi0 in zip(*_points(estimand), strict=True):
        found = estimand.solve(f(psi1, psi0), psi0, (-math.inf, math.inf))[0]
        require_close(f(found, psi0), f(psi1, psi0), f"the estimand at its inverse for psi0={psi0:g}")


def no_effect(estimand: Estimand) -> None:
    """`r(psi0, psi0)` is a number, and on the log scale it and every other value is positive."""
    psi1, psi0 = _points(estimand)
    null = estimand.functions.f(psi0, psi0)
    require(np.isfinite(null), "it is undefined when the arms are equal")
    scaled = estimand.test_scale.forward(np.array([null, estimand.functions.f(psi1, psi0)]))
    require(np.isfinite(scaled) | (estimand.scale != "log"), 'it is not always positive, so its scale cannot be "log"')


def inputs_untouched(estimand: Estimand) -> None:
    """Evaluating it leaves its options as they were."""
    before = repr(copy.deepcopy(estimand.options))
    _exercise(estimand)
    require(repr(estimand.options) == before, "its options changed")


CHECKS = [derivatives, inverse, no_effect, inputs_untouched, *general_checks(_exercise)]
