"""Deciding whether a column is numbers or categories, and refusing one that is neither."""

import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping

import attrs
import numpy as np
import pandas as pd

from postcard_cli.readers import dates, missing, numbers
from postcard_cli.readers.cells import (
    Cell,
    Unreadable,
    cell_text,
    fold,
    listing,
    number_text,
    quote,
    row_list,
    tidy_lines,
)
from postcard_cli.readers.centuries import in_their_century
from postcard_cli.readers.header import Request
from postcard_cli.readers.options import setting
from postcard_cli.readers.raw import Floats, RawColumn, RawTable
from postcard_core import PostcardError

_BOOLEANS = {"true": 1.0, "false": 0.0}
SPREADSHEET_ERROR = re.compile(r"#[A-Z][A-Z/0_]+[!?]|#{3,}|Err:\d{3}")
# A number with something around it: <5, 12%, $3, (4.5), 70 kg, ="12", 1.2D+03.
_DRESSED_NUMBER = re.compile(r"(?:[^\w]{0,4}|[A-Za-z]{2,3}\.? )\d[\d.,' ]*(?:[dD][+-]\d+|\D{0,12}\d?)")
_DATE_AS_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:[.,]0{1,2})?")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d*")
_MOST_DOSE_LEVELS = 10


def likenesses(levels: Iterable[str]) -> list[str]:
    """What is left of each level without the differences that are likelier slips than meant."""
    lines = "\n".join(tidy_lines(unicodedata.normalize("NFKC", "\n".join(levels))))
    texts = [text.rstrip(".,;").strip("'\"") for text in lines.casefold().replace(" ", "").split("\n")]
    return [whole[1] if text[:1].isdecimal() and (whole := _WHOLE_NUMBER.fullmatch(text)) else text for text in texts]


def _instant(date: datetime.datetime | None) -> np.datetime64:
    if date is None:
        return np.datetime64("NaT", "us")
    offset = np.timedelta64(date.utcoffset() or datetime.timedelta(), "us")
    return np.datetime64(date.replace(tzinfo=None), "us") - offset


class _MayBeCategories(PostcardError):
    """A doubt that is settled if the plan uses the column as categories."""


class _NeedsEveryCell(Exception):
    """The plain numbers that are listed cannot speak for the others."""


@attrs.frozen(eq=False)
class Column:
    """A column with its type: the values, the labels of codes that were kept, the order of labels, and remarks."""

    values: Floats | pd.Series
    labels: dict[float, str] = attrs.field(factory=dict)
    level_order: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    warning: str | None = None


def read_column(
    column: RawColumn, table: RawTable, request: Request, file_marks: Callable[[], frozenset[str]]
) -> Column:
    """Give a column its type: all numbers, all texts or all dates, with NaN or NaT for missing."""
    reader = _ColumnReader(column, table, request, file_marks)
    try:
        typed = reader.read()
    except _NeedsEveryCell:
        reader = _ColumnReader(attrs.evolve(column, cells=column.cells.in_full()), table, request, file_marks)
        typed = reader.read()
    return attrs.evolve(typed, remarks=tuple(reader.remarks))


