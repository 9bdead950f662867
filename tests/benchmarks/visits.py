"""How the estimators for visits grow with participants and with visits: `python -m tests.benchmarks.visits`."""

import functools
import warnings

import numpy as np

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table
from tests.visits.populations import Population, long_form

MMRM = {"estimator": {"name": "mmrm", "visit": "visit"}, "participant": "id"}
JUMP = {**MMRM, "estimator": {"name": "conditional_mean", "visit": "visit", "strategy": "jump_to_reference"}}
FORMULA, GAPS, MONOTONE = "y ~ arm + x + w", Population(missed=0.1), Population()


def analysis(data, formula=FORMULA, **options):
    return lambda: pc.analyze(formula, "arm", "observed", data, **MMRM | options)


def growth():
    cases = {
        "`mmrm` with gaps, `model`": (GAPS, {"variance": "model"}),
        "`mmrm` with gaps, `small_sample`": (GAPS, {}),
        "`doubly_robust`": (MONOTONE, {"estimator": {"name": "doubly_robust", "visit": "visit"}}),
        "`conditional_mean`, monotone dropout": (MONOTONE, JUMP),
    }
    rows = []
    for name, (population, options) in cases.items():
        sizes = (10_000, 100_000)
        times = [cpu_seconds(analysis(population(n, np.random.default_rng(0)), **options), 2) for n in sizes]
        rows.append([name, *(f"{1000 * seconds:,.0f} ms" for seconds in times), f"{times[1] / times[0]:.1f}"])
    print_table(["Analysis", "n = 10,000", "n = 100,000", "Ratio"], rows)


def many_visits(n, visits, missed=0.05, arms=2):
    """About a fifth leave by the end, and the share `missed` of the other visits is missed."""
    rng = np.random.default_rng(0)
    x, arm, shape = rng.normal(size=n), rng.integers(0, arms, n), (n, visits)
    y = 0.7 * x[:, None] + rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=shape)
    has_left = np.logical_or.accumulate(rng.random(shape) < 0.25 / visits, axis=1)
    return long_form(np.where(has_left | (rng.random(shape) < missed), np.nan, y), arm=arm, x=x)


def with_many_visits():
    def case(visits, name="mmrm", variance=None, arms=2, **options):
        estimator = {"name": name, "visit": "visit", **options}
        data = many_visits(500, visits, arms=arms)
        return analysis(data, "y ~ arm + x", estimator=estimator, variance=variance, reference=0)

    cases = {
        "`mmrm`, 20 visits": case(20),
        "`mmrm`, 40 visits": case(40),
        "`mmrm`, 40 visits, `kenward_roger`": case(40, variance="kenward_roger"),
        "`mmrm`, 40 visits, `by_arm`": case(40, by_arm=True),
        "`mmrm`, 40 visits, four arms": case(40, arms=4),
        "`mmrm`, 40 visits, `toeplitz`": case(40, covariance="toeplitz"),
        "`conditional_mean`, 20 visits": case(20, "conditional_mean"),
        "`conditional_mean`, 20 visits, `ar1`": case(20, "conditional_mean", covariance="ar1"),
        "`doubly_robust`, 20 visits": case(20, "doubly_robust"),
    }
    rows = [[name, f"{cpu_seconds(run, 1):.2f} s"] for name, run in cases.items()]
    print_table(["500 participants, 5% of visits missed", "Time"], rows)


def planning_with_gaps():
    rows, plan = [], functools.partial(pc.plan_trial, target_effect=0.4, exposure_prob=0.5, learners=["glm"], **MMRM)
    for visits, n in [(8, 30), (8, 100), (8, 500), (12, 30), (12, 100), (12, 500)]:
        histories = (many_visits(n, visits, missed) for missed in (0, 0.05))
        try:
            plain, gaps = (cpu_seconds(functools.partial(plan, "y ~ x", history), 1) for history in histories)
        except pc.PostcardError:
            rows.append([str(visits), str(n), "", "Refused", ""])
        else:
            rows.append([str(visits), str(n), f"{plain:.2f} s", f"{gaps:.2f} s", f"{gaps / plain:.1f}"])
    print_table(["Visits", "Controls", "Without gaps", "5% missed", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    with_many_visits()
    planning_with_gaps()
    growth()
