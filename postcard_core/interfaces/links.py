"""Link functions, which any family may use."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.functions import MATHS
from postcard_core.errors import PostcardError
from postcard_core.serialise import Portable

_EPS = float(np.finfo(np.float64).eps)


@attrs.frozen(slots=False, eq=False, repr=False)
class Link(Portable):
    """A link `eta = g(mu)`.

    Attributes:
        name: The name that results show.
        link: `g(mu)`.
        inverse: `mu` from `eta`, and NaN where `eta` is outside the link's domain.
        derivative: `d mu / d eta`, given `(eta, mu)`.
        bounds: The means that the link can give.
        unrestricted: Whether every real `eta` gives a mean.
    """

    name: str
    link: Callable[[Any], Any]
    inverse: Callable[[Array], Array]
    derivative: Callable[[Array, Array], Array]
    bounds: tuple[float, float] = (-math.inf, math.inf)
    unrestricted: bool = True

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return (as_link, (self.name,)) if LINKS.get(self.name) is self else super().__reduce__()

    def to_statsmodels(self) -> Any:
        from statsmodels.genmod.families import links

        if LINKS.get(self.name) is not self:
            raise PostcardError(f"statsmodels has no link {self.name!r}.")
        return getattr(links, _STATSMODELS[self.name])()


def _probability(name: str, link: Any, cdf: Any, density: Any) -> Link:
    """A link onto (0, 1). As in R, the mean stays one rounding error away from the ends."""
    return Link(name, link, lambda eta: np.minimum(np.maximum(cdf(eta), _EPS), 1 - _EPS), density, (0, 1))


def _floored(density: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
    return lambda eta, mu: np.maximum(density(eta), _EPS)


def _power(name: str, power: float) -> Link:
    return Link(
        name,
        lambda mu: mu**power,
        lambda eta: np.where(eta > 0, eta, np.nan) ** (1 / power),
        lambda eta, mu: mu / (power * eta),
        (0, math.inf),
        unrestricted=False,
    )


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mu: mu, lambda eta: eta, lambda eta, mu: np.ones_like(eta)),
        Link("log", np.log, lambda eta: np.exp(np.maximum(eta, -230)), lambda eta, mu: mu, (0, math.inf)),
        _probability(
            "logit",
            lambda mu: np.log(mu / (1 - mu)),
            lambda eta: 1 / (1 + np.exp(-eta)),
            lambda eta, mu: mu * (1 - mu),
        ),
        _probability(
            "probit",
            MATHS["qnorm"],
            MATHS["pnorm"],
            _floored(lambda eta: np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)),
        ),
        _probability(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -np.expm1(-np.exp(eta)),
            _floored(lambda eta: np.exp(eta - np.exp(eta))),
        ),
        _probability(
            "cauchit",
            lambda mu: np.tan(math.pi * (mu - 0.5)),
            lambda eta: np.arctan2(1, -eta) / math.pi,
            _floored(lambda eta: 1 / (math.pi * (1 + eta**2))),
        ),
        _power("sqrt", 0.5),
        _power("inverse", -1),
        _power("inverse_squared", -2),
    )
}
_STATSMODELS = dict(
    zip(
        LINKS,
        ("Identity", "Log", "Logit", "Probit", "CLogLog", "Cauchy", "Sqrt", "InversePower", "InverseSquared"),
        strict=True,
    )
)


def as_link(link: Any) -> Link:
    """A link from its name (R's `"1/mu^2"` too), a statsmodels link, or a `Link`."""
    if isinstance(link, Link):
        return link
    if type(link).__module__.startswith("statsmodels"):
        by_class = {theirs.lower(): ours for ours, theirs in _STATSMODELS.items()}
        link = by_class.get(type(link).__name__.lower().replace("_", ""), type(link).__name__)
    return LINKS[checks.choice("link", "inverse_squared" if link == "1/mu^2" else link, LINKS)]
