"""The file of a trial's looks: plain JSON with a checksum, written whole or not at all, by one run at a time."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import postcard_core as pc
from postcard_core.toolkit import write_atomic

FORMAT, VERSION = "postcard-looks", 1
MAX_BYTES = 2**22
_RESTORE = "Restore it from a copy. Do not delete it: the error that earlier looks have spent would be spent again."


def default_path(plan_file: Path) -> Path:
    return plan_file.with_name(f"{plan_file.stem}.looks.json")


def checksum(content: Mapping[str, Any]) -> str:
    """Of the values alone, so that other line endings or indentation change nothing."""
    values = {key: value for key, value in content.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(values, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def read(path: Path) -> dict[str, Any] | None:
    """The content, or `None` if there is no such file. A damaged file is never taken for an absent one."""
    if not os.path.lexists(path):
        return None
    if not path.is_file() or path.stat().st_size > MAX_BYTES:
        raise pc.PostcardError(f"{path.name} is not a file of looks, or is over {MAX_BYTES >> 20} MiB. Check the path.")
    try:
        content = json.loads(path.read_bytes())
        is_ours = isinstance(content, dict) and content.get("format") == FORMAT
        is_intact = is_ours and content.get("sha256") == checksum(content)
    except (ValueError, RecursionError):
        raise pc.PostcardError(f"{path.name} is cut short, damaged or not a file of looks. {_RESTORE}") from None
    if not is_ours:
        raise pc.PostcardError(f"{path.name} is not a file of looks. Name the trial's own with --looks.")
    if content.get("format_version") != VERSION:
        raise pc.PostcardError(
            f"{path.name} has format_version {content.get('format_version')!r}, but this release reads looks format "
            f"{VERSION}. Upgrade postcard-core."
        )
    if not (is_intact and isinstance(content.get("plan"), dict) and isinstance(content.get("looks"), list)):
        raise pc.PostcardError(f"{path.name} was changed after it was written, and fails its checksum. {_RESTORE}")
    return dict(content)


def write(path: Path, record: Mapping[str, Any]) -> None:
    content = {"format": FORMAT, "format_version": VERSION, **record}
    text = json.dumps(content | {"sha256": checksum(content)}, indent=1, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise pc.PostcardError(
            f"The record of this look would take {path.name} over {MAX_BYTES >> 20} MiB, so it was not taken. Shorten "
            "the plan's longest settings."
        )
    write_atomic(path, text, durable=True)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs out. The lock is the system's, so it ends with the process, and a crash leaves none behind.

    It is held on an empty file beside the looks, which stays there: removing it would let two runs lock two files.
    """
    target = Path(os.path.realpath(path))
    if not os.access(target.parent, os.W_OK):  # nothing can be recorded there, but the latest look can be shown
        yield
        return
    with _opened(target.with_name(f".{target.name}.lock")) as file:
        try:
            _lock(file.fileno())
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise pc.PostcardError(f"Another run is using {path.name}. Try again when it has ended.") from None
            raise pc.PostcardError(
                f"{path.name} cannot be locked: {error.strerror}. Keep it on a disk that has locks, with --looks."
            ) from None
        yield


def _opened(lock: Path) -> BinaryIO:
    """A lock needs no right to write, except on some network disks. So another user's lock file serves too."""
    try:
        return lock.open("ab")
    except PermissionError:
        return lock.open("rb")


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
