"""`simulate_trials` beside a loop over the statsmodels recipe: `python -m tests.benchmarks.simulation`."""

import resource
import time

import numpy as np
from threadpoolctl import threadpool_limits

import postcard_core as pc
from tests.benchmarks.timing import formula, logistic_trial, print_table, recipe, seconds


def simulate(n, n_sim, n_jobs=1):
    return pc.simulate_trials(
        formula(), "arm", 0.5, n=n, n_sim=n_sim, data_fun=logistic_trial, family="binomial", n_jobs=n_jobs, verbose=0
    )


def with_gaps(n, rng):
    """A tenth of the participants lack one covariate."""
    trial = logistic_trial(n, rng)
    return trial.assign(x0=trial.x0.mask(rng.random(n) < 0.1))


def untidy_rows():
    """Trials with gaps or a spline, beside complete ones."""

    def microseconds(text=None, data_fun=logistic_trial, **options):
        design = {"n": 200, "n_sim": 10_000, "data_fun": data_fun, "family": "binomial", "verbose": 0, **options}
        return 100 * seconds(lambda: pc.simulate_trials(text or formula(), "arm", 0.5, **design), 3)

    complete = microseconds()
    times = {
        'Gaps, with missing="drop"': microseconds(data_fun=with_gaps, missing="drop"),
        'Gaps, with missing="impute"': microseconds(data_fun=with_gaps, missing="impute"),
        "A spline, ns(x0, 3)": microseconds(formula().replace("x0", "ns(x0, 3)")),
    }
    return [
        [name, f"{each:.0f} µs, against {complete:.0f} µs", f"{each / complete:.1f} times a complete trial"]
        for name, each in times.items()
    ]


if __name__ == "__main__":
    start = time.perf_counter()
    simulate(200, 1_000_000)
    million, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        loop = seconds(lambda: [recipe(logistic_trial(200, rng)) for _ in range(100)], 3) / 100
    base, many, two, large = (
        seconds(lambda a=a: simulate(*a), 3) for a in ((200, 10_000), (200, 100_000), (200, 100_000, 2), (2000, 10_000))
    )
    rows = [
        [
            "Time per trial, one core",
            f"{100 * base:.0f} µs, against {1000 * loop:.1f} ms",
            f"{loop / base * 10_000:.0f} times as fast",
        ],
        ["Two workers, 100,000 trials", f"{two:.1f} s, against {many:.1f} s", f"{many / two:.2f} times as fast"],
        ["Ten times the trials", f"{many:.1f} s, against {base:.2f} s", f"{many / base:.1f} times the time"],
        ["Ten times the participants", f"{large:.1f} s, against {base:.2f} s", f"{large / base:.1f} times the time"],
        *untidy_rows(),
        ["A million trials, one core", f"{million:.0f} s", f"{peak:.0f} MB peak, whole process"],
    ]
    print_table(["Measure", "Time", "Result"], rows)
