"""scikit-learn's trees are checked on loading, whichever types skops or the reader trusts."""

import numpy as np
import pytest
import skops.io
from sklearn import ensemble
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

import postcard_core as pc
from postcard_models import skops_storage

X = np.random.default_rng(0).normal(size=(101, 2))
Y = X[:, 0] + X[:, 1] ** 2


def load_trusting_all(estimator):
    trusted = skops.io.get_untrusted_types(data=skops.io.dumps(estimator))
    return skops_storage.load(skops_storage.dump(estimator, len(X)), trusted)


def forest():
    return ensemble.RandomForestRegressor(2, random_state=0)


@pytest.mark.parametrize(("field", "value"), [("feature", 7), ("children_left", 0), ("children_right", 10**6)])
def test_a_bad_index_is_refused_though_trees_are_trusted(field, value):
    model = forest().fit(X, Y)
    getattr(model.estimators_[0].tree_, field)[0] = value
    for holder in (model, FunctionTransformer(model.predict)):
        with pytest.raises(pc.PostcardError, match="points outside"):
            load_trusting_all(holder)


@pytest.mark.parametrize(("field", "value"), [("feature_idx", 7), ("left", 0), ("right", 10**6), ("is_categorical", 1)])
def test_a_bad_index_in_histogram_boosting(field, value):
    model = ensemble.HistGradientBoostingRegressor(max_iter=2, max_bins=20).fit(X, Y)
    model._predictors[0][0].nodes[field][0] = value
    with pytest.raises(pc.PostcardError, match="points outside"):
        load_trusting_all(model)


def test_a_tree_that_is_wider_than_its_ensemble():
    model = ensemble.GradientBoostingRegressor(n_estimators=2).fit(X, Y)
    model.n_features_in_ = 1
    with pytest.raises(pc.PostcardError, match="points outside"):
        load_trusting_all(model)


@pytest.mark.parametrize(
    "model",
    [
        forest(),
        ensemble.GradientBoostingRegressor(n_estimators=2),
        ensemble.HistGradientBoostingRegressor(max_iter=2, max_bins=20),
        ensemble.AdaBoostRegressor(n_estimators=2),
        ensemble.VotingRegressor([("wide", make_pipeline(PolynomialFeatures(), forest())), ("line", Ridge())]),
    ],
)
def test_sound_trees_load(model):
    assert np.array_equal(load_trusting_all(model.fit(X, Y)).predict(X), model.predict(X))
