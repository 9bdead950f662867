"""Making joblib's worker processes end with the process that started them, however that one ends.

Each worker watches its parent. A signal handler in the parent would be the user's to install, and misses SIGKILL.
"""

from __future__ import annotations

import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from typing import Any

_SECONDS_BETWEEN_LOOKS = 0.25


def tie_to_this_process(runner: Any) -> None:
    """Have the workers of a `joblib.Parallel` watch this process. Threads and a cluster's workers are left alone."""
    from joblib.parallel import LokyBackend, MultiprocessingBackend

    backend = getattr(runner, "_backend", None)
    # Parallel takes options for its workers only from joblib 1.5 on. It keeps them under one of these names.
    options = getattr(runner, "_backend_kwargs", getattr(runner, "_backend_args", None))
    if isinstance(backend, LokyBackend | MultiprocessingBackend) and options is not None:
        given = getattr(backend, "backend_kwargs", {}) | options
        options.update(initializer=_start_worker, initargs=(given.get("initializer"), given.get("initargs", ())))


def _start_worker(users_initializer: Callable[..., Any] | None, arguments: tuple[Any, ...]) -> None:
    threading.Thread(target=_end_with_parent, name="postcard-parent-watch", daemon=True).start()
    if users_initializer is not None:
        users_initializer(*arguments)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is None:
        return
    if parent.sentinel is not None:
        parent.join()
    elif os.name == "posix":  # loky gives no sentinel here, but an orphan gets another parent
        while os.getppid() == parent.pid:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    else:
        return
    os._exit(1)
