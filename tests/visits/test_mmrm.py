"""The MMRM against a naive one, against closed forms, and against itself where two routes must meet."""

import attrs
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from postcard_visits import algebra, mixed
from postcard_visits.likelihood import Likelihood
from tests.conftest import noted, same
from tests.visits import naive
from tests.visits.common import GAPS, MONOTONE, analyze, wide
from tests.visits.populations import Population

VARIANCES = ("small_sample", "influence", "model", "kenward_roger", "sandwich", "jackknife")


@pytest.mark.parametrize(("data", "shared"), [(GAPS, []), (GAPS, ["w"]), (MONOTONE.query("id < 60"), [])])
def test_it_equals_the_naive_fit(data, shared):
    model = naive.Mmrm(*wide(data, ["x", "w"]), len(shared))
    errors, df = model.errors()
    for variance, error in errors.items():
        fit = analyze(data, formula="y ~ arm + x + w", shared=shared, variance=variance)
        assert (fit.estimate, fit.std_error) == pytest.approx((model.contrast @ model.beta, error), rel=1e-6)
        assert fit.test().df == pytest.approx(np.inf if variance == "sandwich" else df, rel=1e-6)
    np.testing.assert_allclose(fit.details["Covariance of the visits"].iloc[:, 2:], model.sigma, rtol=1e-6)


def test_the_jackknife_equals_refits_by_hand():
    data = GAPS.query("id < 40")
    estimates = [analyze(data[data.id != i], formula="y ~ arm * x", variance="model").estimate for i in range(40)]
    fit = analyze(data, formula="y ~ arm * x", variance="jackknife")
    assert fit.std_error == pytest.approx(np.sqrt(39 * np.var(estimates)), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"by_arm": True}, {"covariance": "ar1"}, {"shared": "x", "covariance": "toeplitz"}]
)
def test_the_influence_function_is_the_jackknifes_limit(options):
    data = Population(missed=0.15, visits=3, slopes=(1.5, -1.5), leaving=0.2, bend=0.3)(2500, np.random.default_rng(2))
    errors = {
        name: analyze(data, variance=name, **options).std_error for name in ("influence", "small_sample", "jackknife")
    }
    assert errors["influence"] < errors["small_sample"] < errors["jackknife"] < 1.015 * errors["influence"]


@pytest.mark.parametrize("variance", ["influence", "small_sample"])
@pytest.mark.parametrize("by_arm", [False, True])
def test_the_general_variance_is_the_closed_form_under_monotone_dropout(variance, by_arm, monkeypatch):
    closed, fit_reml = analyze(variance=variance, by_arm=by_arm), mixed.fit_reml
    monkeypatch.setattr(mixed, "fit_reml", lambda *given: attrs.evolve(fit_reml(*given), is_closed=np.array([False])))
    for title, table in analyze(variance=variance, by_arm=by_arm).details.items():
        pd.testing.assert_frame_equal(table, closed.details[title], rtol=1e-8)


@pytest.mark.parametrize("covariance", ["unstructured", "compound_symmetry", "ar1", "toeplitz"])
def test_the_observed_information_is_the_deviances_curvature(covariance, monkeypatch):
    fits, fit_reml = [], mixed.fit_reml
    monkeypatch.setattr(mixed, "fit_reml", lambda *given: fits.append((*given[:2], fit_reml(*given))) or fits[0][2])
    analyze(GAPS, covariance=covariance, shared="x")
    moments, structure, fit = fits[0]
    steps = 1e-4 * np.eye(fit.theta.shape[1])

    def bend(a, b):
        corners = [
            s * t * Likelihood.at(moments, structure, fit.theta + s * a + t * b).deviance[0]
            for s in (1, -1)
            for t in (1, -1)
        ]
        return sum(corners) / 8e-8

    observed = Likelihood.at(moments, structure, fit.theta).derivatives[2][0]
    np.testing.assert_allclose(observed, [[bend(a, b) for a in steps] for b in steps], atol=1e-5 * observed.max())


def test_without_gaps_it_is_least_squares_at_the_visit():
    data = Population(leaving=1e-12)(50, np.random.default_rng(3))
    y, z = wide(data)
    ols = sm.OLS(y[:, 1], z).fit()
    for variance in ("model", "kenward_roger"):
        fit = analyze(data, at=2, variance=variance)
        assert (fit.estimate, fit.std_error, fit.test().df) == pytest.approx((ols.params[1], ols.bse[1], 47))
    assert analyze(data, at=2, variance="sandwich").std_error == pytest.approx(ols.HC0_se[1])


