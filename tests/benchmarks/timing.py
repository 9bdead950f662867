"""What the benchmarks share: a timer, a table, and the logistic trial with its usual statsmodels analysis."""

import time

import numpy as np
import pandas as pd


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
