"""Recognising an estimand as a difference, a ratio or an odds ratio in other clothes.

Vaccine efficacy is a function of the risk ratio, and a number needed to treat one of the difference. A test that is
inverted needs only that measure, as a coordinate `x`: the difference, or the logarithm of the ratio or odds ratio.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy import special

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.estimand import Estimand

DIFFERENCE, RATIO, ODDS_RATIO = "difference", "ratio", "odds ratio"


def bisect(is_beyond: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    """Where `is_beyond` turns true on the way from `inside` to `outside`, for each element."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        beyond = is_beyond(middle)
        inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
    return np.asarray((inside + outside) / 2)


def halley(falling: Callable[[Array], Array], x: Array, scale: Array, steps: int = 6) -> Array:
    """Each element's root near `x`, or NaN unless the function is seen to fall through 0 within `scale / 1e5` of it."""
    root, step = np.full(x.shape, np.nan), 1e-5 * scale
    for _ in range(steps):
        before, here, after = falling(np.array([x - step, x, x + step]))
        slope, bend = (after - before) / 2, after - 2 * here + before
        x = x - step * here / (slope - here * bend / (2 * slope))
        root = np.where(np.isnan(root) & (before > 0) & (after <= 0), x, root)
        if not (np.isnan(root) & np.isfinite(x)).any():
            break
    return root


@attrs.frozen(slots=False, eq=False)
class Measure:
    """An `estimand` that rises or falls with one `kind` of measure. `of_risks` keeps the means between 0 and 1."""

    estimand: Estimand
    kind: str
    of_risks: bool

    @classmethod
    @functools.lru_cache(maxsize=64)
    def of(cls, estimand: Estimand, *, of_risks: bool) -> Measure | None:
        """`None` for an estimand that depends on the two means in any other way."""
        means = np.array([0.02, 0.13, 0.37, 0.71, 0.94])
        if not of_risks:
            means = np.concatenate([means, [1.9, 53, 4100]])
        means = means[(means > estimand.domain[0]) & (means < estimand.domain[1])]
        psi1, psi0 = (side.ravel() for side in np.meshgrid(means, means))
        for kind in (DIFFERENCE, RATIO, ODDS_RATIO) if of_risks else (DIFFERENCE, RATIO):
            measure = cls(estimand, kind, of_risks)
            try:
                if len(means) > 2 and measure.describes(psi1, psi0).all() and measure._is_monotone():
                    return measure
            except PostcardError:  # a user's function that takes only some means
                continue
        return None

    def describes(self, psi1: Array, psi0: Array) -> Array:
        """Whether the estimand at these means is what their measure implies."""
        actual = self._on_test_scale(psi1, psi0)
        return np.isclose(actual, self.value(self.coordinate(psi1, psi0)), rtol=1e-7, atol=1e-12)

    def _is_monotone(self) -> bool:
        steps = np.diff(self.value(np.linspace(-0.95, 0.95, 20) * (1 if self.kind == DIFFERENCE else 5)))
        return bool((steps > 0).all() or (steps < 0).all())

    def coordinate(self, psi1: Array, psi0: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.kind == DIFFERENCE:
                return np.asarray(psi1 - psi0)
            transform = np.log if self.kind == RATIO else special.logit
            return np.asarray(transform(psi1) - transform(psi0))

    def value(self, x: Array) -> Array:
        """The estimand on the scale of its tests, from two means that have this coordinate."""
        if self.kind == DIFFERENCE:
            centre = 0.5 if self.of_risks else np.abs(x)
            return self._on_test_scale(centre + x / 2, centre - x / 2)
        if self.kind == RATIO:
            return self._on_test_scale(0.5 * np.exp(np.minimum(x, 0)), 0.5 * np.exp(-np.maximum(x, 0)))
        return self._on_test_scale(special.expit(x / 2), special.expit(-x / 2))

    def _on_test_scale(self, psi1: Array, psi0: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.estimand.test_scale.forward(self.estimand.functions.f(psi1, psi0))

    @functools.cached_property
    def sign(self) -> int:
        """1 if the estimand rises with the coordinate, and -1 if it falls."""
        below, above = self.value(np.array([-0.1, 0.1]))
        return 1 if above > below else -1

    @property
    def reach(self) -> float:
        """The coordinate lies within this distance of 0."""
        return 1.0 if self.kind == DIFFERENCE and self.of_risks else math.inf

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def coordinate_of(self, margin: float | None) -> float:
        """The coordinate at which the estimand equals `margin`, which by default is no effect."""
        if margin is None:
            return 0.0
        target = self.estimand.test_scale.forward(margin)
        end = np.arcsinh(np.array([min(self.reach, 1e100 if self.kind == DIFFERENCE else 60)]))
        found = bisect(
            lambda at: self.sign * (self.value(np.sinh(at)) - target) > 0, -end, end, 64 if self.of_risks else 160
        )
        return float(np.sinh(found[0]))

    def limits(self, low: Array, high: Array) -> tuple[Array, Array]:
        """An interval of the coordinate as one of the estimand, on the scale of its tests."""
        ends = np.array([low, high])
        is_open = np.isinf(ends) & (self.kind == DIFFERENCE)  # which has no pair of means at infinity
        ends = np.where(is_open, self.sign * ends, self.value(np.where(is_open, 0, ends)))
        return (ends[0], ends[1]) if self.sign > 0 else (ends[1], ends[0])
