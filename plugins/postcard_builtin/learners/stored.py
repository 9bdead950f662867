"""Fitted built-in learners as plain data, and the NumPy code that predicts from it.

This is part of the saved-model format: a state that was ever written must keep giving the same predictions.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postcard_core.toolkit import as_link

Array = NDArray[Any]
_CELLS_AT_ONCE = 60_000


def mean_from(link: str, eta: Array) -> Array:
    """The inverse link, kept finite where a model extrapolates."""
    with np.errstate(over="ignore"):
        return as_link(link).inverse(np.minimum(eta, 200) if link == "log" else eta)


class Linear:
    """`link^-1(coef[0] + x @ coef[1:])`, with `x` replaced by a MARS basis if the state has `terms`."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.link, self.terms = state["link"], state.get("terms")
        self.coef = np.array(state["coef"], dtype=np.float64)

    def predict(self, x: Array) -> Array:
        if self.terms is not None:
            from postcard_builtin.mars.basis import basis

            x = basis(x, self.terms)[:, 1:]
        # Column by column, since a matrix product's rounding depends on the library and the row's position.
        eta = np.full(len(x), self.coef[0])
        for column, coef in zip(np.asarray(x).T, self.coef[1:], strict=True):
            eta += coef * column
        return mean_from(self.link, eta)


class Trees:
    """`link^-1(base + sum of the trees' leaves)`. A row goes left if `x[feature] <= value`; a leaf has feature -1."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.link, self.base, self.single = state["link"], float(state["base"]), bool(state["single"])
        trees = state["trees"]
        sizes = [len(tree["feature"]) for tree in trees]
        self.roots = np.cumsum([0, *sizes[:-1]])
        self.feature, self.value, left, right = (
            np.concatenate([tree[key] for tree in trees]) for key in ("feature", "value", "left", "right")
        )
        own, leaf = np.arange(len(self.feature)), self.feature < 0
        sides = np.array([left, right]) + np.repeat(self.roots, sizes)
        if (sides[:, ~leaf] <= own[~leaf]).any():
            raise ValueError("a tree has a loop")
        self.children = np.where(leaf, own, sides).T.ravel()

    def predict(self, x: Array) -> Array:
        x = np.ascontiguousarray(x, dtype=np.float32 if self.single else np.float64)
        eta, step = np.empty(len(x)), max(1, _CELLS_AT_ONCE // len(self.roots))
        for start in range(0, len(x), step):
            rows = np.arange(start, min(start + step, len(x)))[:, None]
            nodes = np.tile(self.roots, (len(rows), 1))
            while (feature := self.feature[nodes]).max() >= 0:
                goes_right = x.ravel()[rows * x.shape[1] + feature] > self.value[nodes]
                nodes = self.children[2 * nodes + goes_right]
            eta[rows[:, 0]] = self.value[nodes].sum(axis=1)
        return mean_from(self.link, self.base + eta)


def dump(estimator: Any) -> Any:
    return estimator.state_


def load(state: Mapping[str, Any]) -> Linear | Trees:
    kinds: dict[str, type[Linear | Trees]] = {"linear": Linear, "trees": Trees}
    return kinds[state["kind"]](state)
