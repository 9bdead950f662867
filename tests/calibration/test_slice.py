"""A quick slice of the calibration grid. Limits are the aim widened by three Monte Carlo errors."""

import math

import pytest

from tests.calibration.power import check_bound
from tests.calibration.scenarios import Cell, type_1_error

TRIALS = 2000
SLACK = 3 * (0.05 * 0.95 / TRIALS) ** 0.5


@pytest.mark.parametrize(
    "cell",
    [
        Cell("gaussian", 40),
        Cell("binomial", 100, "2:1", "right"),
        Cell("poisson", 100, model="shifted score"),
        Cell("negative binomial", 100, randomization="minimization"),
        Cell("gamma", 100, randomization="permuted_block"),
        Cell("inverse gaussian", 100),
        Cell("rates", 100, "2:1"),
        Cell("rates", 200, model="good score", randomization="permuted_block"),
        Cell("rates", 600, variance="influence", randomization="minimization"),
    ],
    ids=str,
)
def test_the_level_holds(cell):
    simulation = cell.simulate(TRIALS, 0)
    assert 0.04 - SLACK < type_1_error(simulation) < 0.06 + SLACK
    error = math.hypot(simulation.mc_errors["estimated_se"], simulation.mc_errors["empirical_se"])
    assert abs(simulation.estimated_se - simulation.empirical_se) < 4 * error


def test_the_influence_variance_is_liberal_in_a_small_trial():
    assert type_1_error(Cell("poisson", 40, variance="influence").simulate(TRIALS, 0)) > 0.06 + SLACK


def test_the_bound_keeps_its_promise():
    assert all(row["power"] > 0.9 for row in check_bound("binomial", "risk_ratio", 0.5, "2:1", 500, 0))
