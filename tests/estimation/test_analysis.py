import json
import pickle

import attrs
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

import postcard_core as pc
from tests.conftest import make_trial, noted, same

MODELS = st.sampled_from([("y", "gaussian"), ("event", "binomial"), ("count", "negative_binomial"), ("cost", "gamma")])
VARIANCES = st.sampled_from(["influence", "small_sample", "ye"])


def fit(data, formula="y ~ arm + x + site", share=0.5, **options):
    return pc.rctglm(formula, "arm", share, data, **options)


@given(st.integers(0, 10_000), MODELS, VARIANCES, st.floats(-6, 6), st.floats(-1e4, 1e4))
def test_invariances(seed, model, variance, log_scale, shift):
    data, formula = make_trial(150, seed), f"{model[0]} ~ arm * x + site"
    options = {"family": model[1], "variance": variance}
    base = fit(data, formula, "observed", **options)
    same(base, fit(data.sample(frac=1, random_state=seed), formula, "observed", **options), 1e-6)
    same(base, fit(data.assign(x=(data.x + shift) * 10**log_scale), formula, "observed", **options), 1e-6)
    swapped = fit(data.assign(arm=1 - data.arm), formula, "observed", **options)
    assert (-swapped.estimate, swapped.std_error) == pytest.approx((base.estimate, base.std_error), rel=1e-6)


def test_augmentation_removes_the_bias_of_a_wrong_model():
    """The arm means are equal, but the treated arm's depends on x and the control arm's does not."""
    rng = np.random.default_rng(0)
    data = pc.glm_data(
        "y ~ 1 + arm * (x - 0.5)",
        x=rng.normal(size=100_000),
        arm=rng.integers(0, 2, 100_000),
        family="poisson",
        seed=rng,
    )
    options = {"family": {"name": "negative_binomial", "theta": 1}, "estimand_fun": "rate_ratio"}
    augmented, plain = (fit(data, "y ~ arm + x", augment=flag, **options) for flag in (True, False))
    assert abs(augmented.estimate - 1) < 3 * augmented.std_error < abs(plain.estimate - 1) / 3


def test_wald_inference_for_a_difference(trial):
    result = fit(trial)
    distribution = stats.norm(result.estimate, result.std_error)
    assert result.conf_int(0.9) == pytest.approx(distribution.interval(0.9))
    assert result.p_value == pytest.approx(2 * distribution.cdf(0))
    assert float(result.test(0.4, "greater")) == pytest.approx(distribution.cdf(0.4))
    assert result.test_noninferiority(0.9, better="lower").p_value == pytest.approx(distribution.sf(0.9))
    assert result.test_equivalence(*result.conf_int(0.9)).p_value == pytest.approx(0.05)
    assert result.test_equivalence(-1, 0.9).p_value == pytest.approx(distribution.sf(0.9))
    for call, message in [
        (lambda: result.test_noninferiority(0.2, better="higher"), "lies below"),
        (lambda: result.test_equivalence(1, -1), "above 1"),
        (lambda: result.conf_int(95), "pass 0.95"),
        (lambda: result.test(0, "two.sided"), "two-sided"),
    ]:
        with pytest.raises(pc.PostcardError, match=message):
            call()


@pytest.mark.parametrize("name", ["rate_ratio", "risk_ratio", "odds_ratio"])
def test_a_ratio_is_tested_on_the_log_scale(trial, name):
    ratio, log = (
        fit(trial, "event ~ arm + x", family="binomial", estimand_fun=prefix + name) for prefix in ("", "log_")
    )
    assert ratio.conf_int() == pytest.approx(np.exp(log.conf_int()))
    assert (ratio.p_value, ratio.test(1.1, "less").p_value) == pytest.approx(
        (log.p_value, log.test(np.log(1.1), "less").p_value)
    )
    assert ratio.std_error == pytest.approx(ratio.estimate * log.std_error)
    with pytest.raises(pc.PostcardError, match="No effect is 1"):
        ratio.test(0)


