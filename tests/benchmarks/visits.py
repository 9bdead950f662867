"""The MMRM beside release 0.2.0, which it takes from git, and beside R's `nlme::gls`, which needs Rscript. By CPU time.

`python -m tests.benchmarks.visits [antidepressant.csv]`. The file is rbmi's trial. Without it, the jackknife is timed
on a simulated trial of the same size. With `gaps` in its place, only the cases with many visits run, which need no R.
"""

import functools
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table
from tests.pages import ROOT
from tests.visits.populations import Population, long_form

GLS = """
library(nlme)
data <- na.omit(read.csv(commandArgs(TRUE)[1]))
data$time <- as.integer(factor(data$visit))
data$visit <- factor(data$visit)
fit <- function() gls(as.formula(commandArgs(TRUE)[2]), data, corSymm(form = ~ time | id), varIdent(form = ~ 1 | visit))
cat(min(replicate(5, sum(system.time(fit())[1:2]))))
"""
RELEASE = "8c3e5c2"
IN_RELEASE = """
import sys, timeit, time, pandas as pd, postcard_core as pc, postcard_visits
assert pc.__file__.startswith(sys.argv[1]) and postcard_visits.__file__.startswith(sys.argv[1])
data, estimator = pd.read_csv("data.csv"), {"name": "mmrm", "visit": "visit"}
fit = lambda: pc.analyze("y ~ arm + x", "arm", "observed", data, estimator=estimator, participant="id")
print(min(timeit.repeat(fit, timer=time.process_time, number=1, repeat=3)))
"""
MMRM = {"estimator": {"name": "mmrm", "visit": "visit"}, "participant": "id"}
JUMP = {**MMRM, "estimator": {"name": "conditional_mean", "visit": "visit", "strategy": "jump_to_reference"}}
FORMULA, GAPS, MONOTONE = "y ~ arm + x + w", Population(missed=0.1), Population()


def gls_seconds(data, formula):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(GLS)
        data.to_csv(table, index=False)
        crossed = f"y ~ visit * ({formula.partition('~')[2]})"
        return float(subprocess.run(["Rscript", script, table, crossed], capture_output=True, check=True).stdout)


def analysis(data, formula=FORMULA, **options):
    return lambda: pc.analyze(formula, "arm", "observed", data, **MMRM | options)


def beside_gls(path):
    rng, trials = np.random.default_rng(0), 4000
    gaps, monotone, small = GAPS(200, rng), MONOTONE(200, rng), Population(missed=0.002)(172, rng)
    if path:
        raw = pd.read_csv(path)
        small = raw.assign(id=raw.PATIENT, visit=raw.VISIT, y=raw.CHANGE, x=raw.BASVAL, arm=1 * (raw.THERAPY == "DRUG"))
        small = small[["id", "visit", "y", "x", "arm"]]

    def simulation(population, count):
        return lambda: pc.simulate_trials(FORMULA, "arm", 0.5, n=200, n_sim=count, data_fun=population, **MMRM)

    on_gaps, on_monotone = gls_seconds(gaps, FORMULA), gls_seconds(monotone, FORMULA)
    jackknife = cpu_seconds(analysis(small, "y ~ arm + x", **JUMP), 5)
    cases = [
        ("Analysis with gaps, `model`", cpu_seconds(analysis(gaps, variance="model"), 50), on_gaps),
        ("Analysis with gaps, `small_sample`", cpu_seconds(analysis(gaps), 50), on_gaps),
        ("Simulated trial, monotone dropout", cpu_seconds(simulation(MONOTONE, trials), 3) / trials, on_monotone),
        ("Simulated trial with gaps", cpu_seconds(simulation(GAPS, 600), 2) / 600, on_gaps),
        (
            f"Jump to reference, {'antidepressant trial' if path else 'n = 172'}",
            jackknife,
            gls_seconds(small, "y ~ arm + x"),
        ),
    ]
    rows = [
        [name, f"{1000 * ours:.3g} ms", f"{1000 * peer:.0f} ms", f"{peer / ours:,.1f}"] for name, ours, peer in cases
    ]
    print_table(["Task", "Ours", "One `gls` fit", "Times as fast"], rows)


