"""Deciding whether a column is numbers or categories, and refusing one that is neither."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from postcard_cli.readers import missing, numbers
from postcard_cli.readers.cells import (
    LARGEST_EXACT_INTEGER,
    Cell,
    RawColumn,
    RawTable,
    Unreadable,
    cell_text,
    fold,
    listing,
    number_text,
    quote,
    row_list,
)
from postcard_cli.readers.options import ReadOptions, setting
from postcard_core import PostcardError

_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z][A-Z/0_]+[!?]|#{3,}|Err:\d{3}")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2}"
    r"|\d\d?[- ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?(\d\d){1,2})([ T:].*)?"
    r"|\d\d?:\d\d(:[\d.]+)?",
    re.IGNORECASE,
)
# A number with something around it: <5, 12%, $3, (4.5), 70 kg, ="12", 1.2D+03.
_DRESSED_NUMBER = re.compile(r"(?:[^\w]{0,4}|[A-Za-z]{2,3}\.? )\d[\d.,' ]*(?:[dD][+-]\d+|\D{0,12}\d?)")
_LEADING_ZERO = re.compile(r"0\d+")
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:[.,]0{1,2})?")
_MOST_DOSE_LEVELS = 10

Remarks = dict[str, list[str]]
"""The columns that each remark applies to, so that one note can cover them all."""


def _likeness(level: str) -> str:
    """What is left of a level without the differences that are likelier slips than meant."""
    text = fold(unicodedata.normalize("NFKC", level)).rstrip(".,;").strip("'\"")
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole.group(1) if whole else text


class ColumnReader:
    """Gives one column its type. Each distinct cell is judged once."""

    def __init__(
        self,
        column: RawColumn,
        table: RawTable,
        options: ReadOptions,
        file_marks: Callable[[], frozenset[str]],
        remarks: Remarks,
    ) -> None:
        self._column = column
        self._name = column.name
        self._table = table
        self._options = options
        self._file_marks = file_marks
        self._remarks = remarks
        self._counts = Counter(column.cells)
        self._as_text = setting("text_columns", [column.name])

    def read(self) -> list[str | float]:
        """The values of the column: all numbers or all texts, with NaN for missing."""
        options = self._options
        declared = missing.declared_missing(self._counts, options.missing_values, options.decimal)
        present = [cell for cell in self._counts if cell not in declared and not missing.is_missing(cell)]
        self._refuse_broken(present)
        certain = [cell for cell in present if not missing.may_be_missing(cell)]
        numeric = [cell for cell in certain if numbers.as_number(cell) is not None]
        values: Mapping[Cell, str | float]
        if options.is_text(self._name) or (self._column.stored_as_category and not options.is_numeric(self._name)):
            values = self._levels(present, has_numbers=bool(numeric))
        elif certain and all(cell_text(cell).lower() in _BOOLEANS for cell in certain):
            self._remark("TRUE and FALSE were read as 1 and 0")
            values = {cell: _BOOLEANS[cell_text(cell).lower()] for cell in certain}
        elif numeric or not certain or options.is_numeric(self._name):
            self._refuse_mixture(certain, numeric)
            self._check_stored_kind(numeric)
            values = self._numbers(numeric)
        else:
            self._refuse_false_categories(certain)
            values = self._levels(present, has_numbers=False)
        for cell in self._counts:
            if cell != "" and cell not in values:
                self._remark(f"{quote(cell)} was read as missing")
        return [values.get(cell, math.nan) for cell in self._column.cells]

    def _remark(self, text: str) -> None:
        self._remarks.setdefault(text, []).append(self._name)

    def _rows(self, cells: Iterable[Cell]) -> str:
        wanted = set(cells)
        pairs = zip(self._table.rows, self._column.cells, strict=True)
        return row_list([row for row, cell in pairs if cell in wanted])

    def _locate(self, cell: Cell) -> str:
        return f"Column {self._name!r} has {quote(cell)} in {self._rows([cell])}"

    def _as_missing(self, cell: Cell) -> str:
        return setting("missing_values", [*self._options.missing_values, cell_text(cell)])

    def _refuse_broken(self, cells: list[Cell]) -> None:
        for cell in cells:
            if isinstance(cell, Unreadable):
                raise PostcardError(
                    f"Column {self._name!r} has {cell.what} in {self._rows([cell])}, where a number or text "
                    f"is needed. {cell.remedy}"
                )
            if isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell):
                raise PostcardError(
                    f"{self._locate(cell)}, a spreadsheet error where a value is needed. Correct the cell, "
                    f"or set {self._as_missing(cell)}."
                )

    def _refuse_mixture(self, cells: list[Cell], numeric: list[Cell]) -> None:
        if len(cells) == len(numeric):
            return
        known = set(numeric)
        words = [cell for cell in cells if cell not in known]
        if 2 * sum(self._counts[cell] for cell in numeric) < sum(self._counts[c] for c in words) and numeric:
            raise PostcardError(
                f"{self._locate(numeric[0])} among text such as {quote(words[0])}, and a column must be all "
                f"numbers or all categories. Correct the file, or set {self._as_text} if they are categories."
            )
        more = f" (also {listing(map(quote, words[1:]), 4)})" if words[1:] else ""
        raise PostcardError(
            f"{self._locate(words[0])}, which is not a number{more}, and a numeric column must hold only "
            f"numbers. Replace it with a number, or set {self._as_missing(words[0])} if it means missing, "
            f"or {self._as_text.partition(' under [read]')[0]} if the column holds categories."
        )

    def _check_stored_kind(self, cells: list[Cell]) -> None:
        """Refuse numbers that the file itself marks as codes, unless the plan says what they are."""
        labels = self._column.labels
        shown = listing(f"{cell_text(code)} = {quote(label)}" for code, label in labels.items())
        if cells and not self._options.is_numeric(self._name):
            doubt = None
            if self._column.stored_as_text:
                doubt = f"is stored as text but holds only numbers, such as {quote(cells[0])}"
            elif len(cells) > 2 and all(cell in labels for cell in cells):
                doubt = f"has a label for every code ({shown})"
            if doubt:
                raise PostcardError(
                    f"Column {self._name!r} {doubt}, so it may be categories or a quantity. Set "
                    f"{self._as_text} for categories, or {setting('numeric_columns', [self._name])} "
                    "for a quantity."
                )
        if labels:
            self._remark(f"The codes were read, and not their labels ({shown}),")

    def _numbers(self, cells: list[Cell]) -> dict[Cell, float]:
        texts = [cell for cell in cells if isinstance(cell, str)]
        mark = self._options.decimal or numbers.choose_mark(
            texts, self._table.delimiter, self._file_marks, self._locate
        )
        values: dict[Cell, float] = {}
        for cell in cells:
            value = numbers.parse(cell, mark) if isinstance(cell, str) else numbers.as_number(cell)
            if value is None:
                raise PostcardError(
                    f"{self._locate(cell)}, which is not a number with {setting('decimal', mark)}. "
                    "Correct the value or the setting."
                )
            if math.isinf(value):
                raise PostcardError(f"{self._locate(cell)}, and numbers must be finite. Correct the value.")
            if abs(value) >= LARGEST_EXACT_INTEGER and isinstance(cell, str) and cell.isdigit():
                raise PostcardError(
                    f"{self._locate(cell)}, which has more digits than a number keeps. "
                    f"Set {self._as_text} if it is an identifier, or rescale the column."
                )
            values[cell] = value
        for remark in numbers.describe_marks(texts, mark):
            self._remark(remark)
        if texts and self._table.delimiter is None:
            self._remark("Numbers stored as text were read as numbers")
        if any(_LEADING_ZERO.fullmatch(text) for text in texts):
            self._remark("Values with leading zeros were read as numbers (list codes under text_columns)")
        if (code := missing.likely_code(set(values.values()))) is not None:
            self._remark(f"{number_text(code)} was read as a number (list it under missing_values if it is a code)")
        return values

    def _refuse_false_categories(self, cells: list[Cell]) -> None:
        """Dates, and measurements with units or signs, hold no plain number but are not categories."""
        texts = [cell_text(cell) for cell in cells]
        if dates := [text for text in texts if _DATE.fullmatch(text)]:
            raise PostcardError(
                f"{self._locate(dates[0])}, a date or time where numbers or categories are needed. Turn the "
                f"column into numbers, such as days, or set {self._as_text} to keep it as text."
            )
        dressed = [text for text in texts if _DRESSED_NUMBER.fullmatch(text)]
        if 2 * len(dressed) <= len(texts):
            return
        if len(dressed) > min(_MOST_DOSE_LEVELS, max(2, self._counts.total() / 2)):
            raise PostcardError(
                f"{self._locate(dressed[0])} and more values like it, but numbers must have no units or "
                f"signs. Remove those, or set {self._as_text} if the values are categories."
            )
        self._remark(f"Values such as {quote(dressed[0])} were read as categories")

    def _levels(self, cells: list[Cell], *, has_numbers: bool) -> dict[Cell, str]:
        # Naming a column of words in text_columns can only mean that its words are levels.
        literal = not has_numbers and (self._options.is_text(self._name) or self._column.stored_as_category)
        labels = self._column.labels
        levels: dict[Cell, str] = {}
        for cell in cells:
            if missing.may_be_missing(cell) and not literal and cell not in labels:
                if has_numbers or not missing.may_be_level(cell, self._name, self._counts):
                    continue
                raise PostcardError(
                    f"{self._locate(cell)}, which may be a missing value or a level. Set "
                    f"{self._as_missing(cell)} if it is missing, or {self._as_text} if it is a level."
                )
            levels[cell] = labels.get(cell, cell_text(cell))
            if missing.may_be_missing(levels[cell]) or levels[cell].lower() in ("none", "unknown"):
                self._remark(f"{quote(levels[cell])} was kept as a level, not read as missing,")
        self._refuse_near_duplicates(levels)
        if labels:
            self._remark("Value labels were read in place of the codes")
        return levels

    def _refuse_near_duplicates(self, levels: Mapping[Cell, str]) -> None:
        seen: dict[str, Cell] = {}
        for cell, level in levels.items():
            first = seen.setdefault(_likeness(level), cell)
            if levels[first] != level:
                raise PostcardError(
                    f"Column {self._name!r} has both {quote(levels[first])} ({self._rows([first])}) and "
                    f"{quote(level)} ({self._rows([cell])}), and levels must differ by more than letter "
                    "case, spaces, zeros or a final stop. Spell them one way, or give them distinct names."
                )
            if cell_text(first) != cell_text(cell):
                raise PostcardError(
                    f"Column {self._name!r} has the label {quote(level)} for both {quote(first)} and "
                    f"{quote(cell)}, and each code needs its own. Recode or relabel them."
                )
