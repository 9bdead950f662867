"""The estimators with the rest of the framework: arms, strata, scores, reports, simulation and planning."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import postcard_core as pc
from postcard_cli.main import main
from postcard_core.testing import check_component
from postcard_visits import postcard_estimators
from tests.conftest import noted, same
from tests.visits.common import GAPS, MONOTONE, NAMES, analyze
from tests.visits.populations import Population, long_form

HISTORY = Population(treated=0)(400, np.random.default_rng(5)).drop(columns="arm")
COMPLETE = Population(treated=0, leaving=1e-12)(1000, np.random.default_rng(6)).drop(columns="arm")
RETENTION = [1, 0.9, 0.8, 0.7]


def options(name="mmrm", **own):
    return {"estimator": {"name": name, "visit": "visit", **own}, "participant": "id"}


@pytest.mark.parametrize("estimator", postcard_estimators(), ids=lambda estimator: estimator.name)
def test_conformance(estimator):
    assert check_component(estimator) is None


@pytest.mark.parametrize(("name", "own"), [("mmrm", {"by_arm": True}), ("doubly_robust", {})])
def test_three_arms_at_one_visit_give_the_plain_means_and_their_variances(name, own):
    data = Population(visits=1, missed=0.2)(240, np.random.default_rng(7))
    data = data.assign(arm=np.array(["placebo", "low", "high"])[data.id % 3])
    three = analyze(data, name, "y ~ arm", reference="placebo", variance="influence", **own)
    assert three.means_counterfactual.to_dict() == pytest.approx(data.groupby("arm").y.mean().to_dict())
    seen = data.groupby("arm").y.agg(lambda y: y.var(ddof=0) / y.count()) * 240 / 239
    assert three.contrast("high", "low").std_error ** 2 == pytest.approx(seen.high + seen.low)


@pytest.mark.parametrize("name", NAMES)
def test_three_arms_and_users_text_reach_the_tables_the_figure_and_the_report(name):
    data = MONOTONE.assign(arm=np.array(["_a", "<b>$x^$", "c"])[MONOTONE.id % 3], y=MONOTONE.y + 10)
    fit = pickle.loads(pickle.dumps(analyze(data, name, reference="_a", estimand_fun="psi1 / psi0")))
    seen, contrasts = fit.details["Who was seen when"], fit.details["Contrasts by visit"]
    counts = data.groupby(["visit", "arm"]).y.count()
    assert seen.seen.tolist() == [counts[int(visit), arm] for visit, arm in zip(seen.visit, seen.arm, strict=True)]
    assert (seen.seen + seen.missed + seen.left == 40).all()
    assert contrasts.query("visit == '4'").conf_low.tolist() == pytest.approx(fit.to_frame().conf_low.tolist())
    means = fit.plot().axes[0].child_axes[0]
    assert means.lines[0].get_ydata()[-1] == pytest.approx(fit.means_counterfactual["_a"])
    assert len(means.get_legend().texts) == 3
    report = fit.report()
    assert "<b>" not in report and "Who was seen when" in report and json.dumps(fit.to_dict(), allow_nan=False)


@pytest.mark.parametrize("name", NAMES)
def test_blocks_remove_the_variance_of_a_stratum_that_the_model_leaves_out(name):
    data = Population(site_effect=4, visits=2, slopes=(0, 0))(1500, np.random.default_rng(8))
    blocked = analyze(data, name, strata="site", randomization="permuted_block")
    assert blocked.std_error == pytest.approx(analyze(data, name, "y ~ arm + x + site").std_error, rel=0.1)
    assert blocked.std_error < 0.6 * analyze(data, name).std_error


@pytest.mark.parametrize("name", NAMES)
def test_a_score_is_learned_from_the_controls_seen_at_the_reported_visit(name):
    fit = analyze(MONOTONE, name, "y ~ arm", at=3, data_hist=HISTORY, prog_formula="y ~ x + w", learners=["glm"])
    seen = HISTORY.query("visit == 3").dropna()
    slopes = np.linalg.lstsq(np.column_stack([np.ones(len(seen)), seen.x, seen.w]), seen.y)[0]
    scored = MONOTONE.assign(score=slopes[1] * MONOTONE.x + slopes[2] * MONOTONE.w)
    same(fit, analyze(scored, name, "y ~ arm + score", at=3), rel=1e-6)


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
@pytest.mark.parametrize(
    ("name", "own", "variance"),
    [
        ("mmrm", {}, None),
        ("mmrm", {"by_arm": True, "at": 2}, "kenward_roger"),
        ("mmrm", {"covariance": "ar1", "shared": ["x"]}, "sandwich"),
        ("doubly_robust", {}, None),
        ("conditional_mean", {"strategy": "copy_reference", "delta": 1}, None),
    ],
)
def test_each_trial_of_a_batch_gets_what_it_would_alone(name, own, variance):
    """Some trials have gaps and some have none, and some fail for want of a rare level."""

    def data_fun(n, rng):
        rows = Population(missed=0.008, visits=3)(n, rng)
        return rows.assign(rare=np.repeat(rng.random(n) < 0.08, 3))

    given = options(name, **own) | {"variance": variance}
    simulation = pc.simulate_trials("y ~ arm + x + rare", "arm", 0.5, n=60, n_sim=10, data_fun=data_fun, **given)
    for trial, row in simulation.replicates.iterrows():
        if row.failure:
            with pytest.raises(pc.PostcardError, match="'rare'"):
                pc.analyze("y ~ arm + x + rare", "arm", 0.5, simulation.replicate_data(trial), **given)
            continue
        alone = pc.analyze("y ~ arm + x + rare", "arm", 0.5, simulation.replicate_data(trial), **given)
        assert (row.estimate, row.p_value) == pytest.approx((alone.estimate, alone.test().p_value), rel=1e-6)


@pytest.mark.parametrize("variance", ["small_sample", "model"])
def test_a_batch_with_very_many_patterns_is_fitted_a_few_trials_at_a_time(variance):
    given, population = options() | {"variance": variance}, Population(visits=8, missed=0.25, leaving=0.01)
    simulation = pc.simulate_trials("y ~ arm", "arm", 0.5, n=150, n_sim=5, data_fun=population, **given)
    for trial in (1, 4):
        alone = pc.analyze("y ~ arm", "arm", 0.5, simulation.replicate_data(trial), **given)
        assert simulation.replicates.p_value[trial] == pytest.approx(alone.test().p_value, rel=1e-6)


@pytest.mark.parametrize("score", [{}, {"prog_formula": "y ~ x + w", "learners": ["glm"]}])
def test_a_trial_resampled_from_a_history_comes_back_as_rows(score):
    design = {"n": 150, "n_sim": 3, "data_hist": HISTORY, "target_effect": 0.5}
    simulation = pc.simulate_trials("y ~ arm + x", "arm", 0.5, **design, **options(), **score)
    rows = simulation.replicate_data(2)
    fit = analyze(rows, prog_model="prognostic_score" if score else None)
    assert fit.n == 150 and rows.y.isna().any() and fit.std_error == pytest.approx(simulation.replicates.std_error[2])


def test_a_ratio_of_risks_is_added_to_a_history_with_dropout():
    history = Population(treated=0, outcome="binary", visits=2, leaving=0.3)(3000, np.random.default_rng(9))
    design = {"data_hist": history, "target_effect": 1.5, "family": "binomial", "estimand_fun": "risk_ratio"}
    simulation = pc.simulate_trials("y ~ arm + x", "arm", 0.5, n=1000, n_sim=100, **design, **options("doubly_robust"))
    assert abs(simulation.bias) < 3 * simulation.empirical_se / 10


def test_the_size_follows_the_closed_form():
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    noise = np.linalg.qr(np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 4))]))[0][:, 1:]
    history = long_form(np.sqrt(199) * noise @ np.linalg.cholesky(0.3 + 0.7 * 0.7**lags).T)
    (row,) = pc.plan_trial("y ~ 1", history, 0.5, 0.5, retention=RETENTION, **options()).to_dict()["analyses"]
    assert (row["dropout_factor"], row["variance"]) == pytest.approx((1.2265849568, 4 * 1.2265849568))
    assert row["n"] == 2 * np.ceil((10.507423 * 4 * 1.2265849568 / 0.25 + (1.959964**2 / 2 + 3) / 0.7) / 2)


def test_a_history_with_dropout_gives_its_spread_as_if_all_had_stayed():
    """Those with high outcomes leave, so the ones who stay vary less."""
    history = Population(treated=0, slopes=(3, 3), visits=2, leaving=0.4)(5000, np.random.default_rng(1))
    (row,) = pc.plan_trial("y ~ 1", history, 0.5, 0.5, retention={2: 1, 1: 1}, **options()).to_dict()["analyses"]
    truth = 1 + 0.7**2 + 0.45**2
    assert row["variance"] / 4 == pytest.approx(truth, rel=0.08) and history.query("visit == 2").y.var() < 0.8 * truth


def test_a_plans_simulation_imposes_the_dropout():
    plan = pc.plan_trial("y ~ 1", COMPLETE, 1, 0.5, retention=[1, 0.6, 0.5, 0.4], simulate=1000, **options())
    (row,) = plan.to_dict()["analyses"]
    assert row["power_formula"] == pytest.approx(0.9, abs=0.03)
    assert "60% at 2" in str(plan) and "dropout factor" in plan.report()


def test_a_plan_with_a_score_from_a_history_with_dropout():
    plan = pc.plan_trial("y ~ x", HISTORY, 0.5, 0.5, prog_formula="y ~ x + w", learners=["glm"], **options())
    unadjusted, adjusted, scored = (row["n"] for row in plan.to_dict()["analyses"])
    assert unadjusted > adjusted > scored and noted(plan, "the history's own share")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (options() | {"retention": [1, 0.9]}, "each of the history's visits, '1', '2', '3', '4'"),
        (options() | {"retention": [0, 0.1, 0.2, 0.3]}, "not the share that has left"),
        (options() | {"retention": [100, 90, 80, 70]}, "from 0 to 1"),
        (options("conditional_mean", strategy="jump_to_reference"), "changes the effect that is estimated"),
    ],
)
def test_plans_that_cannot_work(given, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.plan_trial("y ~ 1", HISTORY, 0.5, 0.5, **given)


def test_one_plan_file_sizes_and_analyses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(GAPS).to_csv("trial.csv", index=False)
    HISTORY.query("visit < 4").to_csv("history.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'formula = "y ~ arm"\nexposure_indicator = "arm"\nexposure_prob = 0.5\nparticipant = "id"\n'
        'target_effect = 0.5\nretention = [1, 0.8, 0.7]\nestimator = { name = "mmrm", visit = "visit" }\n'
    )

    def run(line):
        return json.loads(CliRunner().invoke(main, line.split(), catch_exceptions=False).stdout)

    assert run("analyze plan.toml --data trial.csv --json")["std_error"] == pytest.approx(
        analyze(GAPS, formula="y ~ arm").std_error
    )
    assert run("plan plan.toml --data history.csv --json")["assumptions"]["retention"] == [1, 0.8, 0.7]
