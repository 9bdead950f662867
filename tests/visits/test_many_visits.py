"""The quick routes for many visits with gaps, against plain inverses, Newton's method and refits by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import postcard_core as pc
from postcard_core.toolkit import PlanningModel
from postcard_visits import reml, waiting
from postcard_visits.design import Patterns
from postcard_visits.planning import DropoutPlan
from postcard_visits.weights import pattern_weights
from tests.visits.common import GAPS, analyze
from tests.visits.populations import Population

LONG = Population(visits=13, leaving=0.02, missed=0.05, effect=0.5)(110, np.random.default_rng(0))


@settings(max_examples=30)
@given(st.integers(0, 10_000), st.integers(1, 20), st.sampled_from([0, 0.1, 0.6]))
def test_the_weights_are_the_padded_inverses(seed, visits, missed):
    rng = np.random.default_rng(seed)
    seen, root = rng.random((12, visits)) >= missed, rng.normal(size=(visits, visits + 3))
    sigma = root @ root.T
    weights, log_determinants = pattern_weights(Patterns(seen), sigma[None])
    for mask, found, log_determinant in zip(seen, weights[0], log_determinants[0], strict=True):
        expected, block = np.zeros_like(sigma), np.ix_(mask, mask)
        expected[block] = np.linalg.inv(sigma[block])
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert log_determinant == pytest.approx(np.linalg.slogdet(sigma[block]).logabsdet, abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"variance": "kenward_roger", "shared": "x"}, {"by_arm": True}])
def test_gradients_reach_the_maximum_that_newtons_method_does(options, monkeypatch):
    quick = analyze(LONG, **options).details
    monkeypatch.setattr(reml, "_MANY_VISITS", 100)
    for title, table in analyze(LONG, **options).details.items():
        pd.testing.assert_frame_equal(quick[title], table, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("covariance", "shared"), [("unstructured", None), ("toeplitz", "x")])
def test_the_jackknife_equals_refits_by_hand(covariance, shared):
    data, model = LONG.query("id < 32 & visit < 7"), {"covariance": covariance, "shared": shared}
    estimates = [analyze(data[data.id != i], variance="sandwich", **model).estimate for i in range(32)]
    fits = [analyze(data, variance="jackknife", **model)]
    if shared is None:  # only then is the imputed estimate the MMRM's
        fits.append(analyze(data, "conditional_mean", **model))
    for fit in fits:
        assert fit.std_error == pytest.approx(np.sqrt(31 * np.var(estimates)), rel=1e-6)


def test_a_refit_that_gradients_do_not_reach_goes_to_newtons_method(monkeypatch):
    expected = analyze(GAPS, "conditional_mean").std_error
    monkeypatch.setattr("postcard_visits.ascent._MAX_STEPS", 2)
    assert analyze(GAPS, "conditional_mean").std_error == pytest.approx(expected, rel=1e-6)


def test_too_few_participants_for_very_many_visits_are_refused():
    data = Population(visits=26, leaving=1e-9, missed=0.08)(38, np.random.default_rng(1))
    with pytest.raises(pc.PostcardError, match="singular.*ar1"):
        analyze(data)


def test_a_plans_resamples_are_those_that_are_fitted_one_by_one(monkeypatch):
    together, compared = DropoutPlan.resampled_variances, []

    def both(self, predictions, resamples):
        found = together(self, predictions, resamples)
        np.testing.assert_allclose(
            found[:15], PlanningModel.resampled_variances(self, predictions, resamples[:15]), 1e-4
        )
        compared.append(found[:15])
        return found

    monkeypatch.setattr(DropoutPlan, "resampled_variances", both)
    estimator = {"name": "mmrm", "visit": "visit"}
    pc.plan_trial("y ~ x", LONG.query("visit < 6"), 0.5, 0.5, estimator=estimator, participant="id", learners=["glm"])
    assert compared[0].shape == (15, 3) and np.isfinite(compared[0]).all()


@pytest.mark.parametrize(("name", "words"), [("mmrm", "The MMRM has 9"), ("conditional_mean", "model 70 times")])
def test_a_long_wait_is_announced_before_it_begins(name, words, monkeypatch):
    monkeypatch.setattr(waiting, "_LONG", 0)
    with pytest.warns(pc.PostcardWarning, match="may take minutes") as caught:
        analyze(GAPS, name)
    assert any(words in str(warning.message) for warning in caught)


def test_a_long_plan_is_announced_before_its_resamples(monkeypatch):
    monkeypatch.setattr(waiting, "_LONG", 0)
    with warnings.catch_warnings(action="error"), pytest.raises(pc.PostcardWarning, match="interval of each size"):
        pc.plan_trial("y ~ 1", GAPS, 0.5, 0.5, estimator={"name": "mmrm", "visit": "visit"}, participant="id")


def _refusal(data, **options):
    with pytest.raises(pc.PostcardError) as caught:
        analyze(data, **options)
    return str(caught.value)


@pytest.mark.parametrize("covariance", ["unstructured", "toeplitz"])
@pytest.mark.parametrize("call", [pc.analyze, pc.dry_run])
def test_a_refusal_advises_only_covariances_that_can_be_fitted(covariance, call):
    apart = GAPS[GAPS.visit != np.where(GAPS.id < 35, 1, 3)]
    text = _refusal(apart, covariance=covariance, call=call)
    assert text.endswith('covariance: "ar1" or "compound_symmetry".')
    assert all(np.isfinite(analyze(apart, covariance=name).std_error) for name in ("ar1", "compound_symmetry"))


def test_no_covariance_is_advised_where_none_would_help():
    assert "simpler" not in _refusal(GAPS[GAPS.visit == 1 + GAPS.id % 3], covariance="ar1")
    assert "simpler" not in _refusal(GAPS.assign(y=3 * GAPS.x + 1 + 0 * GAPS.y))
    apart, estimator = GAPS[GAPS.visit != np.where(GAPS.id < 35, 1, 3)], {"name": "mmrm", "visit": "visit"}
    with pytest.raises(pc.PostcardError, match=r"in the history was seen at both.*subset\.$"):
        pc.plan_trial("y ~ 1", apart, 0.5, 0.5, estimator=estimator, participant="id")
