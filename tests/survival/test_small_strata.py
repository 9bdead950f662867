"""Sizes for a hazard ratio in many small strata, and simulation from a history that has them."""

import math

import attrs
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import postcard_core as pc
from postcard_cli.main import main
from postcard_core.toolkit import Outcomes
from postcard_survival.frailty import CLASSES, by_risk, frailty_variance
from postcard_survival.history import Curve, with_hazard_ratio
from postcard_survival.risk_sets import RiskSets
from postcard_survival.small_strata import SmallStrata, StrataDesign
from postcard_survival.strata_sizes import StrataSizes
from tests.calibration.survival_strata import STRATIFIED, Sites
from tests.survival.trials import quietly

FOLLOW_UP = {"accrual": 1.5, "follow_up": 1.75}
BLOCKS = {"strata": "site", "randomization": "permuted_block"}
SITES = Sites(150, ratio=0.65, sizes="lognormal", risks=0.4)
HISTORY = attrs.evolve(SITES, ratio=1, accrual=0, follow_up=4)(500, np.random.default_rng(0)).drop(columns="arm")
BLIND = SITES(350, np.random.default_rng(1)).drop(columns="arm")
SLACK = 3 * math.sqrt(0.09 / 600)


def plan(history=HISTORY, estimator=STRATIFIED, **options):
    return pc.plan_trial("Surv(time, event) ~ 1", history, 0.65, 0.5, estimator=estimator, **FOLLOW_UP, **options)


def reestimate(data=BLIND, estimator=STRATIFIED, **options):
    return pc.reestimate_sample_size("Surv(time, event) ~ 1", data, 0.65, 0.5, estimator=estimator, **options)


def power(n, population=SITES, **options):
    options |= {"n": n, "n_sim": 600, "data_fun": population, "estimator": STRATIFIED}
    return quietly(pc.simulate_trials, "Surv(time, event) ~ arm", "arm", 0.5, **options).rejection_rate


def sample(counts):
    stratum = np.repeat(np.arange(len(counts)), counts)
    return Outcomes({"time": np.ones(len(stratum)), "event": np.ones(len(stratum)), "stratum": stratum})


@pytest.fixture(scope="module")
def planned():
    return plan()


@pytest.mark.parametrize(("members", "block"), [(2, None), (2, 2), (4, None), (4, 4), (9, None)])
def test_the_worth_of_a_stratum_without_censoring_is_its_size_less_a_harmonic_number(members, block):
    def worth(size):
        return 1 - np.sum(1 / np.arange(1, size + 1)) / size

    at_risk = (np.arange(4000) + 0.5) / 4000
    strata = SmallStrata.of(sample(np.full(25, members)), StrataDesign(None, block, ""), at_risk, np.ones(4000), 1)
    expected = worth(members) * (members / (members - 1) if block else 1) / worth(25 * members)
    assert strata.kept(25 * members) == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("shape", [1, 1e6])
def test_a_small_sample_foresees_the_strata_of_a_larger_trial(shape):
    rng = np.random.default_rng(2)
    chances = rng.gamma(shape, size=2000)
    chances /= chances.sum()
    sizes = StrataSizes.of(sample(rng.multinomial(3000, chances)))
    for n in (1000, 9000):
        assert sizes.occupied(n) == pytest.approx(np.sum(1 - (1 - chances) ** n), rel=0.06)


def test_the_spread_of_the_risks_is_recovered_and_keeps_the_pooled_curve():
    rng, stratum = np.random.default_rng(3), np.arange(6000) // 4
    time = rng.exponential(1 / rng.gamma(2, 0.5, 1500)[stratum])
    pooled = RiskSets.of_controls(np.minimum(time, 2), time < 2)
    assert frailty_variance(pooled, stratum) == pytest.approx(0.5, abs=0.16)
    curve = Curve.of_events(pooled)
    np.testing.assert_allclose(
        by_risk(curve, 0.5).survival.reshape(CLASSES, -1).mean(axis=0), curve.survival, atol=2e-4
    )


def test_a_plan_delivers_its_power_and_lies_in_its_interval(planned):
    row = planned.to_frame().iloc[0]
    assert power(int(row.n)) == pytest.approx(0.9, abs=SLACK)
    assert row.n_low < row.n < row.n_high
    assert any("strata cost" in note for note in planned.notes)


