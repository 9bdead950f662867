"""The one way in: from a path to a typed table."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from postcard_cli.readers import files
from postcard_cli.readers.cells import Cell, fold, listing
from postcard_cli.readers.dataset_json import read_dataset_json
from postcard_cli.readers.delimited import read_delimited
from postcard_cli.readers.glance import glance_at
from postcard_cli.readers.header import Request
from postcard_cli.readers.layout import extract_table
from postcard_cli.readers.numbers import marks_in_use
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.parquet import read_parquet
from postcard_cli.readers.raw import Flags, Floats, RawTable
from postcard_cli.readers.statistical import read_statistical
from postcard_cli.readers.typist import Typist
from postcard_cli.readers.workbook import read_workbook
from postcard_core import PostcardError


@attrs.frozen(eq=False)
class Table:
    """The data of one file.

    Attributes:
        frame: The requested columns, then any others, as float64, text, ordered categories or datetime64.
            The index is the line of a text file, the row of a sheet, or else the record, all counted from 1.
        notes: Sentences on what was mended or assumed.
        others: With `glance`, the remaining columns, unchecked, as float64 or text.
        labels: The file's value labels, for the columns of `frame` that hold the codes.
        level_order: The levels from first to last, for the columns of `frame` that hold value labels or
            ordered categories.
        names: All the column names of the file.
        codebooks: The file's value labels for any column of `frame` or `others`, whether it holds codes or labels.
        warnings: Sentences on readings that are in doubt.
    """

    frame: pd.DataFrame
    notes: tuple[str, ...]
    others: pd.DataFrame = attrs.field(factory=pd.DataFrame, kw_only=True)
    labels: dict[str, dict[float, str]] = attrs.field(factory=dict, kw_only=True)
    level_order: dict[str, tuple[str, ...]] = attrs.field(factory=dict, kw_only=True)
    names: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    codebooks: dict[str, Mapping[Cell, str]] = attrs.field(factory=dict, kw_only=True)
    warnings: tuple[str, ...] = attrs.field(default=(), kw_only=True)


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    keep_others: bool = False,
    options: ReadOptions | None = None,
    categories: Sequence[str] = (),
    dates: Sequence[str] = (),
    glance: bool = False,
) -> Table:
    """Read a CSV, TSV, Excel, Parquet, SAS, Stata, SPSS or Dataset-JSON file.

    Args:
        path: The file. Its content, not its extension, decides the format.
        columns: Names that must be found, letter case and spaces aside. They come back as spelt here.
        optional: Further names, read in the same way if the file has them.
        keep_others: Whether to check and return the other columns too. With no `columns`, all are.
        options: Choices for what the file leaves ambiguous.
        categories: Names that the plan uses as categories. Such a column is read as text where it may be
            categories or a quantity, and where numbers would merge its codes.
        dates: Names that may hold dates. Such a column is read as datetime64 if it does.
        glance: Whether to return the remaining columns, unchecked, as `Table.others`.

    Raises:
        PostcardError: If the file cannot be read, or can be read in more than one way.
    """
    return open_table(
        path,
        columns,
        optional=optional,
        keep_others=keep_others,
        options=options,
        categories=categories,
        dates=dates,
        glance=glance,
    ).typed()


def open_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] = (),
    *,
    optional: Sequence[str] = (),
    keep_others: bool = False,
    options: ReadOptions | None = None,
    categories: Sequence[str] = (),
    dates: Sequence[str] = (),
    glance: bool = False,
    spelt: Mapping[str, Sequence[str | float]] | None = None,
    section: str | None = None,
) -> "OpenTable":
    """The first half of `read_table`: find the cells.

    `spelt` has the values that the plan spells out for a column: those are levels, though they look missing.
    `section` names the file's own table under [read], for messages.
    """
    names = _names("columns", columns)
    request = Request(
        columns=names,
        keep_others=keep_others or not names,
        options=options or ReadOptions(),
        optional=tuple(name for name in dict.fromkeys(optional) if name not in names),
        categories=_names("categories", categories),
        dates=_names("dates", dates),
        glance=glance,
        spelt=spelt or {},
    )
    file, notes = Path(path), list[str]()
    with files.naming(file, section):
        return OpenTable(file, _read_raw(file, request, notes), request, notes, section)


class OpenTable:
    """The cells of a file, before its columns are given their types.

    Attributes:
        columns: The columns that were asked for and found, by name.
        names: All the column names of the file.
    """

    def __init__(self, path: Path, raw: RawTable, request: Request, notes: list[str], section: str | None) -> None:
        self.path = path
        self.options = request.options
        self.columns = {column.name: column for column in raw.columns}
        self.names = tuple(name for name in raw.names if name)
        self._raw = raw
        self._notes = notes
        self._section = section
        self._marks = functools.cache(lambda: marks_in_use(raw.context()))
        self._typist = Typist(raw, request, self._marks)
        self._index = pd.Index(raw.rows, dtype="int64", name="row")

    def __len__(self) -> int:
        return len(self._index)

    def column(self, name: str, judged: Flags) -> pd.Series:
        """One column, as all its rows make it or, if those are refused, as the `judged` ones do."""
        values = self._typist.read(self.columns[name], judged, prefer_all=True).values
        return _frame({name: values}, self._index)[name]

    def codebook(self, name: str) -> Mapping[Cell, str]:
        """The value labels of a column."""
        return self.columns[name].labels

    def typed(self, judged: Flags | None = None, settled: Mapping[str, Flags] | None = None) -> Table:
        """The table. Only the `judged` rows can be refused, and they decide the types.

        The columns in `settled` are read as by `column`, each with its own rows.
        """
        raw, settled = self._raw, settled or {}
        with files.naming(self.path, self._section):
            for fault in raw.faults:
                if judged is None or fault.column in settled or np.isin(fault.rows, raw.rows[judged]).any():
                    raise PostcardError(fault.message)
            typed = {
                name: self._typist.read(column, settled.get(name, judged), prefer_all=name in settled)
                for name, column in self.columns.items()
            }
            others = {column.name: glance_at(column, self.options, raw.delimiter, self._marks) for column in raw.others}
        remarks: dict[str, list[str]] = {}
        for name, column in typed.items():
            for remark in column.remarks:
                remarks.setdefault(remark, []).append(name)
        return Table(
            _frame({name: column.values for name, column in typed.items()}, self._index),
            (*self._notes, *(f"{remark} in {listing(map(repr, where))}." for remark, where in remarks.items())),
            others=_frame(others, self._index),
            labels={name: column.labels for name, column in typed.items() if column.labels},
            level_order={name: column.level_order for name, column in typed.items() if column.level_order},
            names=self.names,
            codebooks={column.name: column.labels for column in (*raw.columns, *raw.others) if column.labels},
            warnings=tuple(column.warning for column in typed.values() if column.warning),
        )


def _names(argument: str, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str) or not all(isinstance(name, str) and fold(name) for name in names):
        raise PostcardError(f"{argument} is {names!r}, but it must be a list of names, such as ['arm', 'y'].")
    return tuple(dict.fromkeys(names))


def _frame(columns: Mapping[str, Floats | pd.Series], index: pd.Index) -> pd.DataFrame:
    data = {name: values.array if isinstance(values, pd.Series) else values for name, values in columns.items()}
    # A copy joins the columns in one block. pandas warns of a frame with over a hundred blocks.
    return pd.DataFrame(data, index=index, copy=len(data) > 75)


def _read_raw(path: Path, request: Request, notes: list[str]) -> RawTable:
    files.check_file(path, files.MAX_FILE_BYTES)
    kind = files.detect_format(path, notes)
    if kind == files.TEXT:
        return extract_table(read_delimited(path, request, notes), request, notes)
    if kind == files.EXCEL:
        return extract_table(read_workbook(path, request, notes), request, notes)
    if kind == files.JSON:
        return read_dataset_json(path, request, notes)
    if kind == files.PARQUET:
        return read_parquet(path, request, notes)
    return read_statistical(path, kind, request, notes)
