"""CDISC Dataset-JSON: version 1.1, its form with one record a line (NDJSON), that form compressed, and version 1.0."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from postcard_cli.readers import compressed, files, missing, records
from postcard_cli.readers.cells import LARGEST_EXACT_INTEGER, Cell, Unreadable, quote, to_cell
from postcard_cli.readers.date_formats import with_dates
from postcard_cli.readers.decoding import decode
from postcard_cli.readers.header import Request, select, select_others
from postcard_cli.readers.numbers import is_too_long, parse
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.raw import Cells, RawColumn, RawTable
from postcard_core import PostcardError

_NUMBER_TYPES = ("integer", "decimal", "float", "double")
_SURROGATE = re.compile("[\ud800-\udfff]")
_NOT_BLANK = re.compile(r"\S")


class _Dataset(NamedTuple):
    """The descriptions of the columns, the records, and the count of records that the file states."""

    columns: list[dict[str, Any]]
    rows: list[list[Any]]
    stated: object


def read_dataset_json(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read the requested columns of a Dataset-JSON file."""
    files.check_file(path, files.MAX_JSON_BYTES)
    with files.reporting_damage(files.JSON):
        dataset = _load(decode(_content(path), request.options.encoding, notes))
        _check_records(dataset)
        # Version 1.0 numbers the records in a column that is no part of the data.
        names = ["" if column["name"] == "ITEMGROUPDATASEQ" else column["name"] for column in dataset.columns]
        if any(map(_SURROGATE.search, names)):
            raise files.damaged(files.JSON, "a column's name is not valid text")
        chosen = select(names, request, notes)
        count = len(dataset.rows)
        records.check_size(count, len(chosen))

        def read(wanted: Mapping[int, str]) -> list[RawColumn]:
            return [
                _column([row[position] for row in dataset.rows], dataset.columns[position], name, request.options)
                for position, name in wanted.items()
            ]

        return records.table(
            read(chosen), names, records.glance(read, select_others(names, chosen, count, request), count)
        )


def _content(path: Path) -> bytes:
    """The bytes, unpacked if need be. They are counted as they come, so that too large a file is refused at once."""
    blocks, size, commas = [], 0, 0
    with path.open("rb") as file:
        for block in compressed.blocks(file):
            blocks.append(block)
            size, commas = size + len(block), commas + block.count(b",")
            files.check_limit(size, files.MAX_JSON_BYTES, "bytes when unpacked")
            files.check_limit(commas, files.MAX_JSON_CELLS, "cells")
    return b"".join(blocks)


def _load(text: str) -> _Dataset:
    decoder = json.JSONDecoder()
    values, position = [], 0
    while start := _NOT_BLANK.search(text, position):
        value, position = decoder.raw_decode(text, start.start())
        values.append(value)
    top, *lines = values
    if isinstance(top.get("columns"), list) and all(isinstance(column, dict) for column in top["columns"]):
        if lines and top.get("rows"):
            raise files.damaged(files.JSON, "there is more text after its records")
        return _Dataset(top["columns"], lines or top.get("rows", []), top.get("records"))
    parts = [top[key] for key in ("clinicalData", "referenceData") if top.get(key)]
    groups = [group for part in parts for group in part["itemGroupData"].values()]
    if not groups:
        raise PostcardError(
            "The file is JSON but not Dataset-JSON, which describes its columns under 'columns' or "
            "'clinicalData'. Export the data as Dataset-JSON or CSV."
        )
    if len(groups) > 1 or lines:
        raise PostcardError("The file holds several data sets, and one is read. Export the one needed on its own.")
    return _Dataset(groups[0]["items"], groups[0].get("itemData", []), groups[0].get("records"))


def _check_records(dataset: _Dataset) -> None:
    if dataset.stated is not None and dataset.stated != len(dataset.rows):
        raise files.damaged(files.JSON, f"it has {len(dataset.rows)} records, but states {dataset.stated!r}")
    for number, row in enumerate(dataset.rows, start=1):
        if not isinstance(row, list) or len(row) != len(dataset.columns):
            raise files.damaged(files.JSON, f"record {number} is not a list of {len(dataset.columns)} values")


def _column(values: list[Any], described: dict[str, Any], name: str, options: ReadOptions) -> RawColumn:
    data_type = described.get("dataType", described.get("type"))
    if data_type not in _NUMBER_TYPES:
        is_text = any(isinstance(value, str) for value in values)
        return RawColumn(name, Cells.of(map(_cell, values)), stored_as_text=is_text)
    column = RawColumn(name, _numbers(values, options))
    return with_dates(column, files.JSON, str(described.get("displayFormat")), options, [])


def _numbers(values: list[Any], options: ReadOptions) -> Cells:
    kinds = set(map(type, values))
    if kinds <= {float, type(None)} or (
        kinds <= {int, float, type(None)} and max(map(abs, filter(None, values)), default=0) <= LARGEST_EXACT_INTEGER
    ):
        return Cells.of_numbers(np.array(values, dtype=float), missing.possible_codes(options))
    return Cells.of(map(_number, values))


def _cell(value: object) -> Cell:
    if isinstance(value, str) and not value.isascii() and _SURROGATE.search(value):
        return Unreadable("text that is not valid Unicode", "Export the file again.")
    return to_cell(value)


def _number(value: object) -> Cell:
    """A decimal is stored as a string, in which the standard makes the point the decimal mark."""
    cell = _cell(value)
    if not isinstance(cell, str) or is_too_long(cell):
        return cell
    number = parse(cell, ".")
    if number is None and cell not in missing.MISSING and cell not in missing.MAYBE_MISSING:
        return Unreadable(f"the malformed number {quote(cell)}", "Correct it, or declare the column a string.")
    return cell if number is None else number
