"""The files of SAS, Stata and SPSS."""

import functools
import math
import re
import string
import struct
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from postcard_cli.readers import files, missing, records
from postcard_cli.readers.cells import listing, number_text, tidy, to_cell
from postcard_cli.readers.date_formats import with_dates
from postcard_cli.readers.header import Request, select, select_others
from postcard_cli.readers.options import setting
from postcard_cli.readers.raw import Cells, Flags, RawColumn, RawTable
from postcard_core import PostcardError, PostcardWarning

_READERS = {
    files.XPORT: "read_xport",
    files.SAS: "read_sas7bdat",
    files.STATA: "read_dta",
    files.SPSS: "read_sav",
}
_XPORT_CARD = 80
_SPECIAL_MISSING = (string.ascii_uppercase + "_").encode()
_LEAST_PYREADSTAT = "1.3.6"


def read_statistical(path: Path, kind: str, request: Request, notes: list[str]) -> RawTable:
    """Read the requested columns of a SAS, Stata or SPSS file, with its declared missing values empty."""
    library = _pyreadstat(kind)
    with files.reporting_damage(kind):
        file = _File(library, path, kind, request, notes)
        meta, names = file.meta, file.meta.column_names
        count = _count_transport_records(path, meta) if kind == files.XPORT else meta.number_rows
        chosen = select(names, request, notes)
        records.check_size(count or 0, len(chosen))
        columns = file.columns(chosen)
        found = len(columns[0].cells)
        records.check_size(found, len(chosen))
        if count is not None and found < count:
            raise files.damaged(kind, f"it has {found} of {count} records")
        for position, name in chosen.items():
            if ranges := meta.missing_ranges.get(names[position]):
                codes = listing(_range_text(span["lo"], span["hi"]) for span in ranges)
                notes.append(f"In {name!r}, the codes that the file declares missing were read so: {codes}.")
        file.notes = []
        others = records.glance(file.columns, select_others(names, chosen, found, request), found)
    return records.table(columns, names, others)


def _pyreadstat(kind: str) -> Any:
    """The library. An old one is refused where it is known to misread."""
    library = files.require("pyreadstat", "stat-files", kind)
    found, least = ([*map(int, re.findall(r"\d+", text)[:3])] for text in (library.__version__, _LEAST_PYREADSTAT))
    if found < least:
        text = (
            f"pyreadstat is {library.__version__}, but must be {_LEAST_PYREADSTAT} or later: older ones read the "
            "deleted rows of a .sas7bdat file as data. Run pip install --upgrade pyreadstat."
        )
        if kind == files.SAS:
            raise PostcardError(text)
        warnings.warn(text, PostcardWarning, stacklevel=1)
    return library


