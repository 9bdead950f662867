"""From the cells of a plan's files to their frames: typed by the rows that it keeps, and coded as it names them."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import pandas as pd

from postcard_cli import label_doubts
from postcard_cli.joining import Named
from postcard_cli.judged_rows import judged_rows
from postcard_cli.plan_file import Plan
from postcard_cli.readers import OpenTable
from postcard_cli.value_labels import Naming, in_one_coding
from postcard_core.toolkit import ColumnUses


@attrs.frozen(eq=False)
class Frames:
    """The files, and what is to be said of them. Each note has its file's name, or "" if it is on the plan."""

    files: list[Named]
    notes: list[tuple[str, str]]
    warnings: list[str]


def read_frames(files: Sequence[OpenTable], plan: Plan, uses: ColumnUses, *, everyone: bool = False) -> Frames:
    """The data, or the data and the file to join to them.

    With `everyone`, the participants of the second file are analysed even if the data have no row for them.
    """
    naming = Naming.of(plan, uses)
    scopes = judged_rows(files, uses.conditions, plan.names("participant"), naming, everyone=everyone)
    frames, codebooks, notes, warnings = [], [], [], []
    for file, scope in zip(files, scopes, strict=True):
        spelt_out = {name: scope.rows for name in file.columns if naming.has_words(name)}
        table = file.typed(scope.rows, spelt_out | scope.settled)
        frame = table.frame.astype({name: "category" for name in table.frame if file.options.is_text(name)})
        frames.append(pd.concat([frame, table.others], axis=1) if table.others.shape[1] else frame)
        codebooks.append(dict(table.codebooks))
        notes += [(file.path.name, note) for note in table.notes]
        warnings += [f"{file.path.name}: {text}" for text in table.warnings]
    if len(files) == 2:
        in_one_coding(frames, codebooks)

    named = []
    for file, scope, frame, codebook in zip(files, scopes, frames, codebooks, strict=True):
        for name in filter(codebook.__contains__, file.columns):
            held_codes = frame[name].dtype.kind == "f"
            frame[name] = naming.coded(frame[name], codebook[name])
            if held_codes != (frame[name].dtype.kind == "f"):
                notes.append(("", naming.reason(name, by_labels=held_codes)))
        named.append(Named(file.path.name, frame, scope.rows))
        warnings += label_doubts.doubts(frame.loc[scope.rows, list(file.columns)], codebook, plan, uses, naming)
    return Frames(named, list(dict.fromkeys(notes)), list(dict.fromkeys(warnings)))
