"""The three analyses that a plan compares, and each one's out-of-sample predictions of the history."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.formula import Formula
from postcard_core.errors import PostcardError
from postcard_core.glm.regression import fit_glm
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.prognostic.history import History
from postcard_core.prognostic.training import Recipe

UNADJUSTED, ADJUSTED, PROGNOSTIC = "Unadjusted", "Covariate-adjusted", "Prognostic score"


@attrs.define
class _AnalysisModel:
    """The GLM of the planned analysis, under its own link."""

    family: Family
    coef: Array = attrs.field(factory=lambda: np.empty(0))

    def fit(self, x: Array, y: Array, sample_weight: Array | None = None, follow_up: Array | None = None) -> None:
        self.coef = fit_glm(x, y, self.family, sample_weight, follow_up=follow_up)

    def predict(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.family.link.inverse(self.coef[0] + x @ self.coef[1:])


def glm_out_of_fold(history: History, formula: Formula, family: Family, folds: Array) -> Array:
    recipe = Recipe(formula, Learner(name="analysis", factory=_AnalysisModel, uses_family=True), family, 0)
    predictions = np.empty(len(history))
    for fold in range(folds.max() + 1):
        used = (folds == fold) | ~np.isnan(history.y)
        (result,) = recipe.validate(history.take(used), folds[used] == fold)
        if isinstance(result, str):
            raise PostcardError(
                f"The covariate-adjusted GLM fails on the history: {result} Use fewer covariates, or the log link."
            )
        predictions[folds == fold] = result
    return predictions


def columns_of(analysis: str, covariates: float) -> float:
    """The columns that an analysis has beside the arm, where the formula has so many."""
    return {UNADJUSTED: 0, ADJUSTED: covariates, PROGNOSTIC: covariates + 1}[analysis]


def linearised(y: Array, time: Array | None) -> Array:
    """The outcome. A rate's is linearised as in the analysis, which lets the same formulas serve."""
    if time is None:
        return y
    rate = y.sum() / time.sum()
    return np.asarray(rate + (y - rate * time) / time.mean())
