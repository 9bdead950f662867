"""Finding the rows that a plan's subset may keep, before the other columns are read.

The library applies the subset. Here a row is set aside only if the library is sure to leave it out.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_cli.joining import match_rows
from postcard_cli.readers import OpenTable
from postcard_cli.readers.choices import may_be_one_of, stored_numbers
from postcard_cli.readers.raw import Flags, Integers
from postcard_cli.value_labels import Naming


@attrs.define(eq=False)
class Scope:
    """The rows of a file to judge. `settled` has those that each column of the subset was judged by."""

    rows: Flags
    settled: dict[str, Flags] = attrs.field(factory=dict)


def judged_rows(
    files: Sequence[OpenTable], conditions: Sequence[Any], key: Sequence[str], naming: Naming, *, everyone: bool
) -> list[Scope]:
    """A scope for the data, and one for the joined file if there is one.

    A condition whose columns cannot be read waits until the others have set some rows aside.
    """
    scopes = [Scope(np.ones(len(file), bool)) for file in files]
    waiting, owner, left = list(conditions), None, None
    while conditions and left != (left := (len(waiting), owner is None, [scope.rows.sum() for scope in scopes])):
        if len(files) == 2 and owner is None:
            owner, is_nameless = _owners(files, scopes, key)
        for condition in list(waiting):
            holders = [at for at, file in enumerate(files) if not file.columns.keys().isdisjoint(condition.columns)]
            is_shared = len(holders) == 2
            if not all(files[at].columns.keys() >= set(condition.columns) for at in holders):
                continue
            if is_shared and (owner is None or len(condition.columns) > 1):
                continue
            found = {at: _may_meet(condition, files[at], scopes[at], naming) for at in holders}
            if is_shared and owner is not None:  # a blank is filled, and a disagreement must be seen
                scopes[0].rows = scopes[0].rows & (found[0][0] | np.append(found[1][0], False)[owner])
                scopes[1].rows = scopes[1].rows & (found[1][0] | _have_rows(owner, scopes[0].rows, len(files[1])))
            else:
                for at, (rows, _) in found.items():
                    scopes[at].rows = scopes[at].rows & rows
            if all(is_final for _, is_final in found.values()):
                waiting.remove(condition)
        if owner is not None:
            data, subjects = scopes
            data.rows = data.rows & np.append(subjects.rows, True)[owner]
            if not everyone:
                subjects.rows = subjects.rows & (_have_rows(owner, data.rows, len(files[1])) | is_nameless)
    return scopes


def _have_rows(owner: Integers, rows: Flags, participants: int) -> Flags:
    return np.isin(np.arange(participants), owner[rows])


def _settled_columns(names: Sequence[str], file: OpenTable, scope: Scope) -> pd.DataFrame:
    """Columns that are to be read in the same way from now on."""
    rows = {name: scope.settled.get(name, scope.rows) for name in names}
    frame = pd.DataFrame({name: file.column(name, rows[name]) for name in names})
    scope.settled |= rows
    return frame


def _owners(files: Sequence[OpenTable], scopes: Sequence[Scope], key: Sequence[str]) -> tuple[Integers | None, Flags]:
    """Each data row's place in the joined file, and the rows of that file that have no identifier."""
    with contextlib.suppress(pc.PostcardError):
        data, subjects = (_settled_columns(key, file, scope) for file, scope in zip(files, scopes, strict=True))
        return match_rows(data, subjects, key), subjects.isna().any(axis=1).to_numpy()
    return None, np.zeros(len(files[1]), bool)


def _may_meet(condition: Any, file: OpenTable, scope: Scope, naming: Naming) -> tuple[Flags, bool]:
    """The rows that may meet a condition, and whether that is the last word on it."""
    everything = np.ones(len(file), bool)
    try:
        frame, is_final = _settled_columns(condition.columns, file, scope), True
    except pc.PostcardError:
        if condition.choices:
            return may_be_one_of(file.columns[condition.columns[0]], condition.choices, file.options), False
        stored = {name: stored_numbers(file.columns[name], file.options) for name in condition.columns}
        if any(values is None for values in stored.values()):
            return everything, False
        frame, is_final = pd.DataFrame(stored), False
    try:
        for name in filter(file.codebook, condition.columns):
            frame[name] = naming.coded(frame[name], file.codebook(name))
        truth = condition.values(frame)
    except pc.PostcardError:  # the library will say what is wrong with the condition
        return everything, is_final
    meets = truth == 1
    return (meets if meets.ndim == 1 and meets.any() else everything), is_final
