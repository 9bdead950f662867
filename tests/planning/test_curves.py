import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

import postcard_core as pc
from tests.conftest import make_trial, noted


def test_the_papers_example():
    """With exact models, a large simulation gives 244 and 203."""
    more = {"var1": lambda v: 1.1 * v, "kappa1_squared": lambda k: 1.1 * k}
    curve = pc.repeat_power_marginaleffect(0.8, 0.5, n_iter=50, margin=-0.2, **more)
    assert list(curve.required_n.values()) == pytest.approx([244, 203], rel=0.05)
    assert curve.to_frame().shape == (2 * 291, 3) and pickle.loads(pickle.dumps(curve)).to_dict() == curve.to_dict()


@pytest.mark.parametrize("estimand", ["rate_ratio", lambda psi1, psi0: float(psi1) / psi0])
def test_a_curve_is_the_mean_over_prefixes(trial, estimand):
    samples, line = [make_trial(80, seed) for seed in (1, 2, 3)], smf.ols("cost ~ x", trial).fit()
    models = {
        "statsmodels": line,
        "scikit-learn": LinearRegression().fit(trial[["x"]], trial.cost),
        "ours": pc.fit_best_learner("cost ~ x", trial, learners="glm"),
        "function": lambda frame: line.params @ np.array([np.ones(len(frame)), frame.x]),
    }
    options, draws = {"estimand_fun": estimand, "family": "gamma", "var1": lambda v: 1.2 * v}, iter(samples)
    curve = pc.repeat_power_marginaleffect(
        0.8,
        0.6,
        model_list=models,
        test_data_fun=lambda n: next(draws),
        ns=[80, 20, 50],
        n_iter=3,
        response="cost",
        **options,
    )
    expected = [
        np.mean([pc.power_marginaleffect(d.cost[:n], line.predict(d[:n]), 0.8, 0.6, **options) for d in samples])
        for n in (20, 50, 80)
    ]
    np.testing.assert_allclose(curve.to_frame().power, expected * 4)
    assert set(curve.required_n.values()) == {None} and "not reached" in str(curve)


def test_samples_without_events_count_as_no_power():
    curve = pc.repeat_power_marginaleffect(
        2,
        0.5,
        model_list=[lambda d: np.full(len(d), 0.1)],
        test_data_fun=lambda n: {"Y": np.arange(n) % 10 == 9},
        ns=[5, 500],
        estimand_fun="odds_ratio",
        family="binomial",
    )
    assert curve.to_frame().power[0] == 0 and noted(curve, "up to 5 controls")


@pytest.mark.parametrize("power_fun", ["power_gs", pc.power_nc])
def test_linear_curves_agree_with_the_sample_size(trial, power_fun):
    curve = pc.repeat_power_linear(-0.6, {"adjusted": "y ~ x + site"}, trial, power_fun=power_fun, r=2, inflation=1.1)
    variance = pc.variance_ancova("y ~ x + site", trial, inflation=1.1)
    size = (
        pc.samplesize_gs(variance, 0.6, r=2)
        if power_fun == "power_gs"
        else pc.samplesize_nc(variance, 0.6, r=2, n_coefficients=5)
    )
    assert curve.required_n == {"adjusted": size.n}


def test_linear_defaults_give_a_first_look():
    required = pc.repeat_power_linear(1.5).required_n
    assert required["ANCOVA"] < required["ANOVA"]
