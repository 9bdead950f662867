"""Noticing that a model was trained on the rows that it now scores, without keeping those rows.

Each distinct row is hashed to one of a few counters and a sign. With three rows to a counter, the tally says next to
nothing about one row, but many rows that were in the history together stand out from the noise.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, Table
from postcard_core.prognostic.history import row_keys

_ROWS_PER_COUNTER = 3
_MOST_COUNTERS = 10_000
_MOST_DECIMALS = 6


@attrs.frozen(eq=False)
class Tally:
    """A history's rows, reduced to signed counters.

    Attributes:
        decimals: For each numeric column, the decimals that the history has, and those that are compared.
        chance: The share of rows that are equal by chance, as among coarse covariates.
    """

    decimals: Mapping[str, Sequence[int]]
    chance: float
    counters: Sequence[int]

    @classmethod
    def of(cls, table: Table, names: Sequence[str]) -> Tally:
        decimals = {name: _decimals(column) for name in names if not isinstance(column := table[name], Labels)}
        keys = np.unique(cls(decimals, 0, ()).keys(table, names))
        size = min(max(len(keys) // _ROWS_PER_COUNTER, 1), _MOST_COUNTERS)
        counters = np.bincount(*_places(keys, size), minlength=size).astype(int).tolist()
        return cls(decimals, (len(table) - len(keys) + 1) / len(table), counters)

    def keys(self, table: Table, names: Sequence[str]) -> Array:
        """A hash of each row, coarse enough that rounding in an export mostly leaves it as it is."""
        coarse = {}
        for name in self.decimals.keys() & set(names):
            if not isinstance(column := table[name], Labels):
                own, compared = self.decimals[name]
                with np.errstate(all="ignore"):
                    coarse[name] = np.floor(np.round(column, own) * 10.0**compared + 1e-7)
        return row_keys(table.assign(coarse), names)

    def overlaps(self, keys: Array, known: Array | None) -> bool:
        """Whether more of these rows were in the history than chance explains. `known` are its keys, if kept."""
        by_chance = 5 + 5 * self.chance * len(keys)
        if known is not None:
            return bool(np.isin(keys, known).sum() > by_chance)
        counters, keys = np.array(self.counters, dtype=np.float64), np.unique(keys)
        places, signs = _places(keys, len(counters))
        noise = math.sqrt(np.mean(counters**2) * np.sum(np.bincount(places, signs) ** 2))
        return bool(signs @ counters[places] > by_chance + 4 * noise)

    def to_dict(self) -> dict[str, Any]:
        return attrs.asdict(self)


def _places(keys: Array, size: int) -> tuple[Array, Array]:
    mixed = pd.util.hash_array(keys)
    return ((mixed >> np.uint64(1)) % np.uint64(size)).astype(np.intp), np.where(mixed & np.uint64(1), 1.0, -1.0)


def _decimals(column: Array) -> list[int]:
    """The decimals that hold the values, and the fewer that resolve a hundredth of their spread."""
    values = column[np.isfinite(column)]
    with np.errstate(all="ignore"):
        spread = values.std() if len(values) else 0.0
        compared = int(np.clip(2 - np.floor(np.log10(spread)), -100, 100)) if 0 < spread < np.inf else 0
        fits = (d for d in range(_MOST_DECIMALS + 1) if np.allclose(values, np.round(values, d), rtol=1e-7, atol=0))
        own = next(fits, max(compared, 0) + _MOST_DECIMALS)
    return [own, min(own, compared)]
