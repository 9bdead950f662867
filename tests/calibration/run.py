"""Run the calibration grid and write its page: `make calibration`."""

import itertools
import sys
from pathlib import Path

import attrs
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from tests.calibration.page import write_page
from tests.calibration.power import TARGETS, check_bound
from tests.calibration.scenarios import ALLOCATIONS, OUTCOMES, Cell, type_1_error

TRIALS = 10_000
DOCS = Path(__file__).parents[2] / "docs"
SIZES = (40, 100, 200, 1000)
SCHEMES = ("simple", "permuted_block", "minimization")
CANONICAL = ("gaussian", "binomial", "poisson")
SCORES = ("good score", "useless score", "shifted score")


def cross(outcomes, sizes, allocations, models, schemes, variances):
    return [Cell(*cell) for cell in itertools.product(outcomes, sizes, allocations, models, schemes, variances)]


def grid():
    """`small_sample` gets the full cross. Costly or already settled combinations get a part of it."""
    both, counts = ("right", "wrong"), [outcome for outcome in OUTCOMES if outcome != "rates"]
    return [
        *cross(OUTCOMES, SIZES, ALLOCATIONS, both, SCHEMES, ["small_sample"]),
        *cross(OUTCOMES, SIZES[1:3], ["2:1"], ["interactions"], ["simple"], ["small_sample", "influence"]),
        *cross(OUTCOMES, SIZES[:3], ["1:1"], SCORES, ["simple"], ["small_sample", "influence"]),
        *cross(OUTCOMES, SIZES[:3], ALLOCATIONS, both, ["simple"], ["influence"]),
        *cross(OUTCOMES, SIZES[:3], ["1:1"], ["wrong"], SCHEMES[1:], ["influence"]),
        *cross(OUTCOMES, SIZES[3:], ["2:1"], ["wrong"], SCHEMES[:2], ["influence"]),
        *cross(OUTCOMES, SIZES, ["1:1"], ["wrong"], ["simple"], ["ye"]),
        *cross(counts, SIZES, ["1:1"], ["wrong"], ["simple"], ["sandwich"]),
        *cross(CANONICAL, SIZES[:3], ["2:1"], ["wrong"], SCHEMES[1:], ["ye"]),
        *cross(CANONICAL, SIZES[:3], ["2:1"], ["wrong"], SCHEMES[1:2], ["sandwich"]),
        *cross(CANONICAL, SIZES[:3], ["1:1"], ["wrong"], SCHEMES[:2], ["cv"]),
        *cross(["gamma", "rates"], SIZES[:2], ["1:1"], ["wrong"], ["simple"], ["cv"]),
        *cross(CANONICAL, SIZES[:2], ["1:1"], ["wrong"], ["simple"], ["bootstrap"]),
        *cross(["gaussian"], SIZES[1:2], ["1:1"], ["wrong"], SCHEMES[1:2], ["bootstrap"]),
    ]


def level(seed, cell):
    simulation = cell.simulate(TRIALS, seed)
    return [
        attrs.asdict(cell)
        | {"type_1_error": type_1_error(simulation), "coverage": simulation.coverage, "bias": simulation.bias}
        | {"se_ratio": simulation.estimated_se / simulation.empirical_se, "failed": simulation.n_failed}
    ]


def power(seed, cell):
    return list(check_bound(*cell, TRIALS, seed))


def table(function, cells):
    """Each cell's seed is its position."""
    results = Parallel(-1, return_as="generator")(delayed(function)(*item) for item in enumerate(cells))
    return pd.DataFrame([row for rows in tqdm(results, function.__name__, len(cells)) for row in rows]).round(4)


if __name__ == "__main__":
    files = DOCS / "calibration-level.csv", DOCS / "calibration-power.csv"
    if "--page-only" not in sys.argv:
        table(level, grid()).to_csv(files[0], index=False)
        table(power, [(*target, share) for target in TARGETS for share in ALLOCATIONS]).to_csv(files[1], index=False)
    write_page(*map(pd.read_csv, files), TRIALS, DOCS)
