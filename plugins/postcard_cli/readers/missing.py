"""The spellings of a missing value. Some of them are real levels in a column of categories."""

import re
from collections import Counter
from collections.abc import Iterable

from postcard_cli.readers.cells import Cell, fold
from postcard_cli.readers.numbers import as_number, parse

_ALWAYS = frozenset({"", ".", "nan", "-nan", "null", "#n/a", "#na", "#null!", "<na>", "\\n"})
_SAS_AND_STATA = re.compile(r"\.[a-z_]")
_NOT_AVAILABLE = frozenset({"na", "n/a", "n.a.", "n.a"})
_PLACEHOLDERS = frozenset({"-", "--", "---", "\u2013", "\u2014", "\u2212", "?", "..", "missing", "(blank)"})
_REGION = re.compile(r"regi|countr|continent|geo|europ|asia|americ|africa|world|pacific", re.IGNORECASE)
_SENTINELS = (-9999.0, -999.0, -99.0, -9.0, 99.0, 999.0, 9999.0)


def is_missing(cell: Cell) -> bool:
    """Whether a cell is missing in a column of any kind."""
    if not isinstance(cell, str) or len(cell) > 6:
        return False
    return cell.lower() in _ALWAYS or _SAS_AND_STATA.fullmatch(cell.lower()) is not None


def may_be_missing(cell: Cell) -> bool:
    """Whether a cell is missing among numbers, but may be a level among categories."""
    return isinstance(cell, str) and (cell.lower() in _NOT_AVAILABLE or cell.lower() in _PLACEHOLDERS)


def may_be_level(cell: Cell, name: str, counts: Counter[Cell]) -> bool:
    """Whether such a cell cannot safely be called missing in this column of categories.

    "NA" is missing unless something hints at North America, "not applicable" or another abbreviation.
    """
    if not isinstance(cell, str) or cell.lower() not in _NOT_AVAILABLE:
        return True
    if "" in counts or counts[cell] > max(2, counts.total() / 5):
        return True
    others = [text for text in counts if isinstance(text, str) and not may_be_missing(text)]
    has_codes = any(text.isupper() and 2 <= len(text) <= 5 and not is_missing(text) for text in others)
    return has_codes or any(_REGION.search(text) for text in [name, *others])


def declared_missing(cells: Iterable[Cell], spellings: Iterable[str], decimal: str | None) -> set[Cell]:
    """The cells that the plan calls missing. A code such as -99 also matches -99.0."""
    texts = {fold(spelling) for spelling in spellings}
    if not texts:
        return set()
    codes = {as_number(text) for text in texts} - {None}

    def is_code(cell: Cell) -> bool:
        if isinstance(cell, str) and decimal:
            return parse(cell, decimal) in codes
        if isinstance(cell, str):
            readings = {parse(cell, "."), parse(cell, ",")} - {None}
            return bool(readings) and readings <= codes
        return cell in codes

    return {cell for cell in cells if (isinstance(cell, str) and fold(cell) in texts) or is_code(cell)}


def likely_code(values: set[float]) -> float | None:
    """A value such as -999 that lies far from all the others, as a code for missing would."""
    others = values.difference(_SENTINELS)
    if len(others) < 2:
        return None
    low, high = min(others), max(others)
    return next((c for c in _SENTINELS if c in values and not 2 * low - high <= c <= 2 * high - low), None)
