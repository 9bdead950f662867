"""Worker processes end with their parent."""

import contextlib
import inspect
import os
import signal
import subprocess
import sys

import joblib
import psutil
import pytest

from postcard_core.parallel import run_tasks

#: One worker is kept busy, and the other never gets a task.
SCRIPT = """
import os, sys, time, joblib
from postcard_core.parallel import run_tasks

def work():
    print("working", flush=True)
    time.sleep(600)

if __name__ == "__main__":
    with joblib.parallel_config(backend=sys.argv[1]):
        list(run_tasks(work, [()], n_jobs=2, verbose=0, label=""))
"""


def run(function, *task):
    return list(run_tasks(function, [task] * 2, n_jobs=2, verbose=0, label=""))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(("backend", "ending"), [("loky", "terminate"), ("loky", "kill"), ("multiprocessing", "kill")])
def test_no_worker_outlives_its_parent(tmp_path, backend, ending):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, tmp_path / "script.py", backend]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as parent:
        assert parent.stdout.readline() == "working\n"
        children = psutil.Process(parent.pid).children()
        getattr(parent, ending)()
        try:
            assert len(children) >= 2
            parent.communicate(timeout=60)  # the pipe closes with the last child; the limit turns a hang into a failure
        finally:
            for child in children:
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.terminate()


def test_the_users_process_gets_no_handler_and_no_watcher():
    def watchers():
        import threading

        return sum(thread.name == "postcard-parent-watch" for thread in threading.enumerate())

    before = {number: signal.getsignal(number) for number in signal.Signals}
    assert run(watchers) == run(watchers) == [1, 1]
    with joblib.parallel_config(backend="threading"):
        assert run(watchers) == [0, 0]
    assert {number: signal.getsignal(number) for number in signal.Signals} == before


@pytest.mark.skipif("backend_kwargs" not in inspect.signature(joblib.Parallel).parameters, reason="needs joblib 1.5")
def test_the_users_own_initializer_still_runs():
    with joblib.parallel_config(backend="loky", initializer=os.umask, initargs=(0o057,)):
        assert run(os.umask, 0o057) == [0o057] * 2
