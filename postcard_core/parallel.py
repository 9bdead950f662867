"""Work spread over joblib's workers, with a progress bar."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from postcard_core import checks
from postcard_core.errors import PostcardError
from postcard_core.workers import tie_to_this_process

_T = TypeVar("_T")


def run_tasks(
    function: Callable[..., _T],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int,
    verbose: int | None,
    label: str,
) -> Iterator[_T]:
    """Yield `function(*task)` for each task, in order."""
    from joblib import Parallel, delayed

    n_jobs = checks.whole("n_jobs", n_jobs, -64)
    if n_jobs == 0:
        raise PostcardError("n_jobs is 0. Pass a number of workers, or -1 for one per core.")
    try:
        runner = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a back end that cannot stream its results
        runner = Parallel(n_jobs=n_jobs)
    tie_to_this_process(runner)
    # Threads share one BLAS limit. Unless it is also held here, the first task to end lifts it for the others.
    with _thread_pools(len(sys.modules)).limit(limits=1):
        results = runner(delayed(on_one_thread)(function, *task) for task in tasks)
        yield from progress(results, len(tasks), label, verbose)


def progress(items: Iterable[_T], total: int, label: str, verbose: int | None) -> Iterator[_T]:
    """A bar on standard error: on for `verbose=1`, off for 0, and for `None` on if slow work is being watched."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if verbose is None else checks.verbosity(verbose) > 0
    yield from tqdm(items, label, total, leave=False, disable=not shown, delay=0 if verbose else 1)


def on_one_thread(function: Callable[..., _T], *arguments: Any) -> _T:
    """Call with one BLAS thread, so that rounding does not depend on the number of workers."""
    with _thread_pools(len(sys.modules)).limit(limits=1):
        return function(*arguments)


@functools.lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> Any:
    """The loaded thread pools. The scan is slow, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def meanwhile(task: Callable[[], _T], *, is_slow: bool) -> Callable[[], _T]:
    """Start a slow task, which must let other threads run, in a thread. What comes back gives its result."""
    if not is_slow:
        return task
    pool = ThreadPoolExecutor(1)
    started = pool.submit(task)
    pool.shutdown(wait=False)
    return started.result
