"""What the format readers hand on: columns and tables that have no type yet."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from postcard_cli.readers.cells import Cell
from postcard_cli.readers.numbers import as_number

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger]
Flags: TypeAlias = NDArray[np.bool_]

PLAIN = -1
"""The code of a plain number."""
PLAIN_OR_THOUSANDS = -2
"""The code of a plain number such as 1,234, whose mark would also fit between thousands."""


@attrs.frozen(eq=False)
class Cells:
    """The cells of one column. Each distinct cell is listed once, so that it is judged once.

    Plain numbers need not be listed: those that are finite, have no leading zero or plus, and are no code for
    a missing value. The first of each kind is listed, and the judgement of it holds for the others. The kinds
    are: digits alone, with a decimal mark, and with a mark that may also group thousands.

    Attributes:
        listed: The distinct cells, in the order in which they first occur.
        codes: For each row, a position in `listed`, or a negative code for a plain number.
        plain: For each row with a negative code, its number.
        mark: The decimal mark with which the plain numbers were read.
        list_all: Gives the same column with every cell listed.
    """

    listed: Sequence[Cell]
    codes: Integers
    plain: Floats | None = None
    mark: str = "."
    list_all: "Callable[[], Cells] | None" = None

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> Self:
        """From one cell for each row."""
        cells = list(cells)
        listed = list(dict.fromkeys(cells))
        if len(listed) == len(cells):
            return cls(listed, np.arange(len(cells), dtype=np.int32))
        positions = dict(zip(listed, itertools.count()))
        return cls(listed, np.fromiter(map(positions.__getitem__, cells), np.int32, len(cells)))

    @classmethod
    def of_codes(cls, cells: Sequence[Cell], codes: Integers) -> Self:
        """From positions in a list, whose cells may repeat, be unused or come in any order."""
        in_order, used = pd.factorize(codes)
        distinct = cls.of(cells[position] for position in used.tolist())
        return cls(distinct.listed, distinct.codes[in_order])

    @classmethod
    def of_numbers(cls, values: Floats, missing_codes: Collection[float] = ()) -> "Cells":
        """From stored numbers, with NaN for an empty cell."""

        def listing(numbers: Floats) -> Cells:
            codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
            return cls([number if number == number else "" for number in distinct.tolist()], codes)

        is_listed = ~np.isfinite(values) | np.isin(values, list(missing_codes))
        if is_listed.all():
            return listing(values)
        is_listed[is_listed.argmin()] = True
        part = listing(values[is_listed])
        codes = np.full(len(values), PLAIN, np.int32)
        codes[is_listed] = part.codes
        return cls(part.listed, codes, values, list_all=lambda: listing(values))

    def __len__(self) -> int:
        return len(self.codes)

    def in_full(self) -> "Cells":
        """The same column with every cell listed."""
        return self if self.list_all is None else self.list_all()

    def head(self, rows: int) -> "Cells":
        """The first rows."""
        codes = self.codes[:rows]
        listed = self.listed[: codes.max(initial=PLAIN) + 1]
        if self.plain is None:
            return Cells(listed, codes)
        return Cells(listed, codes, self.plain[:rows], self.mark, lambda: self.in_full().head(rows))

    def take(self, rows: Flags) -> "Cells":
        """Some of the rows, with every cell listed."""
        full = self.in_full()
        return Cells.of_codes(full.listed, full.codes[rows])

    def replace(self, old: Cell, new: Cell) -> "Cells":
        """The column with one cell in place of another."""
        full = self.in_full()
        return Cells.of_codes([new if cell == old else cell for cell in full.listed], full.codes)

    def counts(self) -> Counter[Cell]:
        """The number of rows of each listed cell."""
        rows = np.bincount(self.codes[self.codes >= 0], minlength=len(self.listed))
        return Counter(dict(zip(self.listed, rows.tolist(), strict=True)))

    def all_differ(self) -> bool:
        """Whether no cell repeats. Cells that are different numbers need no spelling out."""
        readings = self.readings()
        return len(pd.unique(readings)) == len(self) or len(self.in_full().listed) == len(self)

    def holds(self, wanted: Collection[Cell]) -> Flags:
        """Which rows hold one of these listed cells."""
        is_wanted = np.fromiter(map(wanted.__contains__, self.listed), bool, len(self.listed))
        found: Flags = (self.codes >= 0) & is_wanted[np.maximum(self.codes, 0)]
        return found

    def as_floats(self, values: Mapping[Cell, float]) -> Floats:
        """For each row, its plain number or the value of its listed cell, and else NaN."""
        of_listed = np.array([values.get(cell, np.nan) for cell in self.listed], dtype=float)
        if self.plain is None:
            return of_listed[self.codes]
        numbers, rows = self.plain.copy(), np.flatnonzero(self.codes >= 0)
        numbers[rows] = of_listed[self.codes[rows]]
        return numbers

    def as_series(self, values: Mapping[Cell, object]) -> pd.Series:
        """For each row of a column that is listed in full, the value of its cell, and else NaN."""
        return pd.Series(list(map(values.get, self.listed, itertools.repeat(np.nan)))).take(self.codes)

    def readings(self) -> Floats:
        """What `as_number` makes of each row, with NaN for no number. It takes 1,234 for 1234."""
        numbers = self.as_floats({cell: n for cell in self.listed if (n := as_number(cell)) is not None})
        if self.mark == ",":
            grouped = self.codes == PLAIN_OR_THOUSANDS
            numbers[grouped] = np.round(1000 * numbers[grouped])
        return numbers


@attrs.frozen(eq=False)
class RawColumn:
    """The cells of one column, with what the file itself says about them.

    Attributes:
        labels: The value label of each code.
        order: The levels of an ordered category, from lowest to highest.
        as_stored: Rounds a number as the column does, if it keeps fewer digits than a double.
        is_percentage: Which rows of a sheet are formatted as percentages, if any are.
        date_format: The display format for which stored numbers were taken as dates or times.
    """

    name: str
    cells: Cells
    stored_as_text: bool = False
    stored_as_category: bool = False
    labels: Mapping[Cell, str] = attrs.field(factory=dict)
    order: Sequence[Cell] = ()
    as_stored: Callable[[float], float] | None = None
    is_percentage: Flags | None = None
    date_format: str | None = None


@attrs.frozen(eq=False)
class RowFault:
    """A reason to refuse some `rows`, given by their numbers, if they are analysed. It may lie in one `column`."""

    message: str
    rows: Sequence[int]
    column: str | None = None


@attrs.frozen(eq=False)
class RawTable:
    """The columns to return.

    Attributes:
        rows: The number of each row, as the person sees it.
        names: All the column names of the file.
        context: Yields the first cells of the columns whose numbers show the file's decimal mark.
        others: The columns to glance at.
        label_row: The number of a first row that may hold the columns' labels.
        faults: Rows that may be no participant's, or whose cells are merged.
    """

    rows: Integers
    columns: Sequence[RawColumn]
    names: Sequence[str]
    context: Callable[[], Iterable[Sequence[Cell]]]
    others: Sequence[RawColumn] = ()
    delimiter: str | None = None
    label_row: int | None = None
    faults: Sequence[RowFault] = ()
