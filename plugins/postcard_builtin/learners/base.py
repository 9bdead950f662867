"""What the built-in estimators share."""

from __future__ import annotations

import math
from typing import Any, Self

import attrs
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

import postcard_core as pc
from postcard_builtin.learners import stored
from postcard_builtin.learners.stored import Array
from postcard_core.toolkit import as_link, fit_glm


def range_link(family: pc.Family) -> str:
    """The link that maps every real number into the family's range."""
    return {(0.0, 1.0): "logit", (0.0, math.inf): "log"}.get(family.mean_bounds, "identity")


def working_family(family: pc.Family) -> pc.Family:
    """The family with its own link if that keeps every prediction in range, and else with `range_link`."""
    link = family.link
    try:
        if as_link(link.name) is link and link.unrestricted and link.bounds == family.mean_bounds:
            return family
    except pc.PostcardError:  # a custom link, which a saved model could not name
        pass
    return family.configure(link=attrs.evolve(as_link(range_link(family))))


@attrs.frozen(eq=False)
class Sample:
    """The rows to learn from, with `weights` of mean 1.

    With `follow_up`, `y` holds rates and the weights are in proportion to it. A family then describes the counts,
    `y * follow_up`: given the rates, the negative binomial's variance would depend on the unit of time.
    """

    x: Array
    y: Array
    weights: Array
    follow_up: Array | None

    @classmethod
    def of(cls, x: Any, y: Any, weights: Any, follow_up: Any) -> Sample:
        y = np.asarray(y, dtype=np.float64)
        if follow_up is not None:
            if weights is not None:
                raise pc.PostcardError("follow_up takes the place of sample_weight. Pass only one of them.")
            weights = follow_up = np.asarray(follow_up, dtype=np.float64)
        weights = np.ones(len(y)) if weights is None else np.asarray(weights) / np.mean(weights)
        return cls(np.asarray(x, dtype=np.float64), y, weights, follow_up)

    @property
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.weights))

    @property
    def is_flat(self) -> bool:
        """Whether there is nothing to learn."""
        return bool(np.ptp(self.y) == 0 or not np.ptp(self.x, axis=0).any())

    def glm(self, columns: Array, family: pc.Family) -> Array:
        """The coefficients of the outcome's GLM on these columns."""
        weights = self.weights if self.follow_up is None else None
        return fit_glm(columns, self.y, family, weights, follow_up=self.follow_up)

    def fitted_family(self, family: pc.Family, mu: Array) -> pc.Family:
        """The family with any open parameter estimated at the predictions `mu`."""
        if self.follow_up is None:
            return family.with_estimate(self.y, mu, self.weights)
        return family.with_estimate(self.y * self.follow_up, mu * self.follow_up, np.ones(len(mu)))

    def working(self, family: pc.Family, mu: Array) -> tuple[Array, Array]:
        """The response and weights of the least-squares problem that approximates the GLM at `mu`."""
        eta, time = family.link.link(mu), self.follow_up
        slope = family.link.derivative(eta, mu)
        variance = family.variance(mu) if time is None else family.variance(mu * time) / time
        return eta + (self.y - mu) / slope, self.weights * slope**2 / variance


class StoredEstimator(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """An estimator whose whole fit is the plain data in `state_`."""

    family: pc.Family

    def _state(self, sample: Sample) -> dict[str, Any]:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, follow_up: Any = None) -> Self:
        sample = Sample.of(X, y, sample_weight, follow_up)
        if sample.is_flat:
            self.state_ = {"kind": "linear", "link": "identity", "coef": [sample.mean, *[0.0] * sample.x.shape[1]]}
        else:
            self.state_ = self._state(sample)
        return self

    def predict(self, X: Any) -> Array:
        return stored.load(self.state_).predict(np.asarray(X, dtype=np.float64))

    def fit_path(self, X: Any, y: Any, values: list[Any], sample_weight: Any = None, follow_up: Any = None) -> Any:
        sample = Sample.of(X, y, sample_weight, follow_up)
        if sample.is_flat:
            self.fit(X, y, sample_weight, follow_up)
            return lambda new: np.tile(self.predict(new), (len(values), 1))
        return self._path(sample, values)

    def _path(self, sample: Sample, values: list[Any]) -> Any:
        raise NotImplementedError
