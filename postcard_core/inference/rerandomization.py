"""The re-randomisation test, and its interval by inversion.

The outcome is fitted without the arm. The statistic is Welch's t on the residuals, and its reference is the same
statistic under allocations that are drawn again. To test a difference or a ratio, that effect is first taken out of
the treated arm's outcomes. The test is exact if treatment shifts, or scales, everyone's outcome alike, and since it is
studentised it holds in large trials otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.trial import Trials
from postcard_core.errors import PostcardError
from postcard_core.inference.contrast import Effects, Pair, tail
from postcard_core.inference.measure import DIFFERENCE, RATIO, Measure
from postcard_core.inference.redraws import Allocations, Redraws
from postcard_core.interfaces.estimates import ArmEstimates
from postcard_core.registry.method import Method
from postcard_core.registry.resolve import resolve_family

#: The most draws times participants, which are held in memory together.
MAX_CELLS = 100_000_000
_CELLS_AT_ONCE = 10_000_000
#: Statistics this close count as tied. It is above the rounding error of single precision.
_TIED = 1e-4
#: A limit is sought up to `2 ** _DOUBLINGS` times as far out as Wald's, and is infinite beyond.
_DOUBLINGS = 6


def check_rerandomization(trials: Trials, method: Method, margin: float | None) -> None:
    """Refuse what shows without setting outcomes against arms."""
    draws = method.inference.draws
    if trials.n * draws > MAX_CELLS:
        raise PostcardError(
            f"Re-randomisation holds at most {MAX_CELLS:,} draws times participants, but this is {draws:,} times "
            f'{trials.n:,}. Pass fewer, as in inference={{"name": "rerandomization", "draws": 399}}, or use "wald".'
        )
    if margin is not None and _invertible(trials, method) is None:
        _refuse_margin(margin, method)


def _refuse_margin(margin: float, method: Method) -> None:
    if margin != method.estimand.no_effect(method.estimand.probes[1]):
        raise PostcardError(
            "Re-randomisation tests a margin by taking that effect out of each outcome, which works for a difference "
            "or a ratio of plain means, and not for risks. Leave out the margin, or leave out inference."
        )


def welch(residuals: Array, allocations: Allocations) -> Array:
    """Welch's t under each allocation. An arm of under two gives 0, and arms that do not overlap a very large value."""
    scaled = (residuals - residuals.mean()) / (residuals.std() or 1)
    sizes, sums, squares = allocations.sizes, allocations.sums(scaled), allocations.sums(scaled**2)
    with np.errstate(all="ignore"):
        variances = (squares - sums**2 / sizes) / (sizes - 1) / sizes
        statistic = (sums[0] / sizes[0] - sums[1] / sizes[1]) / np.sqrt(np.maximum(variances.sum(axis=0), 1e-8))
    return np.where((sizes > 1).all(axis=0), statistic, 0)


@attrs.frozen(eq=False)
class _PairTest:
    """The test of one pair of arms in a few trials. Without a `measure`, it is of no effect alone."""

    trials: Trials
    method: Method
    measure: Measure | None
    pair: Pair
    allocations: Sequence[Allocations]

    def statistics(self, x: Array, members: Array) -> Array:
        """The real statistic and then the drawn ones, `(members, 1 + draws)`, if the effects' coordinates are `x`."""
        trials, settings = self.trials.take(members), self.method.settings
        if self.measure is not None:
            effect = x[:, None] * (trials.arm == self.pair[0])
            y = trials.y - effect if self.measure.kind == DIFFERENCE else trials.y / np.exp(effect)
            trials = attrs.evolve(trials, outcomes=trials.outcomes.replace(y=y))
            if self.measure.kind == DIFFERENCE:  # a shifted outcome may leave its family's range
                settings = attrs.evolve(settings, family=resolve_family("gaussian"))
        with np.errstate(all="ignore"):
            residuals = self.method.estimator.blind_residuals(trials, settings)
        if trials.layout.scheme == "minimization":
            assert trials.factors is not None
            residuals = _less_main_effects(residuals, trials.factors)
        return np.array([welch(row, self.allocations[member]) for row, member in zip(residuals, members, strict=True)])

    def tails(self, x: float) -> Array:
        """The statistic, and the shares of allocations that reach it from above and from below, `(3, trials)`."""
        count = len(self.trials)
        statistics = self.statistics(np.full(count, x), np.arange(count))
        real = statistics[:, :1]
        return np.stack(
            [real[:, 0], (statistics >= real - _TIED).mean(axis=1), (statistics <= real + _TIED).mean(axis=1)]
        )

    def limit(self, side: int, level: float, start: Array, step: Array) -> Array:
        """Where a one-sided test at `level` begins to reject, on the `side` -1 or 1 of the coordinates `start`."""
        rank = math.ceil(round(level * (1 + self.method.inference.draws), 6)) - 1
        if rank < 1:
            return np.full(len(start), side * np.inf)

        def excess(x: Array, members: Array) -> Array:
            statistics = -side * self.statistics(x, members.astype(np.intp))
            return np.asarray(statistics[:, 0] - _TIED - np.partition(statistics[:, 1:], -rank, axis=1)[:, -rank])

        return _first_root(excess, start, side * step)


