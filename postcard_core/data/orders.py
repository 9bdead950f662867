"""The order that an Arrow column declares. Each of its chunks has a dictionary of its own."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeVar

import pandas as pd

_Level = TypeVar("_Level", bound=Hashable)


def common_order(orders: Iterable[Sequence[_Level]]) -> list[_Level] | None:
    """The one order of all the levels that agrees with each of `orders`, or `None` if none or several do."""
    sorter: graphlib.TopologicalSorter[_Level] = graphlib.TopologicalSorter()
    steps: set[tuple[_Level, _Level]] = set()
    for order in orders:
        for level in order:
            sorter.add(level)
        steps.update(itertools.pairwise(order))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        merged = list(sorter.static_order())
    except graphlib.CycleError:
        return None
    return merged if steps.issuperset(itertools.pairwise(merged)) else None


def is_ordered(arrow_type: Any) -> bool:
    """Whether an Arrow type is an ordered dictionary."""
    return bool(getattr(arrow_type, "ordered", False))


def as_categorical(chunked: Any) -> pd.Categorical:
    """An ordered Arrow column. If its chunks do not settle the order, it has none."""
    order = common_order(chunk.dictionary.drop_null().to_pylist() for chunk in chunked.chunks)
    values = chunked.cast(chunked.type.value_type).to_numpy()
    return pd.Categorical(values, order, ordered=order is not None)
