import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import postcard_core as pc
from postcard_core.testing import check_component
from postcard_core.toolkit import resolve_component
from tests.conftest import noted, same
from tests.survival import naive
from tests.survival.trials import NAMES, estimator, fit, make, outcome_of, quietly

TRIAL = make()
SEEDS = st.integers(0, 10_000)


def figures(result):
    return result.estimate, result.std_error / result.estimate, result.p_value


def by_loops(data, x, stratum=None, small_sample=True):
    stratum = np.zeros(len(data)) if stratum is None else pd.factorize(stratum)[0]
    arrays = (data[name].to_numpy() for name in ("time", "event", "arm"))
    return naive.logrank(*arrays, np.asarray(x, dtype=float), stratum, small_sample)


@pytest.mark.parametrize("name", NAMES)
def test_conformance(name):
    assert quietly(check_component, resolve_component(pc.Estimator, name)) is None


@given(SEEDS, st.booleans(), st.booleans(), st.booleans(), st.integers(0, 2))
def test_the_hazard_ratio_against_loops(seed, ties, stratified, small_sample, covariates):
    data, names = make(90, seed, arms=3, ties=ties).eval("arm = arm % 2"), ["x", "z"][:covariates]
    options = {"own": {"stratify": "site" if stratified else None}, "variance": None if small_sample else "influence"}
    result = quietly(fit, data, " + ".join(["arm", *names]), **options)
    np.testing.assert_allclose(
        figures(result), by_loops(data, data[names], data.site if stratified else None, small_sample)
    )


def test_someone_who_is_fitted_exactly_still_counts_in_the_variance():
    data = TRIAL.assign(rare=(TRIAL.groupby("arm").cumcount() < 1 + 3 * TRIAL.arm).astype(int))
    np.testing.assert_allclose(figures(quietly(fit, data, "arm + x + rare")), by_loops(data, data[["x", "rare"]]))


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("name", NAMES[1:])
def test_pseudo_outcomes_against_finite_differences(name, ties):
    data = make(60, 3, ties=ties)
    status = data.cause if name == "cumulative_incidence" else data.event
    data["y"] = naive.pseudo_outcomes(name, data.time.to_numpy(), status.to_numpy(), data.arm.to_numpy(), 1)
    for variance in ("small_sample", "ye", "cv", "sandwich", "model", {"name": "bootstrap", "replicates": 50}):
        options = {"variance": variance, "estimand_fun": "psi1 / psi0"}
        linear = quietly(pc.rctglm, "y ~ arm + x", "arm", "observed", data, **options)
        same(quietly(fit, data, name=name, **options), linear, rel=1e-6)


@given(SEEDS, st.sampled_from(NAMES), st.booleans())
def test_units_and_the_order_of_rows_do_not_matter(seed, name, ties):
    data, tau = make(80, seed, ties=ties), {} if name == "hazard_ratio" else {"tau": 1024}
    changed = data.assign(time=1024 * data.time, x=1e6 + 1e3 * data.x).sample(frac=1, random_state=seed)
    first, second = quietly(fit, data, "arm * x", name), quietly(fit, changed, "arm * x", name, tau)
    assert second.p_value == pytest.approx(first.p_value, rel=1e-7)
    assert second.estimate == pytest.approx(first.estimate * (1024 if name == "rmst" else 1), rel=1e-7)


@given(SEEDS, st.booleans())
def test_survival_and_the_incidences_add_up_to_one(seed, ties):
    data = make(80, seed, ties=ties)
    parts = [("survival", {}), ("cumulative_incidence", {"cause": 1}), ("cumulative_incidence", {"cause": 2})]
    np.testing.assert_allclose(sum(quietly(fit, data, "arm * x", *part).means_counterfactual for part in parts), 1)


def test_each_pair_of_arms_is_compared_on_its_own_rows():
    data = make(300, arms=3)
    result = fit(data, own={"stratify": "site"})
    for arm, reference in ((2, 0), (2, 1), (0, 1)):
        pair = fit(data[data.arm.isin([arm, reference])], own={"stratify": "site"}, reference=reference)
        np.testing.assert_allclose(figures(result.contrast(arm, reference)), figures(pair))


def test_a_margin_is_tested_on_the_log_scale():
    result = fit(TRIAL)
    ratio, error, _ = figures(result)
    assert result.test_noninferiority(1.3, better="lower").statistic == pytest.approx(np.log(ratio / 1.3) / error)


@pytest.mark.parametrize("randomization", ["permuted_block", "minimization"])
def test_the_strata_of_the_randomisation_enter_as_covariates(randomization):
    design, within = {"strata": "site", "randomization": randomization}, {"stratify": "site"}
    same(fit(TRIAL, **design), fit(TRIAL, "arm + x + site"))
    same(fit(TRIAL, "arm + x + site", **design), fit(TRIAL, "arm * (x + site)"))
    same(fit(TRIAL, own=within, **design), fit(TRIAL, own=within))


def test_a_covariate_that_the_strata_cover_is_left_out():
    result = fit(TRIAL.assign(one=0.1), "arm + site + one + x", own={"stratify": "site"})
    same(result, fit(TRIAL, own={"stratify": "site"}))
    assert noted(result, "constant within strata") and noted(result, "'one'")


