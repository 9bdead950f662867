"""A row of labels or units under the column names, as survey and laboratory systems export."""

from collections.abc import Sequence

from postcard_cli.readers import missing
from postcard_cli.readers.cells import Cell, Row, cell_at, cell_text, fold, listing, quote
from postcard_cli.readers.numbers import as_number
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.rows import Rows

_ROWS_TO_COMPARE = 100
_LABELS_FOR_CERTAINTY = 3


def drop_label_row(rows: Rows, names: Sequence[str], options: ReadOptions, notes: list[str]) -> tuple[Rows, int | None]:
    """Skip a first row that is surely labels. If it only may be, keep it and return its number.

    It may be labels if it holds no number, has words above numbers, and shares no word with the rows below.
    It surely is if every column has a label, and three or more above numbers all differ. A row of
    nothing but dashes is a rule under the names, or says that there are no units.
    """
    first = rows[0]
    if len(rows) < 3 or any(as_number(cell) is not None for cell in first.cells):
        return rows, None
    named = [position for position, name in enumerate(names) if name]
    if len(named) > 1 and not any(cell_text(cell).strip("-") for cell in first.cells):
        notes.append(f"Row {first.number}, under the column names, holds only dashes and was skipped.")
        return rows.without([0]), None
    words = [at for at in named if _is_word(cell_at(first, at), options.missing_in(names[at]))]
    below = rows.top(_ROWS_TO_COMPARE)[1:]
    above_numbers = [first.cells[at] for at in words if _holds_numbers(below, at)]
    if not above_numbers or any(rows.column(at).counts()[first.cells[at]] > 1 for at in words):
        return rows, None
    shown = listing(map(quote, above_numbers), 3)
    if words == named and len(set(above_numbers)) == len(above_numbers) >= _LABELS_FOR_CERTAINTY:
        notes.append(f"Row {first.number} was skipped as the labels of the columns: {shown}.")
        return rows.without([0]), None
    if len(above_numbers) > 1:
        notes.append(f"Row {first.number} was read as a participant. Delete it if it holds labels or units: {shown}.")
    return rows, first.number


def _is_gap(cell: Cell) -> bool:
    return cell in missing.MISSING or cell in missing.MAYBE_MISSING


def _is_word(cell: Cell, declared_missing: Sequence[str]) -> bool:
    """Whether a cell may be a label or a unit. One like <5 is neither."""
    text = cell_text(cell)
    is_wordy = isinstance(cell, str) and (text == "%" or any(map(str.isalpha, text)))
    return is_wordy and not _is_gap(cell) and fold(text) not in map(fold, declared_missing)


def _holds_numbers(rows: Sequence[Row], position: int) -> bool:
    cells = [cell for row in rows if not _is_gap(cell := cell_at(row, position))]
    return len(cells) >= 2 and sum(as_number(cell) is not None for cell in cells) >= 0.9 * len(cells)
