"""The package's one exception and one warning, and helpers that word them."""

from __future__ import annotations

import difflib
import itertools
import re
import sys
import warnings
from collections.abc import Iterable

UNCODED = "other"
#: A warning points past the frames of the packages that come with the core.
_OURS = re.compile(
    r"postcard_(core|builtin|survival|visits|planning|simulation|sequential|subgroups|imputation|multiplicity"
    r"|rerandomization|reports|models|scores|files|testing)\b"
)


class PostcardError(ValueError):
    """Input that cannot give a trustworthy number. The message names the cause and the remedy.

    Attributes:
        code: A name for the kind of fault where a program may need to tell it apart, and otherwise `"other"`.
    """

    def __init__(self, *arguments: object, code: str = UNCODED) -> None:
        super().__init__(*arguments)
        self.code = code


class PostcardWarning(UserWarning):
    """A result was produced, but something about it needs the analyst's attention."""

    @property
    def code(self) -> str:
        """That of its note."""
        return getattr(self.args[0], "code", UNCODED) if self.args else UNCODED


class Note(str):
    """A sentence that a result says about itself. Its wording may change between releases, and its code does not.

    Attributes:
        code: A name for the kind of note, such as `"margin_unit"`. A plugin's note without one has `"other"`.
        is_warning: Whether it casts doubt on the result, and so was also issued as a `PostcardWarning`.
    """

    code: str
    is_warning: bool

    def __new__(cls, text: str, code: str | None = None, is_warning: bool | None = None) -> Note:
        """What is not given is taken from `text`, if that is a note itself."""
        note = super().__new__(cls, text)
        note.code = getattr(text, "code", UNCODED) if code is None else code
        note.is_warning = getattr(text, "is_warning", False) if is_warning is None else is_warning
        return note

    def reworded(self, text: str) -> Note:
        """The same kind of note in other words."""
        return Note(text, self.code, self.is_warning)


def warn(message: str) -> None:
    """Issue a `PostcardWarning` that points at the caller's own line. What belongs to a result goes by `Notes`."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _OURS.match(str(frame.f_globals.get("__name__"))):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PostcardWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items for a message: `'a', 'b', ...`."""
    shown = []
    for position, item in enumerate(items):
        if position == most:
            shown.append("...")
            break
        shown.append(repr(str(item)) if isinstance(item, str) else str(item))
    return ", ".join(shown)


def excerpt(value: object, most: int = 200) -> str:
    """`repr(value)` for a message, cut short if it is long."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # thousands of digits, or of brackets
        return f"a very large {type(value).__name__}"
    return text if len(text) <= most else text[:most] + "..."


def suggest(name: str, known: Iterable[object]) -> str:
    """` Did you mean ...?` with the close matches among `known`, or an empty string."""
    by_case = {str(item)[:100].lower(): str(item) for item in itertools.islice(known, 5000)}
    close = difflib.get_close_matches(name[:100].lower(), by_case, n=3, cutoff=0.6)
    return f" Did you mean {' or '.join(repr(by_case[match]) for match in close)}?" if close else ""


class Notes:
    """What a result will say about itself. A warning is a note that is also issued once the result stands."""

    def __init__(self) -> None:
        self._notes: dict[str, Note] = {}
        self._to_issue: set[str] = set()

    def add(self, note: str, code: str | None = None) -> None:
        """Keep a note. One that an earlier result warned of stays a warning, and is not issued again."""
        self._notes.setdefault(note, Note(note, code))

    def extend(self, notes: Iterable[str]) -> None:
        """Keep each of these."""
        for note in notes:
            self.add(note)

    def warn(self, note: str, code: str | None = None) -> None:
        """Keep a note that casts doubt on the result."""
        self._notes[note] = Note(note, code, is_warning=True)
        self._to_issue.add(note)

    def merge(self, other: Notes, *, only_warnings: bool = False) -> None:
        """Take over another's notes."""
        for note in other._notes.values():
            if note in other._to_issue:
                self.warn(note)
            elif not only_warnings:
                self.add(note)

    def release(self, *, quiet: bool = False) -> tuple[Note, ...]:
        """Issue the warnings, unless `quiet`, and return all notes."""
        for note in self._notes.values():
            if note in self._to_issue and not quiet:
                warn(note)
        return tuple(self._notes.values())
