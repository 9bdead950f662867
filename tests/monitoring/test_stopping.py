"""The interval of a trial that stops, looks without a statistic, and bounds at tiny levels."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import postcard_core as pc
from tests.calibration.stopping import Cell
from tests.conftest import make_trial

pytestmark = pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
DESIGN = pc.sequential_design([0.6, 1])


def cases(treated, control, n=400):
    """Two arms of `n`, with so many events in each."""
    rank, arm = np.tile(np.arange(n), 2), np.repeat([1, 0], n)
    y = 1 * (rank < np.where(arm, treated, control))
    return pd.DataFrame({"arm": arm, "y": y, "t": np.where(y, 1 + rank, 500), "years": 1.0})


def hazards(data):
    return pc.analyze("Surv(t, y) ~ arm", "arm", 0.5, data, estimator="hazard_ratio")


def risks(data, estimand="risk_ratio"):
    return pc.analyze("y ~ arm", "arm", 0.5, data, family="binomial", estimand_fun=estimand)


def at_first_look(fit, **options):
    return DESIGN.monitor([fit], information="inverse_variance", max_information=1e9, final=True, **options)


@given(st.integers(1, 60), st.integers(20, 150), st.sampled_from([0.8, 0.95, 0.99]), st.sampled_from([None, 0.9]))
def test_at_the_first_look_the_interval_is_that_of_a_trial_without_looks(treated, control, level, margin):
    data = cases(treated, control)
    for fit in (hazards(data), risks(data), risks(data, "odds_ratio")):
        for side in ("less", "greater"):
            look = at_first_look(fit, alternative=side, margin=margin)
            assert (*look.conf_int(level), look.estimate) == pytest.approx((*fit.conf_int(level), fit.estimate))


@pytest.mark.parametrize("inference", ["wald", {"name": "rerandomization", "draws": 199}])
def test_so_it_is_with_few_degrees_of_freedom_and_a_large_effect(inference):
    data = make_trial(16).assign(y=lambda frame: frame.y + 12 * frame.arm)
    fit = pc.analyze("y ~ arm + x", "arm", 0.5, data, inference=inference)
    assert at_first_look(fit).conf_int() == pytest.approx(fit.conf_int())


def test_a_risk_ratio_of_zero_has_the_score_tests_interval():
    fit = risks(cases(0, 20))
    look = DESIGN.monitor([fit], max_information=1300, alternative="less")
    assert look.decision == "efficacy" and look.conf_int() == pytest.approx(fit.conf_int()) and look.estimate == 0


def test_at_a_later_look_each_limit_has_its_tail():
    """By direct integration, with the last analysis's own test against the limit."""
    fits = [risks(cases(8, 18, 240)), risks(cases(10, 40))]
    look = DESIGN.monitor(fits, max_information=800, alternative="less")
    for limit, chance in zip(look.conf_int(), (0.975, 0.025), strict=True):
        away = stats.norm.isf(fits[1].test(limit, "less").p_value)
        first = look.efficacy[0] - (look.statistics[1] - away) * np.sqrt(0.6)

        def later(z, away=away):
            return stats.norm.pdf(z) * stats.norm.sf((away - np.sqrt(0.6) * z) / np.sqrt(0.4))

        assert stats.norm.sf(first) + integrate.quad(later, -9, first)[0] == pytest.approx(chance, abs=1e-6)


def test_a_strong_effect_is_covered():
    found = Cell("hazard ratio", 0.1).run(300, seed=0)
    assert stats.binomtest(round(3 * (found["below"] + found["above"])), 300, 0.05, "greater").pvalue > 0.01


def test_a_look_without_a_statistic_is_refused_and_a_fixed_test_warns():
    fit = hazards(cases(0, 20))
    with pytest.raises(pc.PostcardError, match="no statistic.*no events"):
        DESIGN.monitor([fit], max_information=30, margin=0.7, alternative="less")
    with pytest.warns(pc.PostcardWarning, match="no test against a margin"):
        fit.test(0.7, "less")
    assert any("no test against a margin" in note for note in fit.to_dict(margin=0.7)["notes"])


def test_a_record_of_such_a_look_goes_on():
    """Release 0.2.0 wrote these."""
    options = {"max_information": 50, "margin": 1.3, "alternative": "less"}
    record = DESIGN.monitor([hazards(cases(15, 15))], **options).to_dict()
    later = DESIGN.monitor([hazards(cases(20, 30))], earlier=record, **options)
    record["looks"][0] |= {"statistic": None, "estimate": "inf"}
    mended = DESIGN.monitor([hazards(cases(20, 30))], earlier=record, **options)
    assert (mended.efficacy, mended.p_value, mended.conf_int()) == (later.efficacy, later.p_value, later.conf_int())
    assert "none" in str(mended) and json.dumps(mended.to_dict(), allow_nan=False) and mended.report()


def test_a_tiny_level_has_its_bound():
    """A first bound has a closed form, here 7.1532 as in gsDesign 3.9.0. A second one is checked by integration."""
    exact = stats.norm.isf(2 * stats.norm.sf(stats.norm.isf(0.0025) / np.sqrt(0.15)))
    assert pc.sequential_design([0.15, 0.5, 0.95, 1], alpha=0.01).efficacy[0] == pytest.approx(exact, abs=1e-9)
    design = pc.sequential_design([0.1, 0.102, 1], alpha=0.002)
    (first, second, _), spent, rho = design.efficacy, design.to_frame().alpha_spent, np.sqrt(0.1 / 0.102)

    def crossing(z):
        return stats.norm.pdf(z) * stats.norm.sf((second - rho * z) / np.sqrt(1 - rho**2)) / (spent[1] - spent[0])

    assert first == pytest.approx(stats.norm.isf(spent[0])) and first > 10
    assert integrate.quad(crossing, first - 4, first)[0] == pytest.approx(1, abs=1e-6)


def test_a_record_without_that_bound_keeps_its_decision():
    design = pc.sequential_design([0.15, 0.5, 1], alpha=0.01)
    options = {"max_information": 5400, "alternative": "less"}
    record = design.monitor([risks(cases(10, 150))], **options).to_dict()
    assert record["decision"] == "efficacy"
    record["looks"][0]["efficacy"] = "inf"  # as release 0.2.0 had it, and went on
    assert design.monitor([risks(cases(40, 300, 1350))], earlier=record, **options).efficacy[0] == np.inf


def test_a_score_may_differ_by_rounding_and_by_no_more():
    def look(n, history, earlier=None):
        score = {"data_hist": history, "prog_formula": "y ~ x + age + site", "learners": ["glm"]}
        fit = pc.analyze("y ~ arm", "arm", 0.5, make_trial(200, seed=3).assign(y=lambda d: d.y - d.arm)[:n], **score)
        return DESIGN.monitor([fit], max_information=200, earlier=earlier)

    history = make_trial(300, seed=1).drop(columns="arm")
    first = look(120, history)
    again = look(200, history.sort_values("y").assign(x=lambda frame: frame.x * (1 + 1e-13)), first)
    assert again.to_dict()["analysis"]["score"] != first.to_dict()["analysis"]["score"]
    with pytest.raises(pc.PostcardError, match="its score.*prog_model"):
        look(200, history[1:], first)
