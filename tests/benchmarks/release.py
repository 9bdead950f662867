"""Simulated trials beside those of release 0.2.0, which it takes from git: `python -m tests.benchmarks.release`."""

import contextlib
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

from tests.benchmarks.timing import formula, in_turns, print_table
from tests.pages import ROOT

RELEASE = "8c3e5c2"
#: Answers each line of its input, which is a number of calls and an expression, with the CPU seconds of a call.
LOOP = """
import os, sys, time, timeit, warnings
import postcard_core as pc, postcard_visits
assert pc.__file__.startswith(os.getcwd()) and postcard_visits.__file__.startswith(os.getcwd())
warnings.simplefilter("ignore")
exec(sys.argv[1])
for line in sys.stdin:
    calls, code = line.split(" ", 1)
    print(timeit.timeit(code, "gc.enable()", time.process_time, int(calls), globals() | {"gc": timeit.gc}) / int(calls))
"""
DRAWS = """
import numpy as np, pandas as pd

def baseline(n, rng):
    x, arm = rng.standard_normal((4, n)), rng.integers(0, 2, n)
    return {"arm": arm, **{f"x{i}": column for i, column in enumerate(x)}}, 0.5 * x[0] + 0.5 * x[1] + 0.4 * arm

def binary(n, rng, intercept=0):
    columns, eta = baseline(n, rng)
    return pd.DataFrame({"y": 1.0 * (rng.logistic(size=n) < intercept + eta), **columns})

def rare(n, rng):
    return binary(n, rng, -4)

def timed(n, rng):
    columns, eta = baseline(n, rng)
    time = rng.exponential(np.exp(-eta))
    return pd.DataFrame({"time": np.minimum(time, 2), "event": 1 * (time < 2), **columns})

def visits(n, rng):
    columns, eta = baseline(n, rng)
    y = np.where(rng.random((n, 4)) < 0.1, np.nan, eta[:, None] + rng.normal(size=(n, 4)).cumsum(axis=1))
    repeated = {name: np.repeat(column, 4) for name, column in {"id": np.arange(n), **columns}.items()}
    return pd.DataFrame({"y": y.ravel(), "visit": np.tile([1, 2, 3, 4], n), **repeated})
"""
#: The outcome, the number of trials in a call, and the other arguments.
CASES = {
    "Binary, Wald's test": ("y", 1000, 'n=200, data_fun=binary, family="binomial"'),
    "Binary, score test": ("y", 1000, 'n=200, data_fun=binary, family="binomial", estimator="glm"'),
    "The same, risks near 3%": ("y", 1000, 'n=200, data_fun=rare, family="binomial", estimator="glm"'),
    "`hazard_ratio`, n = 500": ("Surv(time, event)", 500, 'n=500, data_fun=timed, estimator="hazard_ratio"'),
    "`mmrm`, four visits with gaps": (
        "y",
        100,
        'n=200, data_fun=visits, estimator={"name": "mmrm", "visit": "visit"}, participant="id"',
    ),
}


def _declare_plugins(source):
    """Give the release its own entry points, or it would load those of the installed version."""
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (record := source / "postcard_core-0.2.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: postcard-core\nVersion: 0.2.0\n")
    (record / "entry_points.txt").write_text("\n".join(lines))


@contextlib.contextmanager
def released_source():
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=name, input=archive, check=True)
        _declare_plugins(Path(name))
        yield Path(name).resolve()


@contextlib.contextmanager
def running(source, setup):
    """Gives what makes a timer of an expression, in a process that has imported the package from `source`."""
    paths = {"PYTHONPATH": os.pathsep.join([str(source), str(source / "plugins")])}
    environment = os.environ | paths | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-u", "-c", LOOP, setup], cwd=source, env=environment, **pipes) as process:

        def seconds(code, calls):
            print(calls, code, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield lambda code: lambda calls: seconds(code, calls)


if __name__ == "__main__":
    rows = []
    with released_source() as source, running(ROOT, DRAWS) as today, running(source, DRAWS) as released:
        for name, (outcome, count, options) in CASES.items():
            code = f'pc.simulate_trials("{outcome}{formula()[1:]}", "arm", 0.5, n_sim={count}, verbose=0, {options})'
            ours, theirs = 1e6 * in_turns(today(code), released(code)) / count
            times = [f"{np.median(each):,.0f} µs" for each in (ours, theirs)]
            rows.append([name, *times, f"{np.median(theirs / ours):.2f}"])
    print_table(["A simulated trial", "This version", "0.2.0", "Times as fast"], rows)
