"""The fast way to read the fields of simple lines.

pandas' C parser converts the numbers. A number is taken from it only where the bytes of the field show
that it is plain, as `raw.Cells` defines that. Every other field is listed as text, to be judged like any cell.
"""

import functools
import io
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from postcard_cli.readers.bounds import MINUS, Kind, find_bounds
from postcard_cli.readers.cells import LARGEST_EXACT_INTEGER, tidy_lines
from postcard_cli.readers.raw import PLAIN, PLAIN_OR_THOUSANDS, Cells, Floats, Integers

_WORD = 8
_LONGEST_PACKED = 4 * _WORD
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(_WORD + 1)], dtype=np.uint64)
# Before pandas 3.1, only this converter gives the double that Python's `float` gives. Since then, all do.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class Plain(NamedTuple):
    """The plain numbers of one column. `codes` is as in `Cells`, with 0 for a field that must be listed."""

    values: Floats
    codes: Integers


class Piece(NamedTuple):
    """One column of one block. It is like `Cells`, but lists the bytes of the fields."""

    listed: list[bytes]
    codes: Integers
    plain: Floats | None


class Fields:
    """A block of simple lines of one width, whose numbers have this decimal mark."""

    def __init__(self, block: bytes, delimiter: str, width: int, mark: str) -> None:
        self._block = block
        self._text = np.frombuffer(block, np.uint8)
        self._delimiter = delimiter
        self._width = width
        self._mark = mark
        self._starts, self._ends, self._kinds = find_bounds(block, delimiter, mark)
        self.rows = len(self._ends) // width

    def plain_numbers(self, missing_codes: Collection[float], gaps: list[str]) -> dict[int, Plain]:
        """The plain numbers, by column position. `gaps` are spellings that leave the rest of a column numbers."""
        kinds = np.ascontiguousarray(self._kinds.reshape(-1, self._width).T)
        wanted = np.flatnonzero(kinds.any(axis=1)).tolist()
        if not wanted:
            return {}
        parsed = pd.read_csv(
            io.BytesIO(self._block),
            engine="c",
            sep=self._delimiter,
            decimal=self._mark,
            header=None,
            usecols=wanted,
            na_values=gaps,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT,
        )
        found = {}
        for position, column in parsed.items():
            if column.dtype.kind not in "if" or len(column) != self.rows:
                continue
            values, kind = column.to_numpy(dtype=float), kinds[position]
            is_plain = (kind != Kind.NOT_PLAIN.value) & (np.abs(values) < LARGEST_EXACT_INTEGER)
            if missing_codes:
                is_plain &= ~np.isin(values, list(missing_codes))
            codes = is_plain * np.int8(PLAIN)
            codes[is_plain & (kind == Kind.MARK_OR_THOUSANDS.value)] = PLAIN_OR_THOUSANDS
            for each in (Kind.DIGITS, Kind.MARK, Kind.MARK_OR_THOUSANDS):
                if (is_each := is_plain & (kind == each.value)).any():
                    codes[is_each.argmax()] = 0
            # A column of whole numbers is parsed as integers, which have no -0.
            zeros = np.flatnonzero(values == 0)
            codes[zeros[self._text[self._starts[zeros * self._width + position]] == MINUS]] = 0
            found[position] = Plain(values, codes)
        return found

    def spellings(self, position: int, rows: Integers) -> tuple[list[bytes], Integers]:
        """The distinct fields in these rows of a column, as they first occur, and which of them each row has."""
        starts, ends = self._starts[rows * self._width + position], self._ends[rows * self._width + position]
        lengths = ends - starts
        longest = int(lengths.max())
        if longest > _LONGEST_PACKED or len(self._text) < _WORD:
            codes, distinct = pd.factorize(np.array(self._slices(starts, ends), dtype=object))
            return distinct.tolist(), codes
        # Short fields are compared eight bytes at a time, as integers.
        codes = np.zeros(len(rows), np.int64)
        for offset in range(0, longest, _WORD):
            part, distinct = pd.factorize(
                self._words(starts + offset) & _FIRST_BYTES[(lengths - offset).clip(0, _WORD)]
            )
            codes = pd.factorize(codes * len(distinct) + part)[0] if offset else part
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        return self._slices(starts[first], ends[first]), codes

    def piece(self, position: int, plain: Plain | None) -> Piece:
        """The cells of one column."""
        if plain is None or not plain.codes.any():
            return Piece(*self.spellings(position, np.arange(self.rows)), None)
        codes, listed = plain.codes.astype(np.int32), np.flatnonzero(plain.codes == 0)
        distinct, codes[listed] = self.spellings(position, listed)
        return Piece(distinct, codes, plain.values)

    def _slices(self, starts: Integers, ends: Integers) -> list[bytes]:
        return [self._block[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]

    def _words(self, starts: Integers) -> NDArray[np.uint64]:
        """The eight bytes from each start as an integer, with zeros past the end of the block."""
        words = np.ndarray(len(self._text) - _WORD + 1, "<u8", self._text, strides=(1,))
        within = np.minimum(starts, len(words) - 1)
        found: NDArray[np.uint64] = words[within] >> (8 * (starts - within)).astype(np.uint64)
        return found


def join_pieces(pieces: Sequence[Piece], mark: str, list_all: Callable[[], Cells] | None) -> Cells:
    """A column from its blocks."""
    spellings = b"\n".join(b"\n".join(piece.listed) for piece in pieces)
    distinct = Cells.of(tidy_lines(spellings.decode().replace('""', '"')))
    codes = np.concatenate([piece.codes for piece in pieces], dtype=np.int32)
    listed = np.flatnonzero(codes >= 0)
    starts = np.cumsum([0, *(len(piece.listed) for piece in pieces[:-1])])
    ends = np.searchsorted(listed, np.cumsum([len(piece.codes) for piece in pieces]))
    codes[listed] = distinct.codes[codes[listed] + np.repeat(starts, np.diff(ends, prepend=0))]
    if all(piece.plain is None for piece in pieces):
        return Cells(distinct.listed, codes)
    plain = np.concatenate([np.zeros(len(piece.codes)) if piece.plain is None else piece.plain for piece in pieces])
    return Cells(distinct.listed, codes, plain, mark, list_all and functools.cache(list_all))
