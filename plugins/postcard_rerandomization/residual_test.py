"""The re-randomisation test of arm means, and its interval by inversion.

The outcome is fitted without the arm. The statistic is Welch's t on the residuals, and its reference is the same
statistic under allocations that are drawn again. To test a difference or a ratio, that effect is first taken out of
the treated arm's outcomes. The test is exact if treatment shifts, or scales, everyone's outcome alike, and since it is
studentised it holds in large trials otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.inference.measure import DIFFERENCE, RATIO, Measure
from postcard_core.interfaces.contrast import Pair
from postcard_core.registry.method import Method
from postcard_core.registry.resolve import resolve_family
from postcard_rerandomization.redraws import Allocations, less_main_effects

#: Statistics this close count as tied. It is above the rounding error of single precision.
TIED = 1e-4
#: A limit is sought up to `2 ** _DOUBLINGS` times as far out as Wald's, and is infinite beyond.
_DOUBLINGS = 6


def welch(residuals: Array, allocations: Allocations) -> Array:
    """Welch's t under each allocation. An arm of under two gives 0, and arms that do not overlap a very large value."""
    scaled = (residuals - residuals.mean()) / (residuals.std() or 1)
    sizes, sums, squares = allocations.sizes, *allocations.sums(scaled, scaled**2)
    with np.errstate(all="ignore"):
        variances = (squares - sums**2 / sizes) / (sizes - 1) / sizes
        statistic = (sums[0] / sizes[0] - sums[1] / sizes[1]) / np.sqrt(np.maximum(variances.sum(axis=0), 1e-8))
    return np.where((sizes > 1).all(axis=0), statistic, 0)


@attrs.frozen(eq=False)
class ResidualTest:
    """The test of one pair of arms in a few trials. Without a `measure`, it is of no effect alone."""

    trials: Trials
    method: Method
    measure: Measure | None
    pair: Pair
    allocations: Sequence[Allocations]
    means: Array
    covariance: Array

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
        if self.method.estimator.averages_outcome:  # two arms with one outcome differ only in what a third predicts
            in_pair = np.isin(trials.arm, self.pair)
            lowest, highest = (
                np.where(in_pair, trials.y, np.inf).min(axis=1),
                np.where(in_pair, trials.y, -np.inf).max(axis=1),
            )
            residuals = residuals * (lowest < highest)[:, None]
        if trials.layout.scheme == "minimization":  # so that the details of its rule matter little
            assert trials.factors is not None
            residuals = less_main_effects(residuals, trials.factors)
        return np.array([welch(row, self.allocations[member]) for row, member in zip(residuals, members, strict=True)])

    def limits(self, rank: int) -> Array:
        """The coordinates beyond which under `rank` draws reach the real statistic, `(2, trials)`."""
        start, error = self._wald()

        def limit(side: int) -> Array:
            def excess(x: Array, members: Array) -> Array:
                found = -side * self.statistics(x, members.astype(np.intp))
                return np.asarray(found[:, 0] - TIED - np.partition(found[:, 1:], -rank, axis=1)[:, -rank])

            return _first_root(excess, start, side * (2.5 * error))

        return np.array([limit(-1), limit(1)])

    def _wald(self) -> tuple[Array, Array]:
        """The coordinate's estimate and standard error, as a place to start from."""
        assert self.measure is not None
        means, cov = self.means[:, self.pair], self.covariance[:, self.pair][:, :, self.pair]
        with np.errstate(all="ignore"):
            gradient = np.array([1, -1]) / (means if self.measure.kind == RATIO else np.ones_like(means))
            error = np.sqrt(np.einsum("bi,bij,bj->b", gradient, cov, gradient))
        start = np.nan_to_num(self.measure.coordinate(*means.T), posinf=0, neginf=0)
        return start, np.minimum(np.where(error > 0, error, 1), 1 if self.measure.kind == RATIO else np.inf)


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


def invertible(trials: Trials, method: Method) -> Measure | None:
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
