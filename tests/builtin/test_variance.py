import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import postcard_core as pc
from tests.conftest import make_trial, noted, same
from tests.estimation.naive import Naive

LOG = sm.families.links.Log()
MODELS = [
    ("y", sm.families.Gaussian()),
    ("event", sm.families.Binomial()),
    ("count", sm.families.Poisson()),
    ("count", sm.families.NegativeBinomial(alpha=0.5)),
    ("cost", sm.families.Gamma(LOG)),
]
METHODS = ["influence", "cv", "small_sample", "ye", "sandwich", {"name": "bootstrap", "replicates": 200}]


def fit(formula, data, share="observed", **options):
    return pc.rctglm(formula, "arm", share, data, reference=0, **options)


@pytest.mark.parametrize(("outcome", "family"), MODELS)
@pytest.mark.parametrize("scheme", ["simple", "permuted_block", "minimization"])
def test_influence_equals_the_naive_one_for_three_arms(outcome, family, scheme):
    data, formula, shares = make_trial(arms=3), f"{outcome} ~ C(arm) * x + age", {0: 0.3, 1: 0.36, 2: 0.34}
    naive = Naive(formula, data, family, minimize_by="site" if scheme == "minimization" else None)
    ours = fit(
        formula, data, shares, family=family, randomization=scheme, strata=None if scheme == "simple" else ["site"]
    )
    gain = naive.block_gain(data.site) if scheme == "permuted_block" else 0
    np.testing.assert_allclose(ours.means_counterfactual, naive.psi, rtol=1e-7)
    np.testing.assert_allclose(ours.fitted_values_counterfactual.T, naive.m, atol=1e-6)
    np.testing.assert_allclose(ours.vcov, naive.influence(list(shares.values())) - gain, rtol=1e-5)


