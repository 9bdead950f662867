"""Numbers written as text: decimal marks, thousands separators and signs."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence

from postcard_cli.readers.cells import LARGEST_EXACT_INTEGER, Cell, cell_text, quote
from postcard_cli.readers.options import setting
from postcard_core import PostcardError

CONTEXT_ROWS = 2000
"""How many rows of the other columns are searched for the decimal mark."""

_OTHER = {".": ",", ",": "."}
_MARK_NAME = {".": "point", ",": "comma"}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u2019": "'"})


def _grammar(mark: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped})", re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in _OTHER}
_LEADING_ZERO = re.compile(r"0\d+")
_ZERO_DECIMALS = re.compile(r"^\+|[.,]0*$")


def parse(text: str, mark: str) -> float | None:
    """The number that `text` spells when `mark` is the decimal mark, if it spells one."""
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    match = _GRAMMARS[mark].fullmatch(text)
    if match is None:
        return None
    if separator := match.group(1):
        text = text.replace(separator, "")
    return float(text.replace(",", "."))


def as_number(cell: Cell) -> float | None:
    """One reading of a cell as a number, for telling numbers from words. Not for the value returned."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) else None
    if cell[:1].isalpha():
        return None
    number = parse(cell, ".")
    return parse(cell, ",") if number is None else number


def has_leading_zero(text: str) -> bool:
    """Whether a text is digits like 007, as codes are."""
    return _LEADING_ZERO.fullmatch(text) is not None


def is_too_long(cell: Cell) -> bool:
    """Whether a cell is more digits than a number keeps."""
    return isinstance(cell, str) and len(cell) > 15 and cell.isdecimal() and float(cell) >= LARGEST_EXACT_INTEGER


def merged_spellings(cells: Iterable[Cell]) -> tuple[Cell, Cell] | None:
    """Two codes that are one number, such as 01 and 001, or 3.1 and 3.10. To anyone, 1 and 1.0 are one code."""
    seen: dict[float | None, Cell] = {}
    for cell in cells:
        first = seen.setdefault(as_number(cell), cell)
        if first is not cell and _ZERO_DECIMALS.sub("", cell_text(first)) != _ZERO_DECIMALS.sub("", cell_text(cell)):
            return first, cell
    return None


def _evidence(texts: Iterable[str]) -> tuple[dict[str, str], str | None]:
    """A text that fits only that mark for each decimal mark, and a text that both fit differently."""
    proofs: dict[str, str] = {}
    doubtful = None
    for text in texts:
        if "." not in text and "," not in text:
            continue
        fits = [mark for mark in _OTHER if parse(text, mark) is not None]
        if len(fits) == 1:
            proofs.setdefault(fits[0], text)
        elif fits and doubtful is None:
            doubtful = text
    return proofs, doubtful


def marks_in_use(columns: Iterable[Sequence[Cell]]) -> frozenset[str]:
    """The decimal marks shown beyond doubt by those columns that are mostly numbers."""
    marks: set[str] = set()
    for cells in columns:
        texts = {cell for cell in cells[:CONTEXT_ROWS] if isinstance(cell, str) and cell}
        numbers = [text for text in texts if as_number(text) is not None]
        if 2 * len(numbers) > len(texts):
            marks.update(_evidence(numbers)[0])
    return frozenset(marks)


def choose_mark(
    texts: Collection[str],
    delimiter: str | None,
    file_marks: Callable[[], frozenset[str]],
    locate: Callable[[str], str],
) -> str:
    """Work out a column's decimal mark. A mark is never taken to group thousands without proof."""
    proofs, doubtful = _evidence(texts)
    if len(proofs) == 2:
        raise PostcardError(
            f"{locate(proofs[','])}, with a decimal comma, but also {quote(proofs['.'])}, with a decimal "
            "point. A column must use one mark. Correct the file."
        )
    if doubtful is None:
        return next(iter(proofs), ".")
    seen = "," if "," in doubtful else "."
    if proofs:
        (mark,) = proofs
        other = _OTHER[mark]
        grouped = [text for text in texts if other in text]
        if not grouped or any(mark in text or text.count(other) > 1 for text in grouped):
            return mark
        doubtful = grouped[0]
    elif mixed := [text for text in texts if _OTHER[seen] in text]:
        doubtful = mixed[0]
    elif file_marks() == {seen} or (seen == "." and not file_marks() and delimiter not in (None, ";")):
        return seen
    seen = "," if "," in doubtful else "."
    raise PostcardError(
        f"{locate(doubtful)}, where the {_MARK_NAME[seen]} may mark decimals or thousands. "
        f'Set {setting("decimal", seen)} if it marks decimals, or decimal = "{_OTHER[seen]}" '
        "if it marks thousands."
    )


def describe_marks(texts: Collection[str], mark: str) -> list[str]:
    """Say how the marks in a column were read, where that is not the plain way."""
    said = []
    if mark == "," and any("," in text for text in texts):
        said.append("Commas were read as decimal marks")
    if any(_OTHER[mark] in text or " " in text or "'" in text for text in texts):
        said.append("Thousands separators were removed")
    return said
