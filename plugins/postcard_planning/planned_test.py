"""What the analysis's own test adds to a large trial's power: a small trial's cost, the score test, small strata."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import Note
from postcard_core.inference.measure import Measure
from postcard_core.inference.score import binomial_variance, null_risks
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction
from postcard_core.interfaces.planning import PlannedTrial
from postcard_core.planning.design import Design, Moments

TOO_FEW = Note(
    "The formula asks for fewer than can be analysed, so the size is raised to the fewest that can. Check the unit of "
    "the target effect and the margin.",
    "too_few_to_analyse",
)
#: The sizes that are tried, as multiples of the worth, and then between two of those.
_MULTIPLES = np.array([0.25, 0.5, 1, 1.1, 1.25, 1.5, 2, 3, 5, 10, 100, 1e4, 1e6])
_FINER = np.linspace(0, 1, 9)


def small_trial_cost(covariates: float, exposure_prob: float, hypothesis: Hypothesis) -> float:
    """What the t quantile (Guenther, 1981) and the coefficients cost in participants. Unequal arms pay more."""
    balance = 4 * exposure_prob * (1 - exposure_prob)
    return (hypothesis.critical**2 / 2 + covariates) / max(balance, 0.5) ** 2


def fewest_to_analyse(covariates: float, exposure_prob: float) -> float:
    """The size that rounds up to two in each arm, and leaves the model a degree of freedom."""
    return max(1.001 / min(exposure_prob, 1 - exposure_prob), covariates + 3)


def score_test(
    hypothesis: Hypothesis, effect: float, design: Design | PlannedTrial, measure: Measure, psi0: Array, psi1: Array
) -> PowerFunction:
    """That of the score test without covariates, where these risks give the `effect`."""
    shares = np.array(design.exposure_prob), np.array(1 - design.exposure_prob)
    with np.errstate(all="ignore"):
        q1, q0, slope = null_risks(measure.kind, np.array(measure.coordinate_of(design.margin)), psi1, psi0, *shares)
        under_null, actual = (binomial_variance(*risks, *shares, slope) for risks in ((q1, q0), (psi1, psi0)))
        # The statistic measures the distance from the margin in risks, so turn its variances into the test's unit.
        in_risks = psi1 - q1 - slope * (psi0 - q0)
        unit = np.where(np.abs(in_risks) > 1e-12, (hypothesis.distance(effect) / in_risks) ** 2, 1)
    return PowerFunction(hypothesis, unit * actual, null_variance=unit * under_null)


@attrs.frozen(slots=False, eq=False)
class AnalysedDesign(Design):
    """A design for the test that the analysis will run.

    Attributes:
        score_test: The measure of risks, if that is the score test.
        covariates: The number of the model's columns beside the arm, if the plan is to allow for estimating them.
    """

    score_test: Measure | None = None
    covariates: int | None = None

    @classmethod
    def of(cls, design: Design, **changes: Any) -> Self:
        return cls(**attrs.asdict(design, recurse=False) | changes)

    def power_function(self, quantities: Mapping[str, Any]) -> PowerFunction:
        function = super().power_function(quantities)
        if self.score_test is not None:
            psi0, psi1 = np.asarray(quantities["psi0"]), np.asarray(quantities["psi1"])
            plain = score_test(function.hypothesis, self.target_effect, self, self.score_test, psi0, psi1)
            kept = quantities["variance"] / self._unadjusted(psi0, psi1)  # it gains what Wald's test does
            kept = np.where(np.isnan(function.variance), np.nan, kept)
            function = attrs.evolve(plain, variance=kept * plain.variance, null_variance=kept * plain.null_variance)
        if self.covariates is None:
            return function
        return attrs.evolve(
            function, allowance=small_trial_cost(self.covariates, self.exposure_prob, function.hypothesis)
        )

    def _unadjusted(self, psi0: Array, psi1: Array) -> Array:
        """The estimand's variance at these risks, with no covariates."""
        functions, treated = self.estimand.functions, self.exposure_prob
        r0, r1 = functions.d0(psi1, psi0), functions.d1(psi1, psi0)
        return np.asarray(r0**2 * psi0 * (1 - psi0) / (1 - treated) + r1**2 * psi1 * (1 - psi1) / treated)

    def describe(self, moments: Moments) -> tuple[PowerFunction, dict[str, Any]]:
        function, assumptions = super().describe(moments)
        return function, assumptions | ({"scale": "score"} if self.score_test else {})


@attrs.frozen(eq=False)
class PowerBySize(PowerFunction):
    """Where the information is not in proportion to the participants, as with small strata.

    A trial of `n` is then worth `n * efficiency(n)` participants, and that worth takes the place of `n` in the formula.
    For `B` variances, `efficiency` takes several sizes for each, `(B, m)`.
    """

    efficiency: Callable[[Array], Array] = attrs.field(kw_only=True)

    @classmethod
    def of(cls, function: PowerFunction, efficiency: Callable[[Array], Array] | None) -> PowerFunction:
        return function if efficiency is None else cls(**attrs.asdict(function, recurse=False), efficiency=efficiency)

    def power(self, n: Any, effect: float) -> Array:
        """For one variance."""
        left = np.maximum(n - self.allowance, 0)
        share = self.efficiency(np.reshape(left, (1, -1))).reshape(np.shape(left))
        return super().power(left * share + self.allowance, effect)

    def size(self, power: float, effect: float) -> Array:
        worth = super().size(power, effect) - self.allowance
        return np.asarray(self._size_worth(np.atleast_1d(worth)).reshape(worth.shape) + self.allowance)

    def _size_worth(self, worth: Array) -> Array:
        """The sizes that have each `worth`, or infinity."""
        is_sound, rows = np.isfinite(worth) & (worth > 0), np.arange(len(worth))
        target = np.where(is_sound, worth, 1)[:, None]
        sizes = target * _MULTIPLES
        for _ in range(2):
            surplus = sizes * self.efficiency(sizes) - target
            first = np.clip((surplus < 0).sum(axis=-1), 1, sizes.shape[-1] - 1)
            low, high, short, over = (values[rows, first + end] for values in (sizes, surplus) for end in (-1, 0))
            sizes = low[:, None] + (high - low)[:, None] * _FINER
        with np.errstate(all="ignore"):
            found = np.where(over >= 0, high - (high - low) * over / (over - short), np.inf)
        return np.where(is_sound, found, worth)
