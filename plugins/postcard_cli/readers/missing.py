"""The spellings of a missing value. Some of them are real levels in a column of categories."""

import itertools
import re
import string
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from postcard_cli.readers.cells import Cell, fold
from postcard_cli.readers.numbers import as_number, parse
from postcard_cli.readers.options import ReadOptions
from postcard_cli.readers.raw import Floats, RawColumn

_ALWAYS = frozenset({"", ".", "nan", "-nan", "null", "#n/a", "#na", "#null!", "<na>", "\\n"})
_SAS_AND_STATA = frozenset(f".{letter}" for letter in string.ascii_lowercase + "_")
_NOT_AVAILABLE = frozenset({"na", "n/a", "n.a.", "n.a"})
_PLACEHOLDERS = frozenset({"-", "--", "---", "\u2013", "\u2014", "\u2212", "?", "..", "missing", "(blank)"})
_REGION = re.compile(r"regi|countr|continent|geo|europ|asia|americ|africa|world|pacific", re.IGNORECASE)
_SENTINELS = (-9999.0, -999.0, -99.0, -9.0, 99.0, 999.0, 9999.0)
_LABEL_OF_NO_VALUE = re.compile(
    r"\b(refus|declin(ed|es) to|missing|missed$|unknown|unk$|n/?a$|nd$|dk$|skipped|withdr[ae]w(n|$| consent)|lost to"
    r"|drop(ped)?[- ]?out|(do ?n.?t|does ?n.?t|do not|does not|did not) (know|answer|attend|apply)|prefer not"
    r"|no (answer|data|reply|sample|result|information)|un(available|answered|evaluable)|unable to (assess|answer)"
    r"|(non|in)-?(evaluable|assessable)|unassess|can ?not be (assessed|evaluated|determined)|indeterminate|ne$"
    r"|not (done|applicable|available|asked|answered|assessed|collected|evaluable|evaluated|known|measured"
    r"|performed|recorded|reported|stated|tested|assessable|determined|examined|graded|rated|scored|obtained)"
    r"|inapplicable|invalid"
    r"|fehlend|keine angabe|unbekannt|verweigert|wei(ß|ss) nicht|manquant|inconnu|ne sait pas|no sabe|desconocido)",
    re.IGNORECASE,
)
_HIGH_CODE = re.compile(r"9+[6-9]|8{2,}|7{2,}")


def _in_any_case(words: Iterable[str]) -> frozenset[Cell]:
    choices = ([{letter, letter.upper()} for letter in word] for word in words)
    return frozenset("".join(spelling) for letters in choices for spelling in itertools.product(*letters))


MISSING = _in_any_case(_ALWAYS | _SAS_AND_STATA)
"""The cells that are missing in a column of any kind."""
MAYBE_MISSING = _in_any_case(_NOT_AVAILABLE | _PLACEHOLDERS)
"""The cells that are missing among numbers, but may be levels among categories."""
UNKNOWN = _in_any_case(["none", "unknown"])
"""Levels that someone may have meant as missing."""
NULL = _in_any_case(["null"])
"""A database's missing value, but also a null responder or a null genotype."""


def is_spelt_like(null: str, levels: Collection[str]) -> bool:
    """Whether it is written as a level is. A database writes NULL or null, whatever the case of the words beside it."""
    words = [level for level in levels if sum(map(str.isalpha, level)) > 1]
    same_case = str.isupper if null.isupper() else str.islower
    return not (null.isupper() or null.islower()) or (bool(words) and all(map(same_case, words)))


def may_be_level(cell: Cell, name: str, counts: Counter[Cell]) -> bool:
    """Whether such a cell cannot safely be called missing in this column of categories.

    "NA" is missing unless something hints at North America, "not applicable" or another abbreviation.
    """
    if not isinstance(cell, str) or cell.lower() not in _NOT_AVAILABLE:
        return True
    if "" in counts or counts[cell] > max(2, counts.total() / 5):
        return True
    others = [text for text in counts if isinstance(text, str) and text not in MAYBE_MISSING]
    has_codes = any(text.isupper() and 2 <= len(text) <= 5 and text not in MISSING for text in others)
    return has_codes or any(_REGION.search(text) for text in [name, *others])