def test_with_every_term_shared_it_is_the_analysis_of_each_participants_mean():
    data = Population(leaving=1e-12, effect=1)(50, np.random.default_rng(3))
    y, z = wide(data)
    ols = sm.OLS(y.mean(axis=1), z).fit()
    fit = analyze(data, shared=["1", "arm", "x"], covariance="compound_symmetry", variance="model")
    assert (fit.estimate, fit.std_error, fit.test().df) == pytest.approx((ols.params[1], ols.bse[1], 47))
    assert fit.means_counterfactual[0] == pytest.approx(ols.predict(naive.under(z, 0)).mean())
    assert noted(fit, "a blend of the visits")


def test_by_arm_standardises_each_arms_own_fit_over_everyone():
    y, z = wide(GAPS)
    models = [naive.Mmrm(y[z[:, 1] == arm], z[z[:, 1] == arm][:, [0, 2]]) for arm in (0, 1)]
    rows = [model.row(z[:, [0, 2]].mean(axis=0), 2) for model in models]
    fit = analyze(GAPS, by_arm=True, variance="model")
    assert fit.means_counterfactual.tolist() == pytest.approx([r @ m.beta for r, m in zip(rows, models, strict=True)])
    of_covariates = (models[1].beta[-1] - models[0].beta[-1]) ** 2 * z[:, 2].var(ddof=1) / len(z)
    assert fit.std_error**2 == pytest.approx(
        sum(r @ m.phi @ r for r, m in zip(rows, models, strict=True)) + of_covariates
    )


@pytest.mark.parametrize("variance", VARIANCES)
def test_each_visits_row_is_the_analysis_at_that_visit(variance):
    rows = analyze(GAPS, variance=variance).details["Contrasts by visit"].set_index("visit")
    alone = analyze(GAPS, at=2, variance=variance).to_frame().iloc[0]
    figures = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert rows.loc["2", figures].tolist() == pytest.approx(alone[figures].tolist())


@pytest.mark.parametrize("variance", VARIANCES)
def test_working_in_pieces_changes_nothing(variance, monkeypatch):
    whole = analyze(GAPS, variance=variance)
    monkeypatch.setattr(algebra, "_PIECE", 600)
    same(analyze(GAPS, variance=variance), whole)


@settings(max_examples=15)
@given(
    st.integers(0, 1000),
    st.sampled_from([1e-6, 1, 1e6]),
    st.sampled_from(VARIANCES[:5]),
    st.sampled_from(["unstructured", "ar1", "toeplitz", "compound_symmetry"]),
)
def test_units_and_a_change_from_baseline_do_not_matter(seed, unit, variance, covariance):
    data = Population(missed=0.1)(90, np.random.default_rng(seed))
    changed = data.assign(y=unit * (data.y - data.x + 1000), x=1e4 + data.x / 100)
    first, second = (analyze(rows, variance=variance, covariance=covariance) for rows in (data, changed))
    assert second.estimate / unit == pytest.approx(first.estimate, abs=1e-6)
    assert (second.std_error / unit, second.test().p_value) == pytest.approx(
        (first.std_error, first.test().p_value), rel=1e-5
    )


def test_ten_closely_correlated_visits():
    data = Population(visits=10, leaving=0.02, missed=0.03, decays=(0.9999, 0.9999))(150, np.random.default_rng(4))
    y, z = wide(data)
    stayed = sm.OLS(np.nanmean(y[~np.isnan(y).all(axis=1)], axis=1), z[~np.isnan(y).all(axis=1)]).fit()
    assert analyze(data).estimate == pytest.approx(stayed.params[1], abs=0.1 * stayed.bse[1])


def test_a_redundant_column_and_a_level_seen_once_do_not_stop_the_default():
    fit = analyze(GAPS.assign(twice=2 * GAPS.x), formula="y ~ arm + x + twice")
    same(fit, analyze(GAPS))
    assert noted(fit, "'twice' are redundant")
    who = GAPS.dropna().groupby("id").size().idxmax()
    alone = analyze(GAPS.assign(rare=GAPS.id == who), formula="y ~ arm + x + rare")
    same(alone, analyze(GAPS[GAPS.id != who]), rel=1e-3)


def test_the_models_variance_says_that_it_ignores_blocks():
    fit = analyze(variance="model", strata="site", randomization="permuted_block")
    same(fit, analyze(variance="model"))
    assert noted(fit, "takes no account of") and "takes no account of randomisation" in fit.report()


def test_sharing_a_term_that_is_not_in_the_formula():
    with pytest.warns(pc.PostcardWarning, match="nothing was adjusted for"):
        analyze(formula="y ~ arm", shared=["x"])
    same(analyze(shared=["x"]).unadjusted(), analyze(formula="y ~ arm"))