def _less_main_effects(residuals: Array, factors: Array) -> Array:
    """Take out what the minimisation's factors explain, so that the details of its rule matter little."""
    for _ in range(10):
        for codes in np.moveaxis(factors, 1, 0):
            size = int(codes.max()) + 1
            means = group_sums(residuals, codes, size) / np.maximum(group_sums(None, codes, size), 1)
            residuals = residuals - np.take_along_axis(means, codes, axis=1)
    return residuals


def _first_root(excess: Callable[[Array, Array], Array], start: Array, step: Array) -> Array:
    """Walk out from `start` in doubling steps until `excess` is positive, and then close in on its root."""
    from scipy.optimize.elementwise import find_root

    def walk(direction: int, members: Array) -> tuple[Array, Array, Array]:
        last, here = start.copy(), start + direction * step
        for _ in range(_DOUBLINGS + 1):
            if len(members):
                members = members[direction * excess(here[members], members) <= 0]
            last[members], here[members] = here[members], 2 * here[members] - start[members]
        return last, here, members

    everyone = np.arange(len(start))
    inside, outside, unbounded = walk(1, everyone)
    # The test does not rest on the estimate, so it may even reject that.
    near = everyone[inside == start]
    rejected = near[excess(start[near], near) > 0] if len(near) else near
    inside[rejected] = walk(-1, rejected)[1][rejected]

    roots, bounded = np.sign(step) * np.inf, np.setdiff1d(everyone, unbounded)
    if len(bounded):
        ends = np.sort([inside[bounded], outside[bounded]], axis=0)
        found = find_root(excess, tuple(ends), args=(bounded,), tolerances={"fatol": 1e-4, "xrtol": 1e-7}, maxiter=40)
        roots[bounded] = np.where(np.isnan(found.x), outside[bounded], found.x)
    return np.asarray(roots)


