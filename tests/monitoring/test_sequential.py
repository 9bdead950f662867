"""Sequential designs, against R's rpact 3.3.4, the multivariate normal distribution, and simulation."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import postcard_core as pc
from tests.calibration.populations import binary, continuous

CASES = json.loads(Path(__file__).with_name("rpact.json").read_text())
DESIGN = pc.sequential_design([1 / 3, 2 / 3, 1], futility=[0, 0.5])


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_agrees_with_rpact(case):
    design = pc.sequential_design(**case["call"])
    result = design.monitor(**case["monitor"]) if "monitor" in case else design
    for name, expected in case["expect"].items():
        ours = getattr(result, name)
        assert (ours(**case.get(name, {})) if callable(ours) else ours) == pytest.approx(expected, rel=1e-5, abs=2e-6)
    if also := case.get("also"):
        assert design.to_frame().power.tolist() == pytest.approx(also["cumulative_power"], abs=1e-5)
        expected = {when: also[f"expected_information_{when}"] for when in ("null", "target")}
        assert design.expected_information == pytest.approx(expected, abs=1e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.9), st.floats(0.002, 0.09), st.floats(-6, 3))
def test_the_bounds_spend_alpha(first, gap, gamma):
    shares = np.array([first, first + gap, 1])
    design = pc.sequential_design(shares, spending={"name": "hwang_shih_decani", "gamma": gamma})
    correlation = np.sqrt(np.minimum.outer(shares, shares) / np.maximum.outer(shares, shares))
    normal = stats.multivariate_normal(cov=correlation, seed=0)
    assert 1 - normal.cdf(design.efficacy) == pytest.approx(0.025, abs=3e-5) and design.inflation >= 1


def test_one_look_is_the_fixed_design():
    design = pc.sequential_design([1])
    assert design.efficacy == pytest.approx([1.959964]) and design.inflation == 1 and design.futility == ()
    look = design.monitor([0.3], [0.1], max_information=100)
    assert (look.decision, look.p_value, look.estimate) == (
        "efficacy",
        pytest.approx(0.00135, 1e-3),
        pytest.approx(0.3),
    )
    assert look.conf_int(0.9) == pytest.approx(stats.norm.interval(0.9, 0.3, 0.1))


def test_decisions():
    def decide(estimates, **options):
        return DESIGN.monitor(estimates, [0.1, 0.07, 0.055][: len(estimates)], max_information=300, **options)

    assert [decide(path).decision for path in ([0.1], [-0.1], [-0.1, 0.1], [0.1, 0.2], [0.1, 0.1, 0.1])] == [
        *("continue", "futility", "continue", "efficacy", "no efficacy")
    ]
    assert decide([0.1, 0.1, 0.1]).efficacy[:2] == pytest.approx(decide([0.1, 0.1]).efficacy, abs=1e-10)
    wrong_side = decide([-0.3], final=True)
    assert wrong_side.p_value == pytest.approx(0.99865, abs=1e-5) and "consider harm" in str(wrong_side)
    assert decide([-0.4], alternative="less").decision == "efficacy"
    assert "p_value" not in decide([0.1]).to_dict() and "Median-unbiased" in str(decide([0.1, 0.2]))
    with pytest.raises(pc.PostcardError, match="Look 2 crossed its efficacy bound"):
        decide([0.1, 0.2, 0.2])
    with pytest.raises(pc.PostcardError, match="no conditional power"):
        decide([0.1, 0.2]).conditional_power(0.1)


def test_futility_by_spending_is_the_designs_at_the_planned_looks():
    design = pc.sequential_design([0.4, 0.7, 1], futility="pocock")
    look = design.monitor([0.1, 0.1], np.array([400, 700]) ** -0.5, max_information=1000, margin=0.04)
    assert look.futility == pytest.approx(design.futility, abs=1e-8)


def test_results_need_no_arithmetic():
    data = binary(0.4, 0.25, 0.5)(450, np.random.default_rng(3))
    options = {"family": "binomial", "estimand_fun": "risk_ratio"}
    fits = [pc.analyze("y ~ arm + x1", "arm", 0.5, data[:n], **options) for n in (140, 310)]
    first, second = (DESIGN.monitor(fits[:k], max_information=450, alternative="less") for k in (1, 2))
    assert first.fractions == (140 / 450,) and first.estimate == pytest.approx(fits[0].estimate)
    assert first.p_value == pytest.approx(fits[0].test(None, "less").p_value)
    assert second.conf_int() == pytest.approx(fits[1].conf_int(), rel=0.05) and "less than 1" in str(second)
    assert first.conditional_power(0.6) > first.conditional_power(1) > 0
    assert first.conditional_power(0.6) == first.conditional_power(0.6, [300, 450])
    assert DESIGN.monitor(fits[:1], max_information=450).decision == "futility"  # a ratio is never taken as it is
    assert json.dumps(pickle.loads(pickle.dumps(second)).to_dict(), allow_nan=False) and second.plot().axes


def test_a_changed_analysis_or_order_is_refused():
    data = continuous("normal", 0.5)(200, np.random.default_rng(0))
    early, late = (pc.analyze("y ~ arm + x1", "arm", 0.5, data[:n]) for n in (100, 200))
    for looks, message in [
        ([early, pc.analyze("y ~ arm", "arm", 0.5, data)], "in its formula"),
        ([early, pc.analyze("y ~ arm + x1", "arm", 0.5, data, prog_model="x2")], "in its score"),
        ([early, late.contrast(0, 1)], "in its contrast"),
        ([late, early], "participants is 200 at look 1 and 100 at look 2"),
        ([early, 0.3], "not both"),
    ]:
        with pytest.raises(pc.PostcardError, match=message):
            DESIGN.monitor(looks, max_information=300)
    with pytest.warns(pc.PostcardWarning, match="own unit: participants"):
        DESIGN.monitor([early], max_information=25)


def test_stage_wise_inference_in_simulated_paths():
    """Its interval covers, and its estimate is too high half of the time, however the trials stop."""
    rng, information, covered, too_high = np.random.default_rng(0), np.array([100, 200, 300]), [], []
    design = pc.sequential_design([1 / 3, 2 / 3, 1], spending="pocock")
    for estimates in rng.normal(15, 10, (300, 3)).cumsum(axis=1) / information:
        stop = np.argmax([*(estimates * information**0.5 >= design.efficacy)[:2], True]) + 1
        look = design.monitor(estimates[:stop], information[:stop] ** -0.5, max_information=300)
        covered.append(look.conf_int()[0] < 0.15 < look.conf_int()[1])
        too_high.append(look.estimate > 0.15)
    assert abs(np.mean(covered) - 0.95) < 3 * math.sqrt(0.05 * 0.95 / 300)
    assert abs(np.mean(too_high) - 0.5) < 3 * math.sqrt(0.25 / 300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fractions": [50, 100]}, "ends at 100"),
        ({"fractions": [0.4, 0.8]}, "ends at 0.8"),
        ({"fractions": [0.6, 0.5, 1]}, "must rise"),
        ({"fractions": 3}, "must be a list"),
        ({"fractions": np.linspace(0.01, 1, 100)}, "1 to 50 looks"),
        ({"futility": [3]}, "below the efficacy bound 2.963"),
        ({"futility": [0, 0]}, "each of the 1 looks"),
        ({"spending": "obrien-fleming"}, "Did you mean"),
        ({"spending": "hwang_shih_decani"}, "needs its gamma"),
        ({"power": 90}, "pass 0.9"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.sequential_design(**{"fractions": [0.5, 1], **options})


def test_a_hazard_ratio_is_counted_by_events():
    rng = np.random.default_rng(0)
    data = continuous("normal", 0.5)(400, rng)
    life = rng.exponential(np.exp(0.5 * data.x1 + 0.2 * data.arm))
    cuts = [data.assign(time=np.minimum(life, end), event=1 * (life < end)) for end in (0.3, 0.8)]
    fits = [pc.analyze("Surv(time, event) ~ arm + x1", "arm", 0.5, cut, estimator="hazard_ratio") for cut in cuts]
    look = DESIGN.monitor(fits, max_information=300, alternative="less")
    assert look.to_frame().information.tolist() == [cut.event.sum() for cut in cuts] and "Events" in str(look)
    assert stats.norm.sf(look.statistics[-1]) == pytest.approx(fits[-1].test(None, "less").p_value)
