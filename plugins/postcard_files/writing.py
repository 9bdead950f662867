"""Writing a file whole or not at all, with the permissions that it had."""

from __future__ import annotations

import contextlib
import os
import signal
import stat
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

from postcard_core.errors import PostcardError
from postcard_core.serialise import encodable

#: The attribute in which Linux keeps a file's access control list.
_ACCESS_LIST = "system.posix_acl_access"


def write_atomic(path: str | os.PathLike[str], content: str | bytes, *, durable: bool = False) -> None:
    """Write a file whole or not at all. If writing fails, an earlier file of that name is kept.

    The new file gets the earlier one's permissions, and a read-only one is not replaced. With `durable`, the call
    returns only once a power cut can no longer bring the earlier one back.
    """
    with explaining_failure(path):
        target, earlier = replaceable(path)
        with _ending_deferred():
            _write_and_rename(target, encodable(content).encode() if isinstance(content, str) else content, earlier)
    if durable:
        with contextlib.suppress(OSError):  # not every system can
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                _to_disk(folder)
            finally:
                os.close(folder)


def replaceable(path: str | os.PathLike[str]) -> tuple[Path, os.stat_result | None]:
    """The file behind any link, and its status if it exists."""
    name = os.fspath(path)
    if "\0" in os.fsdecode(name):
        raise PostcardError(f"Cannot write {name!r}: a file name cannot hold a null character. Remove it.")
    target = Path(os.path.realpath(path))
    earlier = target.stat() if target.exists() else None
    if earlier and not stat.S_ISREG(earlier.st_mode):
        raise PostcardError(f"Cannot write {name!r}: it is not an ordinary file. Give a file name.")
    if earlier and not (earlier.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PostcardError(f"Cannot write {name!r}: it is read-only. Give another name, or make it writable.")
    return target, earlier


@contextlib.contextmanager
def explaining_failure(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PostcardError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. Check that the folder exists, is writable "
            "and has room."
        ) from error


@contextlib.contextmanager
def _ending_deferred() -> Iterator[None]:
    """A request to end the process waits for the write, or it would leave a hidden copy of an unblinded file."""
    is_main = threading.current_thread() is threading.main_thread()
    requests = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if is_main and hasattr(signal, name)]
    held, received = [number for number in requests if signal.getsignal(number) == signal.SIG_DFL], list[int]()
    for number in held:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number in held:
            signal.signal(number, signal.SIG_DFL)
        for number in received:
            signal.raise_signal(number)


def _to_disk(descriptor: int) -> None:
    """So that a power cut cannot undo a write. On macOS, `fsync` leaves it in the drive's own cache."""
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # not every file system can
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def _write_and_rename(target: Path, content: bytes, earlier: os.stat_result | None) -> None:
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    # Whoever opens a file keeps their access, so the scratch file is private from its start.
    mode = 0o666 if earlier is None else 0o600
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            if earlier and os.name == "posix":
                _copy_permissions(target, earlier, file.fileno())
            _to_disk(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(source: Path, status: os.stat_result, descriptor: int) -> None:
    """Copy group, owner, access list and mode. Where the system refuses one, access is narrowed and never widened."""
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode, same_group = status.st_mode & 0o777, os.fstat(descriptor).st_gid == status.st_gid
    if not same_group:  # its members are other people, so they get only what everyone had
        everyone = mode & (mode >> 3) & 0o7
        mode = (mode & 0o700) | (everyone << 3) | everyone
    if not _copy_access_list(source, descriptor, same_group):
        mode &= 0o700
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)


def _copy_access_list(source: Path, descriptor: int, same_group: bool) -> bool:
    """Whether the new file now has the access list of `source`, or like it has none."""
    if not hasattr(os, "listxattr"):
        return True
    with contextlib.suppress(OSError):  # one that it took from the folder
        os.removexattr(descriptor, _ACCESS_LIST)
    try:
        entries = os.getxattr(source, _ACCESS_LIST)
    except OSError:
        return True
    if same_group:
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, entries)
            return True
    return False
