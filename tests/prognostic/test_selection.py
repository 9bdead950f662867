import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import ElasticNet, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import postcard_core as pc
from tests.conftest import make_trial, noted

BUILT_IN = ["glm", "elastic_net", "mars", "lightgbm", {"name": "random_forest", "n_estimators": 20}, "linear_svm"]
FORMULA = "y ~ x + age + site"


def test_the_leaderboard_equals_scikit_learns_cross_validation(trial, capsys):
    formulas = {"one": "y ~ x", "two": "y ~ x + age"}
    model = pc.fit_best_learner(
        formulas, trial, learners={"ridge": (Ridge(), {"alpha": [1, 300]}), "ols": "glm"}, verbose=1
    )
    assert "Cross-validating" in capsys.readouterr().err
    board = model.leaderboard
    assert len(board) == 6 and board.rmse.is_monotonic_increasing and model.learner == board.learner[0]
    for row in board.itertuples():
        peer = make_pipeline(StandardScaler(), Ridge(row.params.get("alpha", 1e-12)))
        x = trial[["x"] if row.formula == "one" else ["x", "age"]]
        predicted = cross_val_predict(peer, x, trial.y, cv=PredefinedSplit(model.folds))
        assert row.rmse == pytest.approx(np.sqrt(np.mean((trial.y - predicted) ** 2)))
    assert model.diagnostics().r_squared == pytest.approx(1 - board.rmse[0] ** 2 / trial.y.var(ddof=0))


def test_deviance_equals_scikit_learns_log_loss(trial):
    model = pc.fit_best_learner(
        "event ~ x",
        trial,
        learners=[LogisticRegression(C=np.inf, tol=1e-12), "glm"],
        family="binomial",
        metric="deviance",
    )
    p = cross_val_predict(
        LogisticRegression(C=np.inf, tol=1e-12),
        trial[["x"]],
        trial.event,
        cv=PredefinedSplit(model.folds),
        method="predict_proba",
    )
    expected = -2 * np.log(p[trial.index, trial.event]).mean()
    np.testing.assert_allclose(model.leaderboard.deviance, expected, rtol=1e-5)


def test_elastic_net_equals_scikit_learn(trial):
    x, y = StandardScaler().fit_transform(trial[["x", "age", "time"]]), (trial.y - trial.y.mean()) / trial.y.std(ddof=0)
    peer = ElasticNet(0.2 * np.abs(x.T @ y).max() / len(y) / 0.5, tol=1e-12).fit(x, y)
    model = pc.fit_best_learner("y ~ x + age + time", trial, learners={"name": "elastic_net", "penalty": 0.2})
    np.testing.assert_allclose(model.predict(trial), peer.predict(x) * trial.y.std(ddof=0) + trial.y.mean(), atol=1e-6)


@pytest.mark.parametrize("learner", ["glm", {"name": "elastic_net", "penalty": 1e-9}])
def test_rates_equal_a_poisson_model_with_an_offset(trial, learner):
    model = pc.fit_best_learner("count ~ x + offset(log(time))", trial, learners=[learner], family="poisson")
    peer = sm.GLM.from_formula("count ~ x", trial, family=sm.families.Poisson(), exposure=trial.time).fit()
    np.testing.assert_allclose(model.predict(trial[["x"]]), peer.predict(trial), rtol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", "gaussian"), ("event", "binomial"), ("count", "negative_binomial"), ("cost", "gamma")]
)
@pytest.mark.parametrize("learner", BUILT_IN, ids=str)
def test_every_learner_on_35_rows_with_awkward_names(outcome, family, learner):
    history = make_trial(35).rename(columns={"x": "x [mg/dl]", "age": "age, years"})
    history["x [mg/dl]"] += 2 * history[outcome] / history[outcome].std()
    model = pc.fit_best_learner(f"{outcome} ~ `x [mg/dl]` + `age, years`", history, learners=[learner], family=family)
    scores = model.predict(history)
    assert np.corrcoef(scores, history[outcome])[0, 1] > 0.5
    far = model.predict(history.assign(**{"x [mg/dl]": np.linspace(-1e3, 1e3, 35)}))
    assert (
        np.isfinite(far).all() and (family == "gaussian" or far.min() > 0) and (family != "binomial" or far.max() < 1)
    )
    shuffled = history[history.columns[::-1]].astype({"age, years": "int16"}).convert_dtypes()
    assert np.array_equal(model.predict(shuffled), scores)


def test_workers_do_not_change_the_numbers(trial):
    one, two = (pc.fit_best_learner(FORMULA, trial, learners=BUILT_IN, n_jobs=jobs, cv_folds=3) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.leaderboard, two.leaderboard, check_exact=True)
    assert one.fingerprint == two.fingerprint


class Broken(LinearRegression):
    def fit(self, X, y):
        raise RuntimeError("out of order")


