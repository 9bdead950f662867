"""How the hazard ratio's time grows: `python -m tests.benchmarks.survival`."""

import resource
import sys

import numpy as np
import pandas as pd

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds

FORMULA = "Surv(time, event) ~ arm + x0 + x1 + x2 + x3"


def trial(n, rng):
    x, arm, censoring = rng.standard_normal((4, n)), rng.integers(0, 2, n), rng.uniform(0.5, 3, n)
    time = rng.exponential(np.exp(0.3 * arm - 0.5 * x[0] - 0.5 * x[1] + 0.3 * x[2]))
    outcome = {"time": np.minimum(time, censoring), "event": (time <= censoring).astype(int)}
    return pd.DataFrame({**outcome, "arm": arm, **{f"x{i}": column for i, column in enumerate(x)}})


def ours(data):
    return pc.analyze(FORMULA, "arm", 0.5, data, estimator="hazard_ratio")


def from_a_history(sites, rng):
    history = trial(4000, rng).drop(columns="arm").assign(site=rng.integers(0, sites, 4000))
    options = {"n": 1000, "n_sim": 300, "data_hist": history, "target_effect": 0.7}
    options["estimator"] = {"name": "hazard_ratio", "stratify": "site"}
    return cpu_seconds(lambda: pc.simulate_trials("Surv(time, event) ~ arm", "arm", 0.5, **options), 3)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    medium, large = (cpu_seconds(lambda data=trial(n, rng): ours(data), 5) for n in (100_000, 1_000_000))  # noqa: B008
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"A million participants take {large:.2f} s, which is {large / medium:.1f} times as long as 100,000. The "
        f"process peaks at {peak / 2**30:.2f} GiB, with the data and the interpreter.\n"
    )
    few, many = (from_a_history(sites, rng) for sites in (10, 1000))
    print(f"300 stratified trials of 1,000 from a history take {few:.2f} s with 10 sites, and {many:.2f} s with 1,000.")
