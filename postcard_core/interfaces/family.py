"""The interface of an outcome family."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.component import ComponentWithFields
from postcard_core.interfaces.links import LINKS, Link, as_link
from postcard_core.serialise import replaced


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Family(ComponentWithFields, abc.ABC):
    """A mean-variance relation with a link. Subclass it and write `variance`, `deviance` and `sample`.

    Every attrs field of a subclass is an option. All methods work element by element on arrays of any shape.

    Attributes:
        link: A `Link`, or the name of a standard one.
        links: The names of the links that make sense. Empty allows any.
        bounds: The range of the outcome.
        reaches_bounds: Whether an outcome can equal a bound, as a count can be 0.
        discrete: Whether outcomes are whole numbers.
        estimated: A field that is estimated with the coefficients when it is `None`.
    """

    kind: ClassVar[str] = "family"
    links: ClassVar[tuple[str, ...]] = ()
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    reaches_bounds: ClassVar[bool] = True
    discrete: ClassVar[bool] = False
    estimated: ClassVar[str | None] = None

    link: Link = attrs.field(converter=as_link)

    def __attrs_post_init__(self) -> None:
        if self.links and LINKS.get(self.link.name) is self.link:
            checks.choice(f"The link of the {self.name} family", self.link.name, self.links)

    @abc.abstractmethod
    def variance(self, mu: Array) -> Array:
        """The variance function `V(mu)`, up to a constant dispersion."""

    @abc.abstractmethod
    def deviance(self, y: Array, mu: Array) -> Array:
        """The unit deviance, `2 * integral from mu to y of (y - t) / V(t) dt`."""

    @abc.abstractmethod
    def sample(self, mu: Array, rng: np.random.Generator) -> Array:
        """Outcomes with mean `mu`. Further keyword arguments come from `glm_data`'s `family_args`."""

    def estimate_parameter(self, y: Array, mu: Array, weights: Array, start: Array | None) -> Array:
        """The `estimated` field for each of `B` trials, `(B, n) -> (B, 1)`. `start` is its last value."""
        raise NotImplementedError

    def notes(self) -> tuple[str, ...]:
        """What a result should say about the fitted family."""
        return ()

    def variance_ratio(self, psi1: Array, psi0: Array) -> Array:
        """For planning: the factor by which the outcome's variance changes when its mean goes to `psi1`."""
        return np.asarray(self.variance(psi1) / self.variance(psi0))

    def add_effect(self, y: Array, psi1: float, psi0: float, rng: np.random.Generator) -> Array:
        """For simulation: turn control outcomes with mean `psi0` into outcomes with mean `psi1`.

        An unbounded outcome is shifted. A bounded one is scaled towards a bound, or away from its only bound.
        Whole numbers are thinned on the way to a bound, and rounded at random on the way out.
        """
        low, high = self.bounds
        if not math.isfinite(low):
            return y + (psi1 - psi0)
        bound, sign = (high, -1) if psi1 > psi0 and math.isfinite(high) else (low, 1)
        gap, ratio = sign * (y - bound), (psi1 - bound) / (psi0 - bound)
        if not self.discrete or (gap % 1).any():
            gap = gap * ratio
        elif ratio <= 1:
            gap = rng.binomial(gap.astype(np.int64), ratio).astype(np.float64)
        else:
            gap = np.floor(gap * ratio + rng.random(gap.shape))
        return np.asarray(bound + sign * gap, dtype=np.float64)

    def from_statsmodels(self, family: Any) -> Self:
        """This family with the options of the statsmodels family of the same name."""
        return self.configure(link=family.link)

    def to_statsmodels(self) -> Any:
        """The statsmodels twin, for `fit.glm`."""
        raise PostcardError(f"The {self.name} family has no statsmodels twin. Use fit.coef and fit.predict().")

    @property
    def mean_bounds(self) -> tuple[float, float]:
        """The open range of means that both the family and its link allow."""
        return max(self.bounds[0], self.link.bounds[0]), min(self.bounds[1], self.link.bounds[1])

    @property
    def needs_estimate(self) -> bool:
        return self.estimated is not None and getattr(self, self.estimated) is None

    def with_estimate(self, y: Array, mu: Array, weights: Array) -> Self:
        """The family with any open parameter estimated from one sample at the means `mu`."""
        if not self.needs_estimate:
            return self
        return self.with_parameter(self.estimate_parameter(y[None], mu[None], weights[None], None)[0, 0])

    def with_parameter(self, value: Any) -> Self:
        """The family with its `estimated` field set, or itself for `None`."""
        return self if value is None else replaced(self, **{str(self.estimated): value})

    def outside(self, y: Array) -> Array:
        """A mask of the outcomes that the family cannot have."""
        low, high = self.bounds
        return np.asarray((y < low) | (y > high) if self.reaches_bounds else (y <= low) | (y >= high))
