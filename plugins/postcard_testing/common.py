"""Assertions, and the checks that every kind of component gets."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np


class ConformanceError(AssertionError):
    """A component breaks its interface's contract."""


def require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise ConformanceError(message)


def require_close(found: Any, expected: Any, what: str, rtol: float = 1e-6) -> None:
    found, expected = np.asarray(found, dtype=np.float64), np.asarray(expected, dtype=np.float64)
    require(found.shape == expected.shape, f"{what} has shape {found.shape}, not {expected.shape}")
    wrong = ~np.isclose(
        found, expected, rtol=rtol, atol=rtol * 1e-3 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
    )
    if wrong.any():
        raise ConformanceError(f"{what} gives {found[wrong][0]:.8g} where {expected[wrong][0]:.8g} is expected")


def general_checks(exercise: Callable[[Any], Any]) -> list[Callable[[Any], None]]:
    """`exercise` uses a component on fixed inputs with a fixed seed, and returns numbers."""

    def repeatable(component: Any) -> None:
        """The same inputs and seed give the same numbers."""
        same = np.array_equal(exercise(component), exercise(component), equal_nan=True)
        require(same, "two runs differ. Take randomness from the seed that is passed, and keep no state")

    def pickles(component: Any) -> None:
        """A pickled copy, as a joblib worker gets it, gives the same numbers."""
        copy = pickle.loads(pickle.dumps(component))
        require(
            np.array_equal(exercise(copy), exercise(component), equal_nan=True), "a pickled copy gives other numbers"
        )

    return [repeatable, pickles]
