"""The hypothesis and the power function that every size comes from."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.power import NormalIndPower
from statsmodels.stats.proportion import samplesize_proportions_2indep_onetail

import postcard_core as pc
from postcard_core.toolkit import BlindedPlan, Hypothesis, PlannedTrial, PowerFunction, resolve_component
from tests.conftest import make_trial


def test_a_size_is_that_of_statsmodels():
    each = NormalIndPower().solve_power(0.3, alpha=0.01, power=0.8, alternative="larger")
    assert PowerFunction(Hypothesis(-0.1, "greater", 0.02), 4).size(0.8, 0.2) == pytest.approx(2 * each, rel=1e-6)


def test_a_variance_under_the_null_moves_the_critical_value():
    function = PowerFunction(Hypothesis(0, "less"), 2 * (0.3 * 0.7 + 0.2 * 0.8), null_variance=4 * 0.25 * 0.75)
    assert function.size(0.9, -0.1) == pytest.approx(2 * samplesize_proportions_2indep_onetail(-0.1, 0.3, 0.9))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0.05, 0.95), st.floats(0.5, 0.99), st.floats(0.5, 2), st.sampled_from(["natural", "log", "logit"]))
def test_power_and_size_undo_each_other(effect, power, ratio, scale):
    function = PowerFunction(Hypothesis(0.96, "less", scale=scale), 3, null_variance=3 * ratio, allowance=5)
    assert function.power(function.size(power, effect), effect) == pytest.approx(power)


def test_no_size_shows_an_effect_on_the_other_side():
    function = PowerFunction(Hypothesis(1, "less", scale="log"), np.array([4, np.nan]))
    assert function.size(0.9, 1.2).tolist() == [np.inf, np.inf]
    assert function.power(100, 1)[0] == pytest.approx(0.025)
    with pytest.raises(pc.PostcardError, match="is not less than the margin 1"):
        function.hypothesis.require_beyond(1.2)


@pytest.mark.parametrize("wrong", [{"alternative": "two-sided"}, {"alpha": 5}, {"scale": "square"}])
def test_a_wrong_hypothesis_is_refused(wrong):
    with pytest.raises(pc.PostcardError, match=next(iter(wrong))):
        Hypothesis(**{"margin": 0, "alternative": "less"} | wrong)


def test_plans_expose_their_hypothesis():
    ratio = resolve_component(pc.Estimand, "risk_ratio")
    fields = {"estimand": ratio, "target_effect": 0.5, "exposure_prob": 0.5, "alpha": 0.1, "options": {}}
    planned = PlannedTrial(**fields, margin=None, alternative=None).hypothesis
    assert planned == Hypothesis(1, "less", 0.1, "log") and planned.distance(0.5) == pytest.approx(np.log(2))
    running = BlindedPlan(**fields, margin=1.2, alternative="less", scale=planned.scale, null=1.2)
    assert running.hypothesis == Hypothesis(1.2, "less", 0.1, "log")


def test_a_number_needed_to_treat_is_reestimated_as_its_difference():
    def needed(target, estimand):
        blind = make_trial().drop(columns="arm")
        return pc.reestimate_sample_size(
            "event ~ x", blind, target, 0.5, family="binomial", estimand_fun=estimand
        ).needed

    assert needed(10, "1 / (psi1 - psi0)") == pytest.approx(needed(0.1, "ate"))
