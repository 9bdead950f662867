"""The careful way to split delimited text: line by line, with Python's `csv`."""

import csv
import itertools
from collections.abc import Iterator
from typing import Protocol

from postcard_cli.readers.cells import Row, tidy
from postcard_core import PostcardError


class Lines(Protocol):
    """The lines of a text, without their ends."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> str: ...


def split_lines(lines: Lines, delimiter: str, *, check_quotes: bool = True) -> Iterator[Row]:
    """The rows that are not empty, each numbered by the line it starts on."""
    index = 0
    while index < len(lines):
        row, index = split_row(lines, index, delimiter, check_quotes=check_quotes)
        if any(row.cells):
            yield row


def split_row(lines: Lines, index: int, delimiter: str, *, check_quotes: bool = True) -> tuple[Row, int]:
    """The row that starts on this line, and the index of the line after it."""
    # Only a quote that is never closed takes the extra last line into its field.
    source = itertools.chain((lines[i] + "\n" for i in range(index, len(lines))), ["\n"])
    try:
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        fields = next(reader)
    except (csv.Error, ValueError) as error:
        raise PostcardError(
            f"Line {index + 1} cannot be split into fields ({error}). Check it for a quote that is not closed."
        ) from error
    stop = index + reader.line_num
    if check_quotes and reader.line_num > 1:
        if stop > len(lines):
            raise _open_quote(index + 1)
        # Two stray quotes close each other and swallow the whole rows between them.
        whole = sum(lines[i].count(delimiter) >= len(fields) - 1 for i in range(index, stop))
        if whole > 1 and len(fields) > 1:
            raise _open_quote(index + 1)
    return Row(index + 1, [tidy(field) for field in fields]), stop


def _open_quote(line: int) -> PostcardError:
    return PostcardError(
        f'Line {line} opens a quote (") that is not closed on that line and would swallow the rows below. '
        "Close or remove the quote, or export the file again if it was cut short."
    )
