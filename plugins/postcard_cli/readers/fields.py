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

from postcard_cli.readers.cells import LARGEST_EXACT_INTEGER, tidy_lines
from postcard_cli.readers.raw import PLAIN, PLAIN_OR_THOUSANDS, Cells, Flags, Floats, Integers

NEWLINE, QUOTE, _SPACE, _MINUS, _ZERO = b'\n" -0'
_LISTED, _NO_MARK, _MARK, _MARK_OR_THOUSANDS = range(4)
_HAS_EXPONENT, _HAS_MARK = 1, 2
_MOST_PADDING = 32
_WORD = 8
_LONGEST_PACKED = 4 * _WORD
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(_WORD + 1)], dtype=np.uint64)
# Before pandas 3.1, only this converter gives the double that Python's `float` gives. Since then, all do.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def outside_quotes(quotes: Integers, size: int) -> Flags:
    """Which of the bytes lie outside these pairs of quotes."""
    return np.repeat(np.arange(len(quotes) + 1) % 2 == 0, np.diff(quotes, prepend=0, append=size))


def _is_digit(characters: NDArray[np.uint8]) -> Flags:
    return (characters >= _ZERO) & (characters <= _ZERO + 9)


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
    """A block of simple lines of one width, and where each field lies without its quotes and outer spaces."""

    def __init__(self, block: bytes, delimiter: str, width: int) -> None:
        self._block = block
        self._delimiter = delimiter
        self._width = width
        self._text = text = np.frombuffer(block + bytes(_LONGEST_PACKED + _WORD), np.uint8)
        separates = (text == ord(delimiter)) | (text == NEWLINE)
        if has_quotes := b'"' in block:
            separates &= outside_quotes(np.flatnonzero(text == QUOTE), len(text))
        ends = np.flatnonzero(separates)
        starts = np.r_[0, ends[:-1] + 1]
        if has_quotes:
            is_quoted = text[starts] == QUOTE
            starts += is_quoted
            ends -= is_quoted
        if b" " in block:
            _trim(text, starts, ends)
        self._starts, self._ends = starts, ends
        self.rows = len(ends) // width

    def plain_numbers(self, mark: str, missing_codes: Collection[float], gaps: list[str]) -> dict[int, Plain]:
        """The plain numbers, by column position. `gaps` are spellings that leave the rest of a column numbers."""
        kinds = self._by_column(self._kinds(mark))
        wanted = np.flatnonzero(kinds.any(axis=1)).tolist()
        if not wanted:
            return {}
        parsed = pd.read_csv(
            io.BytesIO(self._block),
            engine="c",
            sep=self._delimiter,
            decimal=mark,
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
            is_plain = (kind != _LISTED) & (np.abs(values) < LARGEST_EXACT_INTEGER)
            if missing_codes:
                is_plain &= ~np.isin(values, list(missing_codes))
            codes = is_plain * np.int8(PLAIN)
            codes[is_plain & (kind == _MARK_OR_THOUSANDS)] = PLAIN_OR_THOUSANDS
            for each in (_NO_MARK, _MARK, _MARK_OR_THOUSANDS):
                if (is_each := is_plain & (kind == each)).any():
                    codes[is_each.argmax()] = 0
            # A column of whole numbers is parsed as integers, which have no -0.
            zeros = np.flatnonzero(values == 0)
            codes[zeros[self._text[self._starts[zeros * self._width + position]] == _MINUS]] = 0
            found[position] = Plain(values, codes)
        return found

    def spellings(self, position: int, rows: Integers) -> tuple[list[bytes], Integers]:
        """The distinct fields in these rows of a column, as they first occur, and which of them each row has."""
        starts, ends = self._starts[rows * self._width + position], self._ends[rows * self._width + position]
        lengths = ends - starts
        if (longest := int(lengths.max())) > _LONGEST_PACKED:
            codes, distinct = pd.factorize(np.array(self._slices(starts, ends), dtype=object))
            return distinct.tolist(), codes
        # Short fields are compared eight bytes at a time, as integers.
        words = np.ndarray(len(self._text) - _WORD, "<u8", self._text, strides=(1,))
        codes = np.zeros(len(rows), np.int64)
        for offset in range(0, longest, _WORD):
            part, distinct = pd.factorize(words[starts + offset] & _FIRST_BYTES[np.clip(lengths - offset, 0, _WORD)])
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

    def _by_column(self, values: NDArray[np.int8]) -> NDArray[np.int8]:
        return np.ascontiguousarray(values.reshape(-1, self._width).T)

    def _kinds(self, mark: str) -> NDArray[np.int8]:
        """The kind of plain number that each field is, provided that pandas takes it for a number."""
        text, ends = self._text, self._ends
        starts = self._starts + (text[self._starts] == _MINUS)
        first, lengths = text[starts], ends - starts
        may_be_plain = (lengths > 0) & (_is_digit(first) | (first == ord(mark))) & _is_digit(text[ends - 1])
        may_be_plain &= (first != _ZERO) | ~_is_digit(text[1:][starts])
        may_be_plain[self._holding(b" \t\v\f" + b"." * (mark == ","), may_be_plain)] = False
        holds = self._marks_and_exponents(mark)
        kinds: NDArray[np.int8] = (may_be_plain & (holds != _HAS_EXPONENT)).view(np.int8)
        kinds += may_be_plain & (holds >= _HAS_MARK)
        # One to three digits that do not start with 0, the mark, and three digits.
        short = np.flatnonzero((kinds == _MARK) & (lengths >= 5) & (lengths <= 7) & (first > _ZERO))
        short = short[text[ends[short] - 4] == ord(mark)]
        kinds[short[_is_digit(text[ends[short] - 3]) & _is_digit(text[ends[short] - 2])]] = _MARK_OR_THOUSANDS
        return kinds

    def _marks_and_exponents(self, mark: str) -> NDArray[np.uint8]:
        """For each field, the sum of `_HAS_MARK` and `_HAS_EXPONENT`, as far as it has them."""
        is_mark = self._text == ord(mark)
        if mark == self._delimiter:
            is_mark &= ~outside_quotes(np.flatnonzero(self._text == QUOTE), len(self._text))
        flags = ((self._text | 0x20) == ord("e")).view(np.uint8)
        flags |= is_mark.view(np.uint8) * np.uint8(_HAS_MARK)
        return np.bitwise_or.reduceat(flags, self._starts)

    def _holding(self, characters: bytes, among: Flags) -> Integers:
        """Those of these fields that hold one of some rare characters, which pandas may pass over in a number."""
        found = [np.empty(0, np.int64)]
        for character in characters:
            if character != ord(self._delimiter) and character in self._block:
                places = np.flatnonzero(self._text == character)
                fields = np.searchsorted(self._ends, places, side="right").clip(max=len(self._ends) - 1)
                found.append(fields[among[fields] & (self._starts[fields] <= places) & (places < self._ends[fields])])
        return np.concatenate(found)


def _trim(text: NDArray[np.uint8], starts: Integers, ends: Integers) -> None:
    """Move the bounds past outer spaces. A field that has more of them is listed, and tidied then."""
    for bounds, step, look in ((starts, 1, 0), (ends, -1, -1)):
        padded = np.flatnonzero(text[bounds + look] == _SPACE)
        for _ in range(_MOST_PADDING):
            padded = padded[(text[bounds[padded] + look] == _SPACE) & (starts[padded] < ends[padded])]
            if len(padded) == 0:
                break
            bounds[padded] += step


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