def test_the_curve_and_the_detectable_effect_allow_for_the_strata_at_their_own_size(planned):
    n, curve = planned.recommendation.n, planned.curves["formula"].to_frame()
    assert np.interp(n, curve.n, curve.power) == pytest.approx(0.9, abs=0.003)
    assert planned.detectable_effect(n).effect.item() == pytest.approx(0.65, abs=0.002)
    at_half = np.interp(n // 2, curve.n, curve.power)
    assert power(n // 2) == pytest.approx(at_half, abs=3 * math.sqrt(0.25 / 600))
    assert planned.detectable_effect(n // 2, power=at_half).effect.item() == pytest.approx(0.65, abs=0.002)


def test_blocks_within_the_strata_need_fewer(planned):
    n = plan(**BLOCKS, block_size=2).recommendation.n
    assert n < planned.recommendation.n
    assert power(n, attrs.evolve(SITES, block=2), **BLOCKS) == pytest.approx(0.9, abs=SLACK)


def test_one_stratum_is_no_stratification():
    one = plan(HISTORY.assign(site=1)).to_frame()
    pd.testing.assert_frame_equal(one, plan(estimator="hazard_ratio").to_frame())
    assert reestimate(BLIND.assign(site=1)).events == pytest.approx(reestimate(estimator="hazard_ratio").events)


def test_reestimation_delivers_its_power_with_its_events():
    size = reestimate(**FOLLOW_UP)
    assert power(size.n) == pytest.approx(0.9, abs=SLACK)
    assert size.events == pytest.approx(size.n * SITES(50_000, np.random.default_rng(4)).event.mean(), rel=0.08)
    assert reestimate(**FOLLOW_UP, **BLOCKS).needed < size.needed < reestimate(**FOLLOW_UP, n_strata=400).needed
    assert reestimate(**FOLLOW_UP, strata="other", randomization="permuted_block", data=BLIND.assign(other=1)) == size


def test_the_power_at_the_cap_and_the_inflation_for_looks_follow_the_information():
    with pytest.warns(pc.PostcardWarning, match="cap binds"):
        capped = reestimate(**FOLLOW_UP, n_max=350)
    assert power(350) == pytest.approx(capped.assumptions["power_at_size"], abs=3 * math.sqrt(0.18 / 600))
    design = pc.sequential_design([0.5, 1], spending="pocock")
    with_looks = reestimate(**FOLLOW_UP, design=design)
    as_powerful = stats.norm.cdf(math.sqrt(design.inflation) * 3.2415 - 1.96)
    assert with_looks.needed == pytest.approx(reestimate(**FOLLOW_UP, power=as_powerful).needed, rel=0.01)


def test_open_follow_up_and_a_look_in_small_strata_draw_warnings():
    with pytest.warns(pc.PostcardWarning, match="followed longer need more events"):
        reestimate()
    trial = SITES(300, np.random.default_rng(5))
    fit = quietly(pc.analyze, "Surv(time, event) ~ arm", "arm", 0.5, trial, estimator=STRATIFIED)
    with pytest.warns(pc.PostcardWarning, match="max_information allows for that"):
        pc.sequential_design([0.5, 1]).monitor([fit], max_information=420, alternative="less")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": HISTORY.assign(site=HISTORY.index)}, "Next to nobody shares"),
        ({"n_strata": 0}, "n_strata is 0"),
        ({"strata": "site"}, "go together"),
        ({"block_size": 4}, "no effect"),
        ({"estimator": "hazard_ratio", "n_strata": 5}, "no option 'n_strata'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        plan(**options)


def test_a_plan_file_gives_its_blocks_to_both_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HISTORY.to_csv("history.csv", index=False)
    BLIND.to_csv("blind.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'formula = "Surv(time, event) ~ arm"\nexposure_indicator = "arm"\nexposure_prob = 0.5\ntarget_effect = 0.65\n'
        'estimator = {name = "hazard_ratio", stratify = "site"}\naccrual = 1.5\nfollow_up = 1.75\n'
        'strata = ["site"]\nrandomization = "permuted_block"\nblock_size = 6\n'
    )
    for command, data in (("plan", "history.csv"), ("reestimate", "blind.csv")):
        result = CliRunner().invoke(main, [command, "plan.toml", "--data", data])
        assert "blocks of 6 within them" in " ".join(result.output.split()), result.output


@pytest.mark.parametrize("visits", [0, 3])
def test_an_added_effect_is_that_of_one_stratum_after_another(visits):
    history = Sites(12, visits=visits)(60, np.random.default_rng(6))
    controls = Outcomes({"time": history.time.to_numpy(), "event": history.event.to_numpy(float)})
    controls = controls.replace(stratum=history.site.to_numpy())
    drawn = controls.of_participants(np.random.default_rng(7).integers(0, 60, 300))
    found, rng = with_hazard_ratio(drawn, controls, 0.6, np.random.default_rng(8)), np.random.default_rng(8)

    def curve(row, censoring):
        own = history[history.site == drawn["stratum"][row]]
        times = np.unique(own.time)
        at_risk, ending = (own.time.to_numpy() >= times[:, None]).sum(1), own.time.to_numpy() == times[:, None]
        events = ending @ own.event.to_numpy()
        hazard = (ending.sum(1) - events) / np.maximum(at_risk - events, 1) if censoring else events / at_risk
        levels, place = np.cumprod(np.append(1, 1 - hazard)), np.searchsorted(times, drawn["time"][row])
        return times, levels[1:], levels[place], levels[place + 1]

    order = np.argsort(drawn["stratum"], kind="stable")
    for row, first, second in zip(order, rng.random(300), rng.random(300), strict=True):
        times, levels, before, after = curve(row, censoring=False)
        rank = before - (before - after) * first if drawn["event"][row] else after * (1 - first)
        time = min(times[levels**0.6 < rank], default=np.inf)
        times, levels, before, _ = curve(row, censoring=True)
        end = (
            min(times[levels < before * (1 - second)], default=times[-1]) if drawn["event"][row] else drawn["time"][row]
        )
        assert (found["time"][row], found["event"][row]) == (min(time, end), time <= end)
