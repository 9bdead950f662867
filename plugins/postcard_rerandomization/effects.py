"""Tests and intervals by re-randomisation: a studentised statistic is set against its values under other allocations.

Arm means are tested by `ResidualTest`, and the effect of a `Redrawable` estimator by `PivotTest`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.errors import Note, PostcardError
from postcard_core.inference.measure import Measure
from postcard_core.interfaces.contrast import Pair, RetestedEffects, tail
from postcard_core.interfaces.estimates import ArmEstimates, Estimates
from postcard_core.interfaces.extensions import Comparison
from postcard_core.interfaces.redrawable import Redrawable
from postcard_core.registry.method import Method
from postcard_rerandomization.options import RedrawOptions
from postcard_rerandomization.pivot_test import PivotTest
from postcard_rerandomization.redraws import Redraws
from postcard_rerandomization.residual_test import TIED, ResidualTest, invertible

#: The most draws times participants. Each takes a bit of memory, and time in every step towards a limit.
MAX_CELLS = 100_000_000
_CELLS_AT_ONCE = 10_000_000
_UNEQUAL_MINIMISATION = Note(
    "Under minimisation with over two arms of unequal shares, the draws carry one arm's effect into the tests of the "
    "others, and a tail can reject several times too often. Only the test that no arm differs is exact. Leave out "
    "inference.",
    "unequal_minimisation",
)
#: The ratio of two arms' shares from which they count as unequal.
_UNEQUAL = 1.2


def check_rerandomization(trials: Trials, method: Method, draws: int, margin: float | None) -> None:
    """Refuse what shows without setting outcomes against arms."""
    if trials.n * draws > MAX_CELLS:
        raise PostcardError(
            f"Re-randomisation holds at most {MAX_CELLS:,} draws times participants, but this is {draws:,} times "
            f'{trials.n:,}. Pass fewer, as in inference={{"name": "rerandomization", "draws": 399}}, or use "wald".'
        )
    if margin is not None and not isinstance(method.estimator, Redrawable) and invertible(trials, method) is None:
        _refuse_margin(margin, method)


def rerandomization_cautions(trials: Trials) -> dict[str, Array]:
    """For each reason to doubt the test of arm means, the trials that it applies to."""
    if trials.layout.scheme != "minimization" or trials.n_arms == 2:
        return {}
    return {_UNEQUAL_MINIMISATION: trials.probabilities.max(axis=-1) > _UNEQUAL * trials.probabilities.min(axis=-1)}


def _refuse_margin(margin: float, method: Method) -> None:
    if margin != method.estimand.no_effect(method.estimand.probes[1]):
        raise PostcardError(
            "Re-randomisation tests a margin by taking that effect out of each outcome, which works for a difference "
            "or a ratio of plain means, and not for risks. Leave out the margin, or leave out inference."
        )


@attrs.frozen(slots=False, eq=False)
class RedrawnTests:
    """The tests of some `pairs` in a batch of trials. Results are `(B, c)`, and are kept once they are known.

    Effects are given as coordinates: those of the `measure`, or for a `Redrawable` estimator its test scale.

    Attributes:
        usable: Which contrasts have an estimate and a variance, `(B, c)`.
    """

    trials: Trials
    method: Method
    options: RedrawOptions
    measure: Measure | None
    pairs: tuple[Pair, ...]
    estimates: Estimates
    usable: Array
    _known: dict[tuple[str, float], Array] = attrs.field(factory=dict)

    @property
    def redraws(self) -> Redraws:
        return Redraws(self.trials, self.options, self.method.settings.seed)

    @property
    def has_interval(self) -> bool:
        return self.measure is not None or isinstance(self.method.estimator, Redrawable)

    def coordinate(self, margin: float | None) -> float:
        if self.measure is not None:
            return self.measure.coordinate_of(margin)
        if (effect := self.method.estimator.effect) is not None:
            return float(effect.test_scale.forward(effect.null if margin is None else margin))
        if margin is not None:
            _refuse_margin(margin, self.method)
        return 0.0

    def _tests(self) -> Iterator[tuple[Array, int, ResidualTest | PivotTest]]:
        redraws, at_once = self.redraws, max(1, _CELLS_AT_ONCE // (self.trials.n * self.options.draws))
        for position, pair in enumerate(self.pairs):
            usable = np.flatnonzero(self.usable[:, position])
            for start in range(0, len(usable), at_once):
                members = usable[start : start + at_once]
                yield members, position, self._test(members, pair, redraws)

    def _test(self, members: Array, pair: Pair, redraws: Redraws) -> ResidualTest | PivotTest:
        estimator, trials, estimates = self.method.estimator, self.trials, self.estimates
        if isinstance(estimator, Redrawable):
            return PivotTest([estimator.pivot(trials.take([one]), pair, redraws.within(one, pair)) for one in members])
        assert isinstance(estimates, ArmEstimates)
        allocations = [redraws.of(member, pair) for member in members]
        start = estimates.means[members], estimates.covariance[members]
        return ResidualTest(trials.take(members), self.method, self.measure, pair, allocations, *start)

    def tails(self, x: float) -> Array:
        """The statistic, and the shares of allocations that reach it from above and from below, `(3, B, c)`."""
        if ("tails", x) not in self._known:
            found = np.full((3, *self.usable.shape), np.nan)
            for members, position, test in self._tests():
                found[:, members, position] = _tails(test, x, len(members))
            self._known["tails", x] = found
        return self._known["tails", x]

    def limits(self, level: float) -> Array:
        """The coordinates between which neither one-sided test at `level` rejects."""
        if ("limits", level) not in self._known:
            rank = math.ceil(round(level * (1 + self.options.draws), 6)) - 1
            found, null = np.full((5, *self.usable.shape), np.nan), self.coordinate(None)
            for members, position, test in self._tests():
                found[:2, members, position] = test.limits(rank) if rank > 0 else [[-np.inf], [np.inf]]
                found[2:, members, position] = _tails(test, null, len(members))  # nearly always wanted, and cheap now
            self._known["limits", level], self._known["tails", null] = found[:2], found[2:]
        return self._known["limits", level]

    def describe(self) -> list[Note]:
        """Sentences on one trial's test."""
        estimator, draws = self.method.estimator, self.options.draws
        statistic = "Welch's t on the residuals of the model without the arm"
        if isinstance(estimator, Redrawable):
            statistic = estimator.describe_pivot(self.trials)
            interval = (
                "The interval holds the effects that the test does not reject. Each is set against the same draws, "
                "which is approximate for any but no effect."
            )
        elif self.measure:
            kind = self.measure.kind
            interval = f"The interval holds the {kind}s that the test does not reject, taken as the same for all."
        else:
            usual = "the score test's" if self.method.settings.compares_risks else "Wald's"
            interval = f"This test is of no effect alone, and cannot be inverted. The interval is {usual}."
        is_apart = isinstance(estimator, Redrawable) and self.trials.layout.scheme == "minimization"
        whom = ", among each pair's own participants" * (is_apart and self.trials.n_arms > 2)
        error = 2 * math.sqrt(0.025 * 0.975 / draws)
        sentences = [
            f"The test re-randomises {statistic}.",
            f"The p-value is from {draws:,} allocations, drawn {self.redraws.describe()}{whom}. A two-sided one "
            f"near 0.05 has a Monte Carlo error of {error:.2g}, and none is below {2 / (draws + 1):.2g}.",
            interval,
        ]
        return [Note(sentence, "inference") for sentence in sentences]


