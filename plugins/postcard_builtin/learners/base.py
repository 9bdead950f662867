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
from postcard_core.toolkit import as_link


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


class StoredEstimator(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """An estimator whose whole fit is the plain data in `state_`."""

    family: pc.Family

    def _state(self, x: Array, y: Array, weights: Array) -> dict[str, Any]:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        x, y, weights = arrays(X, y, sample_weight)
        if np.ptp(y) == 0 or not np.ptp(x, axis=0).any():
            coef = [float(np.average(y, weights=weights)), *[0.0] * x.shape[1]]
            self.state_ = {"kind": "linear", "link": "identity", "coef": coef}
        else:
            self.state_ = self._state(x, y, weights)
        return self

    def predict(self, X: Any) -> Array:
        return stored.load(self.state_).predict(np.asarray(X, dtype=np.float64))

    def fit_path(self, X: Any, y: Any, values: list[Any], sample_weight: Any = None) -> Any:
        x, y, weights = arrays(X, y, sample_weight)
        if np.ptp(y) == 0 or not np.ptp(x, axis=0).any():
            self.fit(x, y, weights)
            return lambda new: np.tile(self.predict(new), (len(values), 1))
        return self._path(x, y, weights, values)

    def _path(self, x: Array, y: Array, weights: Array, values: list[Any]) -> Any:
        raise NotImplementedError


def arrays(x: Any, y: Any, weights: Any) -> tuple[Array, Array, Array]:
    y = np.asarray(y, dtype=np.float64)
    weights = np.ones(len(y)) if weights is None else np.asarray(weights) / np.mean(weights)
    return np.asarray(x, dtype=np.float64), y, weights
