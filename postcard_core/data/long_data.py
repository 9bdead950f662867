"""Data with several rows for each participant, whose `owner` numbers the participants as they first appear."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Table, locate
from postcard_core.data.participants import codes_of
from postcard_core.errors import PostcardError


@attrs.frozen(eq=False)
class Visits:
    """The outcome's rows, where a participant may have several.

    Attributes:
        table: The columns that the analysis uses.
        frame: The same rows with all their columns.
        identifier: The columns of `frame` that say whose a row is.
    """

    table: Table
    owner: Array
    frame: pd.DataFrame
    identifier: tuple[str, ...]

    def take(self, rows: Array, owner: Array) -> Visits:
        return Visits(self.table.take(rows), owner, self.frame.take(rows), self.identifier)

    def find(self, name: str) -> tuple[str, Column] | None:
        """The column of that name in any letter case, if there is one that can be read."""
        for spelt in map(str, self.frame.columns.tolist()):
            if spelt.casefold() == name.casefold():
                try:
                    return spelt, Table.read(self.frame, [spelt])[spelt]
                except PostcardError:  # the analysis does not use it, so its faults do not matter
                    return None
        return None


def identifiers(rows: pd.DataFrame, names: Sequence[str]) -> pd.Index:
    """Each row's identifier, as a tuple if it has several columns."""
    columns = list(locate(rows, names).values())
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def _holds_plain_numbers(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def _is_blank(column: pd.Series) -> Array:
    return np.asarray(np.isnan(column.to_numpy()) if _holds_plain_numbers(column) else codes_of(column) < 0)


def first_values(rows: pd.DataFrame, owner: Array) -> pd.DataFrame:
    """A row for each participant, with the first value of each column that is not blank."""
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(owner), prepend=-1))
    frame = rows.take(firsts)
    for position, (_, column) in enumerate(frame.items()):
        if not _is_blank(column).any():
            continue
        whole, source = rows.iloc[:, position], np.full(len(firsts), len(rows))
        known = np.flatnonzero(~_is_blank(whole))
        np.minimum.at(source, owner[known], known)
        frame.isetitem(position, whole.array.take(np.where(source < len(rows), source, -1), allow_fill=True))
    return frame


def first_who_varies(column: pd.Series, owner: Array) -> int | None:
    """A participant whose rows hold two different values, if there is one. Blanks do not count."""
    if _holds_plain_numbers(column):
        values = column.to_numpy()
        known = ~np.isnan(values)
    else:
        values = codes_of(column)
        known = values >= 0
    if not known.all():
        values, owner = values[known], owner[known]
    any_one = np.zeros(owner.max(initial=0) + 1, dtype=values.dtype)
    any_one[owner] = values
    differs = values != any_one[owner]
    return int(owner[differs.argmax()]) if differs.any() else None
