"""The hazard ratio beside lifelines' Cox fit: `python -m tests.benchmarks.survival`. It needs lifelines.

The two estimate different things, a marginal and a conditional ratio, from the same four covariates.
"""

import resource
import sys

import numpy as np
import pandas as pd

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table

FORMULA = "Surv(time, event) ~ arm + x0 + x1 + x2 + x3"
SIMULATED = 2000


def trial(n, rng):
    x, arm, censoring = rng.standard_normal((4, n)), rng.integers(0, 2, n), rng.uniform(0.5, 3, n)
    time = rng.exponential(np.exp(0.3 * arm - 0.5 * x[0] - 0.5 * x[1] + 0.3 * x[2]))
    outcome = {"time": np.minimum(time, censoring), "event": (time <= censoring).astype(int)}
    return pd.DataFrame({**outcome, "arm": arm, **{f"x{i}": column for i, column in enumerate(x)}})


def ours(data):
    return pc.analyze(FORMULA, "arm", 0.5, data, estimator="hazard_ratio")


def cox(data):
    from lifelines import CoxPHFitter

    return CoxPHFitter().fit(data, "time", "event")


def row(name, our_time, their_time):
    return [name, f"{1000 * our_time:,.2f} ms", f"{1000 * their_time:,.1f} ms", f"{their_time / our_time:.3g}"]


def beside_lifelines(rng):
    for n in (500, 5000):
        data = trial(n, rng)
        theirs = cpu_seconds(lambda data=data: cox(data), 8)
        yield row(f"Test and estimate, n = {n:,}", cpu_seconds(lambda data=data: ours(data).p_value, 30), theirs)
        yield row("The same, with the curves", cpu_seconds(lambda data=data: ours(data).details["Curves"], 2), theirs)

    def simulate():
        pc.simulate_trials(FORMULA, "arm", 0.5, n=500, n_sim=SIMULATED, data_fun=trial, estimator="hazard_ratio")

    theirs = cpu_seconds(lambda: cox(trial(500, rng)), 15)
    yield row("A simulated trial of 500", cpu_seconds(simulate, 3) / SIMULATED, theirs)


def from_a_history(sites, rng):
    history = trial(4000, rng).drop(columns="arm").assign(site=rng.integers(0, sites, 4000))
    options = {"n": 1000, "n_sim": 300, "data_hist": history, "target_effect": 0.7}
    options["estimator"] = {"name": "hazard_ratio", "stratify": "site"}
    return cpu_seconds(lambda: pc.simulate_trials("Surv(time, event) ~ arm", "arm", 0.5, **options), 3)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    medium, large = (cpu_seconds(lambda data=trial(n, rng): ours(data), 5) for n in (100_000, 1_000_000))  # noqa: B008
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print_table(["Task", "postcard-core", "lifelines", "Times as fast"], list(beside_lifelines(rng)))
    print(
        f"A million participants take {large:.2f} s, which is {large / medium:.1f} times as long as 100,000. The "
        f"process peaks at {peak / 2**30:.2f} GiB, with the data and the interpreter.\n"
    )
    few, many = (from_a_history(sites, rng) for sites in (10, 1000))
    print(f"300 stratified trials of 1,000 from a history take {few:.2f} s with 10 sites, and {many:.2f} s with 1,000.")