@pytest.mark.parametrize(
    ("estimand", "origin", "slope"), [("1 - psi1 / psi0", 1, -1), ("100 * (psi1 / psi0 - 1)", -100, 100)]
)
def test_a_shifted_ratio_gets_the_ratios_inference(trial, estimand, origin, slope):
    shifted, ratio = (
        fit(trial, "event ~ arm + x", family="binomial", estimand_fun=f) for f in (estimand, "risk_ratio")
    )
    assert shifted.conf_int() == pytest.approx(sorted(origin + slope * np.array(ratio.conf_int())))
    assert (shifted.p_value, shifted.std_error) == pytest.approx((ratio.p_value, abs(slope) * ratio.std_error))
    assert shifted.test(origin + slope * 1.1, "less" if slope < 0 else "greater").p_value == pytest.approx(
        ratio.test(1.1, "greater").p_value
    )
    powers = [
        pc.power_marginaleffect(trial.event, 0.4 + 0.1 * trial.x, target, 0.5, estimand_fun=f, family="binomial")
        for f, target in ((estimand, origin + slope * 0.7), ("risk_ratio", 0.7))
    ]
    assert powers[0] == pytest.approx(powers[1])


@pytest.mark.parametrize(
    "estimand", ["psi1 - psi0", "log(psi1 / psi0)", "(psi1 - psi0) / (psi1 + psi0)", "(psi1 - psi0) / sqrt(psi0)"]
)
def test_other_estimands_stay_on_their_own_scale(trial, estimand):
    result = fit(trial, "cost ~ arm + x", estimand_fun=estimand)
    assert np.mean(result.conf_int()) == pytest.approx(result.estimate)


@pytest.mark.parametrize("estimand", ["psi1 / sqrt(psi0) * 2 - 1", "1 / (psi1 - psi0)"])
@pytest.mark.filterwarnings("ignore:For arm 1, the 95% interval holds no effect")
def test_a_no_effect_value_that_is_no_constant(trial, estimand):
    result = fit(trial, "cost ~ arm + x", estimand_fun=estimand)
    assert result.p_value == pytest.approx(fit(trial, "cost ~ arm + x").p_value)
    assert noted(result, "compares the arm means directly") and result.test().margin is None