def growth():
    cases = {
        "`mmrm` with gaps, `model`": (GAPS, {"variance": "model"}),
        "`mmrm` with gaps, `small_sample`": (GAPS, {}),
        "`doubly_robust`": (MONOTONE, {"estimator": {"name": "doubly_robust", "visit": "visit"}}),
        "`conditional_mean`, monotone dropout": (MONOTONE, JUMP),
    }
    rows = []
    for name, (population, options) in cases.items():
        sizes = (10_000, 100_000)
        times = [cpu_seconds(analysis(population(n, np.random.default_rng(0)), **options), 2) for n in sizes]
        rows.append([name, *(f"{1000 * seconds:,.0f} ms" for seconds in times), f"{times[1] / times[0]:.1f}"])
    print_table(["Analysis", "n = 10,000", "n = 100,000", "Ratio"], rows)


def many_visits(n, visits, missed=0.05, arms=2):
    """About a fifth leave by the end, and the share `missed` of the other visits is missed."""
    rng = np.random.default_rng(0)
    x, arm, shape = rng.normal(size=n), rng.integers(0, arms, n), (n, visits)
    y = 0.7 * x[:, None] + rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=shape)
    has_left = np.logical_or.accumulate(rng.random(shape) < 0.25 / visits, axis=1)
    return long_form(np.where(has_left | (rng.random(shape) < missed), np.nan, y), arm=arm, x=x)


def release_seconds(data):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        data.to_csv(folder / "data.csv", index=False)
        paths = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(folder / "plugins")])}
        command = [sys.executable, "-c", IN_RELEASE, str(folder)]
        return float(subprocess.run(command, cwd=folder, env=paths, capture_output=True, check=True).stdout)


def beside_the_release():
    def case(visits, name="mmrm", variance=None, arms=2, **options):
        estimator = {"name": name, "visit": "visit", **options}
        data = many_visits(500, visits, arms=arms)
        return analysis(data, "y ~ arm + x", estimator=estimator, variance=variance, reference=0)

    cases = {
        "`mmrm`, 20 visits": case(20),
        "`mmrm`, 40 visits": case(40),
        "`mmrm`, 40 visits, `kenward_roger`": case(40, variance="kenward_roger"),
        "`mmrm`, 40 visits, `by_arm`": case(40, by_arm=True),
        "`mmrm`, 40 visits, four arms": case(40, arms=4),
        "`mmrm`, 40 visits, `toeplitz`": case(40, covariance="toeplitz"),
        "`conditional_mean`, 20 visits": case(20, "conditional_mean"),
        "`conditional_mean`, 20 visits, `ar1`": case(20, "conditional_mean", covariance="ar1"),
        "`doubly_robust`, 20 visits": case(20, "doubly_robust"),
    }
    yardstick = release_seconds(many_visits(500, 20))
    times = {"Release 0.2.0's `mmrm`, 20 visits": yardstick} | {
        name: cpu_seconds(run, 1) for name, run in cases.items()
    }
    rows = [[name, f"{seconds:.2f} s", f"{seconds / yardstick:.1f}"] for name, seconds in times.items()]
    print_table(["500 participants, 5% of visits missed", "Time", "Over the first row's"], rows)


def planning_with_gaps():
    rows, plan = [], functools.partial(pc.plan_trial, target_effect=0.4, exposure_prob=0.5, learners=["glm"], **MMRM)
    for visits, n in [(8, 30), (8, 100), (8, 500), (12, 30), (12, 100), (12, 500)]:
        histories = (many_visits(n, visits, missed) for missed in (0, 0.05))
        try:
            plain, gaps = (cpu_seconds(functools.partial(plan, "y ~ x", history), 1) for history in histories)
        except pc.PostcardError:
            rows.append([str(visits), str(n), "", "Refused", ""])
        else:
            rows.append([str(visits), str(n), f"{plain:.2f} s", f"{gaps:.2f} s", f"{gaps / plain:.1f}"])
    print_table(["Visits", "Controls", "Without gaps", "5% missed", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    beside_the_release()
    planning_with_gaps()
    if sys.argv[1:] != ["gaps"]:
        beside_gls(sys.argv[1] if len(sys.argv) > 1 else None)
        growth()