def _tails(test: ResidualTest | PivotTest, x: float, count: int) -> Array:
    statistics = test.statistics(np.full(count, x), np.arange(count))
    real = statistics[:, :1]
    return np.stack([real[:, 0], (statistics >= real - TIED).mean(axis=1), (statistics <= real + TIED).mean(axis=1)])


@attrs.frozen(eq=False, kw_only=True)
class RerandomizedEffects(RetestedEffects):
    """Contrasts with the p-values of `test`. Where it cannot be inverted, the intervals are the usual ones.

    Attributes:
        direction: 1 where the estimand rises with the treated arm's mean, and -1 where it falls.
    """

    test: RedrawnTests
    direction: Array

    def describe(self) -> list[Note]:
        return self.test.describe()

    def _statistic_at(self, margin: float | None) -> Array:
        return np.asarray(self.direction * self.test.tails(self.test.coordinate(margin))[0].reshape(self.value.shape))

    def _limits_at(self, critical: Array | float) -> tuple[Array, Array]:
        if not self.test.has_interval:
            return super()._limits_at(critical)
        level = round(float(np.nanmedian(tail(np.asarray(critical), self.df))), 10)
        low, high = self.test.limits(level).reshape(2, *self.value.shape)
        return self.test.measure.limits(low, high) if self.test.measure else (low, high)


def _p_values(test: RedrawnTests, direction: Array, margin: float | None) -> tuple[Array, Array]:
    _, above, below = test.tails(test.coordinate(margin))
    return np.where(direction > 0, above, below), np.where(direction > 0, below, above)


def rerandomized_effects(comparison: Comparison, method: Method, options: RedrawOptions) -> RerandomizedEffects:
    usual, estimates, trials, pairs = comparison.usual, comparison.estimates, comparison.trials, comparison.pairs
    check_rerandomization(trials, method, options.draws, None)
    if isinstance(estimates, ArmEstimates):
        treated, control = (list(side) for side in zip(*pairs, strict=True))
        psi1, psi0, measure = estimates.means[:, treated], estimates.means[:, control], invertible(trials, method)
        if measure and not (measure.describes(psi1, psi0) | ~np.isfinite(measure.coordinate(psi1, psi0))).all():
            measure = None  # as for psi1 / abs(psi0) at negative means
        with np.errstate(all="ignore"):
            slope = method.estimand.functions.d1(psi1, psi0)
        usable = np.broadcast_to(np.reshape(np.isfinite(estimates.covariance).all(axis=(1, 2)), (-1, 1)), psi1.shape)
    else:
        measure, slope, usable = None, np.ones_like(usual.value), np.isfinite(usual.value + usual.scaled_error)
    test, direction = (
        RedrawnTests(trials, method, options, measure, pairs, estimates, usable),
        np.where(slope < 0, -1, 1),
    )
    tails = functools.partial(_p_values, test, direction)
    return RerandomizedEffects.of(usual, way="by re-randomisation", tails=tails, test=test, direction=direction)
