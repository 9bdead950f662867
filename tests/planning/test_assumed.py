import json
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import postcard_core as pc
from tests.calibration.assumed import rates, risks, simulated_power
from tests.conftest import noted

Z = stats.norm.ppf(0.975)
D = Z + stats.norm.ppf(0.9)


def for_the_t_quantile(share=0.5, alpha=0.05):
    return stats.norm.isf(alpha / 2) ** 2 / 2 / (4 * share * (1 - share)) ** 2


@pytest.mark.parametrize(
    ("case", "in_r"),
    [
        # R 4.2.2, power.prop.test
        (risks(0.3, 0.2), 783.8941313),
        (risks(0.05, 0.02, power=0.8, alpha=0.01), 1750.263068),
        # rpact 3.3.4, getSampleSizeRates
        (risks(0.3, 0.2, exposure_prob=2 / 3), 872.5327517),
        (risks(0.8, 0.8, margin=-0.1), 679.5382782),
        (risks(0.8, 0.85, margin=-0.1, exposure_prob=2 / 3), 283.4498417),
        (risks(0.6, 0.6, margin=0.8, estimand_fun="risk_ratio"), 574.7904007),
        (risks(0.1, 0.1, margin=1.5, estimand_fun="risk_ratio", exposure_prob=1 / 3), 2473.355314),
    ],
)
def test_two_risks_need_what_r_says_and_the_cost_of_the_t_quantile(case, in_r):
    cost = for_the_t_quantile(case.get("exposure_prob", 0.5), case.get("alpha", 0.05))
    assert pc.samplesize_assumed(**case) - cost == pytest.approx(in_r, rel=1e-6)


def test_an_sd_agrees_with_rs_t_test():
    """power.t.test, and rpact's getSampleSizeMeans for the margin."""
    assert pc.samplesize_assumed(5, sd=12) == pytest.approx(244.0278283, abs=0.05)
    assert pc.samplesize_assumed(1, sd=1, power=0.8) == pytest.approx(33.42951966, abs=0.15)
    assert pc.samplesize_assumed(0, 2 / 3, sd=10, margin=-3) == pytest.approx(527.299304, abs=0.6)
    assert pc.power_assumed(5, sd=12, n=160) == pytest.approx(0.7451224459, abs=1e-4)
    assert pc.detectable_effect(200, sd=12) == pytest.approx(5.527915131, rel=1e-4)


def test_the_power_and_the_detectable_risk_agree_with_r():
    n = 600 + for_the_t_quantile()
    assert pc.power_assumed(n=n, **risks(0.3, 0.2)) == pytest.approx(0.8090256653, rel=1e-7)
    found = pc.detectable_effect(n, control_risk=0.3, alternative="greater")
    assert found.assumptions["treated_risk"] == pytest.approx(0.4268627375, rel=1e-7)


def test_closed_forms():
    counts = rates(1.2, 0.84, 0.6, follow_up_time=2, follow_up_sd=1, exposure_prob=2 / 3, dropout=0.2)
    variance = (1 / 2.4 + 0.6 * 1.25) * 3 + (1 / 1.68 + 0.6 * 1.25) * 1.5
    expected = (D**2 * variance / math.log(0.7) ** 2 + for_the_t_quantile(2 / 3)) / 0.8
    assert pc.samplesize_assumed(**counts) == pytest.approx(expected)

    wald = D**2 * 2 * (1 / 0.21 + 1 / 0.16) / math.log(0.25 / (3 / 7)) ** 2 + for_the_t_quantile()
    assert pc.samplesize_assumed(**risks(0.3, 0.2, estimand_fun="odds_ratio", inference="wald")) == pytest.approx(wald)

    ancova = pc.samplesize_gs(144 * 0.6, 5)
    assert pc.samplesize_assumed(5, sd=12, r_squared=0.4, covariates=3) == pytest.approx(ancova + 3)


def test_an_estimand_in_other_clothes_needs_the_same_size():
    plain = pc.samplesize_assumed(0.4, control_risk=0.1, estimand_fun="risk_ratio", margin=0.7)
    efficacy = pc.samplesize_assumed(0.6, control_risk=0.1, estimand_fun="1 - psi1 / psi0", margin=0.3)
    assert efficacy == pytest.approx(plain) and efficacy.assumptions["treated_risk"] == pytest.approx(0.04)


def test_it_equals_a_plan_from_a_history_with_those_moments():
    history = pd.DataFrame({"y": np.repeat([1, 0], [1500, 3500])})
    plan = pc.plan_trial("y ~ 1", history, 0.7, 0.5, estimator="glm", family="binomial", estimand_fun="risk_ratio")
    size = pc.samplesize_assumed(0.7, control_risk=0.3, estimand_fun="risk_ratio")
    assert size.total == pytest.approx(plan.recommendation.n, abs=2)


@pytest.mark.parametrize(
    ("case", "share"),
    [
        ({"target_effect": 5, "sd": 10, "treated_sd": 15, "r_squared": 0.4}, 1 / 3),
        (risks(0.3, 0.12, r_squared=0.25, estimand_fun="odds_ratio"), 1 / 2),
        (rates(2, 1.2, 0.8, r_squared=0.25, follow_up_sd=0.3), 2 / 3),
    ],
)
def test_the_default_analysis_has_the_power(case, share):
    assert simulated_power(case, share, 1500)[1] == pytest.approx(0.9, abs=3.5 * math.sqrt(0.09 / 1500))


