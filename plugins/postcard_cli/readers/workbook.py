"""Excel workbooks: choosing the sheet and reading its cells."""

import contextlib
import functools
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

from postcard_cli.readers import files
from postcard_cli.readers.cells import Cell, Row, Unreadable, fold, listing, to_cell
from postcard_cli.readers.header import SEARCH_ROWS, Request, find_header, matches
from postcard_cli.readers.options import setting
from postcard_cli.readers.rows import Grid, ListedRows, Merge, Rows
from postcard_core import PostcardError

_NOT_CALCULATED = Unreadable(
    "a formula with no saved result", "Open the workbook in Excel or LibreOffice, recalculate and save it."
)
_LAST_ROW = 2**20
# A workbook spells a carriage return as _x000D_, and openpyxl leaves it so.
_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")
# In a number format, a percent sign that is quoted or escaped is only shown, and does not scale the number.
_FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_SHEET_NAMESPACE = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"


def read_workbook(path: Path, request: Request, notes: list[str]) -> Grid:
    """Read the one sheet that has the requested columns, or the sheet that the plan names."""
    with files.reporting_damage(files.EXCEL):
        awaits_calculation = _inspect_archive(path)
        openpyxl = files.require("openpyxl", "excel", files.EXCEL)
        # Given a path, openpyxl would go by the extension.
        with (
            path.open("rb") as file,
            contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
        ):
            if not book.worksheets:
                raise PostcardError(
                    "The workbook has no sheet that can be read (it may be Strict Open XML). "
                    "Save it as an ordinary .xlsx workbook or as CSV."
                )
            sheet = _choose_sheet(book.worksheets, request)
            if len(book.worksheets) > 1:
                others = listing(repr(other.title) for other in book.worksheets if other is not sheet)
                notes.append(f"The sheet {sheet.title!r} was read, and not {others}.")
                with sheet._get_source() as source:
                    _check_filled_cells(source)
            marks = _SheetMarks(sheet, openpyxl.utils.cell, functools.partial(_is_percentage, openpyxl, sheet))
            rows = list(_rows(sheet, marks.uncalculated(awaits_calculation)))
    return Grid(
        Rows(ListedRows(rows)),
        merges=marks.merges,
        hidden_rows=frozenset(marks.hidden_rows),
        percentages=marks.percentages,
    )


def _inspect_archive(path: Path) -> bool:
    """Check the kind and size of the archive, and tell whether it asks to be calculated when opened."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise PostcardError(
                "The file is a zip archive but not an .xlsx workbook (it may be .ods, .xlsb or zipped data). "
                "Unpack it, or save it as .xlsx or CSV."
            )
        unpacked = sum(member.file_size for member in archive.infolist())
        files.check_limit(unpacked, files.MAX_UNPACKED_BYTES, "bytes when unpacked")
        sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
        if len(sheets) == 1:
            with archive.open(sheets[0]) as source:
                _check_filled_cells(source)
        return re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None


def _check_filled_cells(source: IO[bytes]) -> None:
    """Count the ends of values in a sheet, which is far quicker than parsing it."""
    count = 0
    while block := source.read(2**20):
        count += block.count(b"</v>") + block.count(b"</is>")
        files.check_limit(count, files.MAX_SHEET_CELLS, "cells in one sheet")


def _is_percentage(openpyxl: Any, sheet: Any, style: int) -> bool:
    try:
        number_format = openpyxl.cell.read_only.ReadOnlyCell(sheet, 1, 1, None, style_id=style).number_format
    except IndexError:
        return False
    return "%" in _FORMAT_LITERAL.sub("", number_format or "")


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    wanted = request.options.sheet
    if wanted is not None:
        if isinstance(wanted, int):
            found = sheets[wanted - 1 : wanted]
        else:
            found = [sheet for sheet in sheets if sheet.title == wanted]
            found = found or [sheet for sheet in sheets if fold(sheet.title) == fold(wanted)]
        if len(found) != 1:
            raise PostcardError(
                f"There is no sheet {wanted!r}. The sheets are {listing((repr(s.title) for s in sheets), 20)}"
                f". Name one, as in {setting('sheet', sheets[0].title)}."
            )
        return found[0]
    if len(sheets) == 1:
        return sheets[0]
    scores = [(_score(sheet, request), sheet.sheet_state == "visible") for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores)[0] == len(request.columns):
        raise PostcardError(
            f"The sheets {listing(repr(sheet.title) for sheet in best)} could each be the data, and one is "
            f"read. Name it, as in {setting('sheet', best[0].title)}."
        )
    return best[0]


def _score(sheet: Any, request: Request) -> int:
    """The number of requested names in the sheet's header, or -1 if it has none."""
    top = list(itertools.islice(_rows(sheet, {}), SEARCH_ROWS + (request.options.header_row or 0)))
    position = find_header(top, request)
    return -1 if position is None else matches(top[position], request.columns)