@attrs.frozen(slots=False, eq=False)
class Rerandomization:
    """The tests of some `pairs` in a batch of trials. Results are `(B, c)`, and are kept once they are known."""

    trials: Trials
    method: Method
    measure: Measure | None
    pairs: tuple[Pair, ...]
    means: Array
    covariance: Array
    _known: dict[tuple[str, float], Array] = attrs.field(factory=dict)

    @property
    def redraws(self) -> Redraws:
        return Redraws(self.trials, self.method.inference, self.method.settings.seed)

    def _tests(self) -> Iterator[tuple[Array, int, _PairTest]]:
        usable, redraws = np.flatnonzero(np.isfinite(self.covariance).all(axis=(1, 2))), self.redraws
        at_once = max(1, _CELLS_AT_ONCE // (self.trials.n * self.method.inference.draws))
        for start in range(0, len(usable), at_once):
            members = usable[start : start + at_once]
            for position, pair in enumerate(self.pairs):
                allocations = [redraws.of(member, pair) for member in members]
                yield (
                    members,
                    position,
                    _PairTest(self.trials.take(members), self.method, self.measure, pair, allocations),
                )

    def tails(self, x: float) -> Array:
        if ("tails", x) not in self._known:
            found = np.full((3, len(self.trials), len(self.pairs)), np.nan)
            for members, position, test in self._tests():
                found[:, members, position] = test.tails(x)
            self._known["tails", x] = found
        return self._known["tails", x]

    def limits(self, level: float) -> Array:
        """The coordinates between which neither one-sided test at `level` rejects."""
        if ("limits", level) not in self._known:
            found = np.full((5, len(self.trials), len(self.pairs)), np.nan)
            for members, position, test in self._tests():
                start, error = self._wald(members, test.pair)
                found[:2, members, position] = [test.limit(side, level, start, 2.5 * error) for side in (-1, 1)]
                found[2:, members, position] = test.tails(0.0)  # nearly always wanted, and cheap with these draws
            self._known["limits", level], self._known["tails", 0.0] = found[:2], found[2:]
        return self._known["limits", level]

    def describe(self) -> list[str]:
        """Sentences on one trial's test."""
        draws, usual = self.method.inference.draws, "the score test's" if self.has_score_interval else "Wald's"
        error = 2 * math.sqrt(0.025 * 0.975 / draws)
        return [
            f"The p-value is from {draws:,} allocations, drawn {self.redraws.describe()}. A two-sided one near 0.05 "
            f"has a Monte Carlo error of {error:.2g}, and none is below {2 / (draws + 1):.2g}.",
            f"The interval holds the {self.measure.kind}s that the test does not reject, taken as the same for all."
            if self.measure
            else f"This test is of no effect alone, and cannot be inverted. The interval is {usual}.",
        ]

    @property
    def has_score_interval(self) -> bool:
        return self.method.is_binary and Measure.of(self.method.estimand, of_risks=True) is not None

    def _wald(self, members: Array, pair: Pair) -> tuple[Array, Array]:
        """The coordinate's estimate and standard error, as a place to start from."""
        assert self.measure is not None
        means, cov = self.means[members][:, pair], self.covariance[members][:, pair][:, :, pair]
        with np.errstate(all="ignore"):
            gradient = np.array([1, -1]) / (means if self.measure.kind == RATIO else np.ones_like(means))
            error = np.sqrt(np.einsum("bi,bij,bj->b", gradient, cov, gradient))
        start = np.nan_to_num(self.measure.coordinate(*means.T), posinf=0, neginf=0)
        return start, np.minimum(np.where(error > 0, error, 1), 1 if self.measure.kind == RATIO else np.inf)


@attrs.frozen(eq=False, kw_only=True)
class RerandomizedEffects(Effects):
    """Contrasts with the p-values of `test`. Where it cannot be inverted, the intervals are those of `usual`.

    Attributes:
        direction: 1 where the estimand rises with the treated arm's mean, and -1 where it falls.
    """

    test: Rerandomization
    usual: Effects
    direction: Array

    def of_trial(self, trial: int) -> Self:
        assert len(self.test.trials) == 1
        return attrs.evolve(super().of_trial(trial), usual=self.usual.of_trial(trial))

    def _tails(self, margin: float | None) -> Array:
        measure = self.test.measure
        if measure is None and margin is not None:
            _refuse_margin(margin, self.test.method)
        return self.test.tails(measure.coordinate_of(margin) if measure else 0.0).reshape(3, *self.value.shape)

    def _statistic_at(self, margin: float | None) -> Array:
        return np.asarray(self.direction * self._tails(margin)[0])

    def _p_values_at(self, margin: float | None) -> tuple[Array, Array]:
        _, above, below = self._tails(margin)
        return np.where(self.direction > 0, above, below), np.where(self.direction > 0, below, above)

    def _limits_at(self, critical: Array | float) -> tuple[Array, Array]:
        if self.test.measure is None:
            return self.usual._limits_at(critical)
        level = round(float(np.nanmedian(tail(np.asarray(critical), self.df))), 10)
        return self.test.measure.limits(*self.test.limits(level).reshape(2, *self.value.shape))

    def lacks_estimate(self) -> Array:
        return self.usual.lacks_estimate()

    def lacks_variance(self) -> Array:
        return self.usual.lacks_variance()


def rerandomized_effects(
    usual: Effects, estimates: ArmEstimates, trials: Trials, method: Method, pairs: Sequence[Pair]
) -> RerandomizedEffects:
    check_rerandomization(trials, method, None)
    treated, control = (list(side) for side in zip(*pairs, strict=True))
    psi1, psi0, measure = estimates.means[:, treated], estimates.means[:, control], _invertible(trials, method)
    if measure and not (measure.describes(psi1, psi0) | ~np.isfinite(measure.coordinate(psi1, psi0))).all():
        measure = None  # as for psi1 / abs(psi0) at negative means
    with np.errstate(all="ignore"):
        slope = method.estimand.functions.d1(psi1, psi0)
    shared: dict[str, Any] = {name: getattr(usual, name) for name in attrs.fields_dict(Effects)}
    shared |= {"has_covariances": False, "interval_inverts_test": False}
    test = Rerandomization(trials, method, measure, tuple(pairs), estimates.means, estimates.covariance)
    return RerandomizedEffects(**shared, test=test, usual=usual, direction=np.where(slope < 0, -1, 1))


def _invertible(trials: Trials, method: Method) -> Measure | None:
    """The measure whose effect can be taken out of each participant's outcome, if there is one."""
    if not method.estimator.averages_outcome or method.is_binary:
        return None
    measure = Measure.of(method.estimand, of_risks=False)
    if measure is None:
        return None
    if measure.kind == DIFFERENCE:
        return measure if trials.follow_up is None else None
    is_scalable = trials.y.min() >= 0 and math.isinf(method.settings.family.bounds[1])
    return measure if is_scalable else None