@pytest.mark.parametrize("family", [family for outcome, family in MODELS if outcome == "count"])
def test_rates_equal_the_naive_ones(trial, family):
    naive = Naive("count ~ arm + x + site", trial, family, time="time")
    ours = fit("count ~ arm + x + site + offset(log(time))", trial, 0.5, family=family)
    np.testing.assert_allclose(ours.means_counterfactual, naive.psi, rtol=1e-7)
    np.testing.assert_allclose(ours.vcov, naive.influence([0.5, 0.5]), rtol=1e-6)
    np.testing.assert_allclose(ours.predict(trial), naive.glm.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("variance", [method for method in METHODS if method != "sandwich"])
@pytest.mark.parametrize("design", [{}, {"strata": "site", "randomization": "minimization"}])
def test_equal_follow_up_only_rescales(trial, variance, design):
    options = {"family": "negative_binomial", "estimand_fun": "rate_ratio", "variance": variance, **design}
    same(
        fit("count ~ arm + x + offset(log(t))", trial.assign(t=2.5), **options),
        fit("count ~ arm + x", trial, **options),
        1e-6,
    )


@pytest.mark.parametrize(("outcome", "family"), MODELS[:3])
def test_small_sample_equals_its_formula(outcome, family):
    data, formula = make_trial(80), f"{outcome} ~ arm * x + age"
    ours = fit(formula, data, family=family, variance="small_sample")
    np.testing.assert_allclose(ours.vcov, Naive(formula, data, family).canonical_small_sample(), rtol=1e-6)
    assert ours.conf_int()[1] == pytest.approx(ours.estimate + stats.t.ppf(0.975, 80 - 5) * ours.std_error)


@pytest.mark.parametrize(("outcome", "family"), MODELS[3:])
@pytest.mark.parametrize("scheme", ["simple", "minimization"])
def test_the_linearisation_is_the_slope_in_each_outcome(outcome, family, scheme):
    """Under a link that is not canonical, against finite differences of the naive estimator."""
    data, formula, seen = make_trial(60).astype({"count": float}), f"{outcome} ~ arm + x", []
    strata = "site" if scheme == "minimization" else None

    def spy(trial):
        seen.append(trial.linearise(observed=True))
        return np.eye(2)

    method = pc.VarianceMethod(name="spy", covariance=spy, supports=["minimization"])
    fit(formula, data, family=family, variance=method, strata=strata, randomization=scheme)
    (parts,), base = seen, Naive(formula, data, family, minimize_by=strata)
    for row in np.flatnonzero(data[outcome] > 0)[:4]:
        moved = Naive(
            formula, data.assign(**{outcome: data[outcome] + 1e-5 * (data.index == row)}), family, minimize_by=strata
        )
        raw = data[outcome][row] - base.glm.fittedvalues[row]
        slope = parts.model[:, row] / raw + parts.weights[:, row]
        np.testing.assert_allclose(slope, (moved.psi - base.psi) / 1e-5, rtol=2e-3, atol=1e-7)


def test_a_very_small_arm_has_fewer_degrees_of_freedom(trial):
    ours = fit("y ~ arm + x", trial[:36].assign(arm=[0, 1, 1] * 12), variance="small_sample")
    assert ours.test().df == pytest.approx(33 * 2 / 3)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_the_sandwich_of_a_linear_model_equals_statsmodels(trial, kind):
    peer = sm.OLS.from_formula("y ~ arm + x + site", trial).fit(cov_type=kind)
    ours = fit("y ~ arm + x + site", trial, variance={"name": "sandwich", "type": kind})
    assert ours.std_error == pytest.approx(peer.bse["arm"])


@pytest.mark.parametrize(("outcome", "family"), [MODELS[1], MODELS[4]])
def test_leave_one_out_cv_equals_the_naive_one(outcome, family):
    data, formula = make_trial(40), f"{outcome} ~ arm + x"
    whole = Naive(formula, data, family)
    for row in range(40):
        rest = Naive(formula, data.drop(row), family)
        whole.m[:, row] = rest.predict(data.loc[[row]])[:, 0] + rest.lift[:, 0]
    ours = fit(formula, data, 0.5, family=family, cv_variance=True, cv_variance_folds=40)
    np.testing.assert_allclose(ours.vcov, whole.influence([0.5, 0.5]), rtol=1e-6)
    assert ours.estimate == fit(formula, data, 0.5, family=family).estimate


def test_the_bootstrap_of_a_mean_has_its_closed_form(trial):
    ours = fit("y ~ arm", trial, variance={"name": "bootstrap", "replicates": 20_000})
    groups = trial.groupby("arm").y
    np.testing.assert_allclose(np.diag(ours.vcov), groups.var(ddof=0) / groups.size(), rtol=4 * np.sqrt(2 / 20_000))


@pytest.mark.parametrize("variance", ["cv", "small_sample", "ye", "bootstrap"])
@pytest.mark.parametrize("scheme", ["simple", "permuted_block", "minimization"])
def test_methods_agree_in_a_large_trial_whose_effect_varies_by_stratum(variance, scheme):
    data = make_trial(1500)
    data["arm"] = data.groupby("site").cumcount() % 2  # balanced, as blocks would leave it
    data["y"] += 4 * (data.site == "west") * (1 + data.arm)
    design = {"randomization": scheme, "strata": None if scheme == "simple" else ["site"]}
    expected, ours = (fit("y ~ arm + x", data, variance=method, **design) for method in ("influence", variance))
    assert ours.std_error == pytest.approx(expected.std_error, rel=0.06)
    np.testing.assert_allclose(np.diag(ours.vcov), np.diag(expected.vcov), rtol=0.12)


@pytest.mark.parametrize("variance", ["cv", {"name": "bootstrap", "replicates": 100}])
def test_the_seed_decides_the_resamples(trial, variance):
    errors = [fit("y ~ arm + x", trial, variance=variance, seed=seed).std_error for seed in (1, 1, 2)]
    assert errors[0] == errors[1] != errors[2]


@pytest.mark.parametrize(
    ("variance", "note"),
    [("small_sample", "leverage 1"), ("sandwich", "leverage 1"), ("cv", "rare level"), (METHODS[-1], "rare level")],
)
def test_a_site_of_one_patient(trial, variance, note):
    ours = fit("y ~ arm + x + site", trial.assign(site=trial.site.mask(trial.index == 0, "solo")), variance=variance)
    assert ours.std_error == pytest.approx(fit("y ~ arm + x + site", trial).std_error, rel=0.2) and noted(ours, note)


def test_a_small_trial_is_pointed_to_small_sample(trial):
    assert noted(fit("y ~ arm + x", trial[:60]), "small_sample") and not fit("y ~ arm + x", trial).notes


def test_the_sandwich_says_that_it_ignores_blocks(trial):
    assert noted(
        fit("y ~ arm", trial, variance="sandwich", strata=["site"], randomization="permuted_block"), "no account"
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ arm * x", {"variance": "sandwich"}, "does not support interactions with the arm: it holds"),
        (
            "y ~ arm",
            {"variance": "sandwich", "strata": "site", "randomization": "minimization"},
            "support minimisation",
        ),
        ("y ~ arm + I(arm * x)", {"variance": "sandwich"}, "interactions"),
        ("count ~ arm + offset(log(time))", {"variance": "sandwich", "family": "poisson"}, "does not support rates"),
        ("count ~ arm + offset(log(time))", {"augment": False, "family": "poisson"}, "augment=False"),
        ("count ~ arm + offset(log(time - time))", {"family": "poisson"}, "zero or negative"),
        ("y ~ arm", {"variance": {"name": "sandwich", "type": "HC4"}}, "must be one of"),
        ("y ~ arm", {"variance": {"name": "ye", "type": "HC3"}}, "no option 'type'"),
        ("y ~ arm", {"variance": "ye", "cv_variance": True}, "conflicts"),
        ("y ~ arm", {"cv_variance_folds": 5}, "no effect"),
        ("y ~ arm", {"variance": {"name": "cv", "folds": 4}, "cv_variance_folds": 5}, "no effect"),
        ("y ~ arm", {"strata": ["site"]}, "go together"),
        ("y ~ arm", {"randomization": "permuted_block"}, "go together"),
        ("y ~ arm", {"strata": ["site"], "randomization": "minimization", "augment": False}, "needs augment=True"),
        ("y ~ arm", {"augment": "false"}, "True or False"),
    ],
)
def test_invalid_combinations(trial, formula, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        fit(formula, trial, **options)
