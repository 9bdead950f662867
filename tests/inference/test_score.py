"""The score test, against published intervals and a second implementation by general optimisers."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import postcard_core as pc
from postcard_core.inference.score import binomial_variance, null_risks
from tests.calibration.populations import binary

TRIAL = binary(0.25, 0.12, 2 / 3)(240, np.random.default_rng(0))
TREATED_RISK = {
    "ate": lambda q0, value: q0 + value,
    "risk_ratio": lambda q0, value: q0 * value,
    "odds_ratio": lambda q0, value: special.expit(special.logit(q0) + math.log(value)),
}


def table(*arms):
    """A trial from each arm's events and size."""
    rows = [(arm, int(i < events)) for arm, (events, size) in enumerate(arms) for i in range(size)]
    return pd.DataFrame(rows, columns=["arm", "y"])


def analyse(data=TRIAL, formula="y ~ arm + x1 + x2", estimand="ate", **options):
    return pc.analyze(formula, "arm", "observed", data, **{"family": "binomial", "estimand_fun": estimand, **options})


def naive_statistic(fit, estimand, value):
    (p0, p1), (n0, n1), v = fit.means_counterfactual, fit.arm_sizes, fit.vcov.to_numpy()

    def deviance(q0):
        arms = ((n0, p0, q0), (n1, p1, TREATED_RISK[estimand](q0, value)))
        return -sum(n * (special.xlogy(p, q) + special.xlogy(1 - p, 1 - q)) for n, p, q in arms)

    ends = {"ate": (max(0, -value), min(1, 1 - value)), "risk_ratio": (0, min(1, 1 / (value or 1)))}
    q0 = optimize.minimize_scalar(deviance, bounds=ends.get(estimand, (0, 1)), options={"xatol": 1e-13}).x
    q1 = TREATED_RISK[estimand](q0, value)
    r = {"ate": 1, "risk_ratio": value, "odds_ratio": q1 * (1 - q1) / (q0 * (1 - q0))}[estimand]
    at_estimates, at_null = (a * (1 - a) / n1 + r**2 * b * (1 - b) / n0 for a, b in ((p1, p0), (q1, q0)))
    z = (p1 - q1 - r * (p0 - q0)) / math.sqrt((v[1, 1] - 2 * r * v[0, 1] + r**2 * v[0, 0]) / at_estimates * at_null)
    g = (q1 * (1 - q1) * (1 - 2 * q1) / n1**2 - r**3 * q0 * (1 - q0) * (1 - 2 * q0) / n0**2) / (6 * at_null**1.5)
    return 2 * (z + g) / (1 + math.sqrt(max(1 + 4 * g * (z + g), 0)))


def test_the_null_risks_give_miettinen_and_nurminens_interval():
    def z(difference):
        p, n = (np.array(56 / 70), np.array(48 / 80)), (70, 80)
        q1, q0, slope = null_risks("difference", np.array(difference), *p, *n)
        return (0.2 - difference) / math.sqrt(binomial_variance(q1, q0, *n, slope) * 150 / 149)

    limits = [optimize.brentq(lambda d, c=c: z(d) - c, -0.5, 0.9) for c in stats.norm.ppf([0.975, 0.025])]
    assert limits == pytest.approx([0.05283, 0.33817], abs=5e-6)


@pytest.mark.parametrize(
    ("estimand", "margins"), [("ate", [0, -0.2, 0.1]), ("risk_ratio", [1, 0.3, 1.5]), ("odds_ratio", [1, 0.2, 2])]
)
def test_it_agrees_with_a_second_implementation(estimand, margins):
    fit = analyse(estimand=estimand)
    for margin in margins:
        expected = naive_statistic(fit, estimand, margin)
        assert fit.test(margin).statistic == pytest.approx(expected, rel=1e-5)
        assert fit.test(margin, "less").p_value == pytest.approx(stats.t.cdf(expected, 236), rel=1e-4)
    at_limits = [naive_statistic(fit, estimand, limit) for limit in fit.conf_int(0.9)]
    assert at_limits == pytest.approx(stats.t.ppf([0.95, 0.05], 236), rel=1e-5)


