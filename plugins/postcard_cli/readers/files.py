"""Opening a file: the size limits, its real format and the library that reads it."""

import contextlib
import importlib
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from postcard_cli.readers import compressed
from postcard_core import PostcardError

MAX_FILE_BYTES = 2**30
MAX_UNPACKED_BYTES = 2**30
MAX_JSON_BYTES = 512 * 2**20
MAX_ROWS = 10_000_000
MAX_CELLS = 100_000_000
MAX_SPLIT_CELLS = 10_000_000
"""For text that must be split cell by cell."""
MAX_JSON_CELLS = 50_000_000
MAX_SHEET_CELLS = 5_000_000
MAX_GLANCE_CELLS = 30_000_000

TEXT, EXCEL, PARQUET, JSON = "text", "Excel", "Parquet", "Dataset-JSON"
XPORT, SAS, STATA, SPSS = "SAS transport", "SAS", "Stata", "SPSS"

_EXTENSIONS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt"], TEXT),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], EXCEL),
    **dict.fromkeys([".parquet", ".pq"], PARQUET),
    **dict.fromkeys([".sav", ".zsav"], SPSS),
    **dict.fromkeys([".json", ".ndjson", ".dsjc"], JSON),
    ".xpt": XPORT,
    ".sas7bdat": SAS,
    ".dta": STATA,
}
_SIGNATURES = {
    b"PK\x03\x04": EXCEL,
    b"PAR1\x15": PARQUET,
    b"HEADER RECORD*******LIB": XPORT,
    bytes(12) + b"\xc2\xea\x81\x60": SAS,
    b"<stata_dta>": STATA,
    b"$FL2": SPSS,
    b"$FL3": SPSS,
}
_UNPACK = "Unpack it and name the data file inside."
_EXPORT = "Export the data as CSV."
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": (
        "an old .xls workbook or one with a password",
        "Save it as .xlsx without a password, or as CSV.",
    ),
    b"\x1f\x8b": ("compressed with gzip, or an R data file", "Unpack it, or export the data as CSV."),
    b"\xfd7zXZ": ("compressed with xz", _UNPACK),
    b"BZh9": ("compressed with bzip2", _UNPACK),
    b"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    b"Rar!\x1a": ("a RAR archive", _UNPACK),
    **dict.fromkeys([b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0"], ("an R data file", _EXPORT)),
    b"ARROW1\0": ("an Arrow or Feather file", "Export the data as Parquet or CSV."),
    b"SQLite format 3\0": ("an SQLite database", _EXPORT),
    b"%PDF": ("a PDF document", _EXPORT),
    b"**COMPRESSED**": ("a SAS CPORT file", "Write it with the XPORT engine or as .sas7bdat."),
}
# The signature of a portable file follows a title and a character table, in lines of 80 characters.
_PORTABLE = re.compile(rb".{456}SPSSPORT|.{0,160}ASCII SPSS PORT FILE", re.DOTALL)
_JSON_OBJECT = re.compile(r'\s*\{\s*"')


def check_file(path: Path, max_bytes: int) -> int:
    """Return the size of a file that exists, can be opened and is within the limit."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise PostcardError("This is a folder, pipe or device, not a file. Give the path of a file.")
        path.open("rb").close()
    except FileNotFoundError:
        raise PostcardError(f"There is no such file in {path.absolute().parent}. Check the path.") from None
    except PostcardError:
        raise
    except (OSError, ValueError) as error:
        raise PostcardError(
            f"The file cannot be opened ({error}). Check its path and permissions, and close it elsewhere."
        ) from error
    check_limit(status.st_size, max_bytes, "bytes")
    return status.st_size


def check_limit(found: int, limit: int, unit: str) -> None:
    """Refuse a file that is past a size limit."""
    if found > limit:
        raise PostcardError(
            f"The file has at least {found:,} {unit}, and the limit is {limit:,}. "
            "Check that it is the right file, and save a copy with only what is needed."
        )


def detect_format(path: Path, notes: list[str]) -> str:
    """Tell the format from the first bytes, whatever the extension says."""
    with path.open("rb") as file:
        start = file.read(4096)
    if _is_json(unpacked := compressed.unpacked_start(start)):
        start = unpacked
    start = start[:512]
    for signature, (what, remedy) in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise PostcardError(f"The file is {what}, which cannot be read. {remedy}")
    if unpacked and start.startswith((b"x\x01", b"x\x9c", b"x\xda")):
        raise PostcardError(f"The file is compressed with zlib, and only Dataset-JSON is read so. {_UNPACK}")
    if _PORTABLE.match(start.translate(None, b"\r\n")):
        raise PostcardError("The file is an SPSS portable file (.por), which cannot be read. Save it as .sav or CSV.")
    found = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), TEXT)
    # Before Stata 13 there is no signature, only a version, a byte order and a file type.
    if len(start) > 3 and 102 <= start[0] <= 115 and start[1:3] in (b"\1\1", b"\2\1"):
        found = STATA
    if found == TEXT and _is_json(start):
        found = JSON
    named = _EXTENSIONS.get(path.suffix.lower(), found)
    if named != found:
        notes.append(f"The name ends in {path.suffix}, but the content is {found} and was read as such.")
    return found


def _is_json(start: bytes) -> bool:
    """Without the bytes of byte-order marks and the zeros of UTF-16, the start of any JSON is ASCII."""
    return _JSON_OBJECT.match(start.replace(b"\0", b"").decode("ascii", "ignore")) is not None


def require(module: str, extra: str, kind: str) -> Any:
    """Import the library for a format, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PostcardError(
            f"Reading {kind} files needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Run pip install ".[{extra}]" in the postcard-core checkout, or export the data as CSV.'
        ) from error


def damaged(kind: str, detail: object) -> PostcardError:
    """The error for a file that breaks the rules of its format."""
    return PostcardError(
        f"The {kind} file is damaged or cut short ({str(detail).strip()[:200]}). Copy or export it again."
    )


@contextlib.contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Report a library's failure as a damaged file. On bad bytes they raise errors of any class."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it could not write back.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (PostcardError, MemoryError):
        raise
    except Exception as error:
        raise damaged(kind, f"{type(error).__name__}: {error}") from error


@contextlib.contextmanager
def naming(path: Path, section: str | None = None) -> Iterator[None]:
    """Put the file's name before every error. `section` is the table under [read] that holds for this file alone."""
    try:
        yield
    except PostcardError as error:
        own = f" A setting for this file alone goes under [read.{section}]." * bool(section and "[read]" in str(error))
        raise PostcardError(f"{path.name or path}: {error}{own}") from error.__cause__
    except MemoryError:
        raise PostcardError(
            f"{path.name}: There is not enough memory to read the file. Save a copy with only what is needed."
        ) from None
