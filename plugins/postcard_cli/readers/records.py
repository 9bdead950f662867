"""Formats that store typed columns: Parquet, SAS, Stata and SPSS."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from postcard_cli.readers import files
from postcard_cli.readers.cells import RawColumn, RawTable, listing, number_text, tidy, to_cell
from postcard_cli.readers.header import Request, select
from postcard_cli.readers.options import setting
from postcard_core import PostcardError

_READERS = {
    files.XPORT: "read_xport",
    files.SAS: "read_sas7bdat",
    files.STATA: "read_dta",
    files.SPSS: "read_sav",
}
_XPORT_CARD = 80


def read_parquet(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read the requested columns of a Parquet file."""
    parquet = files.require("pyarrow.parquet", "parquet", files.PARQUET)
    types = files.require("pyarrow.types", "parquet", files.PARQUET)
    with files.reporting_damage(files.PARQUET), path.open("rb") as stream:
        file = parquet.ParquetFile(stream, page_checksum_verification=True)
        names = file.schema_arrow.names
        # pandas stores an index that has no name under a made-up one.
        chosen = select(["" if name.startswith("__index_level_") else name for name in names], request, notes)
        files.check_limit(file.metadata.num_rows * len(chosen), files.MAX_CELLS, "cells to read")
        table = file.read(columns=[names[position] for position in chosen], use_threads=False)
        columns = []
        for position, name in chosen.items():
            values = table.column(names[position])
            is_category = types.is_dictionary(values.type)
            items = values.to_pylist()
            columns.append(
                RawColumn(
                    name,
                    [to_cell(item) for item in items],
                    stored_as_text=any(isinstance(item, str) for item in items),
                    stored_as_category=is_category,
                )
            )
    return _table(columns)


def read_statistical(path: Path, kind: str, request: Request, notes: list[str]) -> RawTable:
    """Read the requested columns of a SAS, Stata or SPSS file, with its declared missing values empty."""
    library = files.require("pyreadstat", "stat-files", kind)
    reader = getattr(library, _READERS[kind])
    encoding = request.options.encoding

    def read(**arguments: Any) -> Any:
        nonlocal encoding
        try:
            return reader(str(path), encoding=encoding, **arguments)
        except (UnicodeError, library.ReadstatError) as error:
            if not any(word in str(error).lower() for word in ("decode", "encoding", "character set")):
                raise
            if encoding is not None:
                raise PostcardError(
                    f"The text in the file cannot be read as {encoding}. Name its encoding, as in "
                    f"{setting('encoding', 'windows-1250')}."
                ) from error
        encoding = "windows-1252"
        notes.append(
            "The text was read as Windows-1252. If it is misspelt, name the encoding, as in "
            f"{setting('encoding', 'windows-1250')}."
        )
        return read(**arguments)

    with files.reporting_damage(kind):
        _, meta = read(metadataonly=True, **({"user_missing": True} if kind == files.SPSS else {}))
        names = meta.column_names
        count = _count_transport_records(path, meta) if kind == files.XPORT else meta.number_rows
        chosen = select(names, request, notes)
        files.check_limit((count or 0) * len(chosen), files.MAX_CELLS, "cells to read")
        frame, _ = read(usecols=[names[position] for position in chosen], row_limit=files.MAX_CELLS // len(chosen) + 1)
        files.check_limit(frame.size, files.MAX_CELLS, "cells to read")
        if count is not None and len(frame) < count:
            raise files.damaged(kind, f"it has {len(frame)} of {count} records")
        columns = []
        for position, name in chosen.items():
            stored = names[position]
            values = frame[stored].astype(object).where(frame[stored].notna(), None).tolist()
            labels = meta.variable_value_labels.get(stored, {})
            columns.append(
                RawColumn(
                    name,
                    [to_cell(value) for value in values],
                    stored_as_text=meta.readstat_variable_types[stored] == "string",
                    labels={to_cell(code): tidy(label) for code, label in labels.items() if tidy(label)},
                )
            )
            if ranges := meta.missing_ranges.get(stored):
                codes = listing(_range_text(span["lo"], span["hi"]) for span in ranges)
                notes.append(f"In {name!r}, the codes that the file declares missing were read so: {codes}.")
    return _table(columns)


def _range_text(low: float | str, high: float | str) -> str:
    if isinstance(low, str) or isinstance(high, str):
        return repr(low)
    return number_text(low) if low == high else f"{number_text(low)} to {number_text(high)}"


def _count_transport_records(path: Path, meta: Any) -> int:
    """A transport file has no record count, so a cut or a second data set would pass unseen."""
    data = path.read_bytes()
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise PostcardError(
            "The transport file holds several data sets, and one is read. Export the one needed on its own."
        )
    start = data.index(b"HEADER RECORD*******OBS") + _XPORT_CARD
    width: int = sum(meta.variable_storage_width.values())
    rest = (len(data) - start) % width
    if len(data) % _XPORT_CARD or data[len(data) - rest :].strip(b" \0"):
        raise files.damaged(files.XPORT, "it ends inside a record")
    return -(-len(data[start:].rstrip(b" \0")) // width)


def _table(columns: Sequence[RawColumn]) -> RawTable:
    if not columns or not columns[0].cells:
        raise PostcardError("The file has no records, and data are needed. Export it again.")
    rows = range(1, len(columns[0].cells) + 1)
    return RawTable(rows, columns, context=lambda: (column.cells for column in columns))