def test_it_is_the_default_only_where_an_estimator_is_named():
    wald = analyse(inference="wald")
    released = pc.rctglm("y ~ arm + x1 + x2", "arm", "observed", TRIAL, family="binomial", variance="small_sample")
    assert wald.conf_int() == released.conf_int() != analyse().conf_int()
    assert (analyse().estimate, analyse().std_error) == (wald.estimate, wald.std_error)
    inferences = [fit.provenance["settings"]["inference"] for fit in (analyse(), wald, released)]
    assert inferences == ["score", "wald", "wald"]
    assert any("default of analyze" in note for note in released.notes)


@pytest.mark.parametrize(
    ("estimand", "base", "transform"),
    [
        ("1 - psi1 / psi0", "risk_ratio", lambda x: 1 - x),
        ("log_risk_ratio", "risk_ratio", np.log),
        ("psi0 / psi1", "risk_ratio", lambda x: 1 / x),
        ("log_odds_ratio", "odds_ratio", np.log),
        ("100 * (psi0 - psi1)", "ate", lambda x: -100 * x),
        ("1 / (psi0 - psi1)", "ate", lambda x: -1 / x),
    ],
)
def test_a_function_of_a_measure_gets_its_test(estimand, base, transform):
    data = table((40, 100), (15, 100))
    fit, plain = (analyse(data, "y ~ arm", name) for name in (estimand, base))
    assert fit.conf_int() == pytest.approx(sorted(transform(np.array(plain.conf_int()))), rel=1e-8)
    assert fit.p_value == pytest.approx(plain.p_value)
    limit = fit.conf_int()[0]
    assert fit.test(limit, "greater").p_value == pytest.approx(0.025, rel=1e-6)


def test_another_estimand_falls_back_with_a_note():
    fit = analyse(estimand="asin(sqrt(psi1)) - asin(sqrt(psi0))", inference="score")
    assert fit.conf_int() == analyse(estimand=fit.estimand, inference="wald").conf_int()
    assert any("therefore Wald's" in note for note in fit.notes)


def test_no_events_in_an_arm():
    """With normal quantiles and no design effect to speak of, the published method gives 0 to 0.313."""
    fit = analyse(table((10, 200), (0, 200)), "y ~ arm", "risk_ratio", variance="influence")
    assert fit.estimate == 0 and math.isnan(fit.std_error) and fit.p_value < 0.01
    assert fit.conf_int() == pytest.approx((0, 0.313), abs=5e-4)
    assert fit.contrast(0, 1).conf_int() == pytest.approx((1 / fit.conf_int()[1], math.inf))
    assert "0 to 0.31" in str(fit.summary()) and "nan" not in str(fit) and "score test" in fit.report()
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["std_error"] is None
    assert pickle.loads(pickle.dumps(fit)).conf_int() == fit.conf_int()
    with pytest.raises(pc.PostcardError, match="analyze and inference="):
        pc.rctglm("y ~ arm", "arm", 0.5, table((10, 200), (0, 200)), family="binomial", estimand_fun="risk_ratio")


def test_several_arms():
    data = table((30, 100), (12, 100), (0, 100))
    fit = analyse(data, "y ~ arm", "risk_ratio", reference=0)
    rows = fit.to_frame(pairs="all", adjust="dunnett")
    alone = analyse(data[data.arm < 2], "y ~ arm", "risk_ratio")
    assert (rows.conf_low[0], rows.conf_high[0]) == pytest.approx(alone.conf_int(), rel=0.01)
    assert (rows.p_value <= rows.p_adjusted).all() and (rows.p_adjusted <= 3 * rows.p_value).all()
    assert (rows.conf_high_adjusted > rows.conf_high).all()
    assert fit.contrast(2, 1).p_value == rows.p_value[2]


def test_two_arms_without_events_say_nothing_and_stop_no_other():
    rows = analyse(table((0, 60), (0, 60), (9, 60)), "y ~ arm", "risk_ratio", reference=0).to_frame()
    assert math.isnan(rows.estimate[0]) and rows.p_value[0] == 1
    assert (rows.conf_low[0], rows.conf_high[0]) == (0, math.inf)
    assert rows.estimate[1] == math.inf and rows.conf_low[1] > 1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(list(TREATED_RISK)), st.integers(5, 80), st.integers(5, 80), st.data())
