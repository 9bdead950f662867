"""What the formats with typed columns share: Parquet, SAS, Stata, SPSS and Dataset-JSON."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from postcard_cli.readers import files
from postcard_cli.readers.cells import LARGEST_EXACT_INTEGER, Unreadable, number_text, tidy, to_cell
from postcard_cli.readers.numbers import CONTEXT_ROWS
from postcard_cli.readers.raw import Cells, RawColumn, RawTable
from postcard_core import PostcardError


def check_size(rows: int, columns: int) -> None:
    """Refuse to read more than the limits allow."""
    files.check_limit(rows, files.MAX_ROWS, "records")
    files.check_limit(rows * columns, files.MAX_CELLS, "cells to read")


def cells_of(values: pd.Series, missing_codes: Collection[float]) -> Cells:
    """The cells of a column whose values are all of one type."""
    kind = values.dtype.kind
    if kind == "f" or (kind in "iu" and values.between(-LARGEST_EXACT_INTEGER, LARGEST_EXACT_INTEGER).all()):
        with np.errstate(invalid="ignore"):
            return Cells.of_numbers(values.to_numpy(dtype=float), missing_codes)
    codes, distinct = pd.factorize(values)
    return Cells.of_codes(["", *map(to_cell, distinct.tolist())], codes + 1)


def far_date(stored: float) -> Unreadable:
    """The cell of a date that no calendar holds."""
    return Unreadable(
        f"a date outside the years 1 to 9999 (stored as {number_text(stored)})",
        "Correct or clear it, or give the column a numeric format if it does not hold dates.",
    )


def glance(
    read: Callable[[Mapping[int, str]], list[RawColumn]], wanted: Mapping[int, str], rows: int
) -> list[RawColumn]:
    """Those of the columns that can be read. The libraries raise errors of any class on the others."""
    if not wanted:
        return []
    try:
        return [column for column in read(wanted) if len(column.cells) == rows]
    except Exception:
        if len(wanted) == 1:
            return []
    return [column for position, name in wanted.items() for column in glance(read, {position: name}, rows)]


def table(columns: Sequence[RawColumn], names: Sequence[str], others: Sequence[RawColumn]) -> RawTable:
    """The table of these columns, with its records numbered from 1."""
    if not columns or not columns[0].cells:
        raise PostcardError("The file has no records, and data are needed. Export it again.")
    return RawTable(
        rows=np.arange(1, len(columns[0].cells) + 1),
        columns=columns,
        names=[tidy(name) for name in names],
        context=lambda: (column.cells.head(CONTEXT_ROWS).listed for column in columns),
        others=others,
    )
