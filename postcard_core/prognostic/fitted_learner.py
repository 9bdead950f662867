"""The part of a prognostic model that makes scores."""

from __future__ import annotations

import json
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Table
from postcard_core.errors import Notes
from postcard_core.interfaces.learner import Learner
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.limits import note_moved
from postcard_core.prognostic.training import predict_mean


@attrs.frozen(eq=False)
class FittedLearner:
    """Features, a fitted predictor and the limits of its scores. `state` is the predictor's stored form, if any."""

    features: Features
    predictor: Any
    limits: tuple[float, float]
    state: Any = None

    @classmethod
    def of(cls, learner: Learner, features: Features, estimator: Any, limits: tuple[float, float]) -> FittedLearner:
        """A learner that can be stored always predicts from its stored form, so saving cannot change a score."""
        if learner.dump is None or learner.load is None:
            return cls(features, estimator, limits)
        state = json.loads(json.dumps(learner.dump(estimator), allow_nan=False))
        return cls(features, learner.load(state), limits, state)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.features.imputation.columns

    def raw(self, table: Table, notes: Notes) -> Array:
        return self.features.through(lambda x: predict_mean(self.predictor, x), table, notes)

    def score(self, table: Table, notes: Notes) -> Array:
        if not len(table):
            return np.empty(0)
        raw = self.raw(table, notes)
        scores = np.clip(raw, *self.limits)
        note_moved(raw, scores, notes)
        return scores
