"""Parquet files."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from postcard_cli.readers import files, missing, records
from postcard_cli.readers.cells import Cell, cell_text, to_cell
from postcard_cli.readers.header import Request, select, select_others
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.parquet_order import enum_levels, stored_order
from postcard_cli.readers.raw import Cells, RawColumn, RawTable


def read_parquet(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read the requested columns of a Parquet file."""
    parquet = files.require("pyarrow.parquet", "parquet", files.PARQUET)
    arrow = files.require("pyarrow", "parquet", files.PARQUET)
    with files.reporting_damage(files.PARQUET), path.open("rb") as stream:
        file = parquet.ParquetFile(stream, page_checksum_verification=True)
        stored = file.schema_arrow.names
        is_ordered = _pandas_categories(file.schema_arrow)
        is_ordered |= {field.name: True for field in file.schema_arrow if getattr(field.type, "ordered", False)}

        def read(wanted: Mapping[int, str]) -> list[RawColumn]:
            columns = []
            for position, name in wanted.items():
                key = stored[position]
                values = file.read(columns=[key], use_threads=False).column(key)
                columns.append(_column(arrow, values, name, is_ordered.get(key), request.options))
            return columns

        # pandas stores an index that has no name under a made-up one.
        names = ["" if name.startswith("__index_level_") else name for name in stored]
        chosen = select(names, request, notes)
        records.check_size(file.metadata.num_rows, len(chosen))
        columns = read(chosen)
        rows = file.metadata.num_rows
        if any(len(column.cells) != rows for column in columns):
            raise files.damaged(files.PARQUET, f"a column does not have {rows} records")
        for at, key in enumerate(stored[position] for position in chosen):
            is_marked = is_ordered.get(key) or enum_levels(file.schema_arrow.field(key)) is not None
            if is_marked and columns[at].stored_as_category:
                is_text = columns[at].stored_as_text
                order = stored_order(parquet, stream, key, columns[at].cells) if is_text else None
                columns[at] = _with_order(columns[at], order, notes)
        others = records.glance(read, select_others(names, chosen, rows, request), rows)
    return records.table(columns, names, others)


def _with_order(column: RawColumn, stored: Sequence[Cell] | None, notes: list[str]) -> RawColumn:
    """A column that is marked as ordered. The order of its rows never counts."""
    if not column.stored_as_text:
        notes.append(f"The ordered levels of {column.name!r} are not text, and were put in rising order.")
        listed = column.cells.in_full().listed
        stored = sorted(listed, key=lambda cell: (cell, "") if isinstance(cell, float) else (np.inf, cell_text(cell)))
    elif stored is None:
        notes.append(
            f"{column.name!r} is marked as ordered, but the file does not store the order, so it was read without one. "
            "To keep it, write the file by pyarrow with its dictionaries, or by polars."
        )
    return attrs.evolve(column, order=stored or ())


def _pandas_categories(schema: Any) -> dict[str, bool]:
    """Whether each category that pandas wrote is ordered. pyarrow itself restores only those of text."""
    try:
        described = json.loads((schema.metadata or {})[b"pandas"])["columns"]
        return {
            column.get("field_name", column["name"]): bool((column["metadata"] or {}).get("ordered"))
            for column in described
            if column["pandas_type"] == "categorical"
        }
    except (KeyError, TypeError, ValueError):
        return {}


def _column(arrow: Any, values: Any, name: str, is_ordered: bool | None, options: ReadOptions) -> RawColumn:
    types = arrow.types
    if types.is_dictionary(values.type):
        values = values.unify_dictionaries().combine_chunks()
        items = values.dictionary.to_pylist()
        levels = [to_cell(item) for item in items]
        return RawColumn(
            name,
            _decode(levels, values),
            stored_as_text=any(isinstance(item, str) for item in items),
            stored_as_category=True,
        )
    as_stored = None
    if types.is_float32(values.type):
        as_stored = missing.in_single_precision
    elif types.is_float16(values.type):
        as_stored = _in_half_precision
    is_text = False
    if types.is_floating(values.type) or (types.is_integer(values.type) and _fits_floats(values)):
        cells = records.cells_of(values.to_pandas(), missing.possible_codes(options, as_stored))
    else:
        cells, is_text = _other_cells(arrow, values)
    is_category = is_ordered is not None and not types.is_boolean(values.type)
    return RawColumn(name, cells, is_text, is_category, as_stored=as_stored)


def _fits_floats(values: Any) -> bool:
    integers = values.drop_null().to_numpy()
    return len(integers) == 0 or max(int(integers.max()), -int(integers.min())) <= 2**53


def _other_cells(arrow: Any, values: Any) -> tuple[Cells, bool]:
    """The cells of a column of any type, and whether it holds text."""
    try:
        encoded = values.dictionary_encode().combine_chunks()
    except arrow.ArrowNotImplementedError:
        items = values.to_pylist()
        return Cells.of(map(to_cell, items)), any(isinstance(item, str) for item in items)
    try:
        items = encoded.dictionary.to_pylist()
    except (OverflowError, ValueError):
        if not arrow.types.is_temporal(values.type):
            raise
        return _decode([_date_cell(item) for item in encoded.dictionary], encoded), False
    return _decode([to_cell(item) for item in items], encoded), any(isinstance(item, str) for item in items)


def _date_cell(item: Any) -> Cell:
    try:
        return to_cell(item.as_py())
    except (OverflowError, ValueError):
        return records.far_date(float(item.value))


def _decode(levels: list[Cell], encoded: Any) -> Cells:
    codes = encoded.indices.cast("int64").fill_null(len(levels)).to_numpy()
    return Cells.of_codes([*levels, ""], codes)


def _in_half_precision(number: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float16(number))