class _ColumnReader:
    """Judges each listed cell of one column once."""

    def __init__(
        self, column: RawColumn, table: RawTable, request: Request, file_marks: Callable[[], frozenset[str]]
    ) -> None:
        self._column = column
        self._cells = column.cells
        self._name = column.name
        self._table = table
        self._request = request
        self._options = request.options
        self._file_marks = file_marks
        self._as_text = setting("text_columns", [column.name])
        self._meant: set[Cell] = set()
        self.remarks: list[str] = []

    def read(self) -> Column:
        options, name = self._options, self._name
        declared = missing.declared_missing(self._cells.listed, self._column, options)
        present = [cell for cell in self._cells.listed if cell not in declared and cell not in missing.MISSING]
        self._refuse_broken(present)
        certain = [cell for cell in present if cell not in missing.MAYBE_MISSING]
        numeric = [cell for cell in certain if numbers.as_number(cell) is not None]
        if not numeric and not options.is_numeric(name):
            self._meant = self._levels_that_look_missing(certain) - declared
            present, certain = (
                [*dict.fromkeys([*cells, *sorted(self._meant, key=cell_text)])] for cells in (present, certain)
            )
        if self._request.may_be_dates(name) and self._holds_dates(certain, numeric):
            return self._dates(certain)
        if options.is_text(name) or (self._column.stored_as_category and not options.is_numeric(name)):
            return self._levels(present, numeric)
        try:
            if certain and all(cell_text(cell).lower() in _BOOLEANS for cell in certain):
                self._remark("TRUE and FALSE were read as 1 and 0")
                return self._quantity({cell: _BOOLEANS[cell_text(cell).lower()] for cell in certain})
            if numeric or not certain or options.is_numeric(name):
                self._refuse_mixture(certain, numeric)
                self._check_stored_kind(numeric)
                return self._numbers(numeric)
            self._refuse_false_categories(certain)
        except _MayBeCategories:
            if not self._request.is_category(name):
                raise
            self.remarks.clear()
            if 0 < len(numeric) < len(certain):
                self._remark("Numbers and text were both read as categories")
        return self._levels(present, numeric)

    def _levels_that_look_missing(self, words: list[Cell]) -> set[Cell]:
        """Those that the plan spells out, and "Null" in a column that is declared to hold text."""
        listed, column = self._cells.listed, self._column
        spelt = {cell for cell in self._request.spelt.get(self._name, ()) if isinstance(cell, str)}
        found = set[Cell](spelt.intersection(missing.MAYBE_MISSING | missing.NULL).intersection(listed))
        nulls = missing.NULL.intersection(listed)
        if nulls and (self._options.is_text(self._name) or column.stored_as_text):
            texts = [cell_text(word) for word in words]
            if not any(text.lower() in _BOOLEANS or dates.is_date(text, self._options.date_format) for text in texts):
                found.update(cell for cell in nulls if missing.is_spelt_like(cell_text(cell), texts))
        return found

    def _remark(self, text: str) -> None:
        self.remarks.append(text)

    def _remark_on_missing(self, kept: Mapping[Cell, object]) -> None:
        for cell in itertools.filterfalse(kept.__contains__, self._cells.listed):
            if cell != "":
                self._remark(f"{quote(cell)} was read as missing")

    def _need_every_cell(self) -> None:
        if self._cells.plain is not None:
            raise _NeedsEveryCell

    def _rows(self, cell: Cell) -> list[int]:
        cells = self._cells if numbers.as_number(cell) is None else self._cells.in_full()
        rows: list[int] = self._table.rows[cells.holds({cell})].tolist()
        return rows

    def _locate(self, cell: Cell) -> str:
        return f"Column {self._name!r} has {quote(cell)} in {row_list(self._rows(cell))}"

    def _as_missing(self, *cells: Cell) -> str:
        given = self._options.missing_values
        spellings = [*self._options.missing_in(self._name), *map(cell_text, cells)]
        if not isinstance(given, Mapping):
            return setting("missing_values", spellings)
        others = {name: texts for name, texts in given.items() if fold(name) != fold(self._name)}
        return setting("missing_values", others | {self._name: spellings})

    def _refuse_broken(self, cells: list[Cell]) -> None:
        for cell in cells:
            if isinstance(cell, Unreadable):
                raise PostcardError(
                    f"Column {self._name!r} has {cell.what} in {row_list(self._rows(cell))}, where a number or text "
                    f"is needed. {cell.remedy}"
                )
            if isinstance(cell, str) and cell[0] in "#E" and SPREADSHEET_ERROR.fullmatch(cell):
                raise PostcardError(
                    f"{self._locate(cell)}, a spreadsheet error where a value is needed. Correct the cell, "
                    f"or set {self._as_missing(cell)}."
                )

    def _refuse_label_row(self, words: list[Cell]) -> None:
        if len(words) == 1 and self._rows(words[0]) == [self._table.label_row]:
            raise PostcardError(
                f"{self._locate(words[0])}, which is not a number. That row seems to hold labels or units under "
                f"the column names, but each row must be one participant. Delete the row, or set "
                f"{self._as_missing(words[0])} if it is a participant whose value is missing."
            )

    def _refuse_mixture(self, cells: list[Cell], numeric: list[Cell]) -> None:
        if len(cells) == len(numeric):
            return
        known = set(numeric)
        words = [cell for cell in cells if cell not in known]
        if numeric:
            self._refuse_label_row(words)
        counts = self._cells.counts()
        unlisted = len(self._cells) - counts.total()
        if numeric and 2 * (unlisted + sum(counts[cell] for cell in numeric)) < sum(counts[cell] for cell in words):
            raise _MayBeCategories(
                f"{self._locate(numeric[0])} among text such as {quote(words[0])}, and a column must be all "
                f"numbers or all categories. Correct the file, or set {self._as_text} if they are categories."
            )
        more = f" (also {listing(map(quote, words[1:]), 4)})" if words[1:] else ""
        raise _MayBeCategories(
            f"{self._locate(words[0])}, which is not a number{more}, and a numeric column must hold only "
            f"numbers. Replace it with a number, or set {self._as_missing(words[0])} if it means missing, "
            f"or {self._as_text.partition(' under [read]')[0]} if the column holds categories."
        )

    def _check_stored_kind(self, cells: list[Cell]) -> None:
        """Refuse numbers that the file itself marks as codes, unless the plan says what they are."""
        labels = self._column.labels
        shown = listing(f"{cell_text(code)} = {quote(label)}" for code, label in labels.items())
        if cells and not self._options.is_numeric(self._name):
            doubt, advice = None, ""
            if self._column.stored_as_text:
                doubt = f"is stored as text but holds only numbers, such as {quote(cells[0])}"
            elif len(cells) > 2 and all(cell in labels for cell in cells):
                doubt = f"has a label for every code ({shown})"
                if gaps := [cell for cell in cells if missing.says_no_value(labels[cell])]:
                    advice = (
                        f" A quantity also needs {self._as_missing(*gaps)}, if "
                        f"{listing(quote(labels[cell]) for cell in gaps)} is no value on its scale."
                    )
            if doubt:
                raise _MayBeCategories(
                    f"Column {self._name!r} {doubt}, so it may be categories or a quantity. Set "
                    f"{self._as_text} for categories, or {setting('numeric_columns', [self._name])} "
                    f"for a quantity.{advice}"
                )
            if labels and not self._request.is_category(self._name):
                self._refuse_labelled_gaps(missing.labelled_gaps(cells, labels))
        if labels:
            self._remark(f"The codes were read, and not their labels ({shown}),")

    def _refuse_labelled_gaps(self, codes: list[Cell]) -> None:
        if codes:
            shown = listing(f"{cell_text(code)} = {quote(self._column.labels[code])}" for code in codes)
            raise PostcardError(
                f"{self._locate(codes[0])}. The labels ({shown}) suggest codes for a missing value, but the file "
                f"does not declare them missing. Set {self._as_missing(*codes)} if they are, or "
                f"{setting('numeric_columns', [self._name])} if they are measurements."
            )

    def _check_percentages(self, cells: Iterable[Cell]) -> None:
        """A cell that shows 45% holds 0.45, and one that shows 45 holds 45. Zero is the same in both."""
        is_percentage = self._column.is_percentage
        if is_percentage is None:
            return
        counted = self._cells.holds({cell for cell in cells if numbers.as_number(cell)})
        with_sign, without = self._table.rows[counted & is_percentage], self._table.rows[counted & ~is_percentage]
        if len(with_sign) and len(without):
            raise PostcardError(
                f"Column {self._name!r} is formatted as percentages in {row_list(with_sign.tolist())} but not in "
                f"{row_list(without.tolist())}. A cell that shows 45% holds 0.45, so the values may be on two "
                "scales. Give the whole column one format, and correct the values that then look wrong."
            )
        if len(with_sign):
            self._remark("Percentages were read as fractions (45% as 0.45)")

    def _numbers(self, cells: list[Cell]) -> Column:
        texts = [cell for cell in cells if isinstance(cell, str)]
        if self._request.is_category(self._name) and not all(map(_PLAIN_INTEGER.fullmatch, texts)):
            self._need_every_cell()
            if numbers.merged_spellings(cells):
                raise _MayBeCategories
        mark = self._options.decimal or numbers.choose_mark(
            texts, self._table.delimiter, self._file_marks, self._locate
        )
        if mark != self._cells.mark and any(self._cells.mark in text for text in texts):
            self._need_every_cell()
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
            if numbers.is_too_long(cell):
                raise _MayBeCategories(
                    f"{self._locate(cell)}, which has more digits than a number keeps. "
                    f"Set {self._as_text} if it is an identifier, or rescale the column."
                )
            values[cell] = value
        self._check_percentages(cells)
        for remark in numbers.describe_marks(texts, mark):
            self._remark(remark)
        if texts and self._table.delimiter is None:
            self._remark("Numbers stored as text were read as numbers")
        if any(map(numbers.has_leading_zero, texts)):
            self._remark("Values with leading zeros were read as numbers (list codes under text_columns)")
        return self._quantity(values)

    def _quantity(self, values: Mapping[Cell, float]) -> Column:
        floats = self._cells.as_floats(values)
        if (code := missing.likely_code(floats)) is not None:
            self._remark(f"{number_text(code)} was read as a number (list it under missing_values if it is a code)")
        self._remark_on_missing(values)
        labels = self._column.labels.items()
        return Column(floats, {n: label for cell, label in labels if (n := numbers.as_number(cell)) is not None})

    def _holds_dates(self, cells: list[Cell], numeric: list[Cell]) -> bool:
        texts, date_format = [cell_text(cell) for cell in cells], self._options.date_format
        if len(numeric) < len(cells):
            if any(dates.is_date(text, date_format) for text in texts):
                return True
            return any(map(dates.is_partial, texts)) and not self._request.is_category(self._name)
        if not texts or not (_DATE_AS_DIGITS.fullmatch(texts[0]) or dates.is_date(texts[0], date_format)):
            return False
        self._need_every_cell()
        if 2 * sum(dates.is_date(text, date_format) for text in texts) > len(texts):
            return True
        if all(map(_DATE_AS_DIGITS.fullmatch, texts)):
            self._remark(f'Values such as {texts[0]} were read as numbers (set date_format = "%Y%m%d" for dates)')
        return False

    def _dates(self, cells: list[Cell]) -> Column:
        self._need_every_cell()
        texts = [cell_text(cell) for cell in cells]
        cell_of = dict(zip(texts, cells, strict=True))
        self._refuse_label_row([cell for cell in cells[:1] if not dates.is_date(texts[0], self._options.date_format)])

        def locate(text: str) -> str:
            return self._locate(cell_of[text])

        written = dates.read_dates(texts, self._options.date_format, locate, self._as_missing)
        read, remark, warning = in_their_century(written, self._name, self._options, locate)
        if remark:
            self._remark(remark)
        if any(date.tzinfo for date in read.values()):
            self._remark("Times with a time zone were read as UTC")
        values = {cell: read[text] for cell, text in zip(cells, texts, strict=True)}
        self._remark_on_missing(values)
        of_listed = np.array([_instant(values.get(cell)) for cell in self._cells.listed], dtype="datetime64[us]")
        return Column(pd.Series(of_listed[self._cells.codes]), warning=warning)

    def _refuse_false_categories(self, cells: list[Cell]) -> None:
        """Dates, and measurements with units or signs, hold no plain number but are not categories."""
        texts = [cell for cell in cells if isinstance(cell, str)]
        if date := next(filter(dates.DATE_OR_TIME.fullmatch, texts), None):
            display = self._column.date_format
            stored = (
                f" Its format is {display}: for the stored numbers, set {setting('numeric_columns', [self._name])}."
            )
            raise _MayBeCategories(
                f"{self._locate(date)}, a date or time where numbers or categories are needed. Turn the "
                f"column into numbers, such as days, or set {self._as_text} to keep it as text.{stored * bool(display)}"
            )
        dressed = list(filter(_DRESSED_NUMBER.fullmatch, texts))
        if 2 * len(dressed) <= len(texts):
            return
        if len(dressed) > min(_MOST_DOSE_LEVELS, max(2, len(self._cells) / 2)):
            raise _MayBeCategories(
                f"{self._locate(dressed[0])} and more values like it, but numbers must have no units or "
                f"signs. Remove those, or set {self._as_text} if the values are categories."
            )
        self._remark(f"Values such as {quote(dressed[0])} were read as categories")

    def _levels(self, cells: list[Cell], numeric: list[Cell]) -> Column:
        self._need_every_cell()
        has_numbers = bool(numeric)
        # Naming a column of words in text_columns can only mean that its words are levels.
        literal = not has_numbers and (self._options.is_text(self._name) or self._column.stored_as_category)
        labels = self._column.labels
        levels = {cell: cell if isinstance(cell, str) else cell_text(cell) for cell in cells}
        levels.update((code, label) for code, label in labels.items() if code in levels)
        doubtful = [] if literal else [cell for cell in cells if cell in missing.MAYBE_MISSING]
        for cell in [cell for cell in doubtful if cell not in labels and cell not in self._meant]:
            if not has_numbers and missing.may_be_level(cell, self._name, self._cells.counts()):
                raise PostcardError(
                    f"{self._locate(cell)}, which may be a missing value or a level. Set "
                    f"{self._as_missing(cell)} if it is missing, or {self._as_text} if it is a level."
                )
            del levels[cell]
        for level in filter((missing.MAYBE_MISSING | missing.UNKNOWN | missing.NULL).__contains__, levels.values()):
            self._remark(f"{quote(level)} was kept as a level, not read as missing,")
        self._refuse_near_duplicates(levels, self._distinct_codes(numeric))
        if labels:
            self._remark("Value labels were read in place of the codes")
        self._remark_on_missing(levels)
        if "Null" in self._cells.listed and "Null" not in levels and not has_numbers and not literal:
            self._remark("'Null' would be a level under text_columns")
        values = self._cells.as_series(levels)
        if self._column.order:
            order = dict.fromkeys(levels[cell] for cell in [*self._column.order, *levels] if cell in levels)
            return Column(values.astype(pd.CategoricalDtype(list(order), ordered=True)), level_order=tuple(order))
        by_code = sorted(levels, key=lambda cell: (numbers.as_number(cell) or 0.0, cell_text(cell))) if labels else []
        return Column(values, level_order=tuple(dict.fromkeys(levels[cell] for cell in by_code)))

    def _distinct_codes(self, numeric: list[Cell]) -> set[Cell]:
        """In a column that the plan uses as categories, the digits of a code all count: 01 is not 001."""
        codes = [cell for cell in numeric if cell not in self._column.labels]
        if not self._request.is_category(self._name) or not (pair := numbers.merged_spellings(codes)):
            return set()
        self._remark(f"Codes such as {quote(pair[0])} and {quote(pair[1])} were kept apart")
        return {cell for cell in codes if cell_text(cell).isdecimal()}

    def _refuse_near_duplicates(self, levels: Mapping[Cell, str], exempt: set[Cell]) -> None:
        alike = likenesses(levels.values())
        if len(set(alike)) >= len(levels):
            return
        seen: dict[str, Cell] = {}
        for (cell, level), likeness in zip(levels.items(), alike, strict=True):
            first = seen.setdefault(level if cell in exempt else likeness, cell)
            if first is cell:
                continue
            if levels[first] != level:
                raise PostcardError(
                    f"Column {self._name!r} has both {quote(levels[first])} ({row_list(self._rows(first))}) and "
                    f"{quote(level)} ({row_list(self._rows(cell))}), and levels must differ by more than letter "
                    "case, spaces, zeros or a final stop. Spell them one way, or give them distinct names."
                )
            if cell_text(first) != cell_text(cell):
                raise PostcardError(
                    f"Column {self._name!r} has the label {quote(level)} for both {quote(first)} and "
                    f"{quote(cell)}, and each code needs its own. Recode or relabel them."
                )
