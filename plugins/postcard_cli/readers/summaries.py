"""Rows that are not participants: totals and footnotes."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from postcard_cli.readers.cells import Cell, Row, cell_at, cell_text, first_filled, quote
from postcard_cli.readers.header import filled
from postcard_cli.readers.numbers import as_number
from postcard_cli.readers.options import ReadOptions, setting
from postcard_cli.readers.raw import RowFault
from postcard_cli.readers.rows import Rows

_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|sum|means?|average|avg|median|overall|gesamt|summe|mittelwert|moyenne|i alt"
    r"|totaal|totale|totalt)\b.{0,30}|.{1,30} (total|average|mean)",
    re.IGNORECASE,
)
# These are also initials and levels, so they count only under the data.
_STATISTIC = re.compile(r"(n|sd|se|std|stdev|min|max|minimum|maximum|count|all)[.:]?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[*#\u2020\u2021].*[a-z]{3}|(notes?|source)\b|\w+: |\(\d+ rows", re.IGNORECASE)
_MOST_FOOTER_ROWS = 30


def _label(row: Row) -> str:
    cell = first_filled(row)[1]
    return cell if isinstance(cell, str) and as_number(cell) is None else ""


def _leaves_gap(row: Row, data: Rows) -> bool:
    """Whether a row leaves empty a column that nearly every participant fills."""
    return any(
        cell_at(row, position) == "" and (~data.column(position).holds({""})).sum() >= 0.95 * len(data)
        for position in range(data.widths[0])
    )


def _may_be_footer(row: Row) -> bool:
    label = _label(row)
    return bool(label and (filled(row) == 1 or _SUMMARY.fullmatch(label) or _STATISTIC.fullmatch(label)))


def _is_footer(row: Row, data: Rows) -> bool:
    position, label = first_filled(row)[0], _label(row)
    column = [cell_text(cell) for cell in data.column(position).listed]
    if label.casefold() in map(str.casefold, column):
        return False
    if _SUMMARY.fullmatch(label) or _STATISTIC.fullmatch(label):
        words = sum(cell != "" and as_number(cell) is None for cell in row.cells)
        return words == 1 and _leaves_gap(row, data)
    # A participant with nothing but an identifier or a rare level has about as many words as the others.
    margin = 0 if row.number > data.numbers[-1] + 1 else 1
    wordier = label.count(" ") > max(text.count(" ") for text in column) + margin
    return bool(_FOOTNOTE.match(label)) or (wordier and sum(map(str.isalpha, label)) >= 8)


def drop_summaries(rows: Rows, names: Sequence[str], notes: list[str]) -> Rows:
    """Drop clear totals and footnotes under the data."""
    if sum(map(bool, names)) > 1:
        start = len(rows)
        while start > max(1, len(rows) - _MOST_FOOTER_ROWS) and _may_be_footer(rows[start - 1]):
            start -= 1
        data, end = rows.head(start), len(rows)
        while end > start and _is_footer(rows[end - 1], data):
            end -= 1
        notes.extend(
            f"Row {row.number} under the data was skipped as a total or footnote: {quote(_label(row))}."
            for row in map(rows.__getitem__, range(end, len(rows)))
        )
        rows = rows.head(end)
    return rows


def likely_summaries(rows: Rows, names: Sequence[str], options: ReadOptions) -> list[RowFault]:
    """The remaining rows that may be totals."""
    return [*_labelled(rows, names, options), *_unlabelled(rows)]


def _summary_labels(cells: Sequence[Cell]) -> set[Cell]:
    texts = [cell for cell in cells if isinstance(cell, str)]
    return {match.string for match in map(_SUMMARY.fullmatch, texts) if match}


def _labelled(rows: Rows, names: Sequence[str], options: ReadOptions) -> Iterator[RowFault]:
    counts: dict[int, Counter[Cell]] = {}
    last = len(rows) - 1
    for at in sorted({*rows.led_by(_summary_labels), last}):
        row = rows[at]
        position, label = first_filled(row)
        if at == last:
            totals = ((i, cell) for i, cell in enumerate(row.cells) if cell_text(cell).lower() == "total")
            position, label = next(totals, (position, label))
        if not (isinstance(label, str) and _SUMMARY.fullmatch(label)):
            continue
        name = names[position] if position < len(names) else ""
        if position not in counts:
            counts[position] = rows.column(position).in_full().counts()
        # "Total" is a level, as of a resection, where it recurs in a column of few levels.
        is_level = counts[position][label] > 1 and len(counts[position]) <= max(2, len(rows) / 2)
        if not (is_level or options.is_text(name)):
            escape = f", or set {setting('text_columns', [name])} if it is a participant" if name else ""
            yield RowFault(
                f"Row {row.number} holds {quote(label)} and looks like a summary, but each row must "
                f"be one participant. Delete the row{escape}.",
                [row.number],
            )


def _unlabelled(rows: Rows) -> Iterator[RowFault]:
    for end in range(max(5, len(rows) - 3), len(rows)):
        row, data = rows[end], rows.head(end)
        if not _leaves_gap(row, data):
            continue
        for position, cell in enumerate(row.cells):
            value = as_number(cell)
            if not value:
                continue
            above = data.column(position).readings()
            above = above[~np.isnan(above)]
            if len(above) < 5 or value in above:
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                total = float(above.sum())
            is_mean = not value.is_integer() and math.isclose(value, total / len(above), rel_tol=1e-7)
            if is_mean or (value > above.max() and math.isclose(value, total, rel_tol=1e-7)):
                yield RowFault(
                    f"Row {row.number} holds {quote(cell)}, the {'mean' if is_mean else 'sum'} of the values "
                    "above it, but each row must be one participant. Delete the row, or fill its empty "
                    "cells (with NA if need be) if it is a participant.",
                    [row.number],
                )
