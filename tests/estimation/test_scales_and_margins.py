"""Errors, intervals and tests hold where they are used, and margins that cannot be meant are refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import postcard_core as pc
from tests.conftest import make_trial, noted, same


def fit(formula, data, prob=0.5, **options):
    return pc.rctglm(formula, "arm", prob, data, **options)


def test_after_dropping_rows_the_variance_uses_the_observed_shares():
    data = pd.DataFrame({"arm": np.repeat([0, 1, 2], 100), "y": np.tile([-1.0, 1.0], 150)})
    data.loc[np.r_[0:14, 100:140, 200:240], "y"] = np.nan
    result = fit("y ~ arm", data, dict.fromkeys(range(3), 1 / 3), reference=0, missing="drop")
    assert result.contrast(2, 1).std_error == pytest.approx(np.sqrt(2 / 60 * 206 / 205))
    assert noted(result, "observed shares")


def test_the_sandwich_covers_a_ratio_from_a_linear_model():
    def draw(n, rng):
        return pc.glm_data(
            "y ~ 5 + 5*arm + 2*w", family_args={"sd": 0.5}, seed=rng, arm=rng.integers(0, 2, n), w=rng.normal(size=n)
        )

    for variance in ("sandwich", "model"):
        options = {"estimand_fun": "rate_ratio", "variance": variance, "truth": 2}
        simulated = pc.simulate_trials("y ~ arm + w", "arm", 0.5, n=400, n_sim=2000, data_fun=draw, **options)
        assert simulated.coverage == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("arms", [2, 3])
def test_the_model_variance_is_that_of_least_squares(arms):
    data = make_trial(90, arms=arms)
    peer = smf.ols("y ~ C(arm) + x + site", data).fit()
    table = fit("y ~ arm + x + site", data, "observed", reference=0, variance="model").to_frame()
    expected = pd.concat([peer.params, peer.bse, peer.conf_int(), peer.pvalues], axis=1).filter(like="arm", axis=0)
    np.testing.assert_allclose(table.iloc[:, 2:], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ arm", {"family": "binomial"}),
        ("cost ~ arm", {"family": {"name": "gaussian", "link": "log"}}),
        ("y ~ arm * x", {}),
        ("y ~ arm", {"strata": "site", "randomization": "minimization"}),
    ],
)
def test_the_model_variance_refuses_other_models(trial, formula, options):
    with pytest.raises(pc.PostcardError, match="not defined|does not support"):
        fit(formula, trial, variance="model", **options)


def test_the_model_variance_notes_unequal_spread():
    data = make_trial(arms=3).assign(arm=lambda d: d.arm // 2, y=lambda d: d.y * (1 + 2 * d.arm))
    assert noted(fit("y ~ arm", data, 1 / 3, variance="model"), "differ in residual variance")


@pytest.mark.parametrize("effect", [0, 12])
def test_the_test_scale_suits_negative_means(trial, effect):
    data = trial.assign(y=trial.y - 10 - effect * trial.arm)
    first, second = (fit("y ~ arm + x", data, estimand_fun=f) for f in ("(psi1 - psi0) / abs(psi0)", "1 - psi1 / psi0"))
    pd.testing.assert_frame_equal(first.to_frame(margin=-0.5), second.to_frame(margin=-0.5))


def test_a_ratio_across_zero_is_tested_as_it_is(trial):
    data = trial.assign(y=trial.y - 5 + 10 * trial.arm)
    result = fit("y ~ arm + x", data, estimand_fun="(psi1 - psi0) / abs(psi0)")
    assert result.conf_int()[1] - result.estimate == pytest.approx(1.959964 * result.std_error)
    with pytest.warns(pc.PostcardWarning, match="within three standard errors of zero"):
        fit("y ~ arm", trial.assign(y=trial.y - trial.y[trial.arm == 0].mean() + 0.05), estimand_fun="psi1 / psi0")


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
def test_each_simulated_trial_gets_its_own_scale():
    def draw(n, rng):
        return pc.glm_data("y ~ 0.1*arm", seed=rng, arm=rng.integers(0, 2, n))

    estimand = "(psi1 - psi0) / abs(psi0)"
    simulated = pc.simulate_trials("y ~ arm", "arm", 0.5, n=50, n_sim=20, data_fun=draw, estimand_fun=estimand)
    singly = [fit("y ~ arm", simulated.replicate_data(i), estimand_fun=estimand).to_frame() for i in range(20)]
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    np.testing.assert_allclose(simulated.replicates[columns], pd.concat(singly)[columns])


@pytest.mark.parametrize("estimand", ["1 / (psi1 - psi0)", lambda psi1, psi0: 1 / (psi1 - psi0)])
def test_a_number_needed_to_treat_inverts_the_limits_of_the_difference(estimand):
    large, small = make_trial(4000), make_trial(80)
    difference, needed = (fit("event ~ arm", large, family="binomial", estimand_fun=f) for f in ("ate", estimand))
    np.testing.assert_allclose(needed.conf_int(), 1 / np.array(difference.conf_int()[::-1]))
    assert needed.test(50, "less").p_value == pytest.approx(difference.test(1 / 50, "greater").p_value)
    low, high = fit("event ~ arm", small, family="binomial").conf_int()
    with pytest.warns(pc.PostcardWarning, match=f"up to {1 / low:.4g} and from {1 / high:.4g} up"):
        unsure = fit("event ~ arm", small, family="binomial", estimand_fun=estimand)
    assert unsure.conf_int() == (-np.inf, np.inf) and "-inf to inf" in unsure.report()


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize("margin", [-10, -1])
def test_a_margin_in_percentage_points_is_refused_everywhere(trial, family, margin):
    result, controls = fit("event ~ arm", trial, family=family), trial[trial.arm == 0]
    model, risks = {"family": family, "margin": margin}, np.full(len(controls), 0.4)
    design = {"formula": "event ~ arm", "exposure_indicator": "arm", "exposure_prob": 0.5}

    def draw(n, rng):
        return pd.DataFrame({name: rng.integers(0, 2, n) for name in ("event", "arm")})

    for call in (
        lambda: result.test_noninferiority(margin, better="higher"),
        lambda: result.test_equivalence(margin, 0.1),
        lambda: result.to_frame(margin=margin),
        lambda: result.report(margin=margin),
        lambda: pc.pool([result, fit("event ~ arm", trial.assign(arm=trial.arm[::-1].to_numpy()), family=family)]).test(
            margin
        ),
        lambda: pc.dry_run(**design, data=trial, family=family, test={"margin": margin}),
        lambda: pc.plan_trial("event ~ x", controls, 0, 0.5, learners="glm", **model),
        lambda: pc.power_marginaleffect(controls.event, risks, 0, 0.5, **model),
        lambda: pc.repeat_power_marginaleffect(
            0, 0.5, model_list=lambda d: 0.5 + 0 * d.arm, test_data_fun=draw, response="event", **model
        ),
        lambda: pc.simulate_trials(**design, n=99, n_sim=2, data_hist=controls, target_effect=0, **model),
        lambda: pc.simulate_trials(**design, n=99, n_sim=2, data_fun=draw, **model),
    ):
        with pytest.raises(pc.PostcardError, match=f"percentage points, pass {margin / 100}"):
            call()


def test_a_margin_far_beyond_the_outcomes_warns(trial):
    with pytest.warns(pc.PostcardWarning, match="Check its unit"):
        fit("y ~ arm", trial).test(-100)
    with pytest.warns(pc.PostcardWarning, match="25 standard deviations"):
        pc.samplesize_nc(0.16, 0, margin=-10)


def test_predictions_on_another_scale_are_refused():
    rng = np.random.default_rng(7)
    x = rng.normal(size=400)
    events, costs = 1 * (rng.random(400) < expit(0.5 + 0.6 * x)), rng.gamma(1, np.exp(7 + x / 2))
    for response, wrong in [
        (events, 0.5 + 0.6 * x),
        (events, 100 * expit(x)),
        (costs, 7 + x / 2),
        (170 + 9 * x, 1.7 + x / 11),
    ]:
        with pytest.raises(pc.PostcardError, match="not on the response's scale"):
            pc.samplesize_marginaleffect(response, wrong, 0.1, 0.5)
    data = pd.DataFrame({"y": events, "arm": np.arange(400) % 2, "log_odds": 0.5 + 0.6 * x})
    with pytest.raises(pc.PostcardError, match="on the outcome's scale, not the link's"):
        pc.rctglm_with_prognosticscore("y ~ arm", "arm", 0.5, data, prog_model="log_odds", family="binomial")
    with pytest.raises(pc.PostcardError, match="not on the response's scale"):
        pc.plan_trial("y ~ 1", {"y": costs, "logged": 7 + x / 2}, -200, 0.5, prog_model="logged")


def test_a_log_link_that_reaches_one_is_not_blamed_on_separation(trial):
    common = trial.assign(event=1 * (trial.y > -1))
    with pytest.warns(pc.PostcardWarning, match="A fitted risk reached 1.* Use the logit link"):
        fit("event ~ arm + x", common, family={"name": "binomial", "link": "log"})


def test_a_pilot_that_is_too_small_for_its_covariates_warns():
    pilot = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 9)), columns=list("yabcdefgh"))
    peer = smf.ols("y ~ a + b + c + d + e + f + g + h", pilot).fit()
    with pytest.warns(pc.PostcardWarning, match=f"residual variance, {peer.scale:.4g}"):
        assert pc.variance_ancova("y ~ .", pilot) == pytest.approx(pilot.y.var() * (1 - peer.rsquared))


def test_a_size_shows_its_one_sided_level():
    assert "one-sided at 0.0125" in str(pc.samplesize_nc(1, 0.5, alpha=0.025, alternative="greater"))


@pytest.mark.parametrize("tower", ["((999^999)^999)^999", "9^(abs(9)^9)", "9^9^9", "exp(exp(exp(9)))"])
def test_a_tower_of_powers_is_refused(trial, tower):
    with pytest.raises(pc.PostcardError, match="too large to compute"):
        fit("y ~ arm", trial, estimand_fun=f"psi1 - psi0 + {tower}")


def test_an_estimand_too_large_for_algebra_gets_numerical_derivatives(trial):
    same(fit("y ~ arm", trial, estimand_fun="I(" * 150 + "psi1" + ")" * 150 + " - psi0"), fit("y ~ arm", trial), 1e-6)
    with pytest.raises(pc.PostcardError, match="nests over 200"):
        fit("y ~ arm", trial, estimand_fun="psi1" + " + 1" * 300)
