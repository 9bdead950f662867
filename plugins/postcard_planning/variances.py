"""How out-of-sample predictions become a variance. Every size, curve and detectable effect of a plan starts here."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.planning.design import Design
from postcard_core.serialise import Portable
from postcard_planning.findings import Row


@attrs.frozen(eq=False)
class Variances:
    """What the history says of one analysis, in its source's unit. Arrays hold one entry for each resample.

    Attributes:
        unadjusted: The variance with no adjustment.
        left: What the analysis's predictions leave of it.
        mean: The controls' mean, if the source needs it.
    """

    unadjusted: Any
    left: Any
    mean: Any = None

    def retaining(self, share: float) -> Variances:
        """If adjustment kept only this share of its gain."""
        return attrs.evolve(self, left=self.left + (1 - share) * np.maximum(self.unadjusted - self.left, 0))


@attrs.frozen(slots=False, eq=False, kw_only=True)
class VarianceSource(Portable, abc.ABC):
    """All in which plans by arm means and by an estimator's own `model` differ.

    Attributes:
        bases: The assumptions under which each analysis gets a size, with the ending of their columns' names.
        covariates: The number of coefficients that the formula's covariates cost.
        outcome_range: That of the history, by which to judge the margin.
    """

    bases: ClassVar[Mapping[str, str]]

    design: Design | PlannedTrial
    model: PlanningModel | None = None
    hypothesis: Hypothesis
    covariates: float
    outcome_range: OutcomeRange

    @abc.abstractmethod
    def variances(self, predictions: Array | None) -> Variances:
        """From every control's out-of-sample prediction, or from `None` for the unadjusted analysis."""

    @abc.abstractmethod
    def resampled(self, predictions: Sequence[Array | None], rng: np.random.Generator) -> list[Variances]:
        """The same for each analysis, in resamples of the controls with their predictions."""

    @abc.abstractmethod
    def power_function(self, analysis: str, basis: str, variances: Variances) -> PowerFunction:
        """That of the analysis's test."""

    @abc.abstractmethod
    def at(self, effect: float) -> Self:
        """For another true effect, and the same hypothesis."""

    @abc.abstractmethod
    def figures(self, variances: Variances) -> tuple[Row, Row]:
        """How the table of sizes shows the variances, and how that of sensitivity does."""

    @abc.abstractmethod
    def record(self, plain: Variances) -> tuple[dict[str, Any], Mapping[str, Any]]:
        """The assumptions that all analyses share, and the provenance's settings. `plain` is with no adjustment."""

    @property
    @abc.abstractmethod
    def follows_the_mean(self) -> bool:
        """Whether the unadjusted variance is settled by the controls' mean or curve, however their studies differ."""

    def with_own(self, factors: Mapping[str, float]) -> tuple[Self, dict[str, float]]:
        """With those of `deflation` and `inflation` that the estimator takes for itself, and the others."""
        return self, dict(factors)

    def check_score(self, predictions: Array) -> None:
        """Refuse a ready score that cannot serve."""

    def columns(self, enrolled: int, analysed: float, predictions: Array | None) -> Row:
        """Further columns of an analysis's row."""
        return {}

    def rests_on(self, control: int) -> bool:
        """Whether an extreme outcome of this control sways the variance."""
        return True
