"""The fast way to find the rows of delimited text.

A line is simple if it is a whole row and its quotes only enclose fields. Simple lines are measured
with array operations, many at a time. Every other line is split the careful way, by `lines.split_row`.
"""

import csv
import itertools
import os
import re
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from postcard_cli.readers import files
from postcard_cli.readers.bounds import NEWLINE, QUOTE, outside_quotes
from postcard_cli.readers.cells import Row, cell_at
from postcard_cli.readers.fields import Fields, Piece, join_pieces
from postcard_cli.readers.lines import split_row
from postcard_cli.readers.numbers import marks_in_use
from postcard_cli.readers.raw import Cells, Flags, Integers
from postcard_cli.readers.rows import commonest

DELIMITERS = (",", ";", "\t", "|", ":", "~", "^")
"""The delimiters that can be scanned for."""
MOST_COLUMNS = 10_000

_BLOCK_BYTES = 2**20
_BLOCK_CELLS = 400_000
_LEAST_BLOCK_ROWS = 1000
_ROWS_FOR_MARK = 20
_MOST_THREADS = 4

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class ByteLines:
    """The lines of UTF-8 text, each decoded when it is asked for."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        text = np.frombuffer(data, np.uint8)
        ends, count = [], 0
        for start in range(0, len(text), _BLOCK_BYTES):
            ends.append(start + np.flatnonzero(text[start : start + _BLOCK_BYTES] == NEWLINE))
            count += len(ends[-1])
            files.check_limit(count, files.MAX_ROWS, "lines")
        self.ends: Integers = np.concatenate([*ends, [len(data)]])
        self.starts: Integers = np.r_[0, self.ends[:-1] + 1]

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: int, /) -> str:
        return self.data[self.starts[index] : self.ends[index]].decode()

    def span(self, first: int, last: int) -> memoryview:
        """These lines, without the end of the last."""
        return memoryview(self.data)[self.starts[first] : self.ends[last]]


class ScannedRows:
    """A source of rows that keeps the text as it is, and reads its columns a block of rows at a time."""

    def __init__(
        self, lines: ByteLines, delimiter: str, decimal: str | None, missing_codes: Collection[float], gaps: list[str]
    ) -> None:
        self._lines = lines
        self._delimiter = delimiter
        self._decimal = decimal
        self._missing_codes = missing_codes
        self._gaps = gaps
        widths, is_simple = self._measure()
        files.check_limit(int(widths.sum()) - 1, files.MAX_CELLS, "cells")
        is_row = self._split_the_rest(widths, is_simple)
        self.numbers: Integers = np.flatnonzero(is_row) + 1
        self.widths: Integers = widths[is_row]
        self._is_simple = is_simple[is_row]

    def row(self, position: int) -> Row:
        return split_row(self._lines, int(self.numbers[position]) - 1, self._delimiter)[0]

    def columns(self, positions: Integers) -> Sequence[Cells]:
        width = commonest(self.widths[positions])
        if width > MOST_COLUMNS:
            return ()
        mark = self._decimal or self._likely_mark(positions, width)

        def read(block: Integers) -> list[Piece]:
            fields = self._fields(block, width, mark)
            plain = fields.plain_numbers(self._missing_codes, self._gaps)
            return [fields.piece(position, plain.get(position)) for position in range(width)]

        pieces = dict(enumerate(zip(*_map(read, _blocks(positions, width)), strict=True)))

        def join(position: int) -> Cells:
            return join_pieces(pieces.pop(position), mark, lambda: self._in_full(positions, width, position))

        return _map(join, range(width), at_once=len(positions) * width > _BLOCK_CELLS)

    def _in_full(self, positions: Integers, width: int, position: int) -> Cells:
        pieces = _map(lambda block: self._fields(block, width, ".").piece(position, None), _blocks(positions, width))
        return join_pieces(pieces, ".", None)

    def _likely_mark(self, positions: Integers, width: int) -> str:
        """A wrong guess costs only time, since each column's mark is worked out again from its cells."""
        top = [self.row(position) for position in positions[:_ROWS_FOR_MARK].tolist()]
        return "," if marks_in_use([cell_at(row, at) for row in top] for at in range(width)) == {","} else "."

    def _measure(self) -> tuple[Integers, Flags]:
        """For each line, its count of fields if it is simple, and whether it is."""
        lines = self._lines

        def measure(bounds: tuple[int, int]) -> tuple[Integers, Flags]:
            first, stop = bounds
            block = b"".join([lines.span(first, stop - 1), b"\n"])
            return _measure_block(block, lines.ends[first:stop] - lines.starts[first], ord(self._delimiter))

        cuts = np.searchsorted(lines.starts, np.arange(0, len(lines.data), _BLOCK_BYTES))
        blocks = _map(measure, list(itertools.pairwise(sorted({0, *cuts.tolist(), len(lines)}))))
        widths, is_simple = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return widths, is_simple & (lines.ends - lines.starts <= csv.field_size_limit())

    def _split_the_rest(self, widths: Integers, is_simple: Flags) -> Flags:
        """Fill in the widths of the lines that are not simple, and tell which lines start a row that is not empty."""
        lines = self._lines
        lengths = lines.ends - lines.starts
        is_row: Flags = ~is_simple | (lengths >= widths)
        visible = re.compile(rb"(?!%b)[!#-~]" % re.escape(self._delimiter.encode()))
        stop = 0
        for index in np.flatnonzero(is_row & ~(is_simple & self._starts_filled())).tolist():
            if index < stop:
                continue
            if is_simple[index] and visible.search(lines.data, lines.starts[index], lines.ends[index]):
                continue
            row, stop = split_row(lines, index, self._delimiter)
            is_row[index:stop] = False
            is_row[index], widths[index] = any(row.cells), len(row.cells)
        return is_row

    def _starts_filled(self) -> Flags:
        """Which lines start with a visible character, after any quote."""
        text = np.frombuffer(self._lines.data or b"\n", np.uint8)
        starts = self._lines.starts
        first = text.take(starts + (text.take(starts, mode="clip") == QUOTE), mode="clip")
        filled: Flags = (first > QUOTE) & (first <= ord("~")) & (first != ord(self._delimiter))
        return filled

    def _fields(self, positions: Integers, width: int, mark: str) -> Fields:
        """The fields of these rows. A row that is not a simple line of this width is written again as one."""
        indices = self.numbers[positions] - 1
        is_ready = self._is_simple[positions] & (self.widths[positions] == width)
        continues = is_ready[1:] & is_ready[:-1] & (np.diff(indices) == 1)
        pieces: list[bytes | memoryview] = []
        for first, stop in itertools.pairwise([0, *(np.flatnonzero(~continues) + 1).tolist(), len(positions)]):
            if is_ready[first]:
                pieces.append(self._lines.span(indices[first], indices[stop - 1]))
            else:
                cells = [*map(str, self.row(positions[first]).cells), *[""] * width][:width]
                pieces.append(self._delimiter.join('"' + cell.replace('"', '""') + '"' for cell in cells).encode())
        return Fields(b"\n".join([*pieces, b""]), self._delimiter, width, mark)


