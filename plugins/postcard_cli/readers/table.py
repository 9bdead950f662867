"""The one way in: from a path to a typed table."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path

import attrs
import pandas as pd

from postcard_cli.readers import files
from postcard_cli.readers.cells import RawTable, fold, listing
from postcard_cli.readers.columns import ColumnReader, Remarks
from postcard_cli.readers.delimited import read_delimited
from postcard_cli.readers.header import Request
from postcard_cli.readers.layout import extract_table
from postcard_cli.readers.numbers import marks_in_use
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.records import read_parquet, read_statistical
from postcard_cli.readers.workbook import read_workbook
from postcard_core import PostcardError


@attrs.frozen(eq=False)
class Table:
    """The data of one file.

    Attributes:
        frame: The requested columns, then any others, as float64 or text with NaN for missing. The index
            is the line of a text file, the row of a sheet, or else the record, all counted from 1.
        notes: Sentences on what was mended or assumed.
    """

    frame: pd.DataFrame
    notes: tuple[str, ...]


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    keep_others: bool = False,
    options: ReadOptions | None = None,
) -> Table:
    """Read a CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file.

    Args:
        path: The file. Its content, not its extension, decides the format.
        columns: Names that must be found, letter case and spaces aside. They come back as spelt here.
        optional: Further names, read in the same way if the file has them.
        keep_others: Whether to check and return the other columns too. With no `columns`, all are.
        options: Choices for what the file leaves ambiguous.

    Raises:
        PostcardError: If the file cannot be read, or can be read in more than one way.
    """
    if isinstance(columns, str) or not all(isinstance(name, str) and fold(name) for name in columns):
        raise PostcardError(f"columns is {columns!r}, but it must be a list of names, such as ['arm', 'y'].")
    names = tuple(dict.fromkeys(columns))
    request = Request(names, keep_others or not names, options or ReadOptions(), tuple(optional))
    file = Path(path)
    notes: list[str] = []
    remarks: Remarks = {}
    with files.naming(file):
        raw = _read_raw(file, request, notes)
        file_marks = functools.cache(lambda: marks_in_use(raw.context()))
        data = {
            column.name: ColumnReader(column, raw, request.options, file_marks, remarks).read()
            for column in raw.columns
        }
    notes.extend(f"{remark} in {listing(map(repr, where))}." for remark, where in remarks.items())
    return Table(pd.DataFrame(data, index=pd.Index(list(raw.rows), name="row")), tuple(notes))


def _read_raw(path: Path, request: Request, notes: list[str]) -> RawTable:
    files.check_file(path, files.MAX_FILE_BYTES)
    kind = files.detect_format(path, notes)
    if kind == files.TEXT:
        return extract_table(read_delimited(path, request, notes), request, notes)
    if kind == files.EXCEL:
        return extract_table(read_workbook(path, request, notes), request, notes)
    if kind == files.PARQUET:
        return read_parquet(path, request, notes)
    return read_statistical(path, kind, request, notes)
