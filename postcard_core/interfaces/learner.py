"""The interface of a learner of prognostic scores."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_core.interfaces.component import Component
from postcard_core.interfaces.family import Family
from postcard_core.serialise import plain

MAX_CANDIDATES = 10_000
_GRID_FORMS = 'Pass a mapping from parameters to their values, such as {"max_depth": [2, 3]}, or a list of mappings.'


def _rows(grid: Any) -> tuple[dict[str, Any], ...]:
    """A grid as its rows. A mapping of lists is crossed; a frame or a list of mappings is taken row by row."""
    rows: list[dict[str, Any]] = []
    for part in _parts(grid):
        if not isinstance(part, Mapping) or not all(isinstance(name, str) for name in part):
            raise PostcardError(f"A grid must map each parameter to its values, but holds {part!r}. {_GRID_FORMS}")
        axes = [_axis(values) for values in part.values()]
        if not 0 < math.prod(map(len, axes)) <= MAX_CANDIDATES - len(rows):
            raise PostcardError(f"A grid must have 1 to {MAX_CANDIDATES:,} combinations. Change its lists.")
        for values in itertools.product(*axes):
            scalars = (value.item() if isinstance(value, np.generic) else value for value in values)
            rows.append(dict(zip(part, scalars, strict=True)))
    return tuple(rows) or ({},)


def _parts(grid: Any) -> Iterable[Any]:
    if grid is None or isinstance(grid, Mapping):
        return [grid or {}]
    if isinstance(grid, pd.DataFrame):
        return list(grid.to_dict("records"))
    if isinstance(grid, str | bytes) or not np.iterable(grid):
        raise PostcardError(f"grid is {grid!r}, which is no grid. {_GRID_FORMS}")
    return iter(grid)


def _axis(values: Any) -> Any:
    """One parameter's values. They are cut off once there are too many, since a range may be too long to count."""
    if isinstance(values, np.ndarray):
        values = np.atleast_1d(values)
    return values[: MAX_CANDIDATES + 1] if isinstance(values, list | tuple | range | np.ndarray) else [values]


def _grid(grid: Any) -> tuple[dict[str, Any], ...]:
    return grid if isinstance(grid, _Rows) else _Rows(_rows(grid))


class _Rows(tuple[dict[str, Any], ...]):
    """Rows that are already expanded, so that a value which is itself a list is not expanded again."""


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Learner(Component):
    """A recipe for estimators with scikit-learn's `fit(X, y)` and `predict(X)`.

    With an offset, `y` holds rates, and `fit` gets `sample_weight` or `follow_up`: see `weighting`.

    Attributes:
        factory: `factory(**params)` returns a new estimator.
        grid: The `params` to try: a mapping of lists, which are crossed, or a list of mappings.
        options: Fixed `params`. A user's option replaces the grid's values of that name.
        uses_family: Whether the factory also takes `family=` and keeps its predictions in that family's range.
        inputs: `"scaled"` for a standardised matrix, `"numeric"` for an unscaled one, or `"frame"` for the
            raw columns.
        path: A parameter whose values one fit can score. The estimator then has
            `fit_path(X, y, values, sample_weight=None)`, which returns a function from new `X` to one row of
            predictions per value.
        dump: Turns a fitted estimator into JSON data that hold no participant's row.
        load: Turns those data into an object with `predict(X)`.
    """

    kind: ClassVar[str] = "learner"
    factory: Callable[..., Any]
    grid: tuple[dict[str, Any], ...] = attrs.field(default=None, converter=_grid, repr=False)
    options: Mapping[str, Any] = attrs.field(factory=dict)
    uses_family: bool = False
    inputs: str = "scaled"
    path: str | None = None
    dump: Callable[[Any], Any] | None = None
    load: Callable[[Any], Any] | None = None

    def validate(self) -> None:
        checks.choice("inputs", self.inputs, ("scaled", "numeric", "frame"))
        if not callable(self.factory):
            raise PostcardError(f"The factory of the learner {self.name!r} must be a function or a class.")
        if (self.dump is None) != (self.load is None):
            raise PostcardError(f"The learner {self.name!r} must have both dump and load, or neither.")

    def configure(self, /, **options: Any) -> Self:
        """A copy with another `grid`, or with some parameters fixed."""
        grid = _rows(options.pop("grid")) if "grid" in options else self.grid
        parameters = inspect.signature(self.factory).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            names = {key for row in grid for key in row} | set(options)
            checks.known_keys(f"The learner {self.name!r}", names, [p for p in parameters if p != "family"])
        rows = ({key: value for key, value in row.items() if key not in options} for row in grid)
        return attrs.evolve(self, grid=_Rows(_distinct(rows)), options={**self.options, **options})

    def build(self, params: Mapping[str, Any], family: Family, seed: int) -> Any:
        """A new estimator, with every unset `random_state` in it set to `seed`."""
        estimator = self.factory(**{**self.options, **params}, **({"family": family} if self.uses_family else {}))
        if hasattr(estimator, "get_params"):
            unset = [k for k, v in estimator.get_params().items() if k.endswith("random_state") and v is None]
            estimator.set_params(**dict.fromkeys(unset, seed % 2**31))
        return estimator

    def weighting(self, fit: Callable[..., Any], family: Family, follow_up: Array) -> dict[str, Array]:
        """The keyword by which an estimator's `fit`, and so its `fit_path`, is told each rate's follow-up, if any.

        Rates weighted by their follow-up fit as counts with an offset only if the variance is in proportion to the
        mean. For any other family, an estimator that uses the family and takes `follow_up` gets that in place of
        `sample_weight`, since the family's variance is that of a count.
        """
        parameters = inspect.signature(fit).parameters
        takes_weights = "sample_weight" in parameters
        if self.uses_family and "follow_up" in parameters and (_needs_counts(family) or not takes_weights):
            return {"follow_up": follow_up.copy()}
        return {"sample_weight": follow_up / follow_up.mean()} if takes_weights else {}

    def record(self) -> dict[str, Any]:
        return super().record() | {"description": self.description, "grid": plain(self.grid)}


def _needs_counts(family: Family) -> bool:
    """Whether it is a family for an offset whose variance is not the Poisson's."""
    if family.link.name != "log":
        return False
    means = np.array([0.25, 0.5, 1e6])
    return family.needs_estimate or not np.allclose(ratio := family.variance(means) / means, ratio[0], 1e-12, 0)


def _distinct(rows: Iterable[dict[str, Any]]) -> Iterable[dict[str, Any]]:
    return {repr(row): row for row in rows}.values()
