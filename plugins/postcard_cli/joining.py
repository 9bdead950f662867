"""Adding a file with one row per participant, such as ADSL, to the data."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_cli.readers.cells import fold, listing


@attrs.frozen(eq=False)
class Named:
    """A file's name and its columns."""

    name: str
    frame: pd.DataFrame


@attrs.frozen(eq=False)
class Joined:
    frame: pd.DataFrame
    notes: list[str]
    warnings: list[str]


def join(data: Named, subjects: Named, key: Sequence[str], used: Collection[str]) -> Joined:
    """`data` with the further columns of `subjects`. A `used` column that both have must agree."""
    ours, theirs = _keys(data, subjects, key)
    if theirs.has_duplicates:
        raise pc.PostcardError(
            f"{subjects.name} repeats the participant {_examples(theirs[theirs.duplicated()])}, but a file that is "
            "joined must have one row for each. Pass the file with several rows as --data."
        )
    positions = theirs.get_indexer(ours)
    if (positions < 0).any():
        raise pc.PostcardError(
            f"{ours[positions < 0].nunique():,} participants of {data.name} are not in {subjects.name}: "
            f"{_examples(ours[positions < 0])}. Its own are like {_examples(theirs[:2])}. Check that both files are "
            "of the same study and date, and that participant names the same identifier in each."
        )
    added = subjects.frame.iloc[positions].set_axis(data.frame.index)
    notes, warnings = [f"{subjects.name} was joined on {listing(key)}."], []
    if len(absent := theirs.difference(ours)):
        warnings.append(
            f"{len(absent):,} of the {len(theirs):,} participants of {subjects.name} have no row in {data.name}, and "
            f"are not analysed: {_examples(absent)}."
        )

    in_data = {fold(name): name for name in data.frame.columns}
    shared = {name: in_data[fold(name)] for name in added.columns if fold(name) in in_data}
    unused = []
    for name, own_name in shared.items():
        first, second = _comparable(data.frame[own_name], added[name])
        differ = (first != second).to_numpy()
        if differ.any() and name in used:
            row = int(differ.argmax())
            raise pc.PostcardError(
                f"Column {name!r} is in both files and disagrees in {differ.sum():,} rows. For participant "
                f"{ours[row]!r}, {data.name} has {first.iloc[row]!r} and {subjects.name} has {second.iloc[row]!r}. "
                "Correct it, or remove the column from one file."
            )
        if differ.any():
            unused.append(repr(name))
    if unused:
        warnings.append(
            f"{data.name} and {subjects.name} disagree in {listing(unused)}, which the plan does not use. Check that "
            "they are of the same date."
        )
    return Joined(pd.concat([data.frame, added.drop(columns=list(shared))], axis=1), notes, warnings)


def _keys(data: Named, subjects: Named, key: Sequence[str]) -> tuple[pd.Index, pd.Index]:
    parts = [_comparable(data.frame[name], subjects.frame[name], digits=17) for name in key]
    keys = []
    for side, file in enumerate((data, subjects)):
        columns = [pair[side] for pair in parts]
        for name, column in zip(key, columns, strict=True):
            if (column == "").any():
                raise pc.PostcardError(
                    f"The participant's identifier {name!r} is missing in row {(column == '').idxmax()} of "
                    f"{file.name}, so the files cannot be joined. Fill it in."
                )
        keys.append(pd.Index(columns[0] if len(key) == 1 else pd.MultiIndex.from_arrays(columns).to_flat_index()))
    return keys[0], keys[1]


def _comparable(first: pd.Series, second: pd.Series, digits: int = 6) -> tuple[pd.Series, pd.Series]:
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


def _examples(keys: pd.Index) -> str:
    return listing(map(repr, keys.unique()), 3)
