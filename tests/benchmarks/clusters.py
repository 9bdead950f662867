"""The estimator `cluster` beside R's `estimatr` with CR2, by CPU time, and how it grows. It needs Rscript."""

import subprocess
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from tests.benchmarks.timing import cpu_seconds, print_table
from tests.clusters.trials import Population, analyze

ESTIMATR = """
library(estimatr)
data <- read.csv(commandArgs(TRUE)[1])
run <- function() lm_robust(y ~ arm + x + w, data, clusters = cluster, se_type = "CR2")
fit <- run()
seconds <- min(replicate(2, sum(system.time(run())[1:2])))
cat(sprintf("%.15g", c(seconds, fit$std.error["arm"], fit$df["arm"])))
"""


def by_estimatr(data):
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(ESTIMATR)
        data.to_csv(table, index=False)
        return map(float, subprocess.run(["Rscript", script, table], capture_output=True, check=True).stdout.split())


def analysis(data):
    return lambda: analyze(data).test()


def beside_estimatr():
    """Equal sizes are estimatr's best case, since its time grows with the cube of a cluster's size."""
    data = Population(size=400, size_cv=0).trial(50)
    (theirs, error, df), ours, fit = by_estimatr(data), cpu_seconds(analysis(data), 20), analyze(data)
    np.testing.assert_allclose([fit.std_error, fit.test().df], [error, df], rtol=1e-8)
    row = ["20,000 people in 50 clusters", f"{1000 * ours:.1f} ms", f"{1000 * theirs:,.0f} ms", f"{theirs / ours:,.0f}"]
    print_table(["Analysis", "Ours", "estimatr", "Times as fast"], [row])


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth():
    rows = []
    for name, size_at in {"50 clusters": lambda n: n // 50, "Clusters of about 4": lambda n: 4}.items():
        runs = [analysis(Population(size=size_at(n)).trial(n // size_at(n))) for n in (100_000, 1_000_000)]
        times, peaks = [cpu_seconds(run, 2) for run in runs], [peak_megabytes(run) for run in runs]
        cells = [f"{1000 * seconds:,.0f} ms, {peak:,.0f} MB" for seconds, peak in zip(times, peaks, strict=True)]
        rows.append([name, *cells, f"{times[1] / times[0]:.1f}, {peaks[1] / peaks[0]:.1f}"])
    print_table(["Trial", "About 100,000 rows", "About 1,000,000 rows", "Ratios"], rows)


if __name__ == "__main__":
    beside_estimatr()
    growth()
