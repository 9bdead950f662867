"""The components that are no part of estimating: tests, adjustments, subgroup methods and commands."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import attrs
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.component import Component, ComponentWithFields
from postcard_core.interfaces.contrast import Effects, Pair, RetestedEffects
from postcard_core.interfaces.estimates import Estimates
from postcard_core.interfaces.estimator import Estimator, Settings


@attrs.frozen(eq=False, kw_only=True)
class Comparison:
    """Some contrasts in a batch of trials, for an `InferenceMethod` to test.

    Attributes:
        pairs: The contrasts, each as the positions of an arm and of its reference.
        usual: Those contrasts with Wald's tests and intervals, or for risks the score test's.
    """

    estimator: Estimator
    settings: Settings
    trials: Trials
    estimates: Estimates
    pairs: tuple[Pair, ...]
    usual: Effects


@attrs.frozen(slots=False, eq=False, kw_only=True)
class InferenceMethod(ComponentWithFields):
    """A way to test contrasts, which users choose with `inference`. Its attrs fields are its options.

    Write `p_values`, which keeps the usual intervals, or else `effects`.
    """

    kind: ClassVar[str] = "inference"

    def p_values(self, comparison: Comparison, margin: float | None) -> tuple[Array, Array]:
        """The one-sided p-values for a greater and for a smaller effect than `margin`, each `(trials, pairs)`."""
        raise PostcardError(f"The inference {self.name!r} supplies neither p_values nor effects. Tell its author.")

    def effects(self, comparison: Comparison) -> Effects:
        """The contrasts, with this method's tests."""
        way = f"by the inference method {self.name}"
        return RetestedEffects.of(comparison.usual, way=way, tails=functools.partial(self.p_values, comparison))

    def for_analysis(self, estimator: Estimator, randomization: str, block_size: int | None) -> Self:
        """The method as it applies to one analysis. Refuse here what cannot work, before any data are read."""
        checks.refuse_unused('an inference other than "rerandomization"', block_size=block_size)
        return self

    def check_design(self, trials: Trials, estimator: Estimator, settings: Settings, margin: float | None) -> None:
        """For a dry run: refuse what shows without setting outcomes against arms."""

    def cautions(self, trials: Trials, estimator: Estimator) -> Mapping[str, Array]:
        """For each reason to doubt the level of its test, a mask of the trials that it applies to."""
        return {}

    def recorded_options(self, randomization: str) -> Mapping[str, Any]:
        """Its options as the provenance holds them, among the settings."""
        return self.settings


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Adjustment(Component):
    """Control of the family-wise error rate over the contrasts of one analysis, which users choose with `adjust`.

    Attributes:
        p_values: The adjusted p-values, from the contrasts' `Effects`, the margin and the alternative.
        critical_value: The statistic's critical value for simultaneous intervals, from the `Effects` and their level.
    """

    kind: ClassVar[str] = "adjustment"
    p_values: Callable[[Effects, float | None, str], Array]
    critical_value: Callable[[Effects, float], Array | float]


class DivisibleTrial(Protocol):
    """A trial that has been read and scored, for a `SubgroupMethod` to analyse in parts."""

    @property
    def participants(self) -> pd.DataFrame:
        """A row for each analysed participant, with all the data's columns."""

    def analyse(self, members: Array, name: str) -> Any:
        """The same analysis of those whom a mask marks, as an `Analysis`. They count as simply randomised."""


@attrs.frozen(slots=False, eq=False, kw_only=True)
class SubgroupMethod(ComponentWithFields, abc.ABC):
    """An analysis by subgroups, which users choose with `by={"name": ..., "columns": ...}`.

    Attributes:
        columns: The baseline columns that give the subgroups. Further attrs fields are its other options.
    """

    kind: ClassVar[str] = "subgroup method"
    columns: Sequence[str] = ()

    @abc.abstractmethod
    def analyse(self, overall: Any, trial: DivisibleTrial, notes: Notes) -> Any:
        """What `analyze` returns, from the `Analysis` of the whole trial. `notes` holds that one's, and takes more."""

    def check(self, trial: DivisibleTrial, adjust: str | None, notes: Notes) -> Mapping[str, str]:
        """For a dry run: refuse what cannot work, and return labelled lines that hold no figure by arm."""
        return {}


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Command(Component):
    """A further command of `postcard`. An underscore in its name is typed as a hyphen.

    Attributes:
        load: Returns the `click.Command`. It is called only when the command is run or listed.
    """

    kind: ClassVar[str] = "command"
    load: Callable[[], Any]
