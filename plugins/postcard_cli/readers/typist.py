"""Giving columns their types when only some rows are analysed. The others are read as far as they can be."""

import contextlib
from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd

from postcard_cli.readers import dates, missing, numbers
from postcard_cli.readers.cells import Cell, cell_text, quote
from postcard_cli.readers.columns import Column, read_column
from postcard_cli.readers.header import Request
from postcard_cli.readers.raw import Cells, Flags, RawColumn, RawTable
from postcard_core import PostcardError


class Typist:
    """Types the columns of one file."""

    def __init__(self, table: RawTable, request: Request, file_marks: Callable[[], frozenset[str]]) -> None:
        self._table = table
        self._request = request
        self._file_marks = file_marks
        self._by_all_rows: dict[str, Column | PostcardError] = {}

    def read(self, column: RawColumn, judged: Flags | None, *, prefer_all: bool = False) -> Column:
        """The column, with the type that its `judged` rows give it. No other row is refused.

        The other rows still count as evidence, as of a decimal mark or of the order of day and month, if the
        whole column can be read. With `prefer_all`, that reading is taken whatever its type.
        """
        column, remarks = self._with_blanks_filled(column)
        typed = self._read(column, judged, prefer_all)
        return attrs.evolve(typed, remarks=(*remarks, *typed.remarks))

    def _with_blanks_filled(self, column: RawColumn) -> tuple[RawColumn, list[str]]:
        blank = self._request.options.blank_in(column.name)
        if blank is None or "" not in column.cells.listed:
            return column, []
        remark = f"Blank cells ({column.cells.counts()['']:,}) were read as {quote(blank)}"
        return attrs.evolve(column, cells=column.cells.replace("", blank)), [remark]

    def _read(self, column: RawColumn, judged: Flags | None, prefer_all: bool) -> Column:
        whole = self._whole(column)
        if judged is None or judged.all() or not judged.any():
            if isinstance(whole, PostcardError):
                raise whole
            return whole
        if isinstance(whole, PostcardError):
            return self._completed(column, self._part(column, judged), judged)
        if prefer_all or (whole.values.dtype.kind in "fM" and not column.labels):
            return whole
        with contextlib.suppress(PostcardError):
            part = self._part(column, judged)
            ours, among_all = pd.Series(part.values), pd.Series(whole.values)[judged]
            if ours.count() and (ours.dtype.kind, ours.count()) != (among_all.dtype.kind, among_all.count()):
                return self._completed(column, part, judged)
        return whole

    def _whole(self, column: RawColumn) -> Column | PostcardError:
        if column.name not in self._by_all_rows:
            try:
                self._by_all_rows[column.name] = read_column(column, self._table, self._request, self._file_marks)
            except PostcardError as error:
                self._by_all_rows[column.name] = error
        return self._by_all_rows[column.name]

    def _part(self, column: RawColumn, rows: Flags) -> Column:
        is_percentage = None if column.is_percentage is None else column.is_percentage[rows]
        part = attrs.evolve(column, cells=column.cells.take(rows), is_percentage=is_percentage)
        table = attrs.evolve(self._table, rows=self._table.rows[rows])
        return read_column(part, table, self._request, self._file_marks)

    def _completed(self, column: RawColumn, part: Column, judged: Flags) -> Column:
        """All the rows in the type of `part`. A cell that does not fit it is missing."""
        cells, values = column.cells.in_full(), pd.Series(part.values)
        codes, firsts = np.unique(cells.codes[judged], return_index=True)
        known = {cells.listed[code]: value for code, value in zip(codes, values.iloc[firsts], strict=True)}
        declared = missing.declared_missing(cells.listed, column, self._request.options)
        rest = [cell for cell in cells.listed if not (cell in known or cell in declared or cell in missing.MISSING)]
        if values.dtype.kind == "f":
            return attrs.evolve(part, values=cells.as_floats(self._numbers(rest) | known))
        if values.dtype.kind == "M":
            return attrs.evolve(part, values=cells.as_series(self._dates(column, rest) | known).astype(values.dtype))
        levels = {cell: column.labels.get(cell, cell_text(cell)) for cell in rest} | known
        completed = cells.as_series(levels)
        if isinstance(values.dtype, pd.CategoricalDtype):
            order = dict.fromkeys(levels[cell] for cell in [*column.order, *levels] if pd.notna(levels.get(cell)))
            completed = completed.astype(pd.CategoricalDtype(list(order), ordered=True))
        return attrs.evolve(part, values=completed)

    def _numbers(self, cells: list[Cell]) -> dict[Cell, float]:
        mark = self._request.options.decimal or ("," if self._file_marks() == {","} else ".")
        read = {cell: numbers.parse(cell, mark) if isinstance(cell, str) else numbers.as_number(cell) for cell in cells}
        return {cell: number for cell, number in read.items() if number is not None and np.isfinite(number)}

    def _dates(self, column: RawColumn, cells: list[Cell]) -> dict[Cell, object]:
        """The dates among the cells, if they can be read together."""
        options = self._request.options
        texts: list[Cell] = [cell for cell in cells if dates.is_date(cell_text(cell), options.date_format)]
        with contextlib.suppress(PostcardError):
            table = attrs.evolve(self._table, rows=np.arange(len(texts)))
            read = read_column(RawColumn(column.name, Cells.of(texts)), table, self._request, self._file_marks)
            if read.values.dtype.kind == "M":
                return dict(zip(texts, read.values, strict=True))
        return {}
