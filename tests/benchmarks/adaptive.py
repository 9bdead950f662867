"""A simulated adaptive trial against a fixed one of its mean final size: `python -m tests.benchmarks.adaptive`."""

import functools
import warnings

import postcard_core as pc
from tests.benchmarks.timing import cpu_seconds, print_table
from tests.calibration.adaptive_trials import DEVELOPMENT

TRIALS = 10_000
DESIGNS = ({}, {"design": pc.sequential_design([1 / 3, 2 / 3, 1])})


def cost(scenario, **more):
    """With a cap of 2.5 times the true need."""
    adaptive = functools.partial(scenario.adaptive, scenario.target, int(2.5 * scenario.need), TRIALS, 0, **more)
    size = round(adaptive().mean_size)
    return f"{cpu_seconds(adaptive, 1) / cpu_seconds(lambda: scenario.fixed(size, TRIALS, 0), 1):.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", pc.PostcardWarning)
    names = ("linear, good", "linear, decayed", "binary, decayed", "count, decayed")
    rows = [[name, *(cost(DEVELOPMENT[name], **more) for more in DESIGNS)] for name in names]
    print_table(["Scenario", "Re-estimation", "With three looks too"], rows)
