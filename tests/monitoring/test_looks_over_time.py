"""What changes between looks: the maximum, information that stalls, and results that are no longer at hand."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import postcard_core as pc
from tests.conftest import make_trial, noted

DESIGN = pc.sequential_design([1 / 3, 2 / 3, 1], spending="pocock", futility="obrien_fleming")
TRIAL = make_trial(seed=2).assign(arm=lambda d: np.random.default_rng(0).permutation(d.arm))
FITS = [pc.analyze("y ~ arm + x", "arm", 0.5, TRIAL[:n]) for n in (100, 200, 300)]
pytestmark = pytest.mark.filterwarnings("ignore:This look has")


def at(amounts, maxima, **options):
    return DESIGN.monitor([0] * len(amounts), np.power(amounts, -0.5), max_information=maxima, **options)


@settings(max_examples=12)
@given(st.floats(210, 900), st.floats(210, 900), st.floats(220, 900))
def test_a_new_maximum_keeps_past_bounds_and_the_level(first, second, last):
    amounts, maxima = np.array([100, 200, last]), [first, second, last]
    steps = [at(amounts[:count], maxima[:count]) for count in (1, 2, 3)]
    assert steps[2].efficacy[:2] == steps[1].efficacy and steps[1].efficacy[:1] == steps[0].efficacy
    assert steps[2].futility == steps[1].futility and steps[1].futility[:1] == steps[0].futility
    correlation = np.sqrt(np.minimum.outer(amounts, amounts) / np.maximum.outer(amounts, amounts))
    for count, fraction in ((2, max(100 / first, 200 / second)), (3, 1)):
        normal = stats.multivariate_normal(cov=correlation[:count, :count], seed=0)
        spent = 0.025 * np.log1p((np.e - 1) * fraction)
        assert 1 - normal.cdf(steps[count - 1].efficacy) == pytest.approx(spent, abs=3e-5)


def test_a_futility_bound_spends_under_its_own_maximum():
    look = at([100, 200], [300, 400])
    drift = (stats.norm.ppf(0.975) + stats.norm.ppf(0.9)) * np.sqrt(DESIGN.inflation * np.array([100, 200]) / 400)
    normal = stats.multivariate_normal(drift, [[1, 0.5**0.5], [0.5**0.5, 1]])
    stopped = normal.cdf([look.efficacy[0], look.futility[1]], lower_limit=[look.futility[0], -10])
    spent = 2 * stats.norm.cdf(stats.norm.ppf(0.05) / np.sqrt([1 / 3, 1 / 2]))
    assert stopped == pytest.approx(spent[1] - spent[0], abs=1e-5) and noted(look, "decided blind")


def test_a_fraction_that_falls_spends_nothing():
    look = at([100, 120], [300, 600])
    assert (look.efficacy[1], look.futility[1]) == (np.inf, -np.inf) and noted(look, "no error to spend")
    with pytest.raises(pc.PostcardError, match="no entry for look 2"):
        at([100, 120], [300])


def test_information_that_fails_to_rise():
    noisy = TRIAL.assign(y=TRIAL.y + 1.5 * (TRIAL.index >= 200) * np.random.default_rng(0).normal(size=300))
    fits = [*FITS[:2], pc.analyze("y ~ arm + x", "arm", 0.5, noisy)]
    options = {"max_information": 1.5 * FITS[1].std_error ** -2, "information": "inverse_variance"}
    assert fits[2].std_error > fits[1].std_error
    with pytest.raises(pc.PostcardError, match="put off a look"):
        DESIGN.monitor(fits, **options)
    with pytest.warns(pc.PostcardWarning, match="has not risen since look 2"):
        look = DESIGN.monitor(fits, final=True, **options)
    spent = 0.025 * np.log1p((np.e - 1) * 2 / 3)
    assert look.efficacy[-1] == pytest.approx(stats.norm.isf(0.025 - spent))
    assert look.p_value == pytest.approx(spent + fits[2].test(None, "greater").p_value)
    assert "estimate" not in look.to_dict() and "Bonferroni" in look.report()
    with pytest.raises(pc.PostcardError, match="did not rise"):
        look.conf_int()
    with pytest.raises(pc.PostcardError, match="would have the data of look 2"):
        DESIGN.monitor([*FITS[:2], FITS[1]], final=True, **options)


def test_a_record_stands_for_the_earlier_results():
    record = None
    for count, fit in enumerate(FITS, start=1):
        record = json.loads(json.dumps(DESIGN.monitor([fit], max_information=300, earlier=record).to_dict()))
        assert record == DESIGN.monitor(FITS[:count], max_information=300).to_dict()
    first = DESIGN.monitor(FITS[:1], max_information=300)
    assert DESIGN.monitor(FITS[1:], max_information=300, earlier=first).to_dict() == record
    for earlier in ({}, 3, record | {"looks": [{}]}, at([100], 300)):
        with pytest.raises(pc.PostcardError, match="cannot be read"):
            DESIGN.monitor(FITS[2:], max_information=300, earlier=earlier)
    with pytest.raises(pc.PostcardError, match="earlier would have no effect"):
        at([200], 300, earlier=first)


def test_a_refit_is_the_same_analysis():
    """The score is trained again, theta is estimated again, and a covariate has gaps only at the later look."""
    rows = TRIAL.assign(x=TRIAL.x.where(TRIAL.index != 150))[["count", "arm", "x", "age"]]
    score = {"data_hist": make_trial(seed=5)[["count", "age"]], "learners": "glm"}
    options = {"family": "negative_binomial", "missing": "impute", **score}
    first = pc.analyze("count ~ arm + x + age", "arm", 0.5, rows[:100], **options)
    second = pc.analyze("count ~ .", "arm", 0.5, rows[:200], **options)
    assert DESIGN.monitor([first, second], max_information=300).fractions == (1 / 3, 2 / 3)
    wider = pc.analyze("count ~ . - y", "arm", 0.5, rows.assign(y=1, time=TRIAL.time), **options)
    other = pc.analyze("count ~ .", "arm", 0.5, rows, **options | {"data_hist": score["data_hist"][1:]})
    for later, message in ((wider, "in its formula"), (other, "in its score")):
        with pytest.raises(pc.PostcardError, match=message):
            DESIGN.monitor([first, later], max_information=300)


def test_counts_that_begin_as_zeros_and_ones_are_the_same_analysis():
    rows = TRIAL.assign(y=np.where(TRIAL.index < 100, TRIAL.event, TRIAL["count"]))
    fits = [pc.analyze("y ~ arm", "arm", 0.5, rows[:n], family="poisson") for n in (100, 200)]
    assert [fit.provenance["settings"]["inference"] for fit in fits] == ["score", "wald"]
    assert len(DESIGN.monitor(fits, max_information=300).efficacy) == 2


def test_too_few_draws_for_a_bound_are_warned_of():
    fit = pc.analyze("y ~ arm", "arm", 0.5, TRIAL[:100], inference={"name": "rerandomization", "draws": 99})
    with pytest.warns(pc.PostcardWarning, match="With 99 draws"):
        pc.sequential_design([1 / 3, 1]).monitor([fit], max_information=300)


def test_the_report(tmp_path):
    look = DESIGN.monitor(FITS[:1], max_information=300, target_effect=0.4)
    page = look.report(tmp_path / "look.html", title="<b>", sources={"Data": "<i>"}, notes=["<script>"])
    assert page == (tmp_path / "look.html").read_text(encoding="utf-8")
    assert not any(tag in page for tag in ("<b>", "<i>", "<script>"))
    assert all(text in page for text in ("data:image/png", f"{look.efficacy[0]:.3f}", "y ~ arm + x", "unblinded"))
    shown = look.to_dict()["conditional_power"]
    assert shown["target"] == look.conditional_power(0.4) and f"{shown['target']:.1%}" in page
    assert shown["estimate"] == pytest.approx(look.conditional_power(FITS[0].estimate), rel=0.05)
    assert at([299.99], 300).to_dict()["conditional_power"] == {} and "Median-unbiased" in at([300], 300).report()
