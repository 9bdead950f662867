"""`rctglm` and its bootstrap beside the statsmodels recipe: `python -m tests.benchmarks.analysis`."""

import tracemalloc

import numpy as np

import postcard_core as pc
from tests.benchmarks.timing import formula, logistic_trial, print_table, recipe, seconds


def ours(data, **options):
    return pc.rctglm(formula(data.shape[1] - 2), "arm", 0.5, data, family="binomial", **options)


def row(name, our_time, their_time):
    return [name, f"{1000 * our_time:,.1f} ms", f"{1000 * their_time:,.1f} ms", f"{their_time / our_time:.1f}"]


def bootstrap_loop(data, rng):
    arms = [np.flatnonzero(data.arm == arm) for arm in (0, 1)]
    return np.std([recipe(data.iloc[np.concatenate([rng.choice(a, len(a)) for a in arms])]) for _ in range(2000)])


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    small, large = logistic_trial(200, rng), logistic_trial(1_000_000, rng, 20)
    assert np.isclose(ours(small).estimate, recipe(small))
    turns = [(seconds(lambda: ours(small), 50), seconds(lambda: recipe(small), 10)) for _ in range(10)]
    rows = [
        row("200 rows x 4 covariates", *np.min(turns, axis=0)),
        row("1,000,000 x 20", seconds(lambda: ours(large), 3), seconds(lambda: recipe(large), 2)),
        row(
            "2,000 bootstrap replicates, 200 x 4",
            seconds(lambda: ours(small, variance="bootstrap")),
            seconds(lambda: bootstrap_loop(small, rng), 1),
        ),
    ]
    print_table(["Task", "postcard-core", "statsmodels", "Times as fast"], rows)
    tracemalloc.start()
    ours(large)
    print(
        f"Peak extra memory at 1,000,000 x 20: {tracemalloc.get_traced_memory()[1] / (8 * 22e6):.1f} design matrices.\n"
    )
