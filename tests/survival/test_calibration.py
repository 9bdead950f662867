"""A quick slice of the calibration. Limits are the aim widened by three Monte Carlo errors."""

import math

import pandas as pd
import pytest

from tests.calibration.survival import PAGE, RESULTS, SPARSE_RESULTS, Level, Power, grid
from tests.calibration.survival_page import page
from tests.calibration.survival_strata import RareLevel, cells


@pytest.mark.parametrize(
    "cell",
    [
        Level("hazard_ratio", "heavy ties", 100, "2:1"),
        Level("hazard_ratio", "proportional", 100, "2:1", "blocks in 24 strata"),
        Level("rmst", "crossing", 100, "1:1"),
        Level("survival", "non-proportional", 100, "2:1"),
        Level("cumulative_incidence", "unequal censoring", 100, "1:1"),
        RareLevel(100, 0.5, 1.5, 5),
    ],
    ids=str,
)
def test_each_tail_holds(cell):
    found, slack = cell.run(0, 3000), 3 * math.sqrt(0.025 * 0.975 / 3000)
    assert all(0.02 - slack < found[tail] < 0.03 + slack for tail in ("lower", "upper"))


def test_a_planned_power_is_delivered():
    found = Power("hazard_ratio", "rising hazard", 0.6, "2:1", "score").run(0, 1500, 1)
    assert found["power"] > 0.89 - 3 * math.sqrt(0.09 / 1500)


def test_the_page_is_current():
    results, sparse = pd.read_csv(RESULTS), pd.read_csv(SPARSE_RESULTS)
    assert (len(results), len(sparse)) == (len(grid()), len(cells()))
    assert PAGE.read_text("utf-8") == page(results, sparse)
