"""Run the calibration and write its page: `make calibration`. Name tables to run those alone, or `page` for none."""

import itertools
import sys
from pathlib import Path

import attrs
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from tests.calibration import designs, histories, sizes
from tests.calibration.page import write_page
from tests.calibration.power import TARGETS, check_bound
from tests.calibration.scenarios import ALLOCATIONS, OUTCOMES, Cell, tails

TRIALS = 10_000
DOCS = Path(__file__).parents[2] / "docs"
SIZES = (40, 100, 200, 1000)
SCHEMES = ("simple", "permuted_block", "minimization")
CANONICAL = ("gaussian", "binomial", "poisson")
SCORES = ("good score", "useless score", "shifted score")


def cross(outcomes, sizes, allocations, models, schemes, variances):
    return [Cell(*cell) for cell in itertools.product(outcomes, sizes, allocations, models, schemes, variances)]


def grid():
    """The defaults get the full cross under the wrong model, which is the hard case. The rest get parts of it."""
    small = SIZES[:3]
    return [
        *cross(OUTCOMES, small, ALLOCATIONS, ["wrong"], SCHEMES, ["small_sample"]),
        *cross(OUTCOMES, SIZES[3:], ["2:1"], ["wrong"], ["simple"], ["small_sample", "influence"]),
        *cross(OUTCOMES, small, ["2:1"], ["right"], ["simple"], ["small_sample"]),
        *cross(OUTCOMES, SIZES[1:2], ["2:1"], ["interactions"], ["simple"], ["small_sample"]),
        *cross(OUTCOMES, SIZES[:2], ["1:1"], SCORES, ["simple"], ["small_sample"]),
        *cross(OUTCOMES, small, ["2:1"], ["wrong"], ["simple"], ["influence"]),
        *cross(CANONICAL, SIZES, ["2:1"], ["wrong"], ["simple"], ["ye", "sandwich"]),
        *cross(CANONICAL, small, ["2:1"], ["wrong"], ["simple"], ["cv"]),
        *cross(["gaussian"], SIZES[:2], ["2:1"], ["wrong"], ["simple"], ["bootstrap"]),
    ]


def level(seed, cell):
    simulation = cell.simulate(TRIALS, seed)
    figures = {"bias": simulation.bias, "se_ratio": simulation.estimated_se / simulation.empirical_se}
    figures |= {"warned": simulation.replicates.warned.mean(), "failed": simulation.n_failed}
    return [attrs.asdict(cell) | tails(simulation, 0 if OUTCOMES[cell.outcome][1] == "ate" else 1) | figures]


def design_tails(seed, cell):
    stage, design = cell
    rows = design.simulate(seed)
    fitted = rows[rows.failure == ""]
    above, below = fitted.conf_low > design.value, fitted.conf_high < design.value
    figures = {"trials": len(rows), "above": above.mean(), "below": below.mean(), "failed": 1 - len(fitted) / len(rows)}
    figures |= {"warned": fitted.warned.mean()}
    figures |= {"above_unwarned": (above & ~fitted.warned).mean(), "below_unwarned": (below & ~fitted.warned).mean()}
    return [{"stage": stage} | design.labels() | figures]


def _power_of(design, seed, **options):
    rows = design.simulate(seed, **options)
    return max((rows.conf_low > design.value).mean(), (rows.conf_high < design.value).mean())


def gain(seed, design):
    is_rate = design.group == "Rates"
    new, old = ({"estimator": "standardized_rate"}, {}) if is_rate else ({}, {"inference": "wald"})
    powers = {"power": _power_of(design, seed, **new), "before": _power_of(design, seed, **old)}
    return [design.labels() | {"null": design.value} | powers]


#: Each table's function and cells.
TABLES = {
    "tails": (
        design_tails,
        [*(("development", cell) for cell in designs.DEVELOPMENT), *(("further", cell) for cell in designs.FURTHER)],
    ),
    "gain": (gain, [*designs.POWER, designs.RATE_POWER]),
    "sizes": (lambda seed, cell: [sizes.check_size(*cell, TRIALS, seed)], sizes.CELLS),
    "histories": (lambda seed, cell: [histories.check_histories(*cell, TRIALS, seed)], histories.CELLS),
    "level": (level, grid()),
    "power": (
        lambda seed, cell: list(check_bound(*cell, TRIALS, seed)),
        [(*target, share) for target in TARGETS for share in ALLOCATIONS],
    ),
}


def table(name):
    """Each cell's seed is its position."""
    function, cells = TABLES[name]
    results = Parallel(-1, return_as="generator")(delayed(function)(*item) for item in enumerate(cells))
    return pd.DataFrame([row for rows in tqdm(results, name, len(cells)) for row in rows]).round(4)


if __name__ == "__main__":
    files = {name: DOCS / f"calibration-{name}.csv" for name in TABLES}
    for name in sys.argv[1:] or TABLES:
        if name != "page":
            table(name).to_csv(files[name], index=False)
    write_page({name: pd.read_csv(path) for name, path in files.items()}, TRIALS, DOCS)
