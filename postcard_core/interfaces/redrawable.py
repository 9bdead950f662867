"""What an estimator without arm means adds, to be tested by re-randomisation with a statistic of its own."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.interfaces.estimates import Estimates


class Pivot(Protocol):
    """A studentised statistic for one pair of arms in one trial. Effects are on the scale of their tests."""

    @property
    def drawn(self) -> Array:
        """The statistic for no effect under each drawn allocation, `(draws,)`. It is the reference for any effect."""

    def at(self, effect: float) -> float:
        """The real allocation's statistic if this is the true effect. It falls as the effect rises."""

    def solve(self, statistic: float) -> float:
        """The inverse of `at`."""


class Redrawable(abc.ABC):
    """A second base class for an `Estimator` with an `effect`. It then takes `inference="rerandomization"`."""

    @abc.abstractmethod
    def pivot(self, trial: Trials, pair: tuple[int, int], allocations: Any) -> Pivot:
        """The statistic of an arm against its reference, in a batch of one.

        The `allocations` are of the pair's `n` participants, in their order. Its `blocks()` yields a few at a time,
        the real one first, as two arrays of 0 and 1: who is in the first arm, `(c, n)`, and who is in either, `(1, n)`.
        Its `centred(values)` takes out of their values, `(q, n)`, what the randomisation scheme fixes.
        """

    @abc.abstractmethod
    def describe_pivot(self, trials: Trials) -> str:
        """What is re-randomised, to follow "The test re-randomises"."""

    def with_tests(self, estimates: Estimates, tests: Callable[[Sequence[tuple[int, int]]], Any]) -> Estimates:
        """The estimates that `details` is given. `tests(pairs)` is as `wald_contrasts`, but by re-randomisation."""
        return estimates