@given(
    outcome=st.sampled_from(
        [
            {"sd": 3e-7},
            {"sd": 8e5, "control_mean": 2e6, "estimand_fun": "rate_ratio", "margin": 0.9},
            {"control_risk": 0.4, "margin": -0.05},
            {"control_risk": 0.3, "estimand_fun": "odds_ratio"},
            {"control_risk": 0.3, "estimand_fun": "1 - psi1 / psi0"},
            {"control_rate": 2, "overdispersion": 1, "estimand_fun": "rate_ratio"},
        ]
    ),
    n=st.integers(400, 10**7),
    share=st.floats(0.3, 0.7),
    power=st.floats(0.5, 0.95),
    r_squared=st.sampled_from([0, 0.3]),
    side=st.sampled_from(["less", "greater"]),
)
def test_size_power_and_effect_are_each_others_inverses(outcome, n, share, power, r_squared, side):
    design = {"exposure_prob": share, "dropout": 0.1, "r_squared": r_squared, "alternative": side, **outcome}
    effect = pc.detectable_effect(n, power=power, **design)
    assert (effect < effect.assumptions["margin"]) == (side == "less")
    assert pc.power_assumed(effect, n=n, **design) == pytest.approx(power, abs=1e-6)
    assert pc.samplesize_assumed(effect, power=power, **design) == pytest.approx(n, rel=1e-5)


def test_the_nearest_effect_is_found_where_power_rises_and_falls_again():
    """The variance of a log rate ratio grows without limit as the treated rate goes to 0."""
    design = {"control_rate": 1, "overdispersion": 0, "estimand_fun": "rate_ratio", "n": 48}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PostcardWarning)
        ratios = np.linspace(0.02, 0.6, 59)
        enough = ratios[[pc.power_assumed(ratio, **design) >= 0.9 for ratio in ratios]]
        assert enough.min() > ratios[0]
        assert pc.detectable_effect(alternative="less", **design) == pytest.approx(enough.max() + 0.005, abs=0.005)


def test_results_are_plain_data_and_state_the_saving():
    size = pc.samplesize_assumed(5, sd=12, r_squared=0.4)
    assert noted(size, "formula gives 246, so adjustment saves 39%") and "control_mean" not in size.assumptions
    for result in (size, pc.power_assumed(5, sd=12, n=200), pc.detectable_effect(200, sd=12)):
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == pickle.loads(pickle.dumps(result)).to_dict()
        page = result.report(title="<script>")
        assert str(result).splitlines()[0] in page and "<script>" not in page


def test_doubtful_designs_warn():
    with pytest.warns(pc.PostcardWarning, match="under 5 expected events"):
        pc.samplesize_assumed(**risks(0.2, 0.01))
    with pytest.warns(pc.PostcardWarning, match="Check its unit"):
        pc.power_assumed(0, sd=0.1, margin=-10, n=200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_effect": 1}, "one of control_risk"),
        ({"target_effect": 1, "sd": 1, "control_risk": 0.2}, "You gave control_risk and sd"),
        ({"sd": 1}, "either as target_effect, or by treated_mean"),
        (risks(0.3, 0.2, target_effect=-0.1), "in one way"),
        (risks(30, 20), "For 30%, pass 0.3"),
        (risks(0.3, 0.3), "equals the margin"),
        (risks(0.3, 0.2, margin=10), "pass 0.1"),
        (risks(0.3, 0.2, follow_up_time=2), "follow_up_time would have no effect with control_risk"),
        (risks(0.3, 0.2, r_squared=1), "r_squared is 1"),
        (risks(0.3, 0.2, family="binomial"), "no option 'family'"),
        ({"target_effect": -0.4, "control_risk": 0.3}, "unreachable"),
        ({"control_rate": 1, "treated_rate": 0.5}, "needs overdispersion"),
        (rates(1, 0.5, 0.25, r_squared=0.3), "at most 0.2 "),
        (rates(2, 0.5, 0, estimand_fun="risk_ratio"), "needs means between 0 and 1"),
        (rates(1, 0.5, 0, inference="score"), "needs control_risk"),
        ({"target_effect": 0.8, "sd": 1, "estimand_fun": "rate_ratio"}, "Pass control_mean"),
        ({"treated_mean": 3, "sd": 1}, "needs control_mean"),
        ({"target_effect": 1, "sd": 1e200}, "too extreme"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.samplesize_assumed(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control_risk": 0.3}, "depends on its direction"),
        ({"sd": 1, "margin": 1}, "depends on its direction"),
        (risks(0.3, 0.2, alternative="less"), "Leave it out"),
        ({"control_risk": 0.95, "margin": 0.1, "alternative": "less"}, "no treated mean gives the margin"),
        ({"control_risk": 0.02, "alternative": "less"}, "no effect that is less than 0 reaches 90%"),
    ],
)
def test_refusals_of_a_detectable_effect(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.detectable_effect(100, **options)
