import numpy as np
import pytest
import statsmodels.api as sm

import postcard_core as pc
from tests.conftest import noted, same
from tests.visits import naive
from tests.visits.common import MONOTONE, analyze, wide
from tests.visits.populations import Population

NAME = "doubly_robust"
BINARY = Population(outcome="binary", leaving=0.2, visits=3)(300, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("outcome", "family", "twin"),
    [
        ("normal", "gaussian", sm.families.Gaussian()),
        ("binary", "binomial", sm.families.Binomial()),
        ("count", "poisson", sm.families.Poisson()),
        ("positive", {"name": "gamma", "link": "log"}, sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_it_equals_the_naive_one(outcome, family, twin):
    data = Population(outcome=outcome, leaving=0.15, missed=0.03, visits=3, slopes=(0.4, -0.4))(
        300, np.random.default_rng(1)
    )
    data = data.assign(y=np.exp(data.y / 4)) if outcome == "positive" else data
    fit = analyze(data, NAME, family=family)
    assert (fit.estimate, fit.std_error) == pytest.approx(naive.doubly_robust(*wide(data), twin), rel=1e-6)
    returned = int((data.y.notna() & data.y.isna().groupby(data.id).cummax()).sum())
    assert noted(fit, f"{returned} outcomes of") and fit.details["Dropout models"].set_aside.sum() == returned


def test_with_no_outcome_missing_it_is_the_glm():
    data = BINARY.query("visit == 1")
    options = {"family": "binomial", "variance": "influence", "inference": "wald"}
    same(*(pc.analyze("y ~ arm * x", "arm", "observed", data, estimator=name, **options) for name in (NAME, "glm")))


def test_an_earlier_visit_is_the_data_cut_there():
    same(analyze(name=NAME, at=2), analyze(MONOTONE.query("visit <= 2"), NAME))


@pytest.mark.parametrize("right", ["dropout", "outcome"])
def test_one_right_model_is_enough(right):
    rng, n = np.random.default_rng(2), 40_000
    x, arm = rng.uniform(-2, 2, n), rng.integers(0, 2, n)
    y = 1 + x + arm * (x**2 - 4 / 3 if right == "dropout" else x) + rng.normal(size=n)
    odds = 1 + 1.5 * x if right == "dropout" else 2 + x - 0.6 * x**2
    data = {"x": x, "arm": arm, "y": np.where(rng.random(n) < 1 / (1 + np.exp(-odds)), y, np.nan)}
    fit = pc.analyze("y ~ arm * x", "arm", 0.5, data, estimator=NAME)
    dropped = pc.analyze("y ~ arm * x", "arm", 0.5, data, missing="drop")
    assert fit.n == n and abs(fit.estimate) < 3 * fit.std_error < abs(dropped.estimate)


def test_labels_with_an_event():
    labelled = BINARY.assign(y=BINARY.y.map({0: "no", 1: "yes"}))
    same(analyze(labelled, NAME, family="binomial", event="yes"), analyze(BINARY, NAME, family="binomial"))


def test_an_arm_with_no_event_has_no_ratio():
    data = BINARY.assign(y=BINARY.y * ((BINARY.arm == 0) | (BINARY.visit < 3)))
    with pytest.raises(pc.PostcardError, match="A ratio needs events in both arms"):
        analyze(data, NAME, family="binomial", estimand_fun="risk_ratio")


def test_a_first_visit_with_no_event_is_no_baseline():
    data = BINARY.assign(y=BINARY.y * (BINARY.visit > 1))
    same(
        analyze(data, NAME, family="binomial", variance="influence"),
        analyze(data.query("visit > 1"), NAME, family="binomial", variance="influence"),
        rel=1e-6,
    )


def test_a_visit_that_many_missed_is_a_warning():
    data = MONOTONE.assign(y=MONOTONE.y.mask((MONOTONE.visit == 2) & (MONOTONE.id % 3 == 0)))
    with pytest.warns(pc.PostcardWarning, match="came after a missed visit"):
        analyze(data, NAME)


def test_a_tiny_chance_of_being_seen_is_floored_and_reported():
    data = Population(leaving=1e-12, visits=1)(400, np.random.default_rng(3))
    data = data.assign(y=data.y.mask((data.x > 0.5) & (data.x < data.x.max())))
    with pytest.warns(pc.PostcardWarning, match="estimated below 0.05"):
        fit = analyze(data, NAME)
    assert fit.details["Dropout models"].smallest_probability[0] < 0.05
    assert (fit.estimate, fit.std_error) == pytest.approx(naive.doubly_robust(*wide(data), sm.families.Gaussian()))
    simulation = pc.simulate_trials(
        "y ~ arm + x",
        "arm",
        0.5,
        n=400,
        n_sim=20,
        data_hist=data.drop(columns="arm"),
        target_effect=0,
        participant="id",
        estimator={"name": NAME, "visit": "visit"},
    )
    assert noted(simulation, "chance of being seen was estimated below 0.05")


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
def test_separation_in_small_trials_stops_none():
    given = {"estimator": {"name": NAME, "visit": "visit"}, "participant": "id"}
    simulation = pc.simulate_trials("y ~ arm + x + w", "arm", 0.5, n=50, n_sim=3000, data_fun=Population(), **given)
    assert simulation.n_failed == 0
