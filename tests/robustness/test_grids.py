"""A grid that is ill-typed or endless is refused before any fit."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import make_pipeline

import postcard_core as pc
from postcard_core.prognostic.library import resolve_learners


@pytest.mark.parametrize(
    "grid", [5, 0, 2.5, True, "alpha", [5], [[{}]], {1: [2]}, np.array(5), pd.Series({"alpha": 1}), Ridge]
)
def test_an_ill_typed_grid(trial, grid):
    for learner in ({"name": "glm", "grid": grid}, {"model": Ridge(), "grid": grid}):
        with pytest.raises(pc.PostcardError, match="grid.*Pass a mapping"):
            pc.fit_best_learner("y ~ x", trial, learners=learner)


@pytest.mark.parametrize(
    "grid", [{"alpha": range(10**30)}, [{"alpha": range(6000)}] * 2, itertools.repeat({"alpha": 1}, 10**5)]
)
def test_too_many_combinations(grid):
    with pytest.raises(pc.PostcardError, match="1 to 10,000 combinations"):
        resolve_learners((Ridge(), grid))


@pytest.mark.parametrize(
    "learner",
    [
        {"name": "lightgbm", "n_estimators": 10**9},
        {"name": "random_forest", "grid": {"n_estimators": [5, 1e12]}},
        RandomForestRegressor(10**9),
        make_pipeline(RandomForestRegressor(10**9)),
        (RandomForestRegressor(), {"n_estimators": [10**9]}),
    ],
)
def test_too_many_trees(learner):
    with pytest.raises(pc.PostcardError, match="n_estimators of the learner.*at most 100,000"):
        resolve_learners(learner)


def test_a_learner_that_stops_early_may_allow_any_number():
    assert resolve_learners(GradientBoostingRegressor(n_estimators=10**9, n_iter_no_change=5))


@pytest.mark.parametrize(
    "grid",
    [
        {"alpha": np.array([1, 2])},
        [{"alpha": np.array(1)}, {"alpha": 2}],
        pd.DataFrame({"alpha": [1, 2]}),
        ParameterGrid({"alpha": [1, 2]}),
    ],
)
def test_the_forms_of_a_grid(grid):
    assert resolve_learners((Ridge(), grid))["Ridge"].grid == ({"alpha": 1}, {"alpha": 2})