def _map(function: Callable[[_In], _Out], items: Sequence[_In], *, at_once: bool = True) -> list[_Out]:
    """Work on a few blocks at once. numpy and pandas' parser let other threads run."""
    if len(items) < 2 or not at_once:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as threads:
        return list(threads.map(function, items))


def _blocks(positions: Integers, width: int) -> list[Integers]:
    rows = max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // width)
    return [positions[start : start + rows] for start in range(0, len(positions), rows)]


def _measure_block(block: bytes, ends: Integers, delimiter: int) -> tuple[Integers, Flags]:
    text = np.frombuffer(block, np.uint8)
    separates = text == delimiter
    is_simple = np.ones(len(ends), bool)
    if b'"' in block:
        quotes = np.flatnonzero(text == QUOTE)
        counts = np.diff(np.searchsorted(quotes, ends), prepend=0)
        is_simple = counts % 2 == 0
        quotes = quotes[np.repeat(is_simple, counts)]
        # A doubled quote inside a field closes it and at once opens it again. The block ends in a line feed,
        # which also serves as the character before its first.
        before, after = text[quotes[0::2] - 1], text[quotes[1::2] + 1]
        for neighbours, side in ((before, quotes[0::2]), (after, quotes[1::2])):
            is_stray = (neighbours != delimiter) & (neighbours != NEWLINE) & (neighbours != QUOTE)
            is_simple[np.searchsorted(ends, side[is_stray])] = False
        separates &= outside_quotes(quotes, len(text))
    return np.diff(np.searchsorted(np.flatnonzero(separates), ends), prepend=0) + 1, is_simple
