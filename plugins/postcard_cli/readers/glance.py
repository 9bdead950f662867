"""A look at a column that the analysis does not use. Nothing is refused, and nothing is noted."""

import math
from collections.abc import Callable, Sequence

import pandas as pd

from postcard_cli.readers import dates, missing, numbers
from postcard_cli.readers.cells import Cell, cell_text
from postcard_cli.readers.centuries import in_their_century
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.raw import Cells, Floats, RawColumn
from postcard_core import PostcardError


def glance_at(
    column: RawColumn, options: ReadOptions, delimiter: str | None, file_marks: Callable[[], frozenset[str]]
) -> Floats | pd.Series:
    """The column as numbers if they keep all that tells its cells apart, and else as text."""
    cells = column.cells
    filled = _filled(column, cells, options)
    certain = [cell for cell in filled if cell not in missing.MAYBE_MISSING]
    if all(numbers.as_number(cell) is not None for cell in certain):
        texts = [cell for cell in certain if isinstance(cell, str)]
        try:
            mark = options.decimal or numbers.choose_mark(texts, delimiter, file_marks, str)
        except PostcardError:
            mark = None
        if mark and (mark != cells.mark or any(map(numbers.has_leading_zero, texts))):
            cells = cells.in_full()
            certain = [cell for cell in _filled(column, cells, options) if cell not in missing.MAYBE_MISSING]
        if mark and (values := _exact_numbers(certain, mark)) is not None:
            return cells.as_floats(values)
    if column.cells.plain is not None:
        cells = cells.in_full()
        filled = _filled(column, cells, options)
    return cells.as_series({cell: cell_text(cell) for cell in filled} | _iso_dates(filled, column.name, options))


def _filled(column: RawColumn, cells: Cells, options: ReadOptions) -> list[Cell]:
    declared = missing.declared_missing(cells.listed, column, options)
    return [cell for cell in cells.listed if cell not in declared and cell not in missing.MISSING]


def _exact_numbers(cells: Sequence[Cell], mark: str) -> dict[Cell, float] | None:
    values: dict[Cell, float] = {}
    for cell in cells:
        value = numbers.parse(cell, mark) if isinstance(cell, str) else numbers.as_number(cell)
        if value is None or math.isinf(value) or numbers.is_too_long(cell):
            return None
        values[cell] = value
    is_padded = any(isinstance(cell, str) and numbers.has_leading_zero(cell) for cell in cells)
    return None if is_padded and numbers.merged_spellings(cells) else values


def _iso_dates(cells: Sequence[Cell], name: str, options: ReadOptions) -> dict[Cell, str]:
    """One spelling for the dates in a column, that of `to_cell`, if they have one meaning."""
    date_format = options.date_format
    if not any(dates.is_date(cell_text(cell), date_format) for cell in cells[:100]):
        return {}
    texts = [cell for cell in cells if isinstance(cell, str) and dates.is_date(cell, date_format)]
    try:
        read = in_their_century(dates.read_dates(texts, date_format, str, str), name, options, str).dates
    except PostcardError:
        return {}
    return {text: str(date).removesuffix(" 00:00:00") for text, date in read.items()}
