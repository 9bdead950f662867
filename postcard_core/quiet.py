"""Recording one thread's warnings, while those of other threads go on as before.

`warnings.catch_warnings` saves and restores the state of the whole process, so threads that overlap in it restore
each other's. Here all recording threads share one such block: the first opens it and the last closes it.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


class _ThisThread(threading.local):
    log: list[warnings.WarningMessage] | None = None


_this_thread = _ThisThread()


class _WhileRecording(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _this_thread.log is not None


class _Recorded(Warning, metaclass=_WhileRecording):
    """As a filter's category, it matches every warning in a thread that records, and none in any other."""


class _SharedBlock:
    """The state of the `warnings` module for as long as any thread records."""

    def __init__(self) -> None:
        self.threads: list[int] = []
        self._overlapped = False
        self._saved = warnings.catch_warnings()
        self._saved.__enter__()
        self._show_elsewhere = warnings.showwarning
        warnings.showwarning = self._show

    def _show(
        self, message: Any, category: Any, filename: str, lineno: int, file: Any = None, line: Any = None
    ) -> None:
        if _this_thread.log is None:
            self._show_elsewhere(message, category, filename, lineno, file, line)
        else:
            _this_thread.log.append(warnings.WarningMessage(message, category, filename, lineno, file, line))

    def join(self) -> None:
        self.threads.append(threading.get_ident())
        self._overlapped |= len(self.threads) > 1
        if list(warnings.filters[:1]) != [("always", None, _Recorded, None, 0)]:
            warnings.simplefilter("always", _Recorded)

    def leave(self) -> None:
        self.threads.remove(threading.get_ident())
        # If another thread's own catch_warnings has put back an older state, ours must not replace it. But where
        # recording threads overlapped, the libraries that they called may have left any state, and ours is right.
        if not self.threads and (self._overlapped or warnings.showwarning == self._show):
            self._saved.__exit__(None, None, None)


_lock = threading.Lock()
_block: _SharedBlock | None = None


@contextlib.contextmanager
def _in_shared_block() -> Iterator[None]:
    global _block
    with _lock:
        if _block is None or not _block.threads:
            _block = _SharedBlock()
        block = _block
        block.join()
    try:
        yield
    finally:
        with _lock:
            block.leave()


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect this thread's warnings in a list, whatever the filters say, and show none. Blocks may be nested."""
    if getattr(sys.flags, "context_aware_warnings", False):  # Python then keeps the state by thread itself
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield caught
        return
    outer = _this_thread.log
    log: list[warnings.WarningMessage] = []
    with _in_shared_block():
        _this_thread.log = log
        try:
            yield log
        finally:
            _this_thread.log = outer


def reissue(recorded: Iterable[warnings.WarningMessage]) -> None:
    """Issue recorded warnings after all, from the lines that first issued them."""
    for item in recorded:
        warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
