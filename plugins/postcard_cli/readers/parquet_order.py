"""The order of text levels in a Parquet file.

The format has no place for one. polars lists the levels in the schema, and some writers keep them in order in each
row group's dictionary page. Where those lack a level, pyarrow adds it as it meets it and still calls that ordered.
"""

import itertools
from collections.abc import Iterator
from typing import IO, Any

from postcard_cli.readers.cells import Cell, to_cell
from postcard_cli.readers.raw import Cells
from postcard_core.toolkit import common_order

_DICTIONARY_PAGE = 2
_THRIFT_INTEGER, _THRIFT_STRUCT = 5, 12


def enum_levels(field: Any) -> list[Cell] | None:
    """The levels of a polars Enum, which are stored as in 3;low4;high."""
    stored = field.metadata or {}
    text = stored.get(b"_PL_ENUM_VALUES2", stored.get(b"_PL_ENUM_VALUES"))
    if text is None:
        return None
    levels = []
    while text:
        length, _, text = text.partition(b";")
        levels.append(to_cell(text[: int(length)].decode()))
        text = text[int(length) :]
    return levels


def stored_order(parquet: Any, stream: IO[bytes], key: str, cells: Cells) -> list[Cell] | None:
    """The levels from lowest to highest, if the file declares the place of each of the `cells`."""
    described = parquet.ParquetFile(stream)
    field, writer = described.schema_arrow.field(key), (described.metadata.created_by or "").lower()
    order, met = enum_levels(field), [cell for cell in cells.listed if cell != ""]
    if order is None:
        # Other writers, and pyarrow when it is given plain text, build each dictionary from the rows.
        keeps_order = "fastparquet" in writer or (
            getattr(field.type, "ordered", False) and any(name in writer for name in ("parquet-cpp", "nanoparquet"))
        )
        pages = list(_dictionary_pages(parquet.ParquetFile(stream, read_dictionary=[key]), stream, key))
        is_own = getattr(field.type, "ordered", False) and any(page != by_rows for page, by_rows in pages if page)
        order = common_order(page for page, _ in pages) if keeps_order or is_own else None
    return order if order is not None and set(order).issuperset(met) else None


def _dictionary_pages(file: Any, stream: IO[bytes], key: str) -> Iterator[tuple[list[Cell], list[Cell]]]:
    """For each row group, the levels of its dictionary page, and those of its rows as they first occur."""
    position = [file.schema.column(at).path for at in range(len(file.schema))].index(key)
    for group in range(file.num_row_groups):
        chunk = file.metadata.row_group(group).column(position)
        stream.seek(chunk.dictionary_page_offset or chunk.data_page_offset)
        size = _dictionary_size(iter(stream.read(64)))
        for values in file.read_row_group(group, columns=[key], use_threads=False).column(key).chunks[:1]:
            levels = [to_cell(level) for level in values.dictionary.to_pylist()]
            by_rows = [levels[at] for at in values.indices.drop_null().unique().to_pylist()]
            yield list(dict.fromkeys(levels[:size])), by_rows


def _dictionary_size(header: Iterator[int]) -> int:
    """The number of levels on a page, and 0 if it is no dictionary. pyarrow does not tell.

    The header is in Thrift's compact protocol: the page's type, further integers, then a struct that starts with it.
    """
    integers = []
    for byte in header:
        if byte & 15 == _THRIFT_INTEGER:
            integers.append(_zigzag(header))
        elif byte & 15 == _THRIFT_STRUCT and integers[:1] == [_DICTIONARY_PAGE]:
            return _zigzag(itertools.islice(header, 1, None))
        else:
            break
    return 0


def _zigzag(data: Iterator[int]) -> int:
    number = 0
    for place, byte in enumerate(data):
        number |= (byte & 127) << (7 * place)
        if byte < 128:
            break
    return (number >> 1) ^ -(number & 1)
