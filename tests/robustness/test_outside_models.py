"""A model from elsewhere gets its own columns in its own order, or is refused."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xgboost
from sklearn.linear_model import LinearRegression

import postcard_core as pc


def draw(n, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x1", "x2"]).assign(arm=rng.integers(0, 2, n))
    return data.assign(y=3 * data.x1 + data.arm + rng.normal(size=n))


HISTORY, TRIAL = draw(300, 1), draw(200, 2)
SWAPPED = ["x2", "x1"]
X, Y = HISTORY[SWAPPED], HISTORY.y


def scores(model, data=TRIAL):
    return pc.rctglm_with_prognosticscore("y ~ arm", "arm", 0.5, data, prog_model=model).prog.scores.to_numpy()


def lightgbm_booster(x):
    booster = lightgbm.train({"verbosity": -1, "num_threads": 1}, lightgbm.Dataset(x, Y), 10)
    return booster, booster.predict


def xgboost_booster(x):
    booster = xgboost.train({"nthread": 1}, xgboost.DMatrix(x, Y), 5)
    return booster, lambda new: booster.predict(xgboost.DMatrix(new))


def lightgbm_wrapper(x):
    model = lightgbm.LGBMRegressor(n_estimators=10, verbosity=-1, n_jobs=1).fit(x, Y)
    return model, model.predict


def xgboost_wrapper(x):
    model = xgboost.XGBRegressor(n_estimators=5, n_jobs=1).fit(x, Y)
    return model, model.predict


def least_squares(x):
    model = sm.OLS(Y, sm.add_constant(x)).fit()
    return model, lambda new: model.predict(sm.add_constant(new))


LIBRARIES = [lightgbm_booster, xgboost_booster, lightgbm_wrapper, xgboost_wrapper, least_squares]


@pytest.mark.parametrize("train", LIBRARIES)
@pytest.mark.parametrize("names", [SWAPPED, ["x1", "x2"]])
def test_columns_are_matched_by_name(train, names):
    model, predict = train(HISTORY[names])
    np.testing.assert_allclose(scores(model), predict(TRIAL[names]))
    np.testing.assert_allclose(scores(model, TRIAL.assign(site="a").iloc[:, ::-1]), predict(TRIAL[names]))


@pytest.mark.parametrize("train", LIBRARIES)
@pytest.mark.parametrize("names", [["x1", "x2"], ["Column_0", "Column_1"], ["f0", "f1"]])
def test_made_up_names_are_not_matched(train, names):
    data = TRIAL.rename(columns=dict(zip(["x1", "x2"], names, strict=True)))
    with pytest.raises(pc.PostcardError, match="without column names.*lambda frame"):
        scores(train(X.to_numpy())[0], data)


@pytest.mark.parametrize("train", LIBRARIES)
def test_a_single_covariate_needs_no_name(train):
    model, predict = train(X[["x1"]].to_numpy())
    data = TRIAL.drop(columns="x2").rename(columns={"x1": "age"})
    np.testing.assert_allclose(scores(model, data), predict(data[["age"]].to_numpy()))


@pytest.mark.parametrize("train", [lightgbm_booster, lightgbm_wrapper])
def test_lightgbm_names_with_spaces(train):
    model, predict = train(X.rename(columns={"x1": "body mass"}))
    data = TRIAL.rename(columns={"x1": "body mass"})
    np.testing.assert_allclose(scores(model, data), predict(data[["x2", "body mass"]]))
    with pytest.raises(pc.PostcardError, match="could be any of 'body mass', 'body_mass'"):
        scores(model, data.assign(body_mass=0))


def test_names_given_to_statsmodels_afterwards_count():
    model, predict = least_squares(X.to_numpy())
    model.model.exog_names[:] = ["const", *SWAPPED]
    np.testing.assert_allclose(scores(model), predict(TRIAL[SWAPPED].to_numpy()))


class Model:
    def __init__(self, predict, **attributes):
        vars(self).update(attributes, predict=predict)


def by_position(frame):
    return frame.iloc[:, :2].to_numpy(float) @ [0.1, 3]


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (Model(by_position), TRIAL),
        (Model(by_position), TRIAL.assign(site="a")),
        (Model(by_position, feature_names=["x1", "x2"]), TRIAL),
        (Model(lambda frame: frame.x1 + frame.iloc[:, 1]), TRIAL),
        (Model(lambda frame: by_position(frame) + np.random.default_rng().normal(size=len(frame))), TRIAL),
        (lightgbm_booster(X)[1], TRIAL),
    ],
)
def test_another_object_that_reads_by_position_is_refused(model, data):
    with pytest.raises(pc.PostcardError, match="by their position.*lambda frame"):
        scores(model, data)


@pytest.mark.parametrize("attribute", ["feature_names_in_", "feature_names_", "feature_names"])
def test_another_object_gets_the_columns_that_it_names(attribute):
    model = Model(lambda frame: frame.to_numpy() @ [0.1, 3], **{attribute: SWAPPED})
    for data in (TRIAL, TRIAL.assign(site="a")):
        np.testing.assert_allclose(scores(model, data), by_position(TRIAL[SWAPPED]))


def test_what_finds_its_own_columns_is_left_to_it():
    strict = LinearRegression().fit(HISTORY[["x1", "x2"]], Y)
    np.testing.assert_allclose(scores(Model(strict.predict)), strict.predict(TRIAL[["x1", "x2"]]))
    np.testing.assert_allclose(scores(Model(lambda frame: frame.pop("x1"), feature_names=["x2"])), TRIAL.x1)
    np.testing.assert_allclose(scores(by_position), by_position(TRIAL))
    noisy = Model(lambda frame: frame.x1 + np.random.default_rng().uniform(0, 0.01, len(frame)))
    np.testing.assert_allclose(scores(noisy), TRIAL.x1, atol=0.01)
