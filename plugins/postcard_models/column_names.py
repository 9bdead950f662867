"""Finding the columns that an outside model was fitted on, in its own order. They are never guessed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError, listing, suggest
from postcard_core.quiet import recorded_warnings

BY_HAND = "pass a function such as lambda frame: model.predict(frame[[...]].to_numpy())"


def by_name(frame: pd.DataFrame, names: Sequence[Any], spelling: Callable[[Any], str] = str) -> pd.DataFrame:
    """The columns called `names`. `spelling` gives a column's name as the model would have stored it."""
    spelt: dict[str, list[Any]] = {}
    for column in frame.columns:
        spelt.setdefault(spelling(column), []).append(column)
    chosen = []
    for name in map(str, names):
        if name not in spelt:
            raise PostcardError(
                f"The model needs the column {name!r}, which is not among the baseline covariates."
                f"{suggest(name, frame.columns)} Fit it on a data frame whose columns have the data's names."
            )
        if len(spelt[name]) > 1:
            raise PostcardError(f"The model's column {name!r} could be any of {listing(spelt[name])}. Keep only one.")
        chosen += spelt[name]
    return frame[chosen]


def only_column(model: Any, frame: pd.DataFrame, n_columns: int | None) -> pd.DataFrame:
    """The input of a model that has no names: one covariate for its one column, since that needs no guess."""
    if n_columns == frame.shape[1] == 1:
        return frame
    raise PostcardError(
        f"{type(model).__name__} was fitted without column names, so its columns would have to be guessed. Fit it "
        f"on a data frame, or {BY_HAND}."
    )


def are_numbered(names: Sequence[Any], prefix: str, start: int) -> bool:
    """Whether `names` are those that a library makes up for an array, such as `x1`, `x2`, ..."""
    return list(names) == [f"{prefix}{number}" for number in range(start, start + len(names))]


def declared_names(model: Any) -> list[str] | None:
    """The names that a model of no known library gives for its columns, unless they may be made up."""
    for attribute in ("feature_names_in_", "feature_names_", "feature_names"):
        names = getattr(model, attribute, None)
        if isinstance(names, list | tuple | np.ndarray | pd.Index) and len(names):
            numbered = any(
                are_numbered(list(names), prefix, start) for prefix in ("", "x", "X", "f") for start in (0, 1)
            )
            # scikit-learn's convention is to set feature_names_in_ only for real names.
            if attribute == "feature_names_in_" or not numbered:
                return list(names)
    return None


def reads_by_position(predict: Callable[[pd.DataFrame], Array], frame: pd.DataFrame, scores: Array) -> bool:
    """Whether the `scores` that `predict` gave for `frame` rest on the order of its columns."""

    def attempt(changed: pd.DataFrame) -> Array | None:
        try:
            with recorded_warnings():
                return predict(changed)
        except Exception:  # a model may object in any way
            return None

    def agrees(other: Array | None) -> bool:
        return other is not None and np.allclose(other, scores, rtol=1e-12, atol=1e-5 * np.ptp(scores))

    if frame.shape[1] < 2 or not len(frame):
        return False
    moved = attempt(frame.iloc[:, np.roll(np.arange(frame.shape[1]), 1)])
    if agrees(moved):
        return False
    if moved is not None and agrees(attempt(frame)):
        return True
    # It objects to the new order, or its predictions are random. If it goes by names, it cannot do without them.
    return attempt(frame.add_prefix("another ")) is not None
