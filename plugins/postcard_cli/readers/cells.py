"""Cells and rows that have no type yet, and how messages show them."""

import datetime
import decimal
import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import attrs

LARGEST_EXACT_INTEGER = 2**53

# The soft hyphen, zero-width and direction marks, and a byte-order mark inside joined files.
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x202A, 0x202C, 0x2060, 0xFEFF])
_UNTIDY_GAPS = ("  ", " \n", "\n ", *"\t\v\f\r\x1c\x1d\x1e\x1f")


@attrs.frozen
class Unreadable:
    """A cell with no usable value. It is an error only in a column that is read."""

    what: str
    remedy: str


Cell: TypeAlias = str | float | Unreadable
"""Tidied text, with "" for an empty cell, or a number that is not NaN."""


class Row(NamedTuple):
    """A row that is not empty, with the number that the person sees beside it."""

    number: int
    cells: Sequence[Cell]


def first_filled(row: Row) -> tuple[int, Cell]:
    """The position and the content of the first cell that is not empty."""
    return next((position, cell) for position, cell in enumerate(row.cells) if cell != "")


def cell_at(row: Row, position: int) -> Cell:
    """A cell of a row, which is empty if the row ends before it."""
    return row.cells[position] if position < len(row.cells) else ""


def tidy(text: str) -> str:
    """Drop invisible characters and outer white space, and make inner white space one space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def tidy_lines(text: str) -> list[str]:
    """Tidy each line of a text. Most texts need nothing done."""
    framed = f"\n{text}\n"
    is_tidy = text.isascii() and not any(gap in framed for gap in _UNTIDY_GAPS)
    return text.split("\n") if is_tidy else [tidy(line) for line in text.split("\n")]


def fold(text: str) -> str:
    """The form in which texts that differ only by letter case or white space are equal."""
    return tidy(text).casefold().replace(" ", "")


def number_text(number: float) -> str:
    """Spell a number as a person would: 2, not 2.0."""
    return repr(number).removesuffix(".0") if number else "0"


def cell_text(cell: Cell) -> str:
    """Spell a cell as a name or a level."""
    if isinstance(cell, Unreadable):
        return f"({cell.what})"
    return cell if isinstance(cell, str) else number_text(cell)


def to_cell(value: object) -> Cell:
    """Bring a value from a typed format to the form it would have in a text file, but keep numbers."""
    if value is None:
        return ""
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, decimal.Decimal) and value == value.to_integral_value():
        value = int(value)
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int) and abs(value) > LARGEST_EXACT_INTEGER:
        return str(value)
    if isinstance(value, float | int | decimal.Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, datetime.date | datetime.time):
        return str(value).removesuffix(" 00:00:00")
    return Unreadable(f"a value of type {type(value).__name__}", "Store the column as numbers or text.")


def quote(cell: Cell) -> str:
    """Show a cell in a message."""
    text = cell_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message."""
    items = list(items)
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def row_list(numbers: Sequence[int]) -> str:
    """Name rows in a message: "row 4" or "rows 4, 9"."""
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers)}"
