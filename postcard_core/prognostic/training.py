"""Fitting one learner to some rows, and predicting others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.formula import Formula
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.history import History
from postcard_core.quiet import recorded_warnings


def predict_mean(estimator: Any, x: Any) -> Array:
    """An estimator's predicted mean: for a classifier, the probability of class 1."""
    if hasattr(estimator, "classes_"):
        if list(estimator.classes_) != [0, 1] or not hasattr(estimator, "predict_proba"):
            raise PostcardError(
                "A classifier gives a score only for an outcome coded 0 and 1, and only with predict_proba. "
                "Refit it on such an outcome, or use a regressor."
            )
        values = np.asarray(estimator.predict_proba(x))[:, 1]
    else:
        values = estimator.predict(x)
    return checked_predictions(values, len(x))


def checked_predictions(values: Any, n: int) -> Array:
    values = np.asarray(values, dtype=np.float64)
    if values.shape not in ((n,), (n, 1)):
        raise PostcardError(
            f"The model returned shape {values.shape} for {n:,} rows, but must give one number per row."
        )
    if not np.isfinite(values).all():
        raise PostcardError(
            f"The model's prediction is missing or infinite in {np.sum(~np.isfinite(values)):,} rows. "
            "Check its covariates for gaps."
        )
    return np.asarray(values.reshape(n))


@contextmanager
def _warnings_as(notes: Notes) -> Iterator[None]:
    """A library's warnings matter only if its learner wins, and then they belong in the notes."""
    with recorded_warnings() as caught:
        yield
    for item in caught[:3]:
        notes.add(f"The learner warned: {' '.join(str(item.message).split())[:300]}", code="learner_warned")


@attrs.frozen(eq=False)
class Recipe:
    """A formula and a learner, with all that it takes to fit them."""

    formula: Formula
    learner: Learner
    family: Family
    seed: int

    def _inputs(self, history: History) -> tuple[Features, Any]:
        return Features.learn(self.formula, history.covariates(self.formula), self.learner.inputs)

    def _weights(self, estimator: Any, time: Array | None, notes: Notes) -> dict[str, Array]:
        """The keywords that give the follow-up to an estimator, or to the last step of a pipeline."""
        if time is None:
            return {}
        prefix = ""
        while hasattr(estimator, "steps"):
            name, estimator = estimator.steps[-1]
            prefix += f"{name}__"
        keywords = self.learner.weighting(estimator.fit, self.family, time)
        if not keywords:
            kind = type(estimator).__name__
            notes.add(
                f"{kind} takes no weights, so rates from short and long follow-up count alike in it.",
                code="learner_without_weights",
            )
        return {prefix + keyword: values for keyword, values in keywords.items()}

    def _fitted(self, params: Mapping[str, Any], x: Any, history: History, notes: Notes) -> Any:
        estimator = self.learner.build(params, self.family, self.seed)
        estimator.fit(x.copy(), history.rate.copy(), **self._weights(estimator, history.time, notes))
        return estimator

    def fit(self, params: Mapping[str, Any], history: History, notes: Notes) -> tuple[Features, Any]:
        with _warnings_as(notes):
            features, x = self._inputs(history)
            return features, self._fitted(params, x, history, notes)

    def validate(self, history: History, held_out: Array) -> list[Array | str]:
        """For each row of the grid, predictions of the `held_out` rows from the others, or what went wrong."""
        train, test = history.take(~held_out), history.take(held_out).covariates(self.formula)
        grid = self.learner.grid
        results: dict[int, Array | str] = {}
        with _warnings_as(Notes()):
            try:
                features, x = self._inputs(train)
            except PostcardError as error:
                return [describe(error)] * len(grid)
            for rows in self._paths():
                try:
                    predicted = features.through(self._predictor([grid[row] for row in rows], x, train), test, Notes())
                    results |= dict(zip(rows, (checked_predictions(p, len(test)) for p in predicted), strict=True))
                except Exception as error:  # a learner may fail in any way, and must not take the others with it
                    results |= dict.fromkeys(rows, describe(error))
        return [results[row] for row in range(len(grid))]

    def _paths(self) -> list[list[int]]:
        """Rows of the grid that one fit can score."""
        paths: dict[object, list[int]] = {}
        for row, params in enumerate(self.learner.grid):
            rest = repr({key: value for key, value in params.items() if key != self.learner.path})
            paths.setdefault(rest if self.learner.path in params else row, []).append(row)
        return list(paths.values())

    def _predictor(self, rows: list[dict[str, Any]], x: Any, train: History) -> Any:
        if len(rows) == 1:
            estimator = self._fitted(rows[0], x, train, Notes())
            return lambda new: predict_mean(estimator, new)[None]
        estimator = self.learner.build(rows[0], self.family, self.seed)
        values = [row[str(self.learner.path)] for row in rows]
        weights = self._weights(estimator, train.time, Notes())
        predict = estimator.fit_path(x.copy(), train.rate.copy(), values, **weights)
        return lambda new: np.asarray(predict(new), dtype=np.float64)


def describe(error: Exception) -> str:
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, PostcardError) else f"{type(error).__name__}: {text}"