def test_the_result_object(trial, capsys):
    result = fit(trial, estimand_fun=lambda psi1, psi0: psi1 - psi0, verbose=1)
    assert "d0: -1" in capsys.readouterr().err
    peer = smf.ols("y ~ arm + x + site", trial).fit()
    assert list(result.coef.index) == ["Intercept", "arm", "x", "site[south]", "site[west]"]
    np.testing.assert_allclose(sorted(result.coef), sorted(peer.params))
    np.testing.assert_allclose(sorted(result.glm.bse), sorted(peer.bse))
    np.testing.assert_allclose(result.predict(), peer.fittedvalues)
    np.testing.assert_allclose(result.predict(trial[:3].assign(arm=1)), result.fitted_values_counterfactual[1][:3])
    assert list(result.to_frame()) == ["arm", "reference", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    for text in (
        "0 (reference)",
        str(result.arm_sizes[1]),
        "psi1 - psi0",
        f"{result.std_error:.4f}",
        "95% interval",
        "p-value",
    ):
        assert text in str(result) and text in result.summary()
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        result.n = 1
    with pytest.raises(pc.PostcardError, match="which the trial did not have"):
        result.predict(trial.assign(site="east"))


def test_provenance(trial):
    record = fit(trial, variance={"name": "cv", "folds": 4}, seed=7).provenance
    origin = {"distribution": "postcard-core", "version": pc.__version__}
    assert record["components"]["variance"] == {"name": "cv", "options": {"folds": 4}, **origin}
    assert record["seed"] == 7 and record["versions"]["numpy"] == np.__version__
    assert record["data_sha256"] == fit(trial.convert_dtypes().assign(other=1)).provenance["data_sha256"]
    assert record["data_sha256"] != fit(trial.assign(x=trial.x + (trial.index == 9))).provenance["data_sha256"]


class TestSeveralArms:
    @pytest.fixture
    def result(self):
        return fit(make_trial(90, arms=4), share="observed", reference=0, variance="small_sample")

    def test_scalars_point_to_the_table(self, result):
        for name in ("estimate", "std_error", "p_value"):
            with pytest.raises(pc.PostcardError, match="to_frame"):
                getattr(result, name)
        assert result.to_frame().arm.tolist() == [1, 2, 3] and len(result.to_frame(pairs="all")) == 6

    def test_any_pair_equals_a_change_of_reference(self, result):
        other = fit(make_trial(90, arms=4), share="observed", reference=2, variance="small_sample")
        same(result.contrast(3, 2), other.contrast(3))
        assert result.to_frame(pairs=[(3, 2)]).estimate[0] == result.contrast(3, 2).estimate

    def test_holm_equals_statsmodels(self, result):
        table = result.to_frame(pairs="all", adjust="holm")
        np.testing.assert_allclose(table.p_adjusted, multipletests(table.p_value, method="holm")[1])

    @pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
    def test_dunnett_equals_the_multivariate_t(self, result, alternative):
        table = result.to_frame(adjust="dunnett", alternative=alternative)
        contrasts = np.c_[-np.ones(3), np.eye(3)] / table.std_error.to_numpy()[:, None]
        law = stats.multivariate_t(
            shape=contrasts @ result.vcov.to_numpy() @ contrasts.T, df=result.contrast(1).test().df
        )

        def within(t, both):
            return law.cdf(
                np.full(3, t), lower_limit=np.full(3, -t if both else -np.inf), maxpts=100_000, random_state=0
            )

        t = table.estimate / table.std_error
        observed = {"two-sided": t.abs(), "greater": t, "less": -t}[alternative]
        np.testing.assert_allclose(
            table.p_adjusted, [1 - within(v, alternative == "two-sided") for v in observed], atol=3e-4
        )
        assert within((table.conf_high_adjusted[0] - table.estimate[0]) / table.std_error[0], True) == pytest.approx(
            0.95, abs=3e-4
        )


class TestPool:
    def fits(self, **options):
        data = make_trial(100)
        noise = np.random.default_rng(0).uniform(0.5, 2, (5, 100)) ** (data.index.to_numpy() < 30)
        return [fit(data.assign(y=data.cost * row), estimand_fun="rate_ratio", **options) for row in noise]

    @pytest.mark.parametrize("variance", ["influence", "small_sample"])
    def test_rubins_rules_on_the_log_scale(self, variance):
        fits = self.fits(variance=variance)
        logs, within = np.log([f.estimate for f in fits]), np.mean([(f.std_error / f.estimate) ** 2 for f in fits])
        total = within + 1.2 * logs.var(ddof=1)
        df = 4 / (1 - within / total) ** 2
        if variance == "small_sample":
            df = 1 / (1 / df + 1 / (96 / 98 * 95 * within / total))
        pooled = pc.pool(fits)
        assert pooled.conf_int() == pytest.approx(np.exp(stats.t.interval(0.95, df, logs.mean(), total**0.5)))
        assert pooled.p_value == pytest.approx(2 * stats.t.sf(abs(logs.mean()) / total**0.5, df))
        assert "5 imputations" in pooled.summary() and pickle.loads(pickle.dumps(pooled)).to_dict() == pooled.to_dict()

    def test_refusals(self):
        fits = self.fits()
        with pytest.raises(pc.PostcardError, match="at least two"):
            pc.pool(fits[:1])
        with pytest.raises(pc.PostcardError, match="differs from fits.0. in its variance"):
            pc.pool([*fits, *self.fits(variance="ye")])
        with pytest.warns(pc.PostcardWarning, match="same result"):
            assert pc.pool(fits[:1] * 3).conf_int() == pytest.approx(fits[0].conf_int())
