"""A score of rates is the same in any unit of time, and the `glm` learner is the GLM with an offset."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import PoissonRegressor

import postcard_core as pc
from postcard_core.toolkit import fit_glm

FORMULA, DAYS = "y ~ x + z + offset(log(t))", 365.25
FIXED = {"name": "negative_binomial", "theta": 1.5}
LEARNERS = [
    "glm",
    "elastic_net",
    "mars",
    "linear_svm",
    {"name": "lightgbm", "grid": {"n_estimators": [10, 30]}},
    {"name": "random_forest", "n_estimators": 10, "min_samples_leaf": 5},
]


def counts(n=250, seed=3, unit=1.0):
    rng = np.random.default_rng(seed)
    (x, z), t = rng.normal(size=(2, n)), rng.uniform(0.1, 4, n)
    y = rng.poisson(t * rng.gamma(1.2, np.exp(0.3 + 0.6 * x - 0.5 * np.abs(z)) / 1.2))
    return pd.DataFrame({"y": y, "x": x, "z": z, "t": t * unit, "arm": rng.integers(0, 2, n)})


def model_of(data, learners, family, **options):
    return pc.fit_best_learner(FORMULA, data.drop(columns="arm"), family=family, learners=learners, **options)


@pytest.mark.parametrize("family", ["negative_binomial", FIXED], ids=["estimated", "fixed"])
@pytest.mark.parametrize("learner", LEARNERS, ids=str)
def test_each_learner_and_its_losses_ignore_the_unit(learner, family):
    years, days = (model_of(counts(unit=unit), [learner], family, metric="deviance", cv_folds=2) for unit in (1, DAYS))
    np.testing.assert_allclose(days.predict(counts()) * DAYS, years.predict(counts()), rtol=1e-6)
    for metric in ("rmse", "deviance"):
        np.testing.assert_allclose(days.leaderboard[metric], years.leaderboard[metric], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-3, DAYS])
@pytest.mark.parametrize(
    ("family", "twin"),
    [
        (FIXED, sm.families.NegativeBinomial(alpha=1 / 1.5)),
        ("poisson", sm.families.Poisson()),
        ({"name": "gamma", "link": "log"}, sm.families.Gamma(sm.families.links.Log())),
        ({"name": "inverse_gaussian", "link": "log"}, sm.families.InverseGaussian(sm.families.links.Log())),
    ],
    ids=["negative_binomial", "poisson", "gamma", "inverse_gaussian"],
)
def test_the_glm_learner_is_statsmodels_fit_with_an_offset(family, twin, unit):
    data = counts(unit=unit).eval("y = y + 1")
    x = sm.add_constant(data[["x", "z"]])
    start = [np.log(data.y.sum() / data.t.sum()), 0, 0]
    expected = sm.GLM(data.y, x, twin, exposure=data.t).fit(start_params=start, tol=1e-13).predict(x)
    np.testing.assert_allclose(model_of(data, ["glm"], family).predict(data), expected, rtol=1e-5)


def test_theta_is_that_of_the_counts():
    data = counts(unit=DAYS)
    x = sm.add_constant(data[["x", "z"]])
    expected = sm.NegativeBinomial(data.y, x, exposure=data.t).fit(method="newton", disp=0).predict(x)
    np.testing.assert_allclose(model_of(data, ["glm"], "negative_binomial").predict(data), expected, rtol=1e-5)


def test_an_elastic_net_runs_from_the_mean_rate_to_the_glm():
    data = counts(unit=DAYS)
    for penalty, terms in ((1.0, []), (1e-8, ["x", "z"])):
        x = data[terms].assign(one=1.0)
        expected = sm.GLM(data.y, x, sm.families.NegativeBinomial(alpha=1 / 1.5), exposure=data.t).fit().predict(x)
        found = model_of(data, [{"name": "elastic_net", "penalty": penalty}], FIXED).predict(data)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
@pytest.mark.parametrize("learners", [[{"name": "mars", "degree": 1}], ["glm", {"name": "mars", "degree": 1}]], ids=str)
def test_cross_fitting_ignores_the_unit(learners):
    options = {"estimator": {"name": "cross_fit", "learners": learners, "folds": 2}, "family": "negative_binomial"}
    formula = "y ~ arm + x + z + offset(log(t))"
    years, days = (pc.analyze(formula, "arm", 0.5, counts(800, unit=unit), **options) for unit in (1, DAYS))
    assert any("is in the model" in note for note in years.notes)
    assert days.estimate * DAYS == pytest.approx(years.estimate, rel=1e-6)
    in_years, in_days = (fit.details["What the learner added"]["Variance ratio"] for fit in (years, days))
    np.testing.assert_allclose(in_days, in_years, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::postcard_core.PostcardWarning")
def test_a_plan_ignores_the_unit():
    options = {"family": "negative_binomial", "estimand_fun": "rate_ratio", "learners": ["glm", "linear_svm"]}
    years, days = (
        pc.plan_trial(FORMULA, counts(unit=unit).drop(columns="arm"), 0.9, 0.5, **options).to_frame()
        for unit in (1, DAYS)
    )
    pd.testing.assert_frame_equal(days.filter(regex="^n_"), years.filter(regex="^n_"))


class Weighted:
    """A plugin's learner that knows nothing of follow-up."""

    def __init__(self, family):
        self.family = family

    def fit(self, x, y, sample_weight=None):
        self.coef = fit_glm(x, y, self.family, sample_weight)

    def predict(self, x):
        return np.exp(self.coef[0] + x @ self.coef[1:])


def test_other_learners_still_get_rates_weighted_by_follow_up():
    data = counts()
    poisson = model_of(data, ["glm"], "poisson").predict(data)
    outside = model_of(data, [PoissonRegressor(alpha=0, tol=1e-10)], "negative_binomial")
    np.testing.assert_allclose(outside.predict(data), poisson, rtol=1e-5)
    plugin = pc.Learner(name="weighted", factory=Weighted, uses_family=True)
    np.testing.assert_allclose(model_of(data, [plugin], "poisson").predict(data), poisson, rtol=1e-9)
    assert np.corrcoef(model_of(data, [plugin], FIXED).predict(data), poisson)[0, 1] > 0.99
