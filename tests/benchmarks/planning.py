"""The paper's power curve beside a loop over its cells: `python -m tests.benchmarks.planning`."""

import time

import numpy as np
import statsmodels.formula.api as smf

import postcard_core as pc
from postcard_planning.example import example_controls
from tests.benchmarks.timing import print_table, seconds

OPTIONS = {"var1": lambda v: 1.1 * v, "kappa1_squared": lambda k: 1.1 * k, "margin": -0.2}

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    train = example_controls(2000, rng)
    models = {"ANCOVA": smf.glm("Y ~ X", train).fit(), "Prognostic": pc.fit_best_learner("Y ~ X", train)}
    ours = seconds(
        lambda: pc.repeat_power_marginaleffect(
            0.8, 0.5, model_list=models, test_data_fun=example_controls, n_iter=50, **OPTIONS
        )
    )
    start = time.perf_counter()
    for model in list(models.values()) * 50:
        for n in range(10, 301):
            sample = example_controls(n, rng)
            pc.power_marginaleffect(sample.Y, model.predict(sample), 0.8, 0.5, **OPTIONS)
    loop = time.perf_counter() - start
    row = ["291 sizes x 50 iterations x 2 models", f"{ours:.2f} s", f"{loop:.0f} s", f"{loop / ours:.0f}"]
    print_table(["Task", "One call", "A loop over the cells", "Times as fast"], [row])
