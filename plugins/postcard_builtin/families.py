"""The six families, each with R's default link."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.typing import NDArray

import postcard_core as pc
from postcard_builtin.theta import estimate_theta
from postcard_core.toolkit import check_number

Array = NDArray[Any]

_POISSON_LIMIT = pc.Note(
    "The counts are not over-dispersed, so theta is infinite and the fit is the Poisson limit.", "poisson_limit"
)


class _HasTwin(pc.Family):
    """A family that statsmodels has under its class's name."""

    def to_statsmodels(self, **options: Any) -> Any:
        from statsmodels.genmod import families

        return getattr(families, type(self).__name__)(self.link.to_statsmodels(), check_link=False, **options)


class _Positive(_HasTwin):
    bounds: ClassVar[tuple[float, float]] = (0, math.inf)
    reaches_bounds: ClassVar[bool] = False


class _Counts(_HasTwin):
    links: ClassVar[tuple[str, ...]] = ("log", "identity", "sqrt")
    bounds: ClassVar[tuple[float, float]] = (0, math.inf)
    discrete: ClassVar[bool] = True

    def variance_ratio(self, psi1: Array, psi0: Array) -> Array:
        """A count's variance grows between linearly and quadratically with its mean, so take the larger."""
        return np.asarray(np.maximum(psi1 / psi0, (psi1 / psi0) ** 2))


def _y_log_ratio(y: Array, mu: Array) -> Array:
    """`y log(y / mu)`, and 0 at `y = 0`."""
    return np.asarray(y * np.log(np.maximum(y, 1e-100) / mu))


class Gaussian(_HasTwin):
    links: ClassVar[tuple[str, ...]] = ("identity", "log", "inverse")

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return np.asarray((y - mu) ** 2)

    def sample(self, mu: Array, rng: np.random.Generator, sd: float = 1) -> Array:
        return rng.normal(mu, check_number("sd", sd, 0, closed=True))


class Binomial(_HasTwin):
    links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    bounds: ClassVar[tuple[float, float]] = (0, 1)
    discrete: ClassVar[bool] = True

    def variance(self, mu: Array) -> Array:
        return np.asarray(mu * (1 - mu))

    def deviance(self, y: Array, mu: Array) -> Array:
        if ((y == 0) | (y == 1)).all():  # one logarithm instead of two, in the solver's innermost loop
            return np.asarray(-2 * np.log(np.abs(1 - y - mu)))
        return np.asarray(2 * (_y_log_ratio(y, mu) + _y_log_ratio(1 - y, 1 - mu)))

    def sample(self, mu: Array, rng: np.random.Generator) -> Array:
        return (rng.random(np.shape(mu)) < mu).astype(np.int64)


class Poisson(_Counts):
    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return np.asarray(2 * (_y_log_ratio(y, mu) - (y - mu)))

    def sample(self, mu: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(mu)


def _theta(value: Any) -> float | None:
    return value if value is None or value == math.inf else check_number("theta", value, 0)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class NegativeBinomial(_Counts):
    """Variance `mu + mu^2 / theta`. Without `theta` it is estimated by maximum likelihood."""

    estimated: ClassVar[str | None] = "theta"
    theta: Any = attrs.field(default=None, converter=_theta)

    @property
    def _size(self) -> Any:
        if self.theta is None:
            raise pc.PostcardError(
                'The negative binomial needs theta here: pass {"name": "negative_binomial", "theta": ...}.'
            )
        return np.minimum(self.theta, 1e30)

    def variance(self, mu: Array) -> Array:
        return np.asarray(mu + mu**2 / self._size)

    def deviance(self, y: Array, mu: Array) -> Array:
        theta = self._size
        return np.asarray(2 * (_y_log_ratio(y, mu) - (y + theta) * np.log1p((y - mu) / (mu + theta))))

    def sample(self, mu: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(rng.gamma(self._size, mu / self._size)))

    def estimate_parameter(self, y: Array, mu: Array, weights: Array, start: Array | None) -> Array:
        return estimate_theta(y, mu, weights, start)

    def notes(self) -> tuple[str, ...]:
        if self.theta != math.inf:
            return ()
        return (_POISSON_LIMIT,)

    def from_statsmodels(self, family: Any) -> Self:
        return self.configure(link=family.link, theta=1 / check_number("alpha", family.alpha, 0))

    def to_statsmodels(self, **options: Any) -> Any:
        if self.theta == math.inf:
            return Poisson(name="poisson", link=self.link).to_statsmodels()
        return super().to_statsmodels(alpha=1 / self._size)


class Gamma(_Positive):
    links: ClassVar[tuple[str, ...]] = ("inverse", "log", "identity")

    def variance(self, mu: Array) -> Array:
        return mu**2

    def deviance(self, y: Array, mu: Array) -> Array:
        return np.asarray(2 * ((y - mu) / mu - np.log(y / mu)))

    def sample(self, mu: Array, rng: np.random.Generator, shape: float = 1) -> Array:
        return rng.gamma(check_number("shape", shape, 0), mu / shape)


class InverseGaussian(_Positive):
    links: ClassVar[tuple[str, ...]] = ("inverse_squared", "inverse", "log", "identity")

    def variance(self, mu: Array) -> Array:
        return mu**3

    def deviance(self, y: Array, mu: Array) -> Array:
        return np.asarray((y - mu) ** 2 / (y * mu**2))

    def sample(self, mu: Array, rng: np.random.Generator, shape: float = 1) -> Array:
        return rng.wald(mu, check_number("shape", shape, 0))


FAMILIES: list[pc.Family] = [
    Gaussian(name="gaussian", link="identity", description="Continuous outcomes"),
    Binomial(name="binomial", link="logit", description="Binary outcomes"),
    Poisson(name="poisson", link="log", description="Counts"),
    NegativeBinomial(name="negative_binomial", link="log", description="Over-dispersed counts"),
    Gamma(name="gamma", link="inverse", description="Positive outcomes, variance as mean^2"),
    InverseGaussian(
        name="inverse_gaussian", link="inverse_squared", description="Positive outcomes, variance as mean^3"
    ),
]
