"""The Tweedie family, for outcomes such as costs that are zero for some and positive for the rest."""

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.typing import NDArray

import postcard_core as pc
from postcard_core.toolkit import check_number

POSTCARD_API_VERSION = 1
Array = NDArray[Any]


def _power(value: float) -> float:
    return check_number("power", value, 1, 2)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Tweedie(pc.Family):
    """Variance `mu^power`, with `power` between 1 and 2."""

    links: ClassVar[tuple[str, ...]] = ("log", "identity")
    bounds: ClassVar[tuple[float, float]] = (0, math.inf)
    power: float = attrs.field(default=1.5, converter=_power)

    def variance(self, mu: Array) -> Array:
        return mu**self.power

    def deviance(self, y: Array, mu: Array) -> Array:
        a, b = 1 - self.power, 2 - self.power
        return np.asarray(2 * (y**b / (a * b) - y * mu**a / a + mu**b / b))

    def sample(self, mu: Array, rng: np.random.Generator, dispersion: float = 1) -> Array:
        """A Poisson number of gamma amounts."""
        a, b = self.power - 1, 2 - self.power
        events = rng.poisson(mu**b / (dispersion * b))
        return np.asarray(rng.gamma(events * b / a, dispersion * a * mu**a))

    def from_statsmodels(self, family: Any) -> Self:
        return self.configure(link=family.link, power=family.var_power)

    def to_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        return families.Tweedie(self.link.to_statsmodels(), self.power, check_link=False)


@pc.hookimpl
def postcard_families() -> list[pc.Family]:
    return [Tweedie(name="tweedie", link="log", description="Outcomes that are zero or positive")]
