"""A very large trial, and a bootstrap, beside the statsmodels recipe: `python -m tests.benchmarks.analysis`."""

import tracemalloc

import numpy as np

import postcard_core as pc
from tests.benchmarks.timing import beside, formula, logistic_trial, print_table, recipe, timer


def ours(data, **options):
    return pc.analyze(formula(data.shape[1] - 2), "arm", 0.5, data, family="binomial", **options).to_frame()


def one_replicate(data, rng):
    arms = [np.flatnonzero(data.arm == arm) for arm in (0, 1)]
    return recipe(data.iloc[np.concatenate([rng.choice(a, len(a)) for a in arms])])


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    small, large = logistic_trial(200, rng), logistic_trial(1_000_000, rng, 20)
    assert np.isclose(ours(small).estimate[0], recipe(small))
    replicate = timer(lambda: one_replicate(small, rng))
    bootstrap = beside(timer(lambda: ours(small, variance="bootstrap")), lambda calls: 2000 * replicate(10 * calls))
    rows = [
        ["1,000,000 x 20", *beside(timer(lambda: ours(large)), timer(lambda: recipe(large)), rounds=3)],
        ["2,000 bootstrap replicates, 200 x 4", *bootstrap],
    ]
    print_table(["Task", "postcard-core", "statsmodels", "Times as fast"], rows)
    tracemalloc.start()
    ours(large)
    print(
        f"Peak extra memory at 1,000,000 x 20: {tracemalloc.get_traced_memory()[1] / (8 * 22e6):.1f} design matrices.\n"
    )
