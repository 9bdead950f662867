import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import postcard_core as pc
from postcard_builtin.families import FAMILIES
from postcard_builtin.theta import estimate_theta
from postcard_core.glm.solver import Controls, solve
from postcard_core.registry.resolve import resolve_family
from postcard_core.toolkit import fit_glm
from tests.conftest import make_trial, noted, same
from tests.reference import trials

VARIANTS = [
    family.configure(link=link, **({"theta": 3} if family.estimated else {}))
    for family in FAMILIES
    for link in family.links
]


@pytest.mark.parametrize("family", VARIANTS, ids=lambda family: f"{family.name}-{family.link}")
def test_every_family_and_link_equals_statsmodels(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (400, 3))
    mu = (0.4 if family.bounds[1] == 1 else 4) * np.exp(x @ [0.25, -0.15, 0.1])
    y = family.sample(mu, rng, **({"shape": 30} if not family.reaches_bounds else {}))
    start = np.r_[family.link.link(y.mean()), 0, 0, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = sm.GLM(y, sm.add_constant(x), family.to_statsmodels()).fit(start, tol=1e-13, tol_criterion="params")
    np.testing.assert_allclose(fit_glm(x, y, family), peer.params, rtol=1e-7)


def test_longley_equals_the_certified_values():
    """The values are from NIST's Statistical Reference Datasets."""
    data = sm.datasets.longley.load()
    certified = [
        -3482258.63459582,
        15.0618722713733,
        -0.0358191792925910,
        -2.02022980381683,
        -1.03322686717359,
        -0.0511041056535807,
        1829.15146461355,
    ]
    np.testing.assert_allclose(fit_glm(data.exog, data.endog, resolve_family("gaussian")), certified, rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "outcome"), [("binomial", "event"), ("negative_binomial", "count"), ("gamma", "cost")]
)
def test_a_batch_equals_its_members_and_weights_equal_repeats(family, outcome):
    frames, family = [make_trial(80, seed) for seed in range(4)], resolve_family(family)
    x = np.array([[np.ones(80), d.arm, d.x, d.age * (i != 2)] for i, d in enumerate(frames)])
    y, counts = np.array([d[outcome] for d in frames], float), np.random.default_rng(0).integers(0, 3, (4, 80))
    batch = solve(x, y, family, Controls(), weights=counts.astype(float))
    assert batch.basis.aliased.sum(axis=1).tolist() == [0, 0, 1, 0]
    for i in range(4):
        repeated = fit_glm(np.repeat(x[i, 1:].T, counts[i], axis=0), np.repeat(y[i], counts[i]), family)
        np.testing.assert_allclose(batch.coef[i], repeated, rtol=1e-6)


def test_theta_equals_maximum_likelihood(trial):
    fit = pc.rctglm("count ~ arm + x + offset(log(time))", "arm", 0.5, trial, family="negative_binomial")
    model = sm.NegativeBinomial(trial["count"], sm.add_constant(trial[["arm", "x"]]), exposure=trial.time)
    peer = model.fit(model.fit(disp=0).params, method="newton", disp=0)
    np.testing.assert_allclose([*fit.coef, 1 / fit.family.theta], peer.params, rtol=1e-6)


def test_underdispersed_counts_give_the_poisson_limit(trial):
    data = trial.assign(y=3 + trial.event)
    fit = pc.rctglm("y ~ arm + x", "arm", 0.5, data, family="negative_binomial")
    same(fit, pc.rctglm("y ~ arm + x", "arm", 0.5, data, family="poisson"))
    assert noted(fit, "Poisson limit") and isinstance(fit.glm.family, sm.families.Poisson)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_in_the_millions(family):
    rng = np.random.default_rng(0)
    data = pc.glm_data(
        "Y ~ 1 + 3*log(X) + 2*A", X=rng.uniform(1, 50, 500), A=rng.integers(0, 2, 500), family="poisson", seed=rng
    )
    fit = pc.rctglm("Y ~ A + log(X)", "A", 0.5, data, family=family, estimand_fun="rate_ratio")
    assert fit.estimate == pytest.approx(np.exp(2), rel=2e-3)


