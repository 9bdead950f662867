"""With an estimator named, the planner sizes the test that `analyze` runs."""

import numpy as np
import pytest
from scipy import stats

import postcard_core as pc
from tests.calibration.populations import binary, positive
from tests.calibration.sizes import check_size

HISTORY = binary(0.1, 0.1, 0.5)(3000, np.random.default_rng(1)).drop(columns="arm")
RATIO = {"family": "binomial", "estimand_fun": "risk_ratio"}


def test_the_unadjusted_size_is_the_textbooks_for_a_test_of_two_proportions():
    p0, z = HISTORY.y.mean(), stats.norm.ppf([0.975, 0.9])
    pooled = 2 * p0
    errors = np.sqrt([4 * pooled * (1 - pooled), 2 * p0 * (1 - p0) + 6 * p0 * (1 - 3 * p0)])
    expected = (z @ errors / (2 * p0)) ** 2 + z[0] ** 2 / 2
    for estimand, target in (("risk_ratio", 3), ("ate", 2 * p0), ("odds_ratio", 3 * (1 - p0) / (1 - 3 * p0))):
        plan = pc.plan_trial("y ~ 1", HISTORY, target, 0.5, estimator="glm", family="binomial", estimand_fun=estimand)
        assert plan.to_frame().n_constant[0] == 2 * np.ceil(expected / 2)
        assert "by the score test" in plan.report()


def test_without_an_estimator_the_released_size_stays_with_a_note():
    released, logged = (pc.plan_trial("y ~ 1", HISTORY, 3, 0.5, **RATIO, **more) for more in ({}, {"scale": "log"}))
    assert released.to_frame().n_constant[0] > 2.5 * logged.to_frame().n_constant[0]
    assert "times as many participants" in " ".join(released.notes) and "times as many" not in " ".join(logged.notes)
    assert "times as many" not in " ".join(pc.plan_trial("y ~ 1", HISTORY, 0.5, 0.5, **RATIO).notes)


def test_a_ratio_of_means_is_planned_on_the_log_scale():
    history = positive("poisson", 1.5, 1.5, 0.5)(1000, np.random.default_rng(0)).drop(columns="arm")
    plan = pc.plan_trial("y ~ 1", history, 1.5, 0.5, family="poisson", estimand_fun="rate_ratio", estimator="glm")
    assert plan.assumptions["scale"] == "log"


def test_its_simulation_is_of_the_tested_side():
    with pytest.warns(pc.PostcardWarning, match="under 10 expected events"):
        plan = pc.plan_trial("y ~ 1", HISTORY, 3, 2 / 3, estimator="glm", simulate=1000, **RATIO)
    rows = plan.simulation
    assert (rows.nominal_level == 0.025).all() and (rows.type_1_error < 0.025 + 3 * rows.type_1_error_mcse).all()
    assert plan.to_frame().n_simulated[0] == pytest.approx(plan.to_frame().n_constant[0], rel=0.15)


@pytest.mark.parametrize(
    "cell", [("binary", 0.1, "risk_ratio", 3, 0.5), ("gamma", 1.5, "rate_ratio", 0.7, 0.5)], ids=str
)
def test_the_size_delivers_its_power(cell):
    assert 0.88 < check_size(*cell, 3000, 0)["power"] < 0.96


@pytest.mark.filterwarnings("ignore:Even at the bound")
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_risk_is_planned_and_simulated_as_one_under_any_working_model(family):
    history, design = HISTORY.assign(y=1 - HISTORY.y), {"estimand_fun": "risk_ratio", "estimator": "glm"}
    ours, right = (
        pc.plan_trial("y ~ 1", history, 0.75, 0.5, family=name, simulate=200, **design) for name in (family, "binomial")
    )
    columns = ["n_bound", "n_constant", "n_simulated"]
    assert ours.to_frame()[columns].equals(right.to_frame()[columns])
    with pytest.warns(pc.PostcardWarning, match="overstates the power"):
        pc.plan_trial("y ~ 1", history, 0.75, 0.5, family=family, estimand_fun="risk_ratio")
