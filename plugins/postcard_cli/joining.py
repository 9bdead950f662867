"""Adding a file with one row per participant, such as ADSL, to the data."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_cli.agreement import as_texts, compare
from postcard_cli.readers.cells import fold, listing, number_text
from postcard_cli.readers.raw import Flags, Integers


@attrs.frozen(eq=False)
class Named:
    """A file's name and its columns. `judged` marks the rows that the subset may keep: no other is refused."""

    name: str
    frame: pd.DataFrame
    judged: Flags = attrs.field(default=attrs.Factory(lambda self: np.ones(len(self.frame), bool), takes_self=True))


@attrs.frozen(eq=False)
class Joined:
    """`subjects` is the second file, with the names and the types that its columns have in `frame`."""

    frame: pd.DataFrame
    subjects: pd.DataFrame
    notes: list[str]
    warnings: list[str]


def match_rows(data: pd.DataFrame, subjects: pd.DataFrame, key: Sequence[str]) -> Integers:
    """For each row of `data`, the position of its participant's first row in `subjects`, or -1."""
    (ours, _), (theirs, is_blank) = _keys(data, subjects, key)
    usable = np.flatnonzero(~is_blank & ~theirs.duplicated())
    positions: Integers = np.append(usable, -1)[theirs[usable].get_indexer(ours)]
    return positions


def join(
    data: Named,
    subjects: Named,
    key: Sequence[str],
    used: Collection[str],
    outcomes: Collection[str] = (),
    *,
    everyone: bool = False,
) -> Joined:
    """`data` with the further columns of `subjects`. A `used` column that both have must agree.

    Its blanks in `data` are filled from `subjects`, unless it is one of the `outcomes` or a flag. With `everyone`,
    those who have no row in `data` will be given one.
    """
    (ours, our_blanks), (theirs, their_blanks) = _keys(data.frame, subjects.frame, key)
    _refuse_blank_keys(data, our_blanks, key)
    _refuse_blank_keys(subjects, their_blanks, key)
    theirs = theirs[~their_blanks]
    if theirs.has_duplicates:
        raise pc.PostcardError(
            f"{subjects.name} repeats the participant {_examples(theirs[theirs.duplicated()])}, but a file that is "
            "joined must have one row for each. Pass the file with several rows as --data."
        )
    positions = match_rows(data.frame, subjects.frame, key)
    if len(unknown := ours[(positions < 0) & data.judged]):
        raise pc.PostcardError(
            f"{unknown.nunique():,} participants of {data.name} are not in {subjects.name}: "
            f"{_examples(unknown)}. Its own are like {_examples(theirs[:2])}. Check that both files are "
            "of the same study and date, and that participant names the same identifier in each."
        )
    added = subjects.frame.reset_index(drop=True).reindex(positions).set_axis(data.frame.index)
    notes, warnings = [f"{subjects.name} was joined on {listing(key)}."], []
    if len(absent := theirs.difference(ours)) and not everyone:
        warnings.append(
            f"{len(absent):,} of the {len(theirs):,} participants of {subjects.name} have no row in {data.name}, and "
            f"are not analysed: {_examples(absent)}. To keep them, name that file as subjects in place of join."
        )

    in_data = {fold(name): name for name in data.frame.columns}
    shared = {name: in_data[fold(name)] for name in added.columns if fold(name) in in_data}
    frame, unused = data.frame.copy(deep=False), []
    for name, own_name in shared.items():
        if name in key:
            continue
        found = compare(data.frame[own_name], added[name], positions, outcomes)
        if name not in used:
            unused += [repr(name)] * bool(found.differs.any())
            continue
        if (differs := found.differs & data.judged).any():
            row = int(differs.argmax())
            first, second = found.shown(row)
            raise pc.PostcardError(
                f"Column {name!r} is in both files and disagrees in {found.differs.sum():,} rows. For participant "
                f"{ours[row]!r}, {data.name} has {first} and {subjects.name} has {second}. "
                "Correct it, or remove the column from one file."
            )
        if found.fillable.any():
            frame[own_name] = found.filled()
            notes.append(
                f"{name!r} is blank in {found.fillable.sum():,} rows of {data.name}, and was taken from "
                f"{subjects.name} there."
            )
    if unused:
        warnings.append(
            f"{data.name} and {subjects.name} disagree in {listing(unused)}, which the plan does not use. Check that "
            "they are of the same date."
        )
    people = _as_in_data(subjects.frame, frame, shared, key, positions)[~their_blanks]
    return Joined(pd.concat([frame, added.drop(columns=list(shared))], axis=1), people, notes, warnings)


def _as_in_data(
    subjects: pd.DataFrame, data: pd.DataFrame, shared: Mapping[str, str], key: Sequence[str], positions: Integers
) -> pd.DataFrame:
    """The subject file with the data's names and types for the `shared` columns, and its spelling of identifiers."""
    people = subjects.rename(columns=shared)
    for name in shared.values():
        ours, theirs = data[name], people[name]
        if ours.dtype.kind == "f" and theirs.dtype.kind != "f":
            numbers = pd.to_numeric(theirs.astype(object), errors="coerce")
            theirs = numbers if numbers.count() == theirs.count() else theirs
        elif ours.dtype.kind == "O" and theirs.dtype.kind == "f":
            theirs = theirs.map(number_text, na_action="ignore")
        if name in key:
            values = theirs.to_numpy(dtype=object, copy=True)
            values[positions[positions >= 0]] = ours.to_numpy(dtype=object)[positions >= 0]
            theirs = pd.Series(values, people.index).infer_objects()
        people[name] = theirs
    return people


def _keys(data: pd.DataFrame, subjects: pd.DataFrame, key: Sequence[str]) -> list[tuple[pd.Index, Flags]]:
    """For each file, its rows' identifiers, and which of them lack a part."""
    keys = []
    for columns in zip(*(as_texts(data[name], subjects[name], digits=17) for name in key), strict=True):
        index = pd.Index(columns[0] if len(key) == 1 else pd.MultiIndex.from_arrays(columns).to_flat_index())
        keys.append((index, np.logical_or.reduce([(column == "").to_numpy() for column in columns])))
    return keys


def _refuse_blank_keys(file: Named, is_blank: Flags, key: Sequence[str]) -> None:
    if (is_blank := is_blank & file.judged).any():
        row = file.frame[list(key)].iloc[int(is_blank.argmax())]
        raise pc.PostcardError(
            f"The participant's identifier {row.isna().idxmax()!r} is missing in row {row.name} of "
            f"{file.name}, so the files cannot be joined. Fill it in."
        )


def _examples(keys: pd.Index) -> str:
    return listing(map(repr, keys.unique()), 3)