def _rows(sheet: Any, uncalculated: dict[int, list[int]]) -> Iterator[Row]:
    # Some programs record too small a range, which would cut the table short.
    sheet.reset_dimensions()
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        files.check_limit(number, _LAST_ROW, "rows in one sheet")
        formulas = uncalculated.get(number, ())
        width = max(_filled_width(values), max(formulas, default=-1) + 1)
        count += width
        files.check_limit(count, files.MAX_SHEET_CELLS, "cells in one sheet")
        cells: list[Cell] = [to_cell(_unescape(value)) for value in values[:width]]
        for position in formulas:
            cells[position] = _NOT_CALCULATED
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield Row(number, cells)


def _filled_width(values: tuple[object, ...]) -> int:
    """The length of a row without the cells at its end that have only a format."""
    width, left = 0, len(values) - values.count(None)
    while left:
        left -= values[width] is not None
        width += 1
    return width


def _unescape(value: object) -> object:
    return _ESCAPED_CONTROL.sub(lambda match: chr(int(match[1], 16)), value) if isinstance(value, str) else value


class _SheetMarks:
    """What openpyxl's streaming mode leaves out: merges, hidden rows, percentages and formulas without results.

    Its other mode has these, but builds every cell of every sheet before a limit can be checked.
    """

    def __init__(self, sheet: Any, references: Any, is_percentage: Callable[[int], bool]) -> None:
        self.merges: list[Merge] = []
        self.hidden_rows: set[int] = set()
        self.percentages: dict[int, list[int]] = {}
        self._is_percentage = functools.cache(is_percentage)
        self._references = references
        self._results: dict[tuple[int, int], str] = {}
        self._row = self._column = 0
        self._is_text = self._in_result = False
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = self._start
        parser.CharacterDataHandler = self._characters
        with sheet._get_source() as source:
            parser.ParseFile(source)

    def uncalculated(self, awaits_calculation: bool) -> dict[int, list[int]]:
        """Column positions, by row, of formulas with no result. Some writers save 0 for every result."""
        placeholders = awaits_calculation and set(self._results.values()) <= {"", "0"}
        found: dict[int, list[int]] = {}
        for (row, column), result in self._results.items():
            if placeholders or not result:
                found.setdefault(row, []).append(column - 1)
        return found

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        self._in_result = False
        if namespace != _SHEET_NAMESPACE:
            return
        if tag == "c":
            letters = attributes.get("r", "").rstrip("0123456789")
            self._column = self._references.column_index_from_string(letters) if letters else self._column + 1
            self._is_text = attributes.get("t") == "str"
            if attributes.get("t", "n") == "n" and self._is_percentage(int(attributes.get("s") or 0)):
                self.percentages.setdefault(self._column - 1, []).append(self._row)
        elif tag == "v" and (self._row, self._column) in self._results:
            self._in_result = True
            if self._is_text:
                # An empty text is a result too.
                self._results[self._row, self._column] = "text"
        elif tag == "f":
            self._results[self._row, self._column] = ""
        elif tag == "row":
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), 0
            if attributes.get("hidden") in ("1", "true"):
                self.hidden_rows.add(self._row)
        elif tag == "mergeCell":
            left, top, right, bottom = self._references.range_boundaries(attributes["ref"])
            self.merges.append(Merge(attributes["ref"], range(top, bottom + 1), range(left - 1, right)))

    def _characters(self, text: str) -> None:
        if self._in_result:
            self._results[self._row, self._column] += text.strip()
