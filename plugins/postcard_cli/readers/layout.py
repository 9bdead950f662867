"""From the rows of a text file or sheet to the columns of one table."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from postcard_cli.readers.cells import Cell, Row, cell_at, cell_text, fold, quote, row_list
from postcard_cli.readers.header import SEARCH_ROWS, Request, check_header, filled, find_header, select, select_others
from postcard_cli.readers.label_row import drop_label_row
from postcard_cli.readers.numbers import CONTEXT_ROWS, as_number
from postcard_cli.readers.raw import Integers, RawColumn, RawTable, RowFault
from postcard_cli.readers.rows import Grid, Rows
from postcard_cli.readers.summaries import drop_summaries, likely_summaries
from postcard_core import PostcardError


def extract_table(grid: Grid, request: Request, notes: list[str]) -> RawTable:
    """Find the header and the participants' rows, and take the requested columns from them."""
    if not grid.rows:
        raise PostcardError("The file is empty, and a header and data are needed. Export it again.")
    position = _header_position(grid.rows, request)
    if position is None:
        raise PostcardError(
            f"header_row is {request.options.header_row}, but no row of names starts there. "
            "Correct or remove it under [read] in the plan."
        )
    above, header = grid.rows.top(min(position, SEARCH_ROWS)), grid.rows[position]
    rows = grid.rows.without(range(position + 1))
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
    rows, label_row = drop_label_row(rows, names, request.options, notes)
    rows = drop_summaries(rows, names, notes)
    faults = likely_summaries(rows, names, request.options)
    if grid.delimiter is not None:
        _check_widths(header, rows, grid.delimiter, faults)
    faults += _merged_cells(grid, np.r_[header.number, rows.numbers], chosen)
    _check_unnamed(names, rows, request.keep_others, notes)
    if hidden := rows.numbers[np.isin(rows.numbers, list(grid.hidden_rows))].tolist():
        notes.append(f"Hidden or filtered rows were read like the others: {row_list(hidden)}.")

    def columns(wanted: Mapping[int, str]) -> list[RawColumn]:
        percentages = {at: np.isin(rows.numbers, numbers) for at, numbers in grid.percentages.items() if at in wanted}
        return [RawColumn(name, rows.column(at), is_percentage=percentages.get(at)) for at, name in wanted.items()]

    def context() -> list[list[Cell]]:
        top = rows.top(CONTEXT_ROWS)
        return [[cell_at(row, at) for row in top] for at in range(len(names))]

    others = select_others(names, chosen, len(rows), request)
    return RawTable(rows.numbers, columns(chosen), names, context, columns(others), grid.delimiter, label_row, faults)


def _header_position(rows: Rows, request: Request) -> int | None:
    if request.options.header_row is None:
        return find_header(rows.top(SEARCH_ROWS), request)
    found = np.flatnonzero(rows.numbers == request.options.header_row)
    return int(found[0]) if len(found) else None


def _drop_repeated_headers(header: Row, rows: Rows, notes: list[str]) -> Rows:
    def keys(row: Row) -> list[str]:
        return [fold(cell_text(cell)) for cell in row.cells if cell != ""]

    names = keys(header)
    known = set(names)

    def among_names(cells: Sequence[Cell]) -> set[Cell]:
        return {cell for cell in cells if isinstance(cell, str) and cell.casefold().replace(" ", "") in known}

    repeats = []
    for position in rows.led_by(among_names, numbers_too=any(as_number(name) is not None for name in names)):
        row = rows[position]
        if set(keys(row)) != known:
            continue
        before = rows[position - 1] if position else header
        same = all(fold(cell_text(a)) == fold(cell_text(b)) for a, b in zip(row.cells, header.cells, strict=False))
        if not same or before.number + 1 < row.number or filled(before) == 1 < len(names):
            raise PostcardError(
                f"Row {row.number} repeats the column names and seems to start a second table, but a file "
                "must hold one. Join the tables under one header, or delete one."
            )
        repeats.append(position)
    if repeats:
        notes.append(f"The header is repeated in {row_list(rows.numbers[repeats].tolist())}, which was skipped.")
    return rows.without(repeats)


def _check_widths(header: Row, rows: Rows, delimiter: str, faults: Sequence[RowFault]) -> None:
    """Rows may all end in extra delimiters. One row that differs may have its values shifted."""
    width = len(header.cells)
    named = max(position for position, cell in enumerate(header.cells) if cell != "") + 1
    usual = rows.usual_width()
    spill = any((~rows.column(at).holds({""}) & (rows.widths == usual)).any() for at in range(width, usual))
    expected = usual if usual >= named and not spill else width
    wrong = np.flatnonzero(rows.widths != expected)
    if len(wrong) == 0:
        return
    for fault in faults:
        if rows.numbers[wrong[0]] in fault.rows:
            raise PostcardError(fault.message)
    found, numbers = int(rows.widths[wrong[0]]), rows.numbers[wrong].tolist()
    if found < expected:
        remedy = "Add the missing fields, delete the line if it is not data, or export the file again."
    else:
        remedy = f"Put quotes around values that contain {delimiter!r}, or give every column a name."
    raise PostcardError(
        f"Line {numbers[0]} has {found} field{'s' * (found != 1)} where "
        f"{'the header has' if expected == width else 'most lines have'} {expected}, so its values cannot be "
        f"matched to columns (uneven: {row_list(numbers)}). {remedy}"
    )


def _merged_cells(grid: Grid, numbers: Integers, chosen: Mapping[int, str]) -> Iterator[RowFault]:
    """Merged cells in the data of a column that is read. Over its name they are refused at once."""
    for merge in grid.merges:
        first, stop = np.searchsorted(numbers, [merge.rows.start, merge.rows.stop])
        if first >= stop or (stop == 1 and len(merge.columns) == 1):
            continue
        for position, name in chosen.items():
            if position in merge.columns:
                message = (
                    f"The cells {merge.name} in column {name!r} are merged, but each row and column needs "
                    "a value of its own. Unmerge them and fill in each cell."
                )
                if first == 0:
                    raise PostcardError(message)
                yield RowFault(message, numbers[first:stop].tolist(), name)


def _check_unnamed(names: Sequence[str], rows: Rows, keep_others: bool, notes: list[str]) -> None:
    for position in range(rows.widths.max()):
        if position < len(names) and names[position]:
            continue
        cells = rows.column(position)
        used = rows.numbers[~cells.holds({""})].tolist()
        if not used:
            continue
        if keep_others and not (position == 0 and cells.all_differ()):
            raise PostcardError(
                f"Column {position + 1} has values ({row_list(used)}) but no name, and every column is "
                "needed. Name it or delete it."
            )
        notes.append(f"Column {position + 1} has values ({row_list(used)}) but no name, and was left out.")