def test_any_table(estimand, n0, n1, data):
    events = [data.draw(st.integers(0, n)) for n in (n0, n1)]
    if sum(events) in (0, n0 + n1):
        return
    fit = analyse(table((events[0], n0), (events[1], n1)), "y ~ arm", estimand)
    (low, high), null = fit.conf_int(), 0 if estimand == "ate" else 1
    assert low <= fit.estimate <= high and low >= (-1 if estimand == "ate" else 0)
    assert (fit.p_value < 0.05) == (not low <= null <= high)
    assert fit.conf_int(0.99)[0] <= low and fit.conf_int(0.99)[1] >= high
    assert fit.contrast(0, 1).p_value == pytest.approx(fit.p_value, rel=1e-5)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_the_simulator_runs_the_same_test(family):
    design = {"family": family, "estimand_fun": "risk_ratio", "estimator": "glm"}
    draw = binary(0.1, 0.01, 0.5)
    simulation = pc.simulate_trials("y ~ arm + x1", "arm", 0.5, n=200, n_sim=12, data_fun=draw, margin=0.8, **design)
    rows = simulation.replicates
    assert (rows.estimate == 0).any() and simulation.n_failed == 0 and math.isfinite(simulation.estimated_se)
    for number, row in rows.iterrows():
        fit = pc.analyze("y ~ arm + x1", "arm", 0.5, simulation.replicate_data(number), **design)
        expected = (row.conf_low, row.conf_high, row.p_value)
        assert (*fit.conf_int(), fit.test(0.8).p_value) == pytest.approx(expected, rel=1e-5)
    assert simulation.plot().axes


def test_pooling_is_by_walds_test_and_says_so():
    data = [TRIAL.assign(x1=TRIAL.x1 + np.random.default_rng(seed).normal(size=240)) for seed in range(3)]
    pooled, wald = (pc.pool([analyse(one, **options) for one in data]) for options in ({}, {"inference": "wald"}))
    assert pooled.conf_int() == wald.conf_int() and any("not by score" in note for note in pooled.notes)
    assert "score test" not in str(pooled).partition("Notes")[0]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x1 ~ arm", {"family": "gaussian", "inference": "score"}, "needs an outcome of 0 and 1"),
        ("y ~ arm", {"inference": "scor"}, "Did you mean 'score'"),
        ("y ~ arm", {"inference": {"name": "score", "draws": 99}}, "no effect"),
        ("y ~ arm", {"estimator": "standardized_rate", "family": "poisson", "inference": "score"}, "no plain risks"),
        ("y ~ arm + I(y + 0 * x1)", {}, "both sides|copy of the outcome|outcome"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        analyse(formula=formula, **options)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(TREATED_RISK)),
    st.sampled_from(["binomial", "gaussian", "poisson"]),
    st.sampled_from([0, 1, 2, 20, 38, 39, 40]),
    st.sampled_from([1, 5, 35, 39]),
    st.booleans(),
    st.integers(0, 1000),
)
@pytest.mark.filterwarnings("ignore:Separation")
def test_any_working_model_at_the_ends_of_the_range(estimand, family, events, other_events, is_turned, seed):
    data = table((events, 40), (other_events, 40))
    data["x"] = data.y / 2 + np.random.default_rng(seed).normal(size=80)
    fit = analyse(data, "y ~ arm + x", estimand, family=family, reference=int(is_turned))
    (low, high), plain = fit.conf_int(), fit.unadjusted().conf_int()
    assert (fit.p_value < 0.05) == (not low <= (estimand != "ate") <= high)
    if ((fit.means_counterfactual - 0.5).abs() < 0.5).all() or events in (0, 40):
        assert (low == 0, high == math.inf) == (plain[0] == 0, plain[1] == math.inf) or any(
            "outside 0 to 1" in note for note in fit.notes
        )
    if events in (0, 40):
        assert fit.means_counterfactual[0] == events / 40 and any("Every outcome" in note for note in fit.notes)


def test_a_linear_model_with_two_empty_arms():
    data = pd.DataFrame({"arm": np.arange(150) % 3, "x": np.random.default_rng(3).normal(size=150)})
    data["y"] = 1 * ((data.arm == 2) & (data.x > 0))
    linear, plain = (analyse(data, formula, family="gaussian", reference=0) for formula in ("y ~ arm + x", "y ~ arm"))
    assert linear.contrast(1).conf_int() == pytest.approx(plain.contrast(1).conf_int(), rel=0.01)
