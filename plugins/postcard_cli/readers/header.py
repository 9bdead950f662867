"""Finding the header row, and the requested columns in it."""

import difflib
import re
import statistics
from collections.abc import Mapping, Sequence

import attrs

from postcard_cli.readers import files
from postcard_cli.readers.cells import Row, cell_text, fold, listing, quote, tidy
from postcard_cli.readers.numbers import as_number
from postcard_cli.readers.options import ReadOptions, setting
from postcard_core import PostcardError

SEARCH_ROWS = 100

_TELLS_ROWS_APART = re.compile(
    r"id$|^id|[_.]id[_.]|subj|patient|particip|person|record|^(pat|pt|rand)_?(no|num)|site|cent(er|re)|clinic|cluster"
    r"|visit|^vis|week|month|day|time|period|event|tpt|param|testcd|dtype|^anl\d+fl"
)


@attrs.frozen
class Request:
    """What the caller wants from a file."""

    columns: tuple[str, ...]
    keep_others: bool
    options: ReadOptions
    optional: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    glance: bool = False
    spelt: Mapping[str, Sequence[str | float]] = attrs.field(factory=dict, hash=False)

    def is_category(self, column: str) -> bool:
        """Whether the plan uses this column as categories, and its options do not say otherwise."""
        return fold(column) in map(fold, self.categories) and not self.options.is_numeric(column)

    def may_be_dates(self, column: str) -> bool:
        """Whether the plan may use this column as dates, and its options do not say otherwise."""
        is_declared = self.options.is_text(column) or self.options.is_numeric(column)
        return fold(column) in map(fold, self.dates) and not is_declared


def filled(row: Row) -> int:
    """The number of cells that are not empty."""
    return len(row.cells) - row.cells.count("")


def matches(row: Row, columns: Sequence[str]) -> int:
    """How many of the requested names a row holds."""
    names = {fold(cell_text(cell)) for cell in row.cells}
    return sum(fold(column) in names for column in columns)


def find_header(rows: Sequence[Row], request: Request) -> int | None:
    """The position of the likeliest header: the first full-width row with most of the requested names."""
    if request.options.header_row is not None:
        return next((i for i, row in enumerate(rows) if row.number == request.options.header_row), None)
    top = rows[:SEARCH_ROWS]
    if not top:
        return None
    width = statistics.median_high(filled(row) for row in top)
    # An index column has no name, so a header may be one cell narrower than the data.
    least = max(width - 1, min(width, 2))
    return max(range(len(top)), key=lambda i: (matches(top[i], request.columns), filled(top[i]) >= least))


def check_header(above: Sequence[Row], header: Row, request: Request) -> None:
    """Refuse a header that was found by search when it, or a row above it, looks like data."""
    if request.options.header_row is not None:
        return
    numbers = sum(as_number(cell) is not None for cell in header.cells)
    if 2 * numbers >= filled(header) and not matches(header, request.columns):
        raise PostcardError(
            f"Row {header.number} holds {listing(map(quote, header.cells))}, which looks like data, and "
            "a row of column names must come first. Add one, or give its row, as in "
            f"{setting('header_row', header.number)}."
        )
    for row in above:
        if filled(row) >= max(2, 0.7 * filled(header)) and any(as_number(c) is not None for c in row.cells):
            raise PostcardError(
                f"Row {row.number} looks like data, but the column names are below it, in row "
                f"{header.number}. Move them to the top, or set {setting('header_row', header.number)} "
                "to skip all that is above them."
            )


def select(names: Sequence[str], request: Request, notes: list[str]) -> dict[int, str]:
    """Map the position of each column to read to the name it comes back under, the requested first."""
    names = [tidy(name) for name in names]
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        positions.setdefault(fold(name), []).append(position)
    if absent := [column for column in request.columns if fold(column) not in positions]:
        raise _not_found(absent, names)
    chosen: dict[int, str] = {}
    for column in (*request.columns, *(name for name in request.optional if fold(name) in positions)):
        alike = positions[fold(column)]
        found = [position for position in alike if names[position] == tidy(column)] or alike
        if len(found) > 1:
            raise _duplicated(found, names)
        if found[0] in chosen:
            raise PostcardError(
                f"{chosen[found[0]]!r} and {column!r} both name the column {names[found[0]]!r}. "
                "Spell it one way in the plan."
            )
        chosen[found[0]] = column
        if names[found[0]] != column:
            notes.append(f"The column {names[found[0]]!r} was read as {column!r}.")
        if others := [repr(names[position]) for position in alike if position != found[0]]:
            notes.append(f"{column!r} was matched by its exact spelling; there is also {listing(others)}.")
    if request.keep_others:
        for position, name in enumerate(names):
            if name and position not in chosen:
                if len(same := [p for p in positions[fold(name)] if names[p] == name]) > 1:
                    raise _duplicated(same, names)
                chosen[position] = name
    _check_declared(request, names, list(chosen.values()), notes)
    return chosen


def select_others(names: Sequence[str], chosen: Mapping[int, str], rows: int, request: Request) -> dict[int, str]:
    """The position and name of each column to glance at. Of columns with one name, the first is taken."""
    if not request.glance:
        return {}
    others: dict[int, str] = {}
    taken = {"", *chosen.values()}
    for position, name in enumerate(map(tidy, names)):
        if position not in chosen and name not in taken:
            others[position] = name
            taken.add(name)
    room = min(files.MAX_GLANCE_CELLS, files.MAX_CELLS - rows * len(chosen)) // max(rows, 1)
    if len(others) <= room:
        return others
    telling = [(position, name) for position, name in others.items() if _TELLS_ROWS_APART.search(fold(name))]
    return dict(telling[: max(room, 0)])


def _close(column: str, names: Sequence[str], cutoff: float) -> list[str]:
    spelling = {fold(name): name for name in names if name}
    return [quote(spelling[key]) for key in difflib.get_close_matches(fold(column), spelling, cutoff=cutoff)]


def _not_found(absent: Sequence[str], names: Sequence[str]) -> PostcardError:
    described = [
        f"{column!r} (closest: {listing(close)})" if (close := _close(column, names, 0.6)) else repr(column)
        for column in absent
    ]
    return PostcardError(
        f"There is no column {listing(described, 10)}. The columns are "
        f"{listing((quote(name) for name in names if name), 20)}. Correct the name in the plan or the file, "
        "or set header_row or delimiter under [read] in the plan if these are not the column names."
    )


def _duplicated(positions: Sequence[int], names: Sequence[str]) -> PostcardError:
    return PostcardError(
        f"Columns {listing(p + 1 for p in positions)} are named "
        f"{listing(repr(names[p]) for p in positions)}, and a column that is used needs a name of its own. "
        "Rename or delete all but one."
    )


def _check_declared(request: Request, names: Sequence[str], read: Sequence[str], notes: list[str]) -> None:
    """One plan may serve several files, so an absent name is an error only if it looks misspelt."""
    present = {fold(name) for name in names}
    options = request.options
    for option, columns in options.named_columns().items():
        is_kind = option in ("text_columns", "numeric_columns")
        declared = {fold(name) for name in (options.text_columns + options.numeric_columns if is_kind else columns)}
        undeclared = [name for name in read if fold(name) not in declared]
        for column in columns:
            if fold(column) in present:
                continue
            if fold(column) not in map(fold, request.optional) and (close := _close(column, undeclared, 0.75)):
                raise PostcardError(
                    f"{option} names {column!r}, which is not a column (closest: {listing(close)}). "
                    "Correct it under [read] in the plan."
                )
            notes.append(f"{option} names {column!r}, which is not a column of this file.")
