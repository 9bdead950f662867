"""Results that could point the wrong way in silence, and what a report says of them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import postcard_core as pc
from postcard_survival import samplesize_logrank
from tests.survival.trials import NAMES, estimator, fit, make, quietly

TRIAL = make().assign(
    CNSR=lambda d: (1 - d.event) * (1 + d.index % 2),
    flag=lambda d: 1 - d.event,
    CNSRFL=lambda d: np.where(d.event, "N", "Y"),
    not_censored=lambda d: d.event,
    licensor=lambda d: d.event,
    censor_day=lambda d: np.where(d.event, 9, 0),
)
INCIDENCE = "cumulative_incidence"


def warnings_of(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", ["hazard_ratio", "rmst", INCIDENCE])
@pytest.mark.parametrize(
    "event",
    ["CNSR == 1", "CNSR != 1", "0 < CNSR", "!(CNSR == 0)", "CNSR %in% c(0, 2)", "pmin(CNSR, 1)", 'CNSRFL == "Y"'],
)
def test_any_expression_that_counts_the_censored_draws_a_warning(event, name):
    assert "marks as censored" in warnings_of(TRIAL, name=name, outcome=f"Surv(time, {event})")


@pytest.mark.parametrize("column", ["OSCNSR", "pfscnsr", "CNSROS", "OS_CNSR", "OSCENS", "pfsCensored", "is.censored"])
def test_the_flag_is_known_by_its_other_names(column):
    data = TRIAL.rename(columns={"flag": column})
    with warnings.catch_warnings(action="error"), pytest.raises((pc.PostcardError, pc.PostcardWarning), match=column):
        fit(data, outcome=f"Surv(time, {column})")
    assert f"write {column} == 0" in warnings_of(data, outcome=f"Surv(time, {column})", event=1)
    assert not warnings_of(data, outcome=f"Surv(time, 1 - {column})")


@pytest.mark.parametrize(
    "event", ["CNSR < 1", "!(CNSR > 0)", 'CNSRFL == "N"', "not_censored", "licensor", "time < censor_day"]
)
def test_sound_outcomes_draw_none(event):
    assert not warnings_of(TRIAL, outcome=f"Surv(time, {event})")


def test_a_reason_for_censoring_may_be_a_competing_cause_but_not_all_may():
    assert not warnings_of(TRIAL, name=INCIDENCE, outcome="Surv(time, (CNSR == 0) + 2 * (CNSR == 2))")
    assert "marks as censored" in warnings_of(TRIAL, name=INCIDENCE, outcome="Surv(time, CNSR + 1)")


@pytest.mark.parametrize("estimand", ["risk_ratio", "log_risk_ratio", "odds_ratio", "rate_ratio"])
def test_a_ratio_of_survival_says_which_way_it_points(estimand):
    with pytest.warns(pc.PostcardWarning, match="higher value means fewer events.*cumulative_incidence"):
        named = fit(TRIAL, name="survival", estimand_fun=estimand)
    written = fit(TRIAL, name="survival", estimand_fun=named.estimand.text)
    np.testing.assert_allclose(written.conf_int(), named.conf_int())
    assert not warnings_of(TRIAL, name=INCIDENCE, estimand_fun=estimand)


def test_so_does_a_size_for_it():
    options = {"estimator": estimator("survival"), "estimand_fun": "risk_ratio"}
    with pytest.warns(pc.PostcardWarning, match="fewer events"):
        pc.reestimate_sample_size("Surv(time, event) ~ 1", TRIAL.drop(columns="arm"), 0.8, 0.5, **options)
    with pytest.warns(pc.PostcardWarning, match="fewer events"):
        pc.plan_trial("Surv(time, event) ~ 1", TRIAL.drop(columns="arm"), 0.8, 0.5, accrual=1, follow_up=1, **options)


@pytest.mark.parametrize("terms", ["arm + x", "arm * x"])
@pytest.mark.parametrize(("name", "bound"), [("survival", 1), ("rmst", 1), (INCIDENCE, 0)])
def test_an_arm_without_events_borrows_no_risk(name, bound, terms):
    data = TRIAL.assign(time=TRIAL.time + 1.5 * TRIAL.arm)
    result = quietly(fit, data, terms, name)
    assert result.means_counterfactual.iloc[1] == pytest.approx(bound, abs=1e-14)
    assert not result.vcov.iloc[1].any()


def test_nor_does_an_arm_with_nobody_left():
    data = TRIAL.assign(time=TRIAL.time / np.where(TRIAL.arm, 1, 10), event=TRIAL.event | (TRIAL.arm == 0))
    with pytest.raises(pc.PostcardError):
        quietly(fit, data, name="survival", estimand_fun="psi1 / psi0")


@pytest.mark.parametrize("name", NAMES)
def test_tables_and_figure_follow_the_level(name):
    result = fit(TRIAL, "arm", name, variance="influence")
    curves = result.details_for(0.8)["Curves"].query("0.2 < estimate < 0.8 and at_risk > 20")
    np.testing.assert_allclose(curves.conf_high - curves.estimate, stats.norm.ppf(0.9) * curves.std_error)
    assert "80% intervals" in result.plot(0.8).axes[0].get_legend().get_title().get_text()
    if name != INCIDENCE:
        assert (result.details_for(0.5)["Events"].median_low > result.details["Events"].median_low).all()


def test_a_report_names_the_quantity_and_the_correction_that_was_made():
    assert "the mean time without an event up to time 1 " in fit(TRIAL, "arm", "rmst").report().partition("<h2")[0]
    assert "leverage" in fit(TRIAL).report() and "leverage" not in fit(TRIAL, "arm").report()


@pytest.mark.parametrize(("ratio", "advice"), [(1, "pass 0.5"), (1.5, "pass 0.6"), (2, "pass 0.6667"), (60, "For 60%")])
def test_an_allocation_ratio_gets_its_share_as_advice(ratio, advice):
    with pytest.raises(pc.PostcardError, match=advice):
        samplesize_logrank(0.7, ratio, control_hazard=0.1, accrual=1, follow_up=1)
    with pytest.raises(pc.PostcardError, match=advice):
        pc.analyze("y ~ arm", "arm", ratio, pd.DataFrame({"y": TRIAL.x, "arm": TRIAL.arm}))
