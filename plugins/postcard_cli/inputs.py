"""Reading a plan's data files: the columns that it uses, in the way that it uses them."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

import postcard_core as pc
from postcard_cli.frames import read_frames
from postcard_cli.joining import Named, join
from postcard_cli.plan_file import Plan
from postcard_cli.readers import OpenTable, open_table
from postcard_cli.readers.cells import listing
from postcard_cli.value_labels import Naming
from postcard_core.toolkit import ColumnUses, WithSubjects, column_uses

#: For each role, the plan's key for its file, and its keys for one that is joined to it.
_FILE_KEYS = {"Data": (None, ("join", "subjects")), "History": ("data_hist", ("join_hist",))}
_LAYOUT = ("sheet", "header_row", "delimiter")


@attrs.frozen
class Needs:
    """The columns to read: those that must be there, and those that are read if they are."""

    uses: ColumnUses
    required: tuple[str, ...]
    optional: tuple[str, ...]

    @classmethod
    def of(
        cls, formulas: Iterable[str], subset: str | None, more: Iterable[str], optional: Iterable[str | None]
    ) -> Needs:
        uses, may_lack = column_uses(formulas, subset), tuple(dict.fromkeys(filter(None, optional)))
        return cls(uses, tuple(name for name in dict.fromkeys([*uses.named, *more]) if name not in may_lack), may_lack)


@attrs.define
class Inputs:
    """`say` gets progress. `sources` and `notes` collect what the report and the JSON say of the files."""

    plan: Plan
    say: Callable[[str], None]
    sources: dict[str, str] = attrs.field(factory=dict)
    notes: list[str] = attrs.field(factory=list)

    def cite(self, role: str, path: Path) -> None:
        with path.open("rb") as file:
            self.sources[role] = f"{path.name} (SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()})"

    def note(self, text: str) -> None:
        self.say(f"  {text}")
        self.notes.append(text)

    def warn(self, text: str | None) -> None:
        if text:
            warnings.warn(text, pc.PostcardWarning, stacklevel=1)
            self.notes.append(text)

    def read(self, role: str, path: Path, needs: Needs) -> pd.DataFrame | WithSubjects:
        """The needed columns of a file, or of two that are joined, and a glance at all the others.

        The library looks among those others for an identifier that repeats.
        """
        own_key, second_keys = _FILE_KEYS[role]
        second_key = next((key for key in second_keys if key in self.plan), None)
        if second_key is None:
            (data,) = self._typed([self._open(role, path, needs, own_key)], needs)
            return data.frame
        second, everyone = self.plan.file(second_key), second_key == "subjects"
        key, used = self.plan.names("participant"), (*needs.required, *needs.optional)
        if not key:
            raise pc.PostcardError('To join a second file, the plan needs the key, as in participant = "USUBJID".')
        either = Needs(needs.uses, key, tuple(name for name in used if name not in key))
        files = (
            self._open(role, path, either, own_key),
            self._open_joined(f"{role}, joined", second, either, second_key),
        )
        if absent := [name for name in needs.required if all(name not in file.columns for file in files)]:
            raise pc.PostcardError(
                f"Neither {path.name} nor {second.name} has a column {listing(map(repr, absent))}. Their columns are "
                f"{listing(dict.fromkeys(name for file in files for name in file.names), 80)}. Correct the plan."
            )
        data, subjects = self._typed(files, needs, everyone=everyone)
        used = (*files[0].columns, *files[1].columns)
        joined = join(data, subjects, key, used, needs.uses.after_baseline, everyone=everyone)
        for text in joined.notes:
            self.note(text)
        for text in joined.warnings:
            self.warn(text)
        return WithSubjects(joined.frame, joined.subjects, keeps_everyone=everyone)

    def _open(self, role: str, path: Path, needs: Needs, key: str | None, **changes: Any) -> OpenTable:
        """The cells of a file. `key` is the plan's name for it, and `changes` are reading options to leave out."""
        groupings = [
            name
            for setting in ("exposure_indicator", "strata", "participant", "groups", "by")
            for name in self.plan.names(setting)
        ]
        file = open_table(
            path,
            needs.required,
            optional=needs.optional,
            keep_others=needs.uses.takes_others,
            options=attrs.evolve(self.plan.reading(key), **changes),
            section=key,
            categories=[*needs.uses.categories, *needs.uses.quoted, *groupings, *self.plan.estimator_columns],
            dates=needs.uses.computed,
            spelt=Naming.of(self.plan, needs.uses).values,
            glance=True,
        )
        self.say(f"Read {len(file):,} rows from {path.name}.")
        self.cite(role, path)
        return file

    def _open_joined(self, role: str, path: Path, needs: Needs, key: str) -> OpenTable:
        """The layout that [read] gives for the data holds for the joined file only as far as it fits."""
        own = self.plan.values.get("read", {}).get(key, {})
        inherited = [name for name in _LAYOUT if getattr(self.plan.read, name) is not None and name not in own]
        for count in range(len(inherited)):
            for unfit in itertools.combinations(inherited, count):
                with contextlib.suppress(pc.PostcardError):
                    return self._open_without(unfit, role, path, needs, key)
        return self._open_without(inherited, role, path, needs, key)

    def _open_without(self, unfit: Sequence[str], role: str, path: Path, needs: Needs, key: str) -> OpenTable:
        file = self._open(role, path, needs, key, **dict.fromkeys(unfit))
        if unfit:
            self.note(f"{path.name} was read without {listing(unfit)} of [read], which does not fit it.")
        return file

    def _typed(self, files: Sequence[OpenTable], needs: Needs, *, everyone: bool = False) -> list[Named]:
        typed = read_frames(files, self.plan, needs.uses, everyone=everyone)
        for name, text in typed.notes:
            self.notes.append(f"{name}: {text}" if name else text)
            self.say(f"  {self.notes[-1] if len(files) > 1 else text}")
        for text in typed.warnings:
            self.warn(text)
        return typed.files
