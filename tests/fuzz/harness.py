"""What any input must do: give a result or a `PostcardError`, come to an end, and touch nothing.

`POSTCARD_FUZZ` multiplies the number of examples, as `make fuzz` does.
"""

import contextlib
import os
import signal
import sys
import threading
import warnings

from hypothesis import HealthCheck, settings

import postcard_core as pc

#: Far beyond any sound input's time. It is there to turn a hang into a failure.
HANG_SECONDS = 30
_EFFECTS = ("os.system", "os.exec", "os.remove", "os.rename", "os.mkdir", "subprocess.Popen", "socket.connect")
_watch = threading.local()


class Hang(BaseException):
    """No `except Exception` may swallow this."""


def fuzz(examples):
    """Seeded settings, with this many examples in an ordinary run."""
    return settings(
        max_examples=examples * int(os.environ.get("POSTCARD_FUZZ", 1)),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def _audit(event, arguments):
    effects = getattr(_watch, "effects", None)
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if effects is not None and (writes or event in _EFFECTS) and "__pycache__" not in str(arguments[0]):
        effects.append((event, arguments[0]))


sys.addaudithook(_audit)


def _hang(*_):
    raise Hang


@contextlib.contextmanager
def survives():
    """The block may succeed or raise a `PostcardError`, and nothing else."""
    timed = hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()
    if timed:
        signal.signal(signal.SIGALRM, _hang)
        signal.alarm(HANG_SECONDS)
    _watch.effects = effects = []
    try:
        with warnings.catch_warnings(), contextlib.suppress(pc.PostcardError):
            warnings.simplefilter("ignore", pc.PostcardWarning)
            yield
    finally:
        _watch.effects = None
        if timed:
            signal.alarm(0)
    assert not effects
