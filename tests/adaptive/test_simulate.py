import json
import math

import joblib
import numpy as np
import pandas as pd
import pytest

import postcard_core as pc
from postcard_sequential.adaptive import queue
from postcard_sequential.adaptive.course import round_number
from tests.calibration.adaptive_trials import DEVELOPMENT, FURTHER

DESIGN = pc.sequential_design([0.4, 0.7, 1], spending="pocock", futility=[-0.5, 0.5])


def linear(effect=0.5, lost=0):
    def draw(n, rng):
        arm, x = rng.integers(0, 2, n), rng.normal(size=n)
        return pd.DataFrame(
            {"y": np.where(rng.random(n) < lost, np.nan, rng.normal(effect * arm + x)), "arm": arm, "x": x}
        )

    return draw


def simulate(n_sim=12, **options):
    defaults = {"n": 120, "target_effect": 0.5, "data_fun": linear()}
    return pc.simulate_adaptive("y ~ arm + x", "arm", 0.5, n_sim=n_sim, **defaults | options)


def reestimated(data, **options):
    return pc.reestimate_sample_size("y ~ x", data.drop(columns="arm"), 0.5, 0.5, **options)


def up_to(data, outcomes):
    return data[: np.flatnonzero(data.y.notna())[outcomes - 1] + 1]


@pytest.mark.filterwarnings("ignore:The cap binds")
@pytest.mark.parametrize("lost", [0, 0.2])
def test_each_trial_goes_as_a_user_would_run_it(lost):
    options = {"n_max": 230, "dropout": lost, "missing": "drop"}
    simulation = simulate(data_fun=linear(lost=lost), **options)
    for trial in simulation.replicates.itertuples():
        data = simulation.replicate_data(trial.replicate)
        size = reestimated(up_to(data, math.ceil(90 * (1 - lost))), **options)
        if size.next_look:
            size = reestimated(up_to(data, round_number(size.next_look)), earlier_looks=1, **options)
        fit = pc.analyze("y ~ arm + x", "arm", 0.5, data, missing="drop")
        assert (len(data), trial.n, trial.capped) == (size.total, size.total, size.cap_binds)
        assert trial.p_value == pytest.approx(fit.test(alternative="greater").p_value)


def test_looks_decide_as_monitor_does():
    simulation = simulate(40, design=DESIGN, data_fun=linear(0.3))
    assert set(simulation.replicates.decision) == {"efficacy", "futility", "no efficacy"}
    for trial in simulation.replicates.itertuples():
        data = simulation.replicate_data(trial.replicate)
        fits = [pc.analyze("y ~ arm + x", "arm", 0.5, data[:n]) for n in (48, 84, 120)[: trial.looks]]
        assert DESIGN.monitor(fits, max_information=120).decision == trial.decision and len(data) == fits[-1].n


def test_looks_alone_have_the_designs_power_and_expected_size():
    n = round(DESIGN.inflation * 170)  # a fixed trial needs 168 by the normal formula, and 2 for t quantiles
    simulation = simulate(4000, design=DESIGN, n=n)
    assert simulation.rejection_rate == pytest.approx(0.9, abs=3 * math.sqrt(0.09 / 4000))
    assert simulation.mean_size / 170 == pytest.approx(DESIGN.expected_information["target"], rel=0.03)
    assert simulation.stops[["efficacy", "futility", "no efficacy"]].to_numpy().sum() == pytest.approx(1)


@pytest.mark.parametrize("more", [{}, {"design": pc.sequential_design([1 / 3, 2 / 3, 1])}], ids=["alone", "with looks"])
def test_a_decayed_score_keeps_its_power_and_both_tails(more):
    scenario, trials = DEVELOPMENT["linear, decayed"], 2500
    effect, null = (scenario.adaptive(truth, 440, trials, 0, **more) for truth in (scenario.target, scenario.margin))
    assert effect.rejection_rate > 0.9 - 3 * math.sqrt(0.09 / trials) and effect.mean_size < 1.1 * scenario.need
    assert [null.rejection_rate, null.other_tail] == pytest.approx([0.025] * 2, abs=3 * math.sqrt(0.025 / trials))


@pytest.mark.parametrize("name", ["colon, hazard ratio", "depression, MMRM", "periodontal, pocket depth"])
def test_resampled_real_trials_grow_and_can_be_drawn_again(name):
    scenario = FURTHER[name]
    simulation = scenario.adaptive(scenario.target, 600, 8, 0)
    assert simulation.mean_size > 1.1 * scenario.planned and not simulation.failures
    fit = pc.analyze(scenario.formula, "arm", 0.5, simulation.replicate_data(7), **scenario.options)
    assert (fit.n, fit.estimate) == pytest.approx(tuple(simulation.replicates.loc[7, ["n", "estimate"]]))


def test_pending_participants_are_a_floor():
    easy = {"target_effect": 2, "data_fun": linear(2)}
    assert set(simulate(n_max=200, **easy).replicates.n) == {90}
    assert set(simulate(n_max=200, pending=20, **easy).replicates.n) == {110}
    assert set(simulate(n_max=200, pending=50, **easy).replicates.n) == {120}
    assert set(simulate(design=DESIGN, pending=20, **easy).replicates.n) == {68}


def test_a_trial_that_cannot_be_reestimated_keeps_its_size():
    def rare(n, rng):
        return linear()(n, rng).assign(y=1 * (rng.random(n) < 0.02))

    with pytest.warns(pc.PostcardWarning) as caught:
        simulation = simulate(n_max=300, data_fun=rare, target_effect=-0.2)
    assert set(simulation.replicates.n) == {120} and any("gave no size" in str(w.message) for w in caught)


def test_neither_workers_nor_tasks_nor_their_number_change_a_trial(monkeypatch):
    options = {"n_max": 10_000, "design": DESIGN}
    whole = simulate(10, **options).replicates
    monkeypatch.setattr(queue, "_TASK_NUMBERS", 1)
    pd.testing.assert_frame_equal(simulate(6, n_jobs=2, **options).replicates, whole[:6], rtol=1e-9)
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None), joblib.parallel_config("dask"):
        pd.testing.assert_frame_equal(simulate(10, n_jobs=2, **options).replicates, whole, rtol=1e-9)


def test_the_result_is_shown():
    simulation = simulate(n_max=300, truth=0.5)
    assert "Coverage" in str(simulation) and simulation.plot().axes[0].get_xlabel() == "Participants enrolled"
    assert json.loads(json.dumps(simulation.to_dict(), allow_nan=False))["n_sim"] == 12
    assert "Ends at look" in str(simulate(design=DESIGN))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass n_max"),
        ({"n_max": 100}, "n_max is 100"),
        ({"design": DESIGN, "alpha": 0.1}, "design is for"),
        ({"design": DESIGN, "n": 12}, "too few for 3 looks"),
        ({"n_max": 200, "dropout": 0.1}, "dropout needs"),
        ({"n_max": 200, "inference": "rerandomization"}, "no re-randomisation"),
        ({"n_max": 200, "estimator": "doubly_robust"}, "cannot have its size re-estimated"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        simulate(**options)
