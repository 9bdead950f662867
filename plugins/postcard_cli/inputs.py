"""Reading a plan's data files: the columns that it uses, in the way that it uses them."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import attrs
import pandas as pd

import postcard_core as pc
from postcard_cli import value_labels
from postcard_cli.joining import Named, join
from postcard_cli.plan_file import Plan
from postcard_cli.readers import Table, read_table
from postcard_cli.readers.cells import listing
from postcard_core.toolkit import ColumnUses, column_uses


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

    def read(self, role: str, path: Path, needs: Needs, second: Path | None = None) -> pd.DataFrame:
        """The needed columns of a file, or of two that are joined, and a glance at all the others.

        The library looks among those others for an identifier that repeats.
        """
        if second is None:
            return self._frame(self._table(role, path, needs), needs)
        key, used = self.plan.names("participant"), (*needs.required, *needs.optional)
        if not key:
            raise pc.PostcardError('To join a second file, the plan needs the key, as in participant = "USUBJID".')
        either = Needs(needs.uses, key, tuple(name for name in used if name not in key))
        tables = self._table(role, path, either), self._table(f"{role}, joined", second, either)
        if absent := [name for name in needs.required if all(name not in table.frame for table in tables)]:
            raise pc.PostcardError(
                f"Neither {path.name} nor {second.name} has a column {listing(map(repr, absent))}. Their columns are "
                f"{listing(dict.fromkeys(name for table in tables for name in table.names), 80)}. Correct the plan."
            )
        data, subjects = (self._frame(table, needs) for table in tables)
        joined = join(Named(path.name, data), Named(second.name, subjects), key, used)
        for text in joined.notes:
            self.note(text)
        for text in joined.warnings:
            self.warn(text)
        return joined.frame

    def _table(self, role: str, path: Path, needs: Needs) -> Table:
        groupings = [
            name for key in ("exposure_indicator", "strata", "participant", "groups") for name in self.plan.names(key)
        ]
        table = read_table(
            path,
            needs.required,
            optional=needs.optional,
            keep_others=needs.uses.takes_others,
            options=self.plan.read,
            categories=[*needs.uses.categories, *needs.uses.quoted, *groupings, *self.plan.estimator_columns],
            dates=needs.uses.computed,
            glance=True,
        )
        self.say(f"Read {len(table.frame):,} rows from {path.name}.")
        for note in table.notes:
            self.say(f"  {note}")
        self.cite(role, path)
        self.notes += [f"{path.name}: {note}" for note in table.notes]
        return table

    def _frame(self, table: Table, needs: Needs) -> pd.DataFrame:
        frame = table.frame.astype({name: "category" for name in table.frame if self.plan.read.is_text(name)})
        for name, labels in table.labels.items():
            frame[name] = value_labels.with_labels(frame[name], labels, self._named_values(name, needs))
            if frame[name].dtype.kind != "f":
                self.note(f"The plan names {name!r} by its value labels, so those were used in place of the codes.")
            elif name == self.plan.values.get("exposure_indicator"):
                self.warn(value_labels.question_reference(name, labels, self.plan.values.get("reference")))
            elif name == self._outcome and "event" not in self.plan:
                self.warn(value_labels.question_event(name, labels))
        return pd.concat([frame, table.others], axis=1) if table.others.shape[1] else frame

    @property
    def _outcome(self) -> str | None:
        return column_uses([self.plan.values["formula"]]).named[0] if "formula" in self.plan else None

    def _named_values(self, column: str, needs: Needs) -> Sequence[object]:
        """The values of a column that the plan spells out."""
        values: list[object] = list(needs.uses.quoted.get(column, ()))
        if column == self.plan.values.get("exposure_indicator"):
            values.append(self.plan.values.get("reference"))
        if column == self._outcome:
            values.append(self.plan.values.get("event"))
        return values
