"""The package's one exception and one warning, and helpers that word them."""

from __future__ import annotations

import difflib
import itertools
import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__)


class PostcardError(ValueError):
    """Input that cannot give a trustworthy number. The message names the cause and the remedy."""


class PostcardWarning(UserWarning):
    """A result was produced, but something about it needs the analyst's attention."""


def warn(message: str) -> None:
    """Issue a `PostcardWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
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
        self._urgent: dict[str, bool] = {}

    def add(self, note: str) -> None:
        self._urgent.setdefault(note, False)

    def extend(self, notes: Iterable[str]) -> None:
        for note in notes:
            self.add(note)

    def warn(self, note: str) -> None:
        self._urgent[note] = True

    def merge(self, other: Notes, *, only_warnings: bool = False) -> None:
        self._urgent |= {note: urgent for note, urgent in other._urgent.items() if urgent or not only_warnings}

    def release(self, *, quiet: bool = False) -> tuple[str, ...]:
        """Issue the warnings, unless `quiet`, and return all notes."""
        for note, urgent in self._urgent.items():
            if urgent and not quiet:
                warn(note)
        return tuple(self._urgent)
