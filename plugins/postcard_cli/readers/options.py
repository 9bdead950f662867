"""The choices a plan can make where a file is ambiguous."""

import json
from collections.abc import Iterable

import attrs

from postcard_cli.readers.cells import fold, number_text
from postcard_core import PostcardError


def setting(name: str, value: object) -> str:
    """Spell an option as it is typed in a plan, for use in a message."""
    return f"{name} = {json.dumps(value, ensure_ascii=False)} under [read] in the plan"


def _invalid(name: str, value: object, requirement: str, example: object) -> PostcardError:
    return PostcardError(
        f"{name} is {value!r}, but it must be {requirement}. For example, set {setting(name, example)}."
    )


def _is_position(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def _check_encoding(_: object, __: object, value: str | None) -> None:
    if value is None:
        return
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        raise _invalid("encoding", value, "the name of a text encoding", "cp1252") from None


def _delimiter(value: str | None) -> str | None:
    if value is None:
        return None
    if value in ("tab", "\\t"):
        return "\t"
    if not isinstance(value, str) or len(value) != 1 or value.isalnum() or value in '"\r\n\0.+-':
        raise _invalid("delimiter", value, '"tab" or one character that is no part of a number', ";")
    return value


def _check_decimal(_: object, __: object, value: str | None) -> None:
    if value not in (None, ".", ","):
        raise _invalid("decimal", value, '"." or ","', ",")


def _check_sheet(_: object, __: object, value: str | int | None) -> None:
    if not (value is None or _is_position(value) or (isinstance(value, str) and value.strip())):
        raise _invalid("sheet", value, "the name of a sheet or its position, counted from 1", "Data")


def _check_header_row(_: object, __: object, value: int | None) -> None:
    if not (value is None or _is_position(value)):
        raise _invalid("header_row", value, "a row number, counted from 1", 3)


def _spellings(values: Iterable[str | float]) -> tuple[str, ...]:
    if not isinstance(values, list | tuple) or any(type(v) not in (str, int, float) for v in values):
        raise _invalid("missing_values", values, "a list of texts or numbers", ["ND", -99])
    return tuple(v if isinstance(v, str) else number_text(v) for v in values)


def _names(option: str, values: Iterable[str]) -> tuple[str, ...]:
    if not isinstance(values, list | tuple) or not all(isinstance(v, str) and fold(v) for v in values):
        raise _invalid(option, values, "a list of column names", ["site"])
    return tuple(values)


def _text_columns(values: Iterable[str]) -> tuple[str, ...]:
    return _names("text_columns", values)


def _numeric_columns(values: Iterable[str]) -> tuple[str, ...]:
    return _names("numeric_columns", values)


@attrs.frozen(kw_only=True)
class ReadOptions:
    """The `[read]` table of a plan. What is left unset is worked out from the file.

    Attributes:
        encoding: Encoding of a file that has no byte-order mark.
        delimiter: Field separator of a text file.
        decimal: Decimal mark of numbers written as text. The other mark then groups thousands.
        sheet: Name of a sheet, or its position counted from 1.
        header_row: Line or row of the column names, counted from 1.
        missing_values: Further spellings of a missing value, in every column.
        text_columns: Columns that are categories, however they look.
        numeric_columns: Columns that are quantities, though the file stores them as text or labels them.
    """

    encoding: str | None = attrs.field(default=None, validator=_check_encoding)
    delimiter: str | None = attrs.field(default=None, converter=_delimiter)
    decimal: str | None = attrs.field(default=None, validator=_check_decimal)
    sheet: str | int | None = attrs.field(default=None, validator=_check_sheet)
    header_row: int | None = attrs.field(default=None, validator=_check_header_row)
    missing_values: tuple[str, ...] = attrs.field(default=(), converter=_spellings)
    text_columns: tuple[str, ...] = attrs.field(default=(), converter=_text_columns)
    numeric_columns: tuple[str, ...] = attrs.field(default=(), converter=_numeric_columns)

    def __attrs_post_init__(self) -> None:
        for name in self.text_columns:
            if self.is_numeric(name):
                raise PostcardError(
                    f"{name!r} is in both text_columns and numeric_columns, but a column has one kind. "
                    "Remove it from one of them under [read] in the plan."
                )

    def is_text(self, column: str) -> bool:
        """Whether the plan calls this column a category."""
        return fold(column) in map(fold, self.text_columns)

    def is_numeric(self, column: str) -> bool:
        """Whether the plan calls this column a quantity."""
        return fold(column) in map(fold, self.numeric_columns)
