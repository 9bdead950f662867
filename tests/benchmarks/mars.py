"""Compare our MARS with R's earth: ``python -m tests.benchmarks.mars [--repeats N]``."""

import argparse
import time
import tracemalloc
from collections import defaultdict

import numpy as np
from threadpoolctl import threadpool_limits

from postcard_builtin.mars import MARS
from tests.benchmarks.problems import earth, friedman1, problems


def timed_fit(X: np.ndarray, y: np.ndarray) -> tuple[MARS, float]:
    start = time.perf_counter()
    model = MARS(degree=3).fit(X, y)
    return model, time.perf_counter() - start


def rmse(predicted: np.ndarray, observed: np.ndarray) -> float:
    return float(np.sqrt(np.mean((predicted - observed) ** 2)))


def compare(repeats: int) -> None:
    """Print mean test RMSE and median fit time over the repeats."""
    results, shapes = defaultdict(list), {}
    for repeat in range(repeats):
        for name, X, y, X_test, y_test in problems(repeat):
            model, seconds = timed_fit(X, y)
            reference, reference_seconds = earth(X, y, X_test)
            errors = rmse(model.predict(X_test), y_test), rmse(reference, y_test)
            results[name].append((*errors, seconds, reference_seconds))
            shapes[name] = f"{X.shape[0]:,} x {X.shape[1]}"
    print("| Problem | Training size | Our RMSE | earth RMSE | Ratio | Our fit (s) | earth fit (s) | Ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, rows in results.items():
        ours, theirs = np.mean(rows, axis=0)[:2]
        our_time, their_time = np.median(rows, axis=0)[2:]
        print(
            f"| {name} | {shapes[name]} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.3f} "
            f"| {our_time:.3f} | {their_time:.3f} | {our_time / their_time:.1f} |"
        )


def scaling() -> None:
    """Print the best of three fit times, and peak memory, on Friedman 1 as the rows grow."""
    print("| Rows | Fit (s) | Growth | Peak memory (MB) |")
    print("|--:|--:|--:|--:|")
    previous = None
    for rows in (1_000, 10_000, 100_000):
        X, y = friedman1(np.random.default_rng(0), rows)
        seconds = min(timed_fit(X, y)[1] for _ in range(3))
        tracemalloc.start()
        timed_fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        growth = f"{seconds / previous:.1f}" if previous else ""
        print(f"| {rows:,} | {seconds:.3f} | {growth} | {peak / 1e6:.0f} |")
        previous = seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    with threadpool_limits(1):
        compare(parser.parse_args().repeats)
        print()
        scaling()
