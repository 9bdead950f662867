"""Scores, sizes and simulation from a censored history."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import postcard_core as pc
from postcard_core.toolkit import Outcomes
from postcard_survival import samplesize_logrank
from postcard_survival.history import with_hazard_ratio, with_incidence
from tests.conftest import same
from tests.survival import naive
from tests.survival.trials import estimator, fit, make, quietly

HISTORY = make(1200, 1).query("arm == 0").drop(columns="arm")
#: An exponential curve with hazard 0.5, free of sampling error.
EXPONENTIAL = pd.DataFrame({"time": stats.expon.ppf((np.arange(1000) + 0.5) / 1000, scale=2), "event": 1})
DESIGN = {"accrual": 2, "follow_up": 1, "dropout_hazard": 0.1}
QUANTILES = stats.norm.ppf(0.975) + stats.norm.ppf(0.9)


def plan(history=HISTORY, terms="1", target=0.7, share=0.5, name="hazard_ratio", own=None, **options):
    options = {**DESIGN, "estimator": estimator(name, **own or {}), **options}
    return pc.plan_trial(f"Surv(time, event) ~ {terms}", history, target, share, **options)


def size(hazard_ratio=0.7, share=0.5, **options):
    return samplesize_logrank(hazard_ratio, share, **{"control_hazard": 0.5, **DESIGN, **options})


def test_a_score_is_trained_on_martingale_residuals_and_can_be_saved(tmp_path):
    time, event = HISTORY.time.to_numpy(), HISTORY.event.to_numpy()
    steps = event / (time[:, None] <= time).sum(axis=1)
    line, trial = np.polyfit(HISTORY.x, event - (time[:, None] >= time) @ steps, 1), make()
    model = pc.fit_best_learner("Surv(time, event) ~ x", HISTORY, learners=["glm"], estimator="rmst")
    np.testing.assert_allclose(model.predict(trial), np.polyval(line, trial.x))
    model.save(tmp_path / "model.json")
    loaded = pc.load_prognostic_model(tmp_path / "model.json", fingerprint=model.fingerprint)
    for name in ("hazard_ratio", "rmst"):
        same(fit(trial, "arm", name, prog_model=loaded), fit(trial, "arm + x", name))


def test_a_score_for_an_incidence_tells_the_causes_apart():
    for cause, sign in ((1, 1), (2, -1)):
        history = HISTORY.assign(cause=HISTORY.event * (1 + (HISTORY.z < 0)))
        chosen = estimator("cumulative_incidence", cause=cause)
        model = pc.fit_best_learner("Surv(time, cause) ~ z", history, learners=["glm"], estimator=chosen)
        assert sign * np.diff(model.predict(pd.DataFrame({"z": [0, 1]})))[0] > 0.1


def test_a_plan_from_an_exponential_history_is_schoenfelds():
    row, formula = plan(EXPONENTIAL, target=0.8, share=2 / 3).to_frame().iloc[0], size(0.8, 2 / 3)
    assert row.variance * (QUANTILES / math.log(0.8)) ** 2 == pytest.approx(float(formula), rel=2e-3)
    assert 0 < row.events - formula.events < 4


def test_a_plan_asks_for_more_where_schoenfelds_formula_falls_short():
    formula = size(0.5, 1 / 3)
    assert "optimistic" in formula.notes[0] and not size(0.5, 2 / 3).notes
    assert plan(EXPONENTIAL, target=0.5, share=1 / 3).to_frame().n[0] > 1.05 * formula


@pytest.mark.parametrize("name", ["rmst", "survival"])
def test_the_variance_at_tau_against_its_integral(name):
    def summary(hazard, start=0):
        return (math.exp(-hazard * start) - math.exp(-2 * hazard)) / hazard if name == "rmst" else math.exp(-2 * hazard)

    def variance(hazard):
        def term(t):
            return summary(hazard, t) ** 2 * hazard / (math.exp(-(hazard + 0.1) * t) * min((3 - t) / 2, 1))

        return integrate.quad(term, 0, 2, points=[1])[0]

    made = plan(EXPONENTIAL, target=summary(0.35) - summary(0.5), share=0.6, name=name, own={"tau": 2})
    assert made.to_frame().variance[0] == pytest.approx(variance(0.5) / 0.4 + variance(0.35) / 0.6, rel=5e-3)


@pytest.mark.parametrize(("name", "target"), [("hazard_ratio", 0.6), ("rmst", 0.1)])
def test_the_sizes_hold_in_simulation(name, target):
    history = HISTORY.assign(score=HISTORY.x)
    made = quietly(plan, history, target=target, name=name, prog_model="score", simulate=200)
    table, found = made.to_frame(), made.simulation.query("basis == 'formula'")
    assert table.saving[1] > 0.15 and table.events[1] < table.events[0]
    np.testing.assert_allclose(found.power, 0.9, atol=3 * math.sqrt(0.09 / 200))
    assert "Events" in str(made) and "even entry over 2" in made.report()


def test_r_squared_is_that_under_the_planned_follow_up():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    history = pd.DataFrame({"time": rng.exponential(np.exp(-x)), "event": 1, "x": x})
    short = plan(history, prog_model="x", accrual=0, follow_up=0.2, dropout_hazard=0).to_frame().r_squared[1]
    time, event = np.minimum(history.time.to_numpy(), 0.2), history.time.to_numpy() <= 0.2
    residuals = event - (time[:, None] >= time) @ (event / (time[:, None] <= time).sum(axis=1))
    assert short == pytest.approx(np.corrcoef(x, residuals)[0, 1] ** 2, rel=5e-3)


def test_a_score_that_points_the_wrong_way_saves_as_much_and_is_warned_of():
    with pytest.warns(pc.PostcardWarning, match="opposite of the outcome"):
        backwards = plan(HISTORY.assign(score=-HISTORY.x), prog_model="score").to_frame()
    assert backwards.n[1] == plan(HISTORY.assign(score=HISTORY.x), prog_model="score").to_frame().n[1] < backwards.n[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accrual": None}, "needs accrual"),
        ({"follow_up": 12}, "history ends at time"),
        ({"accrual": 0, "follow_up": 1e-4}, "same unit"),
        ({"target": -0.3}, "between 0 and inf"),
        ({"target": 1}, "equals the margin"),
        ({"deflation": 90}, "0.9"),
        ({"name": "rmst", "target": 0.1, "tau": 2}, "option of the estimator"),
        ({"name": "rmst", "target": 0.1, "own": {"tau": 3}}, "nobody is followed that long"),
        ({"name": "rmst", "target": 0.1, "own": {"tau": 5}, "follow_up": 9}, "history ends"),
        ({"name": "rmst", "target": 0.9}, "between 0 and 1"),
        ({"name": "cumulative_incidence"}, "cannot plan a trial"),
    ],
)
def test_refusals_of_a_plan(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        quietly(plan, **options)


def test_a_tau_that_few_will_reach_draws_a_warning():
    with pytest.warns(pc.PostcardWarning, match="at risk at tau"):
        plan(target=0.4, name="rmst", own={"tau": 2.9})


def test_samplesize_logrank():
    assert float(size(r_squared=0.5)) == pytest.approx(0.55 * size())
    assert size(1, margin=1 / 0.7).events == pytest.approx(size().events)
    everyone_equally = size(accrual=0, dropout_hazard=0)
    assert everyone_equally.events / everyone_equally == pytest.approx(1 - (math.exp(-0.5) + math.exp(-0.35)) / 2)
    assert pickle.loads(pickle.dumps(size())).events == size().to_dict()["assumptions"]["events"]
    assert "events" in str(size())
    for options, message in [
        ({"hazard_ratio": 1}, "equals the margin"),
        ({"hazard_ratio": 1.1, "margin": 1.3}, "alternative="),
        ({"alternative": "greater"}, "not greater"),
        ({"accrual": 0, "follow_up": 0}, "nobody is followed"),
        ({"control_hazard": 0}, "above 0"),
    ]:
        with pytest.raises(pc.PostcardError, match=message):
            size(**options)


def resampled(status, change):
    """The summaries at time 1 of a small tied history, and of many copies of it after the `change`."""
    history = make(150, 2, ties=True)
    controls = Outcomes({"time": history.time.to_numpy(), "event": history[status].to_numpy(float)})
    changed = change(controls.of_participants(np.tile(np.arange(150), 400)), controls, np.random.default_rng(0))
    return [naive.summaries(part["time"], part["event"], np.ones(len(part["time"])), 1) for part in (controls, changed)]


@pytest.mark.parametrize("ratio", [0.5, 1, 2])
def test_an_added_hazard_ratio_raises_the_curve_to_its_power(ratio):
    before, after = resampled("event", lambda drawn, controls, rng: with_hazard_ratio(drawn, controls, ratio, rng))
    assert after["survival"] == pytest.approx(before["survival"] ** ratio, abs=1e-12 if ratio == 1 else 0.006)


@pytest.mark.parametrize("target", [0.2, 0.7])
def test_an_added_incidence_is_reached(target):
    old = resampled("cause", lambda drawn, *_: drawn)[0]["cumulative_incidence"]
    _, after = resampled(
        "cause", lambda drawn, controls, rng: with_incidence(drawn, controls, 1, 1, (old, target), rng)
    )
    assert after["cumulative_incidence"] == pytest.approx(target, abs=0.006)


def test_an_effect_is_added_within_the_analysis_strata():
    history = HISTORY.assign(time=HISTORY.time * np.where(HISTORY.site == "east", 10, 1))
    options = {"data_hist": history, "target_effect": 0.5, "estimator": estimator("hazard_ratio", stratify="site")}
    simulation = pc.simulate_trials("Surv(time, event) ~ arm + x", "arm", 0.5, n=600, n_sim=200, **options)
    assert abs(simulation.bias) < 0.015
