"""Threads leave the process's warnings and BLAS limits as they found them."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_info

import postcard_core as pc
from postcard_core.parallel import run_tasks
from postcard_core.quiet import recorded_warnings


def state():
    return list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl


def texts(log):
    return [str(item.message) for item in log]


def crossing(run):
    """Call `run(name, pause)` in two threads, so that the first to begin is also the first to end."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def pause(done, awaited):
        done.set()
        assert awaited.wait(60)

    def first():
        try:
            return run("first", lambda: pause(first_in, second_in))
        finally:
            first_out.set()

    def second():
        assert first_in.wait(60)
        return run("second", lambda: pause(second_in, first_out))

    with ThreadPoolExecutor(2) as pool:
        return [future.result() for future in [pool.submit(first), pool.submit(second)]]


def test_each_thread_records_its_own():
    def run(name, pause):
        with recorded_warnings() as log:
            pause()
            for _ in range(2):
                warnings.warn(name, RuntimeWarning, stacklevel=1)  # an error under this suite's filters
        return texts(log)

    before = state()
    assert crossing(run) == [["first"] * 2, ["second"] * 2]
    assert state() == before


@pytest.mark.parametrize("record", [False, True])
def test_what_libraries_leave_behind_in_threads_is_undone(record):
    def run(name, pause):
        with recorded_warnings(), warnings.catch_warnings(record=record, action="ignore"):
            pause()

    before = state()
    crossing(run)
    assert state() == before


def test_another_threads_block_is_not_brought_back():
    def run(name, pause):
        with warnings.catch_warnings(record=True, action="ignore") if name == "first" else recorded_warnings():
            pause()

    before = state()
    crossing(run)
    assert state() == before


def test_other_threads_keep_their_warnings_and_filters():
    with pytest.warns(UserWarning, match="shown"), ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("error", RuntimeWarning)
        with recorded_warnings() as log:
            pool.submit(warnings.warn, "shown").result()
            assert isinstance(pool.submit(warnings.warn, "raised", RuntimeWarning).exception(), RuntimeWarning)
    assert not log


def test_blocks_nest_and_survive_an_error():
    before = state()
    with recorded_warnings() as outer:
        with pytest.raises(KeyError), recorded_warnings() as inner:
            warnings.warn("inner", stacklevel=1)
            raise KeyError
        warnings.warn("outer", stacklevel=1)
    assert (texts(inner), texts(outer), state()) == (["inner"], ["outer"], before)


def test_training_in_threads_keeps_the_notes_apart(trial):
    def run(name, pause):
        class Wary(LinearRegression):
            def fit(self, x, y):
                if len(y) == len(trial):
                    pause()
                    warnings.warn(name, stacklevel=1)
                return super().fit(x, y)

        return pc.fit_best_learner("y ~ x", trial, learners=Wary()).notes

    pc.fit_best_learner("y ~ x", trial, learners=LinearRegression())  # imports may add filters
    before = state()
    assert crossing(run) == [("The learner warned: first",), ("The learner warned: second",)]
    assert state() == before


def test_the_back_end_changes_nothing(trial):
    def train(n_jobs):
        learners = ["elastic_net", {"name": "random_forest", "n_estimators": 5}]
        return pc.fit_best_learner("y ~ x + age", trial, learners=learners, n_jobs=n_jobs)

    alone, before = train(1), state()
    with joblib.parallel_config(backend="threading"):
        threaded = train(2)
    assert (threaded.fingerprint, threaded.notes, state()) == (alone.fingerprint, alone.notes, before)


def test_the_blas_limit_lasts_until_the_last_thread_ends():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        first_in.set()
        assert second_in.wait(60)
        return limits()

    def second():
        assert first_in.wait(60)
        second_in.set()
        assert first_out.wait(60)
        return limits()

    before = limits()
    with joblib.parallel_config(backend="threading"):
        for seen in run_tasks(lambda task: task(), [(first,), (second,)], n_jobs=2, verbose=0, label=""):
            first_out.set()
            assert seen <= {1}
    assert limits() == before