@pytest.mark.parametrize("extra", ["x2", "constant", "zero", "I(2*x - age)", "I(arm + 1e9)"])
def test_redundant_columns_give_the_reduced_model(trial, extra):
    data = trial.assign(x2=trial.x, constant=0.1, zero=0)
    fit = pc.rctglm(f"event ~ arm + x + age + {extra}", "arm", 0.5, data, family="binomial")
    same(fit, pc.rctglm("event ~ arm + x + age", "arm", 0.5, data, family="binomial"))
    assert noted(fit, "Left out") and list(fit.coef.index) == ["Intercept", "arm", "x", "age"]


@pytest.mark.parametrize("lonely", ["aaa", "zzz"])
def test_an_effect_without_support_is_refused(trial, lonely):
    data = trial.assign(site=trial.site.mask((trial.arm == 1) & (trial.x > 1), lonely), copy=trial.arm + 1e9)
    for formula in ("y ~ arm * site", "y ~ arm + copy", "y ~ copy + arm"):
        with pytest.raises(pc.PostcardError, match="not estimable"):
            pc.rctglm(formula, "arm", 0.5, data)


@pytest.mark.parametrize("change", [lambda x: x + 1e9, lambda x: x * 1e9, lambda x: x * 1e-9])
@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("event", "binomial")])
def test_extreme_covariates(trial, change, outcome, family):
    fits = [
        pc.rctglm(f"{outcome} ~ arm * age + x", "arm", 0.5, d, family=family)
        for d in (trial, trial.assign(age=change(trial.age)))
    ]
    same(*fits, rel=1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_no_events_in_one_arm(link):
    data, family = {"arm": [0] * 56 + [1] * 55, "y": [0] * 110 + [1]}, {"name": "binomial", "link": link}
    with pytest.warns(pc.PostcardWarning, match="Every outcome in arm 0 is 0"):
        fit = pc.rctglm("y ~ arm", "arm", 0.5, data, family=family)
    assert fit.estimate == pytest.approx(1 / 55) and fit.std_error == pytest.approx(0.018, abs=2e-4)
    for estimand in ("risk_ratio", "log_odds_ratio", "psi1 / psi0"):
        for reference in (0, 1):
            with pytest.raises(pc.PostcardError, match="needs events in both arms"):
                pc.rctglm("y ~ arm", "arm", 0.5, data, family=family, estimand_fun=estimand, reference=reference)


def test_separation_by_a_covariate(trial):
    """The separated site is predicted as 0, and the rest as if it were absent."""
    west = trial.site == "west"
    with pytest.warns(pc.PostcardWarning, match="Separation"):
        fit = pc.rctglm("event ~ arm + site", "arm", 0.5, trial.assign(event=trial.event * ~west), family="binomial")
    rest = pc.rctglm("event ~ arm + site", "arm", 0.5, trial[~west], family="binomial")
    assert fit.estimate == pytest.approx(rest.estimate * (~west).mean())


def test_a_strong_covariate_is_not_separation(trial):
    data = trial.assign(x=trial.x.mask(trial.index == trial.event.idxmax(), 200))
    assert not pc.rctglm("event ~ arm + x", "arm", 0.5, data, family="binomial").notes


def test_hopeless_fits_are_errors(trial):
    for data, formula, options, message in [
        (trial.assign(y=1), "y ~ arm", {}, "same for everyone"),
        (trial.assign(y=0), "y ~ arm", {"family": "poisson"}, "same for everyone"),
        (trial.assign(y=trial.x + trial.arm), "y ~ arm + x", {}, "variance of the effect is zero"),
        (trial.assign(y=trial.arm), "y ~ arm", {"family": "binomial"}, "variance of the effect is zero"),
        (trial, "event ~ arm + x", {"family": "binomial", "max_iter": 1}, "did not converge"),
        (trial.assign(y=-trial.cost), "y ~ arm", {"family": {"name": "gaussian", "link": "log"}}, "range of the link"),
        (trials.periodontal(), "y ~ arm + depth + age", {"family": "inverse_gaussian"}, "Use the log link"),
    ]:
        with pytest.raises(pc.PostcardError, match=message):
            pc.rctglm(formula, "arm", 0.5, data, **options)


@pytest.mark.parametrize(
    ("name", "link"), [("poisson", "identity"), ("poisson", "sqrt"), ("binomial", "identity"), ("binomial", "log")]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_on_the_boundary_equals_a_constrained_optimiser(name, link, seed):
    family, rng = resolve_family({"name": name, "link": link}), np.random.default_rng(seed)
    x = np.c_[np.ones(80), rng.normal(size=(80, 2))]
    y = resolve_family(name).sample(resolve_family(name).link.inverse(np.minimum(x @ [-0.5, 1.5, 0.7], 2)), rng)
    low, high = family.link.link(np.array([1e-10, min(family.bounds[1] - 1e-10, 1e9)]))

    def deviance(coef):
        return family.deviance(y, family.link.inverse(np.clip(x @ coef, low, high))).sum()

    inside = optimize.LinearConstraint(x, low, high)
    peer = optimize.minimize(
        deviance, [family.link.link(y.mean()), 0, 0], constraints=inside, method="SLSQP", tol=1e-12
    )
    assert deviance(fit_glm(x[:, 1:], y, family)) < peer.fun + 1e-6


def test_one_large_count_does_not_hide_overdispersion():
    """It makes the Poisson limit a local maximum of the likelihood."""
    y, mu = np.array([0, 0, 0, 9, 0, 12, 0, 0, 6, 0] * 3 + [900.0]), np.array([2.7] * 30 + [900])
    assert np.sum((y - mu) ** 2 - y) < 0
    peer = optimize.minimize_scalar(
        lambda t: -stats.nbinom.logpmf(y, t, t / (t + mu)).sum(), bounds=(0.01, 50), options={"xatol": 1e-9}
    )
    assert estimate_theta(y[None], mu[None], np.ones((1, 31)), None)[0, 0] == pytest.approx(peer.x, rel=1e-5)


def test_runaway_predictions_are_refused(trial):
    data = trial.assign(x=trial.x.mask(trial.index == trial.arm.idxmin(), 60))
    with pytest.raises(pc.PostcardError, match="ran away"):
        pc.rctglm("count ~ arm * x", "arm", 0.5, data, family="poisson")


def test_a_statsmodels_twin_that_differs_is_flagged(trial):
    fit = pc.rctglm("event ~ arm + x", "arm", 0.5, trial.assign(x=trial.x + 1e9), family="binomial")
    with pytest.warns(pc.PostcardWarning, match="did not reproduce"):
        fit.glm  # noqa: B018


@pytest.mark.parametrize(("family", "is_sorted"), [("binomial", False), ("poisson", True)])
def test_a_long_design_takes_short_cuts_to_the_same_fit(family, is_sorted):
    """A rare column that the sampled rows lack, and an offset, must not mislead the start."""
    rng, n = np.random.default_rng(0), 120_000
    data = pd.DataFrame({"arm": rng.integers(0, 2, n), "x": rng.normal(size=n), "t": rng.uniform(0.5, 2, n)})
    data["y"] = rng.poisson(data.t * np.exp(data.x - 1)) if family == "poisson" else 1 * (rng.logistic(size=n) < data.x)
    data = (data.sort_values("x") if is_sorted else data).assign(rare=1 * (np.arange(n) % 400 == 7))
    offset = np.log(data.t) if family == "poisson" else None
    fit = pc.rctglm("y ~ arm + x + rare" + " + offset(log(t))" * (offset is not None), "arm", 0.5, data, family=family)
    twin = sm.families.Poisson() if family == "poisson" else sm.families.Binomial()
    expected = sm.GLM(data.y, sm.add_constant(data[["arm", "x", "rare"]]), twin, offset=offset).fit(tol=1e-12).params
    np.testing.assert_allclose(fit.coef, expected, rtol=1e-7, atol=1e-9)
    assert len(fit.provenance["data_sha256"]) == 64
