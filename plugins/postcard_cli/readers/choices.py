"""What can be said for certain of the cells of a column that cannot be read as a whole."""

import re
from collections.abc import Sequence

from postcard_cli.readers import missing, numbers
from postcard_cli.readers.cells import Cell, Unreadable, cell_text
from postcard_cli.readers.columns import SPREADSHEET_ERROR, likenesses
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.raw import Flags, Floats, RawColumn

_DIGITS = re.compile(r"\d+")


def stored_numbers(column: RawColumn, options: ReadOptions) -> Floats | None:
    """The values, if the file stores numbers and only their meaning is in doubt."""
    cells = column.cells.in_full()
    if options.blank_in(column.name) is not None or not all(isinstance(c, float) or c == "" for c in cells.listed):
        return None
    declared = missing.declared_missing(cells.listed, column, options)
    return cells.as_floats({cell: cell for cell in cells.listed if isinstance(cell, float) and cell not in declared})


def may_be_one_of(column: RawColumn, choices: Sequence[str | float], options: ReadOptions) -> Flags:
    """The rows that are not plainly something else. "cb" may be "CB", "Week 24" may be 24, and #REF! anything."""
    texts = list(map(cell_text, (choice if isinstance(choice, str) else float(choice) for choice in choices)))
    spellings = set(likenesses(texts))
    wanted = {number for text in texts if (number := numbers.as_number(text)) is not None}
    may_be_dates = any(re.fullmatch(r"\d{4}-\d\d-\d\d", text) for text in texts)

    def may_be(cell: Cell) -> bool:
        if cell == "" and (blank := options.blank_in(column.name)) is not None:
            cell = blank
        text = cell_text(cell)
        if isinstance(cell, Unreadable) or SPREADSHEET_ERROR.fullmatch(text):
            return True
        if not spellings.isdisjoint(likenesses([text, column.labels.get(cell, text)])):
            return True
        if readings := {numbers.parse(text, mark) for mark in ".,"} - {None}:
            return may_be_dates or any(abs(n - w) <= 1e-6 * abs(w) for n in readings if n is not None for w in wanted)
        is_truth = text.lower() in ("true", "false")
        return (bool(wanted) and is_truth) or (bool(wanted or may_be_dates) and _DIGITS.search(text) is not None)

    cells = column.cells.in_full()
    return cells.holds(set(filter(may_be, cells.listed)))
