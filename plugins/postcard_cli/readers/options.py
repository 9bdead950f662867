"""The choices a plan can make where a file is ambiguous."""

import datetime
import json
import math
import re
from collections.abc import Iterable, Mapping

import attrs

from postcard_cli.readers.cells import Cell, fold, number_text, tidy
from postcard_core import PostcardError

_LAST_POSITION = 10**9


def setting(name: str, value: object) -> str:
    """Spell an option as it is typed in a plan, for use in a message."""
    return f"{name} = {_toml(value)} under [read] in the plan"


def _toml(value: object) -> str:
    if not isinstance(value, Mapping):
        return json.dumps(value, ensure_ascii=False)
    keys = [key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _toml(key) for key in value]
    return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in zip(keys, value.values(), strict=True)) + " }"


def _invalid(name: str, value: object, requirement: str, example: object) -> PostcardError:
    try:
        shown = repr(value)
    except ValueError:
        shown = "a number with thousands of digits"
    shown = shown if len(shown) <= 200 else shown[:60] + "..."
    return PostcardError(f"{name} is {shown}, but it must be {requirement}. For example, set {setting(name, example)}.")


def _is_position(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and 1 <= value <= _LAST_POSITION


def _is_value(value: object) -> bool:
    """Whether it is a text, or a number that a cell can hold."""
    return type(value) in (str, float) or (type(value) is int and value.bit_length() < 1024)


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


def _check_date_format(_: object, __: object, value: str | None) -> None:
    if value is None:
        return
    sample = datetime.datetime(2014, 11, 23, tzinfo=datetime.UTC)
    try:
        is_whole = datetime.datetime.strptime(sample.strftime(value), value).date() == sample.date()
    except (TypeError, ValueError, re.error):
        is_whole = False
    # Year, day, month would swap the day and the month of typed dates, which are read as ISO text.
    if not is_whole or re.match("%Y.?%d", value):
        requirement = "a form with a day (%d), a month (%m or %b) and a year (%Y), and not year, day, month"
        raise _invalid("date_format", value, requirement, "%d/%m/%Y")


def _check_keys(option: str, table: Mapping[str, object], example: object) -> None:
    names = [fold(name) if isinstance(name, str) else "" for name in table]
    if not all(names) or len(set(names)) < len(names):
        raise _invalid(option, table, "a table that names each column once", example)


def _spellings(values: Iterable[str | float]) -> tuple[str, ...]:
    if not isinstance(values, list | tuple) or not all(map(_is_value, values)):
        requirement = "a list of texts or numbers of ordinary size, or a table with such a list for each column"
        raise _invalid("missing_values", values, requirement, ["ND", -99])
    return tuple(v if isinstance(v, str) else number_text(v) for v in values)


def _missing_values(
    values: Iterable[str | float] | Mapping[str, Iterable[str | float]],
) -> tuple[str, ...] | Mapping[str, tuple[str, ...]]:
    if not isinstance(values, Mapping):
        return _spellings(values)
    _check_keys("missing_values", values, {"y": [99]})
    return {name: _spellings(spellings) for name, spellings in values.items()}


def _blank_as(values: Mapping[str, str | float]) -> Mapping[str, str | float]:
    def is_filled(value: str | float) -> bool:
        return _is_value(value) and (bool(tidy(value)) if isinstance(value, str) else math.isfinite(value))

    if not isinstance(values, Mapping) or not all(map(is_filled, values.values())):
        raise _invalid("blank_as", values, "a table with a text or a number for each column", {"FL": "N"})
    _check_keys("blank_as", values, {"FL": "N"})
    return dict(values)


def _latest_year(value: int | Mapping[str, int] | None) -> int | Mapping[str, int] | None:
    years = value.values() if isinstance(value, Mapping) else [] if value is None else [value]
    if not all(type(year) is int and 1000 <= year <= 9999 for year in years):
        raise _invalid("latest_year", value, "a year of four digits, or a table with one for each column", 2024)
    if isinstance(value, Mapping):
        _check_keys("latest_year", value, {"born": 2005})
        return dict(value)
    return value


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
        missing_values: Further spellings of a missing value: a list for every column, or a list by column.
        text_columns: Columns that are categories, however they look.
        numeric_columns: Columns that are quantities, though the file stores them as text or labels them.
        blank_as: By column, the value that an empty cell stands for.
        date_format: The form of dates written as text, in the notation of `strptime`.
        latest_year: The last of the hundred years that two digits can stand for: one for every column, or by column.
    """

    encoding: str | None = attrs.field(default=None, validator=_check_encoding)
    delimiter: str | None = attrs.field(default=None, converter=_delimiter)
    decimal: str | None = attrs.field(default=None, validator=_check_decimal)
    sheet: str | int | None = attrs.field(default=None, validator=_check_sheet)
    header_row: int | None = attrs.field(default=None, validator=_check_header_row)
    missing_values: tuple[str, ...] | Mapping[str, tuple[str, ...]] = attrs.field(
        default=(), converter=_missing_values, hash=False
    )
    text_columns: tuple[str, ...] = attrs.field(default=(), converter=_text_columns)
    numeric_columns: tuple[str, ...] = attrs.field(default=(), converter=_numeric_columns)
    blank_as: Mapping[str, str | float] = attrs.field(factory=dict, converter=_blank_as, hash=False)
    date_format: str | None = attrs.field(default=None, validator=_check_date_format)
    latest_year: int | Mapping[str, int] | None = attrs.field(default=None, converter=_latest_year, hash=False)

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

    def missing_in(self, column: str) -> tuple[str, ...]:
        """The plan's spellings of a missing value in this column."""
        if not isinstance(self.missing_values, Mapping):
            return self.missing_values
        return next((found for name, found in self.missing_values.items() if fold(name) == fold(column)), ())

    def blank_in(self, column: str) -> Cell | None:
        """What the plan says that an empty cell of this column stands for."""
        for name, value in self.blank_as.items():
            if fold(name) == fold(column):
                return tidy(value) if isinstance(value, str) else float(value)
        return None

    def latest_year_in(self, column: str) -> int | None:
        """The last year that the plan allows a two-digit year of this column to mean."""
        if not isinstance(self.latest_year, Mapping):
            return self.latest_year
        return next((year for name, year in self.latest_year.items() if fold(name) == fold(column)), None)

    def named_columns(self) -> dict[str, tuple[str, ...]]:
        """The columns that each option names."""
        return {
            "text_columns": self.text_columns,
            "numeric_columns": self.numeric_columns,
            "missing_values": tuple(self.missing_values) if isinstance(self.missing_values, Mapping) else (),
            "blank_as": tuple(self.blank_as),
            "latest_year": tuple(self.latest_year) if isinstance(self.latest_year, Mapping) else (),
        }
