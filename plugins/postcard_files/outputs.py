"""Where a report or a saved model may be written: never over a file of another kind, nor under such a name."""

from __future__ import annotations

import os
import re
from pathlib import Path

from postcard_core import checks
from postcard_core.errors import PostcardError
from postcard_files.writing import explaining_failure, replaceable

#: The endings of each kind's names.
_ENDINGS = {"report": (".html", ".htm"), "model": (".json",)}
#: Endings that promise a format which no output has.
_OTHER_ENDINGS = (
    *(".docx", ".rtf", ".odt", ".pdf", ".ppt", ".pptx", ".png", ".jpg", ".jpeg", ".svg", ".zip", ".toml"),
    *(".csv", ".tsv", ".xls", ".xlsx", ".xlsm", ".ods", ".parquet", ".xpt", ".sas7bdat", ".sav", ".dta", ".ndjson"),
    ".looks.json",
)
_HTML = re.compile(rb"<(!doctype html|html|!--)", re.IGNORECASE)
#: The first key of a saved model, also after its keys were sorted.
_MODEL = re.compile(rb'\{\s*"format"\s*:\s*"postcard-prognostic-model"')


def check_output(path: str | os.PathLike[str], kind: str) -> None:
    """Refuse a path for a `"report"` or a `"model"` that cannot be written, or is that of a file of another kind."""
    name, endings = os.fspath(path), _ENDINGS[checks.choice("kind", kind, _ENDINGS)]
    with explaining_failure(path):
        target, earlier = replaceable(path)
        if earlier and kind not in _kinds_of(target):
            raise PostcardError(
                f"Cannot write {name!r}: that file exists and is no {kind}, so it would be lost. Give another name."
            )
        promised = [ending for other in _ENDINGS.values() if other != endings for ending in other]
        if target.name.lower().endswith((*_OTHER_ENDINGS, *promised)):
            raise PostcardError(
                f"Cannot write {name!r}: a {kind} is {endings[0][1:].upper()}, but that name is for another kind of "
                f"file. Give one such as {kind}{endings[0]}."
            )
        if target.parent.is_dir() and not os.access(target.parent, os.W_OK):
            raise PostcardError(f"Cannot write {name!r}: its folder is read-only. Give another folder.")


def _kinds_of(path: Path) -> list[str]:
    """What a file may be. Its name decides only if it is neither HTML nor JSON, as a damaged one may be."""
    with path.open("rb") as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()
    if _HTML.match(start):
        return ["report"]
    if re.match(rb'[\[{]\s*[\[{"]', start):
        return ["model"] if _MODEL.match(start) else []
    is_placeholder = not start or (not path.suffix and b"\n" not in start.rstrip() and len(start) < 100)
    return [kind for kind, endings in _ENDINGS.items() if is_placeholder or path.suffix.lower() in endings]
