"""Where the fields of simple lines lie, and what their bytes show of the numbers in them."""

import enum
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from postcard_cli.readers.raw import Flags, Integers

Bytes: TypeAlias = NDArray[np.uint8]

NEWLINE, QUOTE, MINUS, _SPACE, _ZERO = b'\n"- 0'
_LOWER_CASE = 0x20
_HAS_EXPONENT, _HAS_MARK = 1, 2
_MOST_PADDING = 32


class Kind(enum.IntEnum):
    """The kind of plain number that a field is, provided that it is a number at all."""

    NOT_PLAIN = 0
    DIGITS = 1
    MARK = 2
    MARK_OR_THOUSANDS = 3


class Bounds(NamedTuple):
    """For each field, its start and end without quotes and outer spaces, and its `Kind`."""

    starts: Integers
    ends: Integers
    kinds: Bytes


def outside_quotes(quotes: Integers, size: int) -> Flags:
    """Which of the bytes lie outside these pairs of quotes."""
    is_outside = np.ones(len(quotes) + 1, bool)
    is_outside[1::2] = False
    return np.repeat(is_outside, np.diff(quotes, prepend=0, append=size))


def find_bounds(lines: bytes, delimiter: str, mark: str) -> Bounds:
    """Survey simple lines, the last of which also ends in a line feed."""
    text = np.frombuffer(lines, np.uint8)
    separates = (text == ord(delimiter)) | (text == NEWLINE)
    if has_quotes := b'"' in lines:
        separates &= outside_quotes(np.flatnonzero(text == QUOTE), len(text))
    ends = np.flatnonzero(separates)
    starts = np.concatenate([[0], ends[:-1] + 1])
    if has_quotes:
        is_quoted = text[starts] == QUOTE
        starts += is_quoted
        ends -= is_quoted
    if b" " in lines:
        _trim(text, starts, ends)
    kinds = _kinds(text, starts, ends, mark, (text == ord(mark)) & ~separates)
    # pandas may pass over these inside a number.
    for character in b" \t\v\f" + (b"." if mark == "," else b""):
        if character in lines:
            places = np.flatnonzero((text == character) & ~separates)
            fields = np.searchsorted(starts, places, side="right") - 1
            kinds[fields[(fields >= 0) & (places < ends[fields])]] = Kind.NOT_PLAIN
    return Bounds(starts, ends, kinds)


def _trim(text: Bytes, starts: Integers, ends: Integers) -> None:
    """Move the bounds past outer spaces. A field that has more of them is listed, and tidied then."""
    for bounds, step, look in ((starts, 1, 0), (ends, -1, -1)):
        padded = np.flatnonzero(text[bounds + look] == _SPACE)
        for _ in range(_MOST_PADDING):
            padded = padded[(text[bounds[padded] + look] == _SPACE) & (starts[padded] < ends[padded])]
            if len(padded) == 0:
                break
            bounds[padded] += step


def _is_digit(characters: Bytes) -> Flags:
    return (characters >= _ZERO) & (characters <= _ZERO + 9)


def _kinds(text: Bytes, starts: Integers, ends: Integers, mark: str, is_mark: Flags) -> Bytes:
    flags = ((text | _LOWER_CASE) == ord("e")).view(np.uint8) | is_mark.view(np.uint8) * np.uint8(_HAS_MARK)
    holds = np.bitwise_or.reduceat(flags, starts)
    after_sign = starts + (text[starts] == MINUS)
    first, lengths = text[after_sign], ends - after_sign
    may_be_plain = (lengths > 0) & (_is_digit(first) | (first == ord(mark))) & _is_digit(text[ends - 1])
    has_leading_zero = (first == _ZERO) & _is_digit(text.take(after_sign + 1, mode="clip"))
    may_be_plain &= ~has_leading_zero & (holds != _HAS_EXPONENT)
    kinds: Bytes = may_be_plain.astype(np.uint8) + (may_be_plain & (holds >= _HAS_MARK))
    # One to three digits that do not start with 0, the mark, and three digits.
    is_short = may_be_plain & (holds == _HAS_MARK) & (lengths >= 5) & (lengths <= 7) & (first > _ZERO)
    kinds += is_short & is_mark.take(ends - 4, mode="clip")
    return kinds
