"""The standardised rate, against statsmodels' negative binomial regression and the sandwich written out."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import postcard_core as pc
from postcard_core.testing import check_component
from tests.calibration.populations import rates

FORMULA = "y ~ arm + x1 + offset(log(time))"
TRIAL = rates(0.7, sicker_controls_leave=True)(400, np.random.default_rng(0))


def analyse(data=TRIAL, formula=FORMULA, **options):
    return pc.analyze(formula, "arm", 0.5, data, **{"estimator": "standardized_rate", **options})


@pytest.mark.parametrize("variance", ["small_sample", "influence"])
def test_the_ratio_is_the_coefficients(variance):
    x, y, time = sm.add_constant(TRIAL[["arm", "x1"]]).to_numpy(), TRIAL.y.to_numpy(), TRIAL.time.to_numpy()
    *beta, k = sm.NegativeBinomial(y, x, exposure=time).fit(method="newton", disp=0).params
    mu = time * np.exp(x @ beta)
    u, w = (y - mu) / (1 + k * mu), mu * (1 + k * y) / (1 + k * mu) ** 2
    bread = np.linalg.inv(x.T * w @ x)
    leverage = w * np.sum(x @ bread * x, axis=1) * (variance == "small_sample")
    error = np.sqrt((bread @ (x.T * u**2 / (1 - leverage) @ x) @ bread)[1, 1])
    quantile = stats.t.ppf(0.975, 397) if variance == "small_sample" else stats.norm.ppf(0.975)

    fit = analyse(estimand_fun="rate_ratio", variance=variance)
    assert fit.conf_int() == pytest.approx(np.exp(beta[1] + np.array([-1, 1]) * quantile * error), rel=1e-5)
    assert fit.means_counterfactual[0] == pytest.approx(np.exp(beta[0] + beta[2] * TRIAL.x1).mean(), rel=1e-6)


def test_a_difference_with_interactions_has_the_right_error():
    design = {"n": 300, "n_sim": 1500, "data_fun": rates(0.5), "truth": -0.75, "estimator": "standardized_rate"}
    simulation = pc.simulate_trials("y ~ arm * x1 + offset(log(time))", "arm", 0.5, **design)
    assert abs(simulation.coverage - 0.95) < 3 * simulation.mc_errors["coverage"]


def test_it_conforms():
    check_component(analyse().estimator)


def test_follow_up_that_differs_is_noted():
    assert 'estimator="standardized_rate" allows' in " ".join(analyse(estimator="glm", family="poisson").notes)
    assert "Mean follow-up differs" in " ".join(analyse().notes)
    assert not analyse(TRIAL.assign(time=1.0)).notes


def test_a_score_and_strata():
    history = rates(1)(600, np.random.default_rng(1)).drop(columns="arm")
    fit = analyse(formula="y ~ arm + offset(log(time))", data_hist=history, learners="glm")
    assert fit.std_error == pytest.approx(analyse().std_error, rel=1e-4)
    stratified = analyse(TRIAL.assign(z=TRIAL.x1 > 0), strata="z", randomization="permuted_block")
    assert stratified.std_error == analyse().std_error and "may be too large" in " ".join(stratified.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"family": "gaussian"}, "log link"), ({"variance": "ye"}, "must be one of"), ({"augment": False}, "takes no")],
)
def test_refusals(options, message):
    with pytest.raises(pc.PostcardError, match=message):
        analyse(**options)
