"""CSV, TSV and their kin: finding the delimiter and splitting the lines."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from postcard_cli.readers import files
from postcard_cli.readers.cells import Row, tidy
from postcard_cli.readers.decoding import decode
from postcard_cli.readers.header import SEARCH_ROWS, Request, find_header, matches
from postcard_cli.readers.rows import Grid, ListedRows, Rows
from postcard_core import PostcardError

# A file with one column ties, and the semicolon then leaves its decimal commas whole.
_DELIMITERS = (";", "\t", ",", "|")
_SEP_LINE = re.compile(r'"?sep=([^\w\n])"?[,;\t ]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(r"\s*(<\?xml|<!doctype|<html|<table|\[\s*\{|\{\s*\")", re.IGNORECASE)


def read_delimited(path: Path, request: Request, notes: list[str]) -> Grid:
    """Split a text file into rows, each numbered by the line it starts on."""
    text = decode(path.read_bytes(), request.options.encoding, notes)
    if _MARKUP.match(text):
        raise PostcardError("The file is HTML, XML or JSON, which cannot be read. Export the data as CSV.")
    delimiter = request.options.delimiter
    if declared := _SEP_LINE.match(text):
        delimiter = delimiter or declared.group(1)
        text = text[declared.end() :]
    files.check_limit(text.count("\n"), files.MAX_CELLS, "lines")
    lines = text.split("\n")
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(lines, candidate, request))
    if delimiter == " ":
        lines = [line.strip() for line in lines]
        files.check_limit(sum(len(line.split()) for line in lines), files.MAX_CELLS, "cells")
    else:
        files.check_limit(text.count(delimiter) + len(lines) - 1, files.MAX_CELLS, "cells")
    rows = list(_split(lines, delimiter, check_quotes=True))
    if delimiter != "," and any(len(row.cells) > 1 for row in rows):
        notes.append("Fields are separated by " + ("tabs." if delimiter == "\t" else f"{delimiter!r}."))
    return Grid(Rows(ListedRows(rows)), delimiter)


def _fit(lines: Sequence[str], delimiter: str, request: Request) -> tuple[int, float, int]:
    """Rank a delimiter by the requested names it lays bare, then by how even it makes the rows."""
    last = (request.options.header_row or 0) + 10 * SEARCH_ROWS
    try:
        rows = list(_split(lines[:last], delimiter, check_quotes=False))
    except PostcardError:
        return (-1, 0, 0)
    position = find_header(rows, request)
    if position is None:
        return (-1, 0, 0)
    width = len(rows[position].cells)
    even = sum(len(row.cells) == width for row in rows) / len(rows)
    return (matches(rows[position], request.columns), even if width > 1 else 0, width)


def _split(lines: Sequence[str], delimiter: str, *, check_quotes: bool) -> Iterator[Row]:
    # Only a quote that is never closed takes the extra last line into its field.
    source = itertools.chain((line + "\n" for line in lines), ["\n"])
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for fields in reader:
            if check_quotes and reader.line_num > start:
                # Two stray quotes close each other and swallow the whole rows between them.
                spanned = lines[start - 1 : reader.line_num]
                whole = sum(line.count(delimiter) >= len(fields) - 1 for line in spanned)
                if reader.line_num > len(lines) or (whole > 1 and len(fields) > 1):
                    raise _open_quote(start)
            cells = [tidy(field) for field in fields]
            if any(cells):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise PostcardError(
            f"Line {start} cannot be split into fields ({error}). Check it for a quote that is not closed."
        ) from error


def _open_quote(line: int) -> PostcardError:
    return PostcardError(
        f'Line {line} opens a quote (") that is not closed on that line and would swallow the rows below. '
        "Close or remove the quote, or export the file again if it was cut short."
    )
