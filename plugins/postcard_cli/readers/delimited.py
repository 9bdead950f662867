"""CSV, TSV and their kin: the size limits, the delimiter, and the choice of a way to split the lines."""

import re
from pathlib import Path

import numpy as np

from postcard_cli.readers import files, missing, scanning
from postcard_cli.readers.decoding import to_utf8
from postcard_cli.readers.header import SEARCH_ROWS, Request, find_header, matches
from postcard_cli.readers.lines import split_lines
from postcard_cli.readers.rows import Grid, ListedRows, Rows, Source
from postcard_cli.readers.scanning import ByteLines, ScannedRows
from postcard_core import PostcardError

# A file with one column ties, and the semicolon then leaves its decimal commas whole.
_DELIMITERS = (";", "\t", ",", "|")
_SEP_LINE = re.compile(r'"?sep=([^\w\n])"?[,;\t ]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(r"\s*(<\?xml|<!doctype|<html|<table|\[\s*\{|\{\s*\")", re.IGNORECASE)
_BLOCK_BYTES = 2**20


def read_delimited(path: Path, request: Request, notes: list[str]) -> Grid:
    """Split a text file into rows, each numbered by the line it starts on."""
    options = request.options
    _check_size(path, options.delimiter)
    data = to_utf8(path.read_bytes(), options.encoding, notes)
    start = data[:_BLOCK_BYTES].decode(errors="ignore")
    if _MARKUP.match(start):
        raise PostcardError(
            "The file is HTML, XML or JSON other than Dataset-JSON, which cannot be read. Export the data as CSV."
        )
    delimiter = options.delimiter
    if declared := _SEP_LINE.match(start):
        delimiter = delimiter or declared.group(1)
        data = data[len(declared.group().encode()) :]
    lines = ByteLines(data)
    if delimiter is None:
        top = _top_lines(lines, options.header_row or 0)
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(top, candidate, request))
    source: Source
    if delimiter in scanning.DELIMITERS:
        gaps = missing.common_spellings(options)
        source = ScannedRows(lines, delimiter, options.decimal, missing.possible_codes(options), gaps)
    else:
        source = _split_every_line(data.decode().split("\n"), delimiter)
    if delimiter != "," and (source.widths > 1).any():
        notes.append("Fields are separated by " + ("tabs." if delimiter == "\t" else f"{delimiter!r}."))
    return Grid(Rows(source), delimiter)


def _check_size(path: Path, delimiter: str | None) -> None:
    """Count lines and delimiters in the bytes as they come, so that too large a file is refused at once."""
    if path.stat().st_size <= min(files.MAX_ROWS, files.MAX_CELLS, files.MAX_SPLIT_CELLS):
        return
    lines = delimiters = 0
    with path.open("rb") as file:
        start = file.read(_BLOCK_BYTES)
        line_end = ord("\r" if b"\r" in start and b"\n" not in start else "\n")
        declared = _SEP_LINE.match(start[:100].decode("utf-8-sig", "ignore").replace("\r", "\n"))
        guess = declared.group(1) if declared else max(_DELIMITERS, key=lambda one: start.count(one.encode()))
        delimiter = delimiter or guess
        file.seek(0)
        while block := file.read(_BLOCK_BYTES):
            text = np.frombuffer(block, np.uint8)
            separates = text == delimiter.encode(errors="replace")[-1]
            if delimiter == " ":
                separates = separates[1:] & (text[:-1] > ord(" "))
            delimiters += int(np.count_nonzero(separates))
            lines += int(np.count_nonzero(text == line_end))
            _check_counts(lines, delimiters + lines, delimiter)


def _check_counts(lines: int, cells: int, delimiter: str) -> None:
    files.check_limit(lines, files.MAX_ROWS, "lines")
    files.check_limit(cells, files.MAX_CELLS, "cells")
    if delimiter not in scanning.DELIMITERS:
        files.check_limit(cells, files.MAX_SPLIT_CELLS, f"cells separated by {delimiter!r}")
    elif cells > scanning.MOST_COLUMNS * (lines + 1):
        files.check_limit(cells, files.MAX_SPLIT_CELLS, f"cells in over {scanning.MOST_COLUMNS:,} columns")


def _top_lines(lines: ByteLines, header_row: int) -> list[str]:
    """The lines in which to try the delimiters: fewer of them if they are long."""
    first = min(header_row, len(lines) - 1)
    within_size = int(np.searchsorted(lines.ends, lines.starts[first] + _BLOCK_BYTES))
    stop = min(len(lines), first + 10 * SEARCH_ROWS, max(within_size, first + 10))
    return [lines[index] for index in range(stop)]


def _fit(lines: list[str], delimiter: str, request: Request) -> tuple[int, float, int]:
    """Rank a delimiter by the requested names it lays bare, then by how even it makes the rows."""
    try:
        rows = list(split_lines(lines, delimiter, check_quotes=False))
    except PostcardError:
        return (-1, 0, 0)
    position = find_header(rows, request)
    if position is None:
        return (-1, 0, 0)
    width = len(rows[position].cells)
    even = sum(len(row.cells) == width for row in rows) / len(rows)
    return (matches(rows[position], request.columns), even if width > 1 else 0, width)


def _split_every_line(lines: list[str], delimiter: str) -> ListedRows:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    return ListedRows(list(split_lines(lines, delimiter)))
