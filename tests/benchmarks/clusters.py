"""How the time and memory of the estimator `cluster` grow: `python -m tests.benchmarks.clusters`."""

import tracemalloc

from tests.benchmarks.timing import cpu_seconds, print_table
from tests.clusters.trials import Population, analyze


def analysis(data):
    return lambda: analyze(data).test()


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
    growth()
