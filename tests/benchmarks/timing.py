"""What the benchmarks share: a timer, a table, and the logistic trial with its usual statsmodels analysis."""

import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

#: One side runs for about so many seconds before the other has its turn.
TURN = 0.1


def seconds(function, repeats=5, clock=time.perf_counter):
    """The best of several runs, after one that warms caches and imports."""
    function()
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def cpu_seconds(function, repeats):
    return seconds(function, repeats, time.process_time)


def timer(function):
    """From a number of calls to the CPU seconds that each takes. `R.timer` is its counterpart."""

    def each(calls):
        start = time.process_time()
        for _ in range(calls):
            function()
        return (time.process_time() - start) / calls

    return each


def in_turns(*timers, rounds=21):
    """Seconds, `(timers, rounds)`. The timers take turns on one thread, so that a busy machine slows all alike."""
    with threadpool_limits(1):
        for each in timers:
            each(1)
        calls = [max(1, round(TURN / max(each(2), 1e-3))) for each in timers]
        times = [[each(count) for each, count in zip(timers, calls, strict=True)] for _ in range(rounds)]
    return np.transpose(times)


def milliseconds(times):
    seconds = np.median(times)
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f} ms"


def beside(ours, theirs, rounds=21):
    """The cells for our time, the peer's, and how many times as fast we are. Each is a median of the rounds."""
    our_times, their_times = in_turns(ours, theirs, rounds=rounds)
    return [milliseconds(our_times), milliseconds(their_times), f"{np.median(their_times / our_times):,.1f}"]


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print()


def logistic_trial(n, rng, covariates=4):
    x, arm = rng.standard_normal((covariates, n)), rng.integers(0, 2, n)
    risk = 1 / (1 + np.exp(-(0.5 * x[0] + 0.5 * x[1] - 0.3 * x[2] + 0.4 * arm)))
    return pd.DataFrame(
        {"y": (rng.random(n) < risk).astype(float), "arm": arm, **{f"x{i}": c for i, c in enumerate(x)}}
    )


def formula(covariates=4):
    return "y ~ arm + " + " + ".join(f"x{i}" for i in range(covariates))


def recipe(data):
    """statsmodels' formula GLM and two predictions. It gives no standard error."""
    import statsmodels.api as sm

    fit = sm.GLM.from_formula(formula(data.shape[1] - 2), data, family=sm.families.Binomial()).fit()
    return fit.predict(data.assign(arm=1)).mean() - fit.predict(data.assign(arm=0)).mean()
