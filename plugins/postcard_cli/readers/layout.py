"""From the rows of a text file or sheet to the columns of one table."""

import bisect
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from postcard_cli.readers.cells import Cell, Grid, RawColumn, RawTable, Row, cell_text, fold, quote, row_list
from postcard_cli.readers.header import Request, check_header, filled, find_header, select
from postcard_cli.readers.summaries import drop_summaries
from postcard_core import PostcardError


def extract_table(grid: Grid, request: Request, notes: list[str]) -> RawTable:
    """Find the header and the participants' rows, and take the requested columns from them."""
    if not grid.rows:
        raise PostcardError("The file is empty, and a header and data are needed. Export it again.")
    position = find_header(grid.rows, request)
    if position is None:
        raise PostcardError(
            f"header_row is {request.options.header_row}, but no row of names starts there. "
            "Correct or remove it under [read] in the plan."
        )
    above, header, rows = grid.rows[:position], grid.rows[position], grid.rows[position + 1 :]
    names = [cell_text(cell) for cell in header.cells]
    chosen = select(names, request, notes)
    check_header(above, header, request)
    if above:
        title = next(cell for cell in above[0].cells if cell != "")
        notes.append(f"The header is row {header.number}. What is above it was skipped: {quote(title)}.")
    if rows and (gaps := rows[-1].number - header.number - len(rows)):
        notes.append(f"Empty rows or lines that continue a row were passed over ({gaps}).")
    rows = _drop_repeated_headers(header, rows, notes)
    if not rows:
        raise PostcardError(f"There are no data under the header in row {header.number}. Export them again.")
    rows = drop_summaries(rows, names, request.options, notes)
    if grid.delimiter is not None:
        _check_widths(header, rows, grid.delimiter)
    numbers = [row.number for row in rows]
    _check_merges(grid, [header.number, *numbers], chosen)
    _check_unnamed(names, rows, request.keep_others, notes)
    if hidden := [number for number in numbers if number in grid.hidden_rows]:
        notes.append(f"Hidden or filtered rows were read like the others: {row_list(hidden)}.")
    return RawTable(
        rows=numbers,
        columns=[RawColumn(name, _column(rows, position)) for position, name in chosen.items()],
        context=lambda: (_column(rows, position) for position in range(len(names))),
        delimiter=grid.delimiter,
    )


def _column(rows: Sequence[Row], position: int) -> list[Cell]:
    return [cells[position] if position < len(cells) else "" for _, cells in rows]


def _drop_repeated_headers(header: Row, rows: Sequence[Row], notes: list[str]) -> list[Row]:
    def keys(row: Row) -> list[str]:
        return [fold(cell_text(cell)) for cell in row.cells if cell != ""]

    names = keys(header)
    known = set(names)
    kept, repeats = [], []
    for before, row in itertools.pairwise([header, *rows]):
        first = next(cell for cell in row.cells if cell != "")
        if not (isinstance(first, str) and fold(first) in known and set(keys(row)) == known):
            kept.append(row)
            continue
        same = all(fold(cell_text(a)) == fold(cell_text(b)) for a, b in zip(row.cells, header.cells, strict=False))
        if not same or before.number + 1 < row.number or filled(before) == 1 < len(names):
            raise PostcardError(
                f"Row {row.number} repeats the column names and seems to start a second table, but a file "
                "must hold one. Join the tables under one header, or delete one."
            )
        repeats.append(row.number)
    if repeats:
        notes.append(f"The header is repeated in {row_list(repeats)}, which was skipped.")
    return kept


def _check_widths(header: Row, rows: Sequence[Row], delimiter: str) -> None:
    """Rows may all end in extra delimiters. One row that differs may have its values shifted."""
    width = len(header.cells)
    named = max(position for position, cell in enumerate(header.cells) if cell != "") + 1
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    even = usual >= named and not any(any(row.cells[width:]) for row in rows if len(row.cells) == usual)
    expected = usual if even else width
    wrong = [row for row in rows if len(row.cells) != expected]
    if not wrong:
        return
    found = len(wrong[0].cells)
    if found < expected:
        remedy = "Add the missing fields, delete the line if it is not data, or export the file again."
    else:
        remedy = f"Put quotes around values that contain {delimiter!r}, or give every column a name."
    raise PostcardError(
        f"Line {wrong[0].number} has {found} field{'s' * (found != 1)} where "
        f"{'the header has' if expected == width else 'most lines have'} {expected}, so its values cannot be "
        f"matched to columns (uneven: {row_list([row.number for row in wrong])}). {remedy}"
    )


def _check_merges(grid: Grid, numbers: Sequence[int], chosen: Mapping[int, str]) -> None:
    """Refuse merged cells over the header or data of a column that is read."""
    for merge in grid.merges:
        covered = numbers[bisect.bisect_left(numbers, merge.rows.start) : bisect.bisect_left(numbers, merge.rows.stop)]
        if not covered or (list(covered) == [numbers[0]] and len(merge.columns) == 1):
            continue
        for position, name in chosen.items():
            if position in merge.columns:
                raise PostcardError(
                    f"The cells {merge.name} in column {name!r} are merged, but each row and column needs "
                    "a value of its own. Unmerge them and fill in each cell."
                )


def _check_unnamed(names: Sequence[str], rows: Sequence[Row], keep_others: bool, notes: list[str]) -> None:
    for position in range(max(len(row.cells) for row in rows)):
        if position < len(names) and names[position]:
            continue
        cells = _column(rows, position)
        used = [row.number for row, cell in zip(rows, cells, strict=True) if cell != ""]
        if not used:
            continue
        is_index = position == 0 and len(set(cells)) == len(cells)
        if keep_others and not is_index:
            raise PostcardError(
                f"Column {position + 1} has values ({row_list(used)}) but no name, and every column is "
                "needed. Name it or delete it."
            )
        notes.append(f"Column {position + 1} has values ({row_list(used)}) but no name, and was left out.")
