"""The MMRM beside R's `nlme::gls`, by CPU time. It needs Rscript.

`python -m tests.benchmarks.visits [antidepressant.csv]`. The file is rbmi's trial. Without it, the jackknife is timed
on a simulated trial of the same size.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table
from tests.visits.populations import Population

GLS = """
library(nlme)
data <- na.omit(read.csv(commandArgs(TRUE)[1]))
data$time <- as.integer(factor(data$visit))
data$visit <- factor(data$visit)
fit <- function() gls(as.formula(commandArgs(TRUE)[2]), data, corSymm(form = ~ time | id), varIdent(form = ~ 1 | visit))
cat(min(replicate(5, sum(system.time(fit())[1:2]))))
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    beside_gls(sys.argv[1] if len(sys.argv) > 1 else None)
    growth()
