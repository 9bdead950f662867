"""Fitted built-in learners as plain data, and the NumPy code that predicts from it.

This is part of the saved-model format: a state that was ever written must keep giving the same predictions.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postcard_core import PostcardError
from postcard_core.toolkit import as_link

Array = NDArray[Any]
_CELLS_AT_ONCE = 60_000


def mean_from(link: str, eta: Array) -> Array:
    """The inverse link, kept finite where a model extrapolates."""
    with np.errstate(over="ignore"):
        return as_link(link).inverse(np.minimum(eta, 200) if link == "log" else eta)


def _link(name: Any) -> str:
    if not isinstance(name, str):
        raise ValueError("the link is not given by its name")
    as_link(name)
    return name


def _numbers(what: str, values: Any, *, whole: bool = False) -> Array:
    """A list as an array. NumPy alone would read text as a number, and `None` as NaN."""
    array = np.array(values)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in ("i" if whole else "if"):
        raise ValueError(f"{what} is no list of {'whole ' * whole}numbers")
    return array.astype(np.int64 if whole else np.float64)


class Linear:
    """`link^-1(coef[0] + x @ coef[1:])`, with `x` replaced by a MARS basis if the state has `terms`."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.link, self.terms = _link(state["link"]), state.get("terms")
        self.coef = _numbers("coef", state["coef"])
        if self.terms is not None:
            for factor in (factor for term in self.terms for factor in term):
                if len(_numbers("a factor of a term", factor)) != 3:
                    raise ValueError("a factor of a term is not a column, a knot and a direction")
            if len(self.terms) != len(self.coef):
                raise ValueError("the terms and the coefficients differ in number")

    def predict(self, x: Array) -> Array:
        x = np.asarray(x)
        columns: Iterable[Array] = x.T
        if self.terms is not None:
            from postcard_builtin.mars.basis import term_values

            x = np.asarray(x, dtype=np.float64)
            columns = (term_values(x, term, index) for index, term in enumerate(self.terms[1:], start=1))
        elif x.shape[1] != len(self.coef) - 1:
            raise PostcardError(_other_columns(len(self.coef) - 1, x))
        # Column by column, since a matrix product's rounding depends on the library and the row's position.
        eta = np.full(len(x), self.coef[0])
        for column, coef in zip(columns, self.coef[1:], strict=True):
            eta += coef * column
        return mean_from(self.link, eta)


def _other_columns(needed: int, x: Array) -> str:
    return f"The model reads {needed:,} columns, but is given {x.shape[1]:,}. Use the columns that it was fitted on."


class Trees:
    """`link^-1(base + sum of the trees' leaves)`. A row goes left if `x[feature] <= value`; a leaf has feature -1."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.link, self.base = _link(state["link"]), float(_numbers("base", [state["base"]])[0])
        self.single, trees = bool(state["single"]), state["trees"]
        sizes = [len(tree["feature"]) for tree in trees]

        def joined(key: str, *, whole: bool) -> Array:
            if [len(tree[key]) for tree in trees] != sizes or 0 in sizes:
                raise ValueError("a tree is empty, or its lists differ in length")
            return _numbers(f"a tree's {key}", [item for tree in trees for item in tree[key]], whole=whole)

        self.roots = np.cumsum([0, *sizes[:-1]])
        self.feature, self.value = joined("feature", whole=True), joined("value", whole=False)
        sides = np.array([joined("left", whole=True), joined("right", whole=True)])
        own, leaf, root = np.arange(len(self.feature)), self.feature < 0, np.repeat(self.roots, sizes)
        if (sides <= own - root)[:, ~leaf].any():
            raise ValueError("a tree has a loop")
        if (sides >= np.repeat(sizes, sizes))[:, ~leaf].any():
            raise ValueError("a tree points beyond its last node")
        self.children = np.where(leaf, own, sides + root).T.ravel()

    def predict(self, x: Array) -> Array:
        x = np.ascontiguousarray(x, dtype=np.float32 if self.single else np.float64)
        if self.feature.max() >= x.shape[1]:  # in the flat array below, that would be another participant's value
            raise PostcardError(_other_columns(int(self.feature.max()) + 1, x))
        eta, step = np.empty(len(x)), max(1, _CELLS_AT_ONCE // len(self.roots))
        for start in range(0, len(x), step):
            rows = np.arange(start, min(start + step, len(x)))
            nodes, row_starts = np.tile(self.roots, len(rows)), np.repeat(rows * x.shape[1], len(self.roots))
            moving = np.flatnonzero(self.feature[nodes] >= 0)
            while len(moving):
                at = nodes[moving]
                goes_right = x.ravel()[row_starts[moving] + self.feature[at]] > self.value[at]
                nodes[moving] = at = self.children[2 * at + goes_right]
                moving = moving[self.feature[at] >= 0]
            eta[rows] = self.value[nodes].reshape(len(rows), -1).sum(axis=1)
        return mean_from(self.link, self.base + eta)


def dump(estimator: Any) -> Any:
    return estimator.state_


def load(state: Mapping[str, Any]) -> Linear | Trees:
    kinds: dict[str, type[Linear | Trees]] = {"linear": Linear, "trees": Trees}
    return kinds[state["kind"]](state)