class _File:
    """One file, as pyreadstat reads it."""

    def __init__(self, library: Any, path: Path, kind: str, request: Request, notes: list[str]) -> None:
        self._library = library
        self._path = path
        self._kind = kind
        self._options = request.options
        self._encoding = request.options.encoding
        self.notes = notes
        _, self.meta = self._read(metadataonly=True, **({"user_missing": True} if kind == files.SPSS else {}))

    def columns(self, wanted: Mapping[int, str]) -> list[RawColumn]:
        """The columns at these positions, under these names."""
        stored = {self.meta.column_names[position]: name for position, name in wanted.items()}
        limit = min(files.MAX_ROWS, files.MAX_CELLS // len(stored)) + 1
        frame, _ = self._read(usecols=list(stored), row_limit=limit)
        return [self._column(frame[key], key, name) for key, name in stored.items()]

    def _read(self, **arguments: Any) -> Any:
        reader = getattr(self._library, _READERS[self._kind])
        try:
            return reader(str(self._path), encoding=self._encoding, disable_datetime_conversion=True, **arguments)
        except (UnicodeError, self._library.ReadstatError) as error:
            if not any(word in str(error).lower() for word in ("decode", "encoding", "character set")):
                raise
            if self._encoding is not None:
                raise PostcardError(
                    f"The text in the file cannot be read as {self._encoding}. Name its encoding, as in "
                    f"{setting('encoding', 'windows-1250')}."
                ) from error
        self._encoding = "windows-1252"
        self.notes.append(
            "The text was read as Windows-1252. If it is misspelt, name the encoding, as in "
            f"{setting('encoding', 'windows-1250')}."
        )
        return self._read(**arguments)

    def _column(self, values: pd.Series, key: str, name: str) -> RawColumn:
        labels = self.meta.variable_value_labels.get(key, {})
        as_stored = self._rounding(key)
        cells = records.cells_of(values, missing.possible_codes(self._options, as_stored))
        if self._options.blank_in(name) is not None:
            cells = self._keep_declared_missing(cells.in_full(), key)
        column = RawColumn(
            name,
            cells.in_full() if labels else cells,
            stored_as_text=self.meta.readstat_variable_types[key] == "string",
            labels={to_cell(code): tidy(label) for code, label in labels.items() if tidy(label)},
            as_stored=as_stored,
        )
        return with_dates(column, self._kind, self.meta.original_variable_types[key] or "", self._options, self.notes)

    def _keep_declared_missing(self, cells: Cells, key: str) -> Cells:
        """Spell as "." the codes that the file declares missing, so that they are not taken for blanks."""
        if self._kind == files.XPORT:
            is_declared = cells.holds({""}) & self._special_missing_values(key, len(cells))
        else:
            frame, _ = self._read(usecols=[key], row_limit=len(cells), user_missing=True)
            is_declared = cells.holds({""}) & ~records.cells_of(frame[key], ()).holds({""})
        return Cells.of_codes([*cells.listed, "."], np.where(is_declared, len(cells.listed), cells.codes))

    def _special_missing_values(self, key: str, rows: int) -> Flags:
        """In a transport file .A to .Z and ._ are that character and zeros, which pyreadstat reads as a blank."""
        widths = [self.meta.variable_storage_width[name] for name in self.meta.column_names]
        position, data = self.meta.column_names.index(key), self._path.read_bytes()
        stored = np.frombuffer(data, np.uint8, rows * sum(widths), _first_record(data)).reshape(rows, sum(widths))
        field = stored[:, sum(widths[:position]) :][:, : widths[position]]
        is_special: Flags = np.isin(field[:, 0], list(_SPECIAL_MISSING)) & ~field[:, 1:].any(axis=1)
        return is_special

    def _rounding(self, key: str) -> Callable[[float], float] | None:
        stored_type, width = self.meta.readstat_variable_types[key], self.meta.variable_storage_width[key]
        if stored_type == "float":
            return missing.in_single_precision
        if stored_type == "double" and 2 <= width < 8 and self._kind in (files.SAS, files.XPORT):
            return functools.partial(_cut_ieee if self._kind == files.SAS else _cut_ibm, width=width)
        return None


def _cut_ieee(number: float, width: int) -> float:
    """A number in a SAS column of this length, which keeps only the first bytes of a double."""
    cut: float = struct.unpack(">d", struct.pack(">d", number)[:width].ljust(8, b"\0"))[0]
    return cut


def _cut_ibm(number: float, width: int) -> float:
    """The same for a transport file, where one byte holds a power of 16 and the others hold the fraction."""
    if not math.isfinite(number):
        return number
    shift = 8 * (width - 1) - 4 * math.ceil(math.frexp(number)[1] / 4)
    return math.ldexp(math.trunc(math.ldexp(number, shift)), -shift)


def _range_text(low: float | str, high: float | str) -> str:
    if isinstance(low, str) or isinstance(high, str):
        return repr(low)
    return number_text(low) if low == high else f"{number_text(low)} to {number_text(high)}"


def _first_record(transport: bytes) -> int:
    return transport.index(b"HEADER RECORD*******OBS") + _XPORT_CARD


def _count_transport_records(path: Path, meta: Any) -> int:
    """A transport file has no record count, so a cut or a second data set would pass unseen."""
    data = path.read_bytes()
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise PostcardError(
            "The transport file holds several data sets, and one is read. Export the one needed on its own."
        )
    start = _first_record(data)
    width: int = sum(meta.variable_storage_width.values())
    rest = (len(data) - start) % width
    if len(data) % _XPORT_CARD or data[len(data) - rest :].strip(b" \0"):
        raise files.damaged(files.XPORT, "it ends inside a record")
    return -(-len(data[start:].rstrip(b" \0")) // width)
