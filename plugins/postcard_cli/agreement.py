"""Whether two files say the same in a column that both have."""

from __future__ import annotations

from collections.abc import Collection

import attrs
import numpy as np
import pandas as pd

from postcard_cli.readers.raw import Flags, Floats, Integers

#: The share of its size that a number can lose in four bytes, or when those are printed with seven digits.
_SINGLE_PRECISION = 1e-6


@attrs.frozen(eq=False)
class Comparison:
    """A column of the data beside that of the joined file, row by row.

    Attributes:
        differs: The rows in which the files contradict each other.
        fillable: The rows that are blank in the data, and may take the joined file's value.
    """

    ours: pd.Series
    theirs: pd.Series
    differs: Flags
    fillable: Flags

    def shown(self, row: int) -> list[str]:
        """The two values of a row, for a message."""
        texts = as_texts(self.ours.iloc[[row]], self.theirs.iloc[[row]], digits=9)
        return [repr(text.iloc[0]) if text.iloc[0] else "a blank" for text in texts]

    def filled(self) -> pd.Series:
        """The data's column with its blanks filled, in its own type and spelling."""
        ours, theirs = self.ours, self.theirs
        if ours.isna().all():
            return theirs.where(self.fillable)
        if ours.dtype.kind == "f":
            return ours.mask(self.fillable, _numbers(theirs))
        if ours.dtype.kind == theirs.dtype.kind == "M":
            return ours.mask(self.fillable, theirs)
        our_texts, their_texts = as_texts(ours, theirs, digits=15)
        spelling = dict(zip(their_texts, their_texts, strict=True)) | dict(zip(our_texts, ours, strict=True))
        values = ours.astype(object).mask(self.fillable, their_texts.map(spelling))
        for dtype in (ours.dtype, theirs.dtype):
            if getattr(dtype, "ordered", False) and values.dropna().isin(dtype.categories).all():
                return values.astype(dtype)
        return values.astype("category") if isinstance(ours.dtype, pd.CategoricalDtype) else values


def compare(ours: pd.Series, theirs: pd.Series, owner: Integers, outcomes: Collection[str]) -> Comparison:
    """`theirs` has its participant's value on each row of `ours`. `owner` numbers them, with -1 for no match."""
    first, second = (texts.to_numpy() for texts in as_texts(ours, theirs))
    we_have, they_have = first != "", second != ""
    differs = we_have & they_have & (first != second)
    if differs.any() and "f" in (ours.dtype.kind, theirs.dtype.kind):
        differs &= ~_same_number(_numbers(ours), _numbers(theirs))
    one_sided = (we_have != they_have) & (owner >= 0)
    if one_sided.any():
        if _is_flag(first[we_have], second[they_have]) or list(outcomes) == [ours.name]:
            differs |= one_sided
        elif ours.name in outcomes:  # such as the baseline in I(y - base), if another row shows the same value
            differs |= one_sided & ~(they_have & np.isin(owner, owner[we_have]))
        elif ours.dtype.kind == "f" and we_have.any():
            differs |= one_sided & they_have & np.isnan(_numbers(theirs))
    return Comparison(ours, theirs, differs, one_sided & they_have & ~differs)


def _is_flag(*columns: np.ndarray) -> bool:
    """In a column that is only ever "Y" or blank, the blank says no."""
    return len(pd.unique(np.concatenate(columns))) == 1


def _numbers(column: pd.Series) -> Floats:
    values = column if column.dtype.kind == "f" else pd.to_numeric(column.astype(object), errors="coerce")
    return np.asarray(values, dtype=float)


def _same_number(first: Floats, second: Floats) -> Flags:
    """Equal but for single precision. Whole numbers differ unless a whole column can have been rounded so."""
    with np.errstate(all="ignore"):
        close = np.abs(first - second) <= _SINGLE_PRECISION * np.maximum(np.abs(first), np.abs(second))
        singles = first.astype(np.float32), second.astype(np.float32)
    is_whole = (first == np.floor(first)) & (second == np.floor(second))
    is_rounded = any(np.array_equal(a, b, equal_nan=True) for a, b in zip(singles, (first, second), strict=True))
    same: Flags = np.where(is_whole, is_rounded & (singles[0] == singles[1]), close)
    return same


def as_texts(first: pd.Series, second: pd.Series, digits: int = 6) -> tuple[pd.Series, pd.Series]:
    """Two columns as text, with "" for missing. If one holds numbers, "007" in the other is 7."""
    numeric = "f" in (first.dtype.kind, second.dtype.kind)

    def spelt(value: object) -> str:
        number = pd.to_numeric(value, errors="coerce") if numeric and isinstance(value, str) else value
        if isinstance(number, float | int | np.number) and np.isfinite(number):
            return f"{number:.0f}" if float(number).is_integer() else f"{number:.{digits}g}"
        return str(value).removesuffix(" 00:00:00")

    def as_text(column: pd.Series) -> pd.Series:
        codes, values = pd.factorize(column)
        return pd.Series(np.array([*map(spelt, values), ""], dtype=object)[codes], column.index, dtype=object)

    return as_text(first), as_text(second)