def test_a_failed_learner_is_a_warning_and_a_row(trial):
    with pytest.warns(pc.PostcardWarning, match="'Broken' failed.*out of order"):
        model = pc.fit_best_learner(FORMULA, trial, learners=[Broken(), "glm"])
    assert model.leaderboard.error.tolist() == ["", "RuntimeError: out of order"] and noted(model, "Broken")
    with pytest.raises(pc.PostcardError, match="Every learner failed.*out of order"):
        pc.fit_best_learner(FORMULA, trial, learners=[Broken()])


def test_lightgbm_may_fail_to_load(trial, monkeypatch):
    class NoOpenMP:
        def find_spec(self, name, *_):
            if name == "lightgbm":
                raise OSError("libgomp.so.1: cannot open shared object file")

    monkeypatch.delitem(sys.modules, "lightgbm", raising=False)
    monkeypatch.setattr(sys, "meta_path", [NoOpenMP(), *sys.meta_path])
    with pytest.warns(pc.PostcardWarning, match="'lightgbm' failed.*libgomp"):
        assert pc.fit_best_learner(FORMULA, trial).learner != "lightgbm"


def test_an_unknown_level_is_the_weighted_average(trial):
    model = pc.fit_best_learner(FORMULA, trial, learners={"name": "lightgbm", "n_estimators": 50})
    shares = trial.site.value_counts(normalize=True)
    expected = sum(share * model.predict(trial.assign(site=site)) for site, share in shares.items())
    with pytest.warns(pc.PostcardWarning, match="'east' in 100 rows.*average over the history's levels"):
        scores = model.predict(trial.assign(site=trial.site.mask(trial.index < 100, "east")))
    np.testing.assert_allclose(scores, np.r_[expected[:100], model.predict(trial)[100:]])


def test_gaps_in_covariates_are_learned(trial):
    gaps = trial.assign(x=trial.x.mask(trial.index % 5 == 0))
    filled = gaps.assign(x=gaps.x.fillna(gaps.x.mean()), gap=gaps.x.isna())
    model = pc.fit_best_learner("y ~ x + age", gaps, learners="glm")
    np.testing.assert_allclose(model.predict(gaps), sm.OLS.from_formula("y ~ x + age + gap", filled).fit().fittedvalues)
    with pytest.warns(pc.PostcardWarning, match="history had no such gaps"):
        assert model.predict(gaps.assign(age=np.nan)) == pytest.approx(model.predict(gaps.assign(age=gaps.age.mean())))


def test_groups_stay_together(trial):
    model = pc.fit_best_learner("y ~ .", trial[["y", "x", "site"]], learners="glm", groups="site")
    assert model.formula == "y ~ x" and (trial.groupby(model.folds).site.nunique() == 1).all() and model.cv_folds == 3


def test_a_pipeline_that_picks_columns_gets_them_by_name(trial):
    columns = make_column_transformer((OneHotEncoder(drop="first"), ["site"]), remainder="passthrough")
    pipeline = make_pipeline(columns, LinearRegression())
    ours, glm = (pc.fit_best_learner(FORMULA, trial, learners=[learner]) for learner in (pipeline, "glm"))
    np.testing.assert_allclose(ours.predict(trial), glm.predict(trial))
    assert not hasattr(pipeline[-1], "coef_")


def test_all_takes_every_known_learner(trial):
    with pc.register(pc.Learner(name="mine", factory=Ridge)):
        labels = set(pc.fit_best_learner("y ~ x", trial[:40], learners="all", cv_folds=2).leaderboard.learner)
    assert labels == {"glm", "elastic_net", "mars", "lightgbm", "random_forest", "linear_svm", "mine"}


def test_diagnostics_compare_covariates_without_outcomes(trial):
    model = pc.fit_best_learner(FORMULA, trial, learners="glm")
    report = model.diagnostics(trial[["x", "age", "site"]].assign(x=trial.x + trial.x.std(ddof=0)))
    assert report.shift.std_difference.tolist() == pytest.approx([1, 0, 0]) and noted(report, "SD in 'x'")
    assert np.average(report.calibration.observed, weights=report.calibration.n) == pytest.approx(trial.y.mean())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(id="p" + d.index.astype(str)), {}, "like an identifier"),
        (lambda d: d.assign(y=d.y.mask(d.index == 2)), {}, r"'y' of the history is missing in 1 row \(2\)"),
        (lambda d: d.assign(y=1), {}, "always 1"),
        (lambda d: d[:5], {}, "at least 10"),
        (lambda d: d, {"exposure_indicator": "arm"}, "not the control arm"),
        (lambda d: d, {"learners": ["mras"]}, "Did you mean 'mars'"),
        (lambda d: d, {"learners": [{"name": "mars", "degre": 2}]}, "Did you mean 'degree'"),
        (lambda d: d, {"learners": [(Ridge(), {"alhpa": [1]})]}, "Did you mean 'alpha'"),
        (lambda d: d, {"learners": [Ridge]}, "not a class"),
        (lambda d: d, {"learners": []}, "empty"),
        (lambda d: d, {"cv_folds": 1}, "folds is 1"),
    ],
)
def test_refusals(trial, change, options, message):
    with pytest.raises(pc.PostcardError, match=message):
        pc.fit_best_learner("y ~ .", change(trial), **options)