def test_strata_with_one_arm_or_no_events_add_nothing():
    extra = make(12, 1)
    lone, quiet = extra.assign(site="lone", arm=1), extra.assign(site="quiet", event=0)
    for terms, added in (("arm", [lone, quiet]), ("arm + x", [lone])):
        result = fit(pd.concat([TRIAL, *added], ignore_index=True), terms, own={"stratify": "site"})
        np.testing.assert_allclose(figures(result), figures(fit(TRIAL, terms, own={"stratify": "site"})))
        assert noted(result, "lack an arm")


@pytest.mark.parametrize("terms", ["arm", "arm + x"])
def test_an_arm_without_events_gets_the_test_alone(terms):
    data = TRIAL.assign(event=TRIAL.event * (1 - TRIAL.arm))
    with pytest.warns(pc.PostcardWarning, match="no finite estimate"):
        result = fit(data, terms)
    assert (result.estimate, result.conf_int()) == (0, (0, np.inf)) and np.isnan(result.std_error)
    assert result.contrast(0, 1).estimate == np.inf and result.p_value < 1e-9
    assert "no finite estimate" in result.report() and result.to_dict()["std_error"] is None
    if terms == "arm":
        score, _, variance, _ = naive._walk(*data[["time", "event", "arm"]].to_numpy().T, np.zeros(len(data)), 0)
        assert result.test().statistic == pytest.approx(score / np.sqrt(variance))


@pytest.mark.parametrize("name", NAMES)
def test_simulated_trials_that_fail_leave_the_others_alone(name):
    own, n = ({"stratify": "site"}, 12) if name == "hazard_ratio" else ({"tau": 2}, 24)
    formula = f"{outcome_of(name)} ~ arm + I(x > 1)"
    source = {"data_fun": lambda n, rng: make(n, rng), "estimator": estimator(name, **own)}
    simulation = quietly(pc.simulate_trials, formula, "arm", 0.5, n=n, n_sim=25, **source)
    assert 0 < simulation.n_failed < 25
    for number, row in simulation.replicates.iterrows():
        data = simulation.replicate_data(number)
        if row.failure:
            with pytest.raises(pc.PostcardError):
                quietly(fit, data, "arm + I(x > 1)", name, own)
        else:
            alone = quietly(fit, data, "arm + I(x > 1)", name, own)
            np.testing.assert_allclose([row.estimate, row.p_value], [alone.estimate, alone.p_value], atol=1e-12)


@pytest.mark.parametrize("name", ["survival", "cumulative_incidence"])
@pytest.mark.parametrize("design", [{}, {"strata": "site", "randomization": "minimization"}])
def test_the_curve_at_tau_is_the_estimate(name, design):
    result = fit(TRIAL, name=name, **design)
    at_tau, columns = result.details["Curves"].query("time == 1"), ["std_error", "conf_low", "conf_high"]
    np.testing.assert_allclose(at_tau[["estimate", *columns]], result.arm_means()[["mean", *columns]])


def test_the_area_under_the_hazard_ratios_curve_is_the_restricted_mean():
    data = make(ties=True, arms=3)
    curves = pickle.loads(pickle.dumps(fit(data))).details["Curves"].query("time <= 1")
    areas = [curve.estimate[:-1] @ np.diff(curve.time) for _, curve in curves.groupby("arm")]
    np.testing.assert_allclose(areas, fit(data, "arm * x", "rmst").means_counterfactual)


def test_the_counts_beside_a_curve():
    data = make(ties=True)
    details = fit(data, name="cumulative_incidence", own={"cause": 2}).details
    for row in details["Curves"].itertuples():
        arm = data[data.arm == row.arm]
        assert (row.at_risk, row.events) == ((arm.time >= row.time).sum(), (arm.cause[arm.time <= row.time] == 2).sum())
    np.testing.assert_array_equal(
        details["Events"][["censored", "competing", "events"]], pd.crosstab(data.arm, data.cause)
    )


def test_a_curve_ends_with_its_arms_follow_up():
    short = (TRIAL.arm == 1) & (TRIAL.time > 2)
    curves = fit(TRIAL.assign(time=TRIAL.time.mask(short, 2), event=TRIAL.event.mask(short, 0))).details["Curves"]
    assert curves.query("arm == 1").pipe(lambda arm: arm.estimate.isna().equals(arm.time > 2))


def test_a_large_trials_curve_is_on_a_grid():
    data = make(3000)
    curve = fit(data, "arm").details["Curves"].query("arm == 0 and at_risk > 0")
    controls, middle = data[data.arm == 0], curve.iloc[len(curve) // 2]
    expected = naive.summaries(controls.time.to_numpy(), controls.event.to_numpy(), np.ones(1500), middle.time)
    assert 100 < len(curve) < 400 and middle.estimate == pytest.approx(expected["survival"])


def test_the_figure_and_the_report_show_a_users_text_as_text():
    label = r"<b>$\x$"
    result = fit(TRIAL.assign(arm=np.where(TRIAL.arm, label, "placebo")), reference="placebo")
    figure = result.plot()
    figure.draw_without_rendering()
    written = [text.get_text() for text in figure.axes[0].texts]
    assert written[1:3] == ["placebo", "100"] and r"<b>\$\x\$" in written
    report = result.report()
    assert "<b>" not in report and "informative censoring" in report and "Numbers at risk" in report
