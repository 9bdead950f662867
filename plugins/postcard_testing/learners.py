"""Conformance checks for learners. They use the first row of the grid, and the last where that matters."""

from __future__ import annotations

import json
import pickle
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.interfaces.learner import Learner
from postcard_core.prognostic.training import predict_mean
from postcard_core.registry.resolve import resolve_family
from postcard_testing.common import general_checks, require, require_close


@attrs.frozen(eq=False)
class _Problem:
    learner: Learner
    family: Any
    x: Any
    y: Array
    new: Any

    @classmethod
    def of(cls, learner: Learner, family: Any = "gaussian") -> _Problem:
        """Some of the new rows lie far outside the training rows."""
        rng, family = np.random.default_rng(0), resolve_family(family)
        x, new = rng.normal(size=(150, 3)), rng.normal(size=(40, 3)) * np.repeat([1, 4], 20)[:, None]
        y = family.sample(family.link.inverse(1.5 * x[:, 0] - 0.5 * x[:, 1]), rng).astype(np.float64)
        if learner.inputs == "frame":
            x, new = (pd.DataFrame(part, columns=["a", "b", "c"]) for part in (x, new))
        return cls(learner, family, x, y, new)

    def fit(self, row: int = 0) -> Any:
        estimator = self.learner.build(self.learner.grid[row], self.family, 0)
        estimator.fit(self.x.copy(), self.y.copy())
        return estimator

    def predict(self, row: int = 0) -> Array:
        return predict_mean(self.fit(row), self.new.copy())


def _exercise(learner: Learner) -> Array:
    return _Problem.of(learner).predict()


def predictions_in_range(learner: Learner, families: Sequence[str] = ("gaussian", "binomial", "poisson")) -> None:
    """There is one finite prediction per row, within the family's range if the learner claims `uses_family`."""
    for family in families if learner.uses_family else families[:1]:
        problem = _Problem.of(learner, family)
        require(~problem.family.outside(problem.predict(-1)), f"predictions leave the range of the {family} family")


def rows_independent(learner: Learner) -> None:
    """A row's prediction does not depend on which other rows are predicted with it."""
    problem = _Problem.of(learner)
    estimator = problem.fit()
    together = predict_mean(estimator, problem.new.copy())
    apart = np.concatenate([predict_mean(estimator, problem.new[row : row + 1].copy()) for row in range(5)])
    require_close(apart, together[:5], "a row predicted alone")
    require_close(predict_mean(estimator, problem.new[::-1].copy())[::-1], together, "the rows in reverse order")


def learns(learner: Learner) -> None:
    """Its predictions follow a strong linear signal."""
    problem = _Problem.of(learner)
    predicted, truth = problem.predict(-1)[:20], np.asarray(problem.new)[:20, :2] @ [1.5, -0.5]
    require(
        np.ptp(predicted) > 0 and np.corrcoef(predicted, truth)[0, 1] > 0.5, "predictions do not follow the outcome"
    )


def path_matches_fits(learner: Learner) -> None:
    """If it has a `path`, `fit_path` predicts what separate fits do."""
    if learner.path is None:
        return
    problem, first = _Problem.of(learner), learner.grid[0]
    rows = [i for i, row in enumerate(learner.grid) if {**row, learner.path: None} == {**first, learner.path: None}]
    estimator = learner.build(first, problem.family, 0)
    path = estimator.fit_path(problem.x.copy(), problem.y.copy(), [learner.grid[i][learner.path] for i in rows])(
        problem.new.copy()
    )
    require_close(np.asarray(path)[[0, -1]], [problem.predict(rows[0]), problem.predict(rows[-1])], "the path", 1e-4)


def stored_form(learner: Learner) -> None:
    """`dump` gives JSON with no training row in it, and `load` the same predictions. Without them, a pickle does."""
    problem = _Problem.of(learner)
    estimator = problem.fit()
    if learner.dump is None or learner.load is None:
        import cloudpickle

        loaded = pickle.loads(cloudpickle.dumps(estimator))
    else:
        text = json.dumps(learner.dump(estimator), allow_nan=False)
        leaked = [all(repr(value) in text for value in row) for row in np.asarray(problem.x).tolist()]
        require(np.mean(leaked) < 0.2, "the stored form holds training rows")
        loaded = learner.load(json.loads(text))
    require_close(
        predict_mean(loaded, problem.new.copy()), predict_mean(estimator, problem.new.copy()), "the stored form"
    )


def inputs_untouched(learner: Learner) -> None:
    """Neither `fit` nor `predict` writes to its arguments."""
    problem, fresh = _Problem.of(learner), _Problem.of(learner)
    estimator = learner.build(learner.grid[0], problem.family, 0)
    estimator.fit(problem.x, problem.y)
    predict_mean(estimator, problem.new)
    for name in ("x", "y", "new"):
        require(np.array_equal(getattr(problem, name), getattr(fresh, name)), "it changed its input")


CHECKS = [
    predictions_in_range,
    rows_independent,
    learns,
    path_matches_fits,
    stored_form,
    inputs_untouched,
    *general_checks(_exercise),
]
