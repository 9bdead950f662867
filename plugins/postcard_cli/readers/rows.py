"""The rows of a text file or sheet, seen one at a time or column by column."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

import attrs
import numpy as np

from postcard_cli.readers.cells import Cell, Row
from postcard_cli.readers.raw import Cells, Integers


def commonest(values: Integers) -> int:
    """The commonest value, and of several the first."""
    return int(values[np.bincount(values)[values].argmax()])


class Source(Protocol):
    """All the rows that are not empty, with the number and the count of cells of each."""

    numbers: Integers
    widths: Integers

    def row(self, position: int) -> Row:
        """One row."""

    def columns(self, positions: Integers) -> Sequence[Cells]:
        """The leftmost columns of these rows, as far as they can be had faster than row by row."""


class ListedRows:
    """A source whose rows are all at hand."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows
        self.numbers: Integers = np.array([row.number for row in rows], dtype=np.int64)
        self.widths: Integers = np.array([len(row.cells) for row in rows], dtype=np.int64)

    def row(self, position: int) -> Row:
        return self._rows[position]

    def columns(self, positions: Integers) -> Sequence[Cells]:
        return ()


class Rows:
    """Some of the rows of a source, in their order."""

    def __init__(self, source: Source, positions: Integers | None = None, longer: "Rows | None" = None) -> None:
        self._source = source
        self._positions = np.arange(len(source.numbers)) if positions is None else positions
        self._longer = longer
        self._columns: dict[int, Cells] = {}
        self.numbers = source.numbers[self._positions]
        self.widths = source.widths[self._positions]

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, position: int) -> Row:
        return self._source.row(int(self._positions[position]))

    def top(self, count: int) -> list[Row]:
        """The first rows, one by one."""
        return [self[position] for position in range(min(count, len(self)))]

    def head(self, count: int) -> "Rows":
        """The first rows. Their columns are not read again."""
        return self if count == len(self) else Rows(self._source, self._positions[:count], longer=self)

    def without(self, positions: Sequence[int]) -> "Rows":
        """The other rows."""
        return Rows(self._source, np.delete(self._positions, positions)) if positions else self

    def usual_width(self) -> int:
        """The commonest count of cells."""
        return commonest(self.widths)

    def column(self, position: int) -> Cells:
        """One column. It is empty in the rows that end before it."""
        if position not in self._columns:
            self._columns[position] = self._read_column(position)
        return self._columns[position]

    def led_by(self, pick: Callable[[Sequence[Cell]], Collection[Cell]], *, numbers_too: bool = False) -> list[int]:
        """The rows whose first filled cell is among those that `pick` chooses from a column's cells."""
        found: list[int] = []
        unfilled = np.ones(len(self), dtype=bool)
        for position in range(self.widths.max(initial=0)):
            cells = self.column(position).in_full() if numbers_too else self.column(position)
            if picked := pick(cells.listed):
                found += np.flatnonzero(unfilled & cells.holds(picked)).tolist()
            if "" not in cells.listed:
                break
            unfilled &= cells.holds({""})
            if not unfilled.any():
                break
        return sorted(found)

    @functools.cached_property
    def _ready(self) -> Sequence[Cells]:
        return self._source.columns(self._positions)

    def _read_column(self, position: int) -> Cells:
        if self._longer is not None:
            return self._longer.column(position).head(len(self))
        if position < len(self._ready):
            return self._ready[position]
        reaches = self.widths > position
        cells = [self._source.row(row).cells[position] for row in self._positions[reaches].tolist()]
        return Cells.of_codes(["", *cells], np.where(reaches, np.cumsum(reaches), 0))


class Merge(NamedTuple):
    """Merged cells, as row numbers and as column positions counted from 0."""

    name: str
    rows: range
    columns: range


@attrs.frozen(eq=False)
class Grid:
    """The rows of a text file or, when there is no delimiter, of a sheet.

    Attributes:
        percentages: By column position, the numbers of the rows that are formatted as percentages.
    """

    rows: Rows
    delimiter: str | None = None
    merges: Sequence[Merge] = ()
    hidden_rows: frozenset[int] = frozenset()
    percentages: Mapping[int, Sequence[int]] = attrs.field(factory=dict)