def in_single_precision(number: float) -> float:
    """The number as a column of 4-byte floats stores it."""
    with np.errstate(over="ignore"):
        return float(np.float32(number))


def stored_codes(codes: Iterable[float | None], as_stored: Callable[[float], float] | None = None) -> set[float]:
    """The numbers in a file that stand for these codes.

    Single precision turns -99.9 into -99.90000153, and that survives an export to any other format.
    """
    found: set[float] = set()
    for code in codes:
        if code is None:
            continue
        found.add(code)
        if as_stored is not None and (stored := as_stored(code)) and np.isfinite(stored):
            found.add(stored)
        single = in_single_precision(code)
        if single != code and not single.is_integer() and np.isfinite(single):
            found.update(float(f"{single:.{digits}g}") for digits in range(8, 18))
    return found


def _all_declared(options: ReadOptions) -> list[str]:
    given = options.missing_values
    return [text for texts in given.values() for text in texts] if isinstance(given, Mapping) else list(given)


def common_spellings(options: ReadOptions) -> list[str]:
    """The ways in which a missing number is likely to be written in a text file."""
    words = {*_ALWAYS, *_SAS_AND_STATA, *_NOT_AVAILABLE, *_PLACEHOLDERS, "NaN"}
    words.update(text for text in _all_declared(options) if text.isascii() and as_number(text) is None)
    return sorted({spelling for word in words for spelling in (word, word.lower(), word.upper(), word.title())})


def possible_codes(options: ReadOptions, as_stored: Callable[[float], float] | None = None) -> set[float]:
    """Every number that the plan may call missing, in any column and with either decimal mark."""
    return stored_codes((parse(fold(text), mark) for text in _all_declared(options) for mark in ".,"), as_stored)


def declared_missing(cells: Iterable[Cell], column: RawColumn, options: ReadOptions) -> set[Cell]:
    """The cells that the plan calls missing, by their value or their label. A code such as -99 also matches -99.0."""
    texts = {fold(spelling) for spelling in options.missing_in(column.name)}
    if not texts:
        return set()
    codes, decimal = stored_codes(map(as_number, texts), column.as_stored), options.decimal
    labelled = {code for code, label in column.labels.items() if fold(label) in texts and as_number(label) is None}

    def is_code(cell: Cell) -> bool:
        if isinstance(cell, str) and decimal:
            return parse(cell, decimal) in codes
        if isinstance(cell, str):
            readings = {parse(cell, "."), parse(cell, ",")} - {None}
            return bool(readings) and readings <= codes
        return cell in codes

    return {
        cell for cell in cells if cell in labelled or (isinstance(cell, str) and fold(cell) in texts) or is_code(cell)
    }


def likely_code(values: Floats) -> float | None:
    """A value such as -999 that lies far from all the others, as a code for missing would."""
    whole = values[values == np.floor(values)]
    sentinels = [code for code in _SENTINELS if (whole == code).any()]
    if not sentinels:
        return None
    others = values[~np.isnan(values) & ~np.isin(values, sentinels)]
    if len(others) == 0 or (low := float(others.min())) == (high := float(others.max())):
        return None
    return next((code for code in sentinels if not 2 * low - high <= code <= 2 * high - low), None)


def says_no_value(label: str) -> bool:
    """Whether a label is one like "Not assessed" or "Refused"."""
    return _LABEL_OF_NO_VALUE.search(label) is not None


def labelled_gaps(cells: Collection[Cell], labels: Mapping[Cell, str]) -> list[Cell]:
    """Among unlabelled numbers, the labelled codes that seem to stand for no value, and not to anchor a scale.

    The label may say so. Or the code may: one like 99 above all the measurements, or a negative one
    below measurements that are never negative.
    """
    measured = [number for cell in cells if cell not in labels and (number := as_number(cell)) is not None]
    if not measured:
        return []
    low, high = min(measured), max(measured)

    def is_gap(cell: Cell) -> bool:
        code, label = as_number(cell) or 0.0, labels[cell]
        if says_no_value(label):
            return True
        # "99 or older" gives a value, and -3 opposite +3 is the end of a scale.
        if re.search(r"\d", label) or -code in labels:
            return False
        return code < 0 <= low or (code > high + 1 and _HIGH_CODE.fullmatch(f"{code:.0f}") is not None)

    return [cell for cell in cells if cell in labels and is_gap(cell)]
