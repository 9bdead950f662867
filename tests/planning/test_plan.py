import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor

import postcard_core as pc
from tests.conftest import make_trial, noted

HISTORY = make_trial(500, seed=1).drop(columns="arm")


def test_the_papers_example_by_formula_and_by_simulation():
    rng = np.random.default_rng(0)
    history = pc.glm_data("Y ~ 1 + 3*log(X)", X=rng.uniform(1, 50, 4000), seed=rng)
    with pytest.warns(pc.PostcardWarning, match="does not use var1"):
        plan = pc.plan_trial(
            "Y ~ X", history, 0.8, 0.5, margin=-0.2, var1=lambda v: 1.1 * v, learners="mars", simulate=2000
        )
    table = plan.to_frame().set_index("analysis")
    assert table.n_bound["Prognostic score"] == pytest.approx(203, rel=0.1)
    assert table.n_simulated["Prognostic score"] == pytest.approx(45, rel=0.15)
    assert (table.power_bound > 0.9).all() and (table.power_simulated >= 0.9).all()
    assert table.type_1_error_bound.to_numpy() == pytest.approx(0.025, abs=4 * 0.0035)
    assert len(plan.simulation) == 9 and "Type I error" in plan.report()


def test_the_table_equals_the_sample_size_function():
    data = HISTORY.assign(score=1.2 * HISTORY.x + 0.6)
    plan = pc.plan_trial("y ~ age", data, -0.4, 2 / 3, prog_model="score", dropout=0.1, power=0.8)
    unadjusted, _, row = plan.to_frame().itertuples()
    for tau, basis in enumerate(("bound", "constant")):
        size = pc.samplesize_marginaleffect(data.y, data.score, -0.4, 2 / 3, dropout=0.1, power=0.8, tau=tau).total
        low, n, high = (getattr(row, f"n_{basis}{end}") for end in ("_low", "", "_high"))
        assert low < n == size == plan.curves[basis].required_n["Prognostic score"] < high
        assert getattr(row, f"saving_{basis}") == pytest.approx(1 - n / getattr(unadjusted, f"n_{basis}"))
        worse = plan.sensitivity[f"n_{basis}"]
        assert worse.is_monotonic_increasing and (worse.iloc[0], worse.iloc[-1]) == (
            n,
            getattr(unadjusted, f"n_{basis}"),
        )
    usual = pc.samplesize_gs(data.y.var(), 0.4, r=2, power=0.8, dropout=0.1)
    assert unadjusted.n_constant == pytest.approx(usual, abs=3) and noted(plan, "exceeds the usual unadjusted")
    assert json.loads(json.dumps(plan.to_dict(), allow_nan=False)) == pickle.loads(pickle.dumps(plan)).to_dict()


def test_choosing_among_many_useless_models_does_not_flatter_the_error():
    """The winner's own cross-validated error falls below the outcome's SD. The nested one must not."""
    gaps = []
    for seed in range(5):
        noise = pd.DataFrame(np.random.default_rng(seed).normal(size=(40, 31))).add_prefix("x")
        formulas = {name: f"x0 ~ {name}" for name in noise.columns[1:]}
        plan = pc.plan_trial("x0 ~ 1", noise, 0.3, 0.5, prog_formula=formulas, learners="glm", cv_prog_folds=4)
        gaps.append([plan.model.leaderboard.rmse[0], plan.to_frame().rmse.iloc[-1]] - noise.x0.std())
    flattered, nested = np.mean(gaps, axis=0)
    assert flattered < 0 < nested


def test_a_model_that_memorises_gains_nothing():
    plan = pc.plan_trial("y ~ time", HISTORY, 0.4, 0.5, learners=[KNeighborsRegressor(1)])
    assert plan.to_frame().saving_bound.iloc[-1] < 0 and noted(plan, "no better than the mean")


@pytest.mark.parametrize(
    ("formula", "target", "options"),
    [
        ("event ~ x", 0.5, {"family": "binomial", "estimand_fun": "odds_ratio"}),
        ("count ~ x + offset(log(time))", 0.7, {"family": "poisson", "estimand_fun": "rate_ratio"}),
        ("cost ~ x", 1.1, {"family": {"name": "gamma", "link": "log"}, "estimand_fun": "rate_ratio"}),
    ],
)
def test_the_sizes_hold_in_simulation(formula, target, options):
    history = HISTORY.assign(x=HISTORY.x.mask(HISTORY.index % 25 == 0))
    table = pc.plan_trial(formula, history, target, 0.5, learners="glm", simulate=400, **options).to_frame()
    assert (table.power_bound > 0.9).all() and (table.power_constant > 0.9 - 4 * 0.015).all()
    assert table.n_simulated.to_numpy() == pytest.approx(table.n_constant, rel=0.3)


def test_the_analysis_formula_and_a_labelled_arm_may_be_given():
    plain = pc.plan_trial("y ~ x", HISTORY, 0.4, 0.5, learners="glm")
    given = pc.plan_trial(
        "y ~ arm * x",
        HISTORY.assign(arm="Placebo"),
        0.4,
        0.5,
        learners="glm",
        exposure_indicator="arm",
        reference="Placebo",
    )
    pd.testing.assert_frame_equal(given.to_frame(), plain.to_frame())


def test_a_tiny_trial_warns():
    with pytest.warns(pc.PostcardWarning, match="may promise too much"):
        pc.plan_trial("y ~ x", HISTORY, 4, 0.5, learners="glm")


def test_a_model_may_not_be_judged_on_its_own_rows(tmp_path):
    model = pc.fit_best_learner("y ~ x + site", HISTORY[:300], learners="glm")
    model.save(tmp_path / "model.json")
    for source, rows in ((model, HISTORY), (tmp_path / "model.json", HISTORY[:300][::-1])):
        with pytest.raises(pc.PostcardError, match="trained on rows of data_hist"):
            pc.plan_trial("y ~ x", rows, 0.4, 0.5, prog_model=source)
    held_out = pc.plan_trial("y ~ x", HISTORY[300:], 0.4, 0.5, prog_model=model).to_frame()
    assert held_out.rmse.iloc[-1] == pytest.approx(np.sqrt(np.mean((HISTORY.y - model.predict(HISTORY))[300:] ** 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 1}, "no effect with plan_trial"),
        ({"margin": 0.4}, "equals the margin"),
        ({"simulate": {"nsim": 5}}, "Did you mean 'n_sim'"),
        ({"simulate": {"variance": "nope"}}, "no variance method 'nope'"),
        ({"prog_model": "age"}, "learners would have no effect"),
        ({"estimand": "ate"}, "Did you mean 'estimand_fun'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.plan_trial("y ~ x", HISTORY, 0.4, 0.5, learners="glm", **options)
