"""The three analyses that a plan compares, and each one's out-of-sample predictions of the history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.formula import Formula
from postcard_core.errors import PostcardError
from postcard_core.glm.regression import fit_glm
from postcard_core.interfaces.family import Family
from postcard_core.interfaces.learner import Learner
from postcard_core.planning.design import Design, Moments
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


@attrs.frozen(eq=False)
class Evidence:
    """The history's outcomes, and each adjusted analysis's predictions of them."""

    y: Array
    time: Array | None
    predictions: Mapping[str, Array]

    def on_the_outcomes_scale(self) -> Array:
        """Numbers with the controls' mean, in the outcome's range. A rate's linearised `response` can be negative."""
        return self.y if self.time is None else np.asarray(self.y / self.time.mean())

    @property
    def analyses(self) -> list[str]:
        return [UNADJUSTED, *self.predictions]

    def response(self, rows: Any = slice(None)) -> Array:
        """The outcome. A rate's is linearised as in the analysis, which lets the same formulas serve."""
        y = self.y[rows]
        if self.time is None:
            return np.asarray(y)
        time = self.time[rows]
        rate = y.sum() / time.sum()
        return np.asarray(rate + (y - rate * time) / time.mean())

    def moments(self, rows: Any = slice(None)) -> Array:
        """The mean, and then each analysis's mean squared error. The unadjusted one's is the variance."""
        response = self.response(rows)
        errors = [np.mean((response - predicted[rows]) ** 2) for predicted in self.predictions.values()]
        return np.array([response.mean(), response.var(ddof=1), *errors])


def design_for(design: Design, analysis: str, *, constant: bool) -> Design:
    """With no covariate the prediction error is the variance itself, under treatment too."""
    kappa = None if analysis == UNADJUSTED else design.kappa1_squared
    if design.covariates is not None:
        added = {UNADJUSTED: 0, ADJUSTED: design.covariates, PROGNOSTIC: design.covariates + 1}
        design = attrs.evolve(design, covariates=added[analysis])
    return attrs.evolve(design, tau=float(constant), eta=1.0, kappa1_squared=kappa, kappa_follows=True)


def moments_for(table: Array, position: int) -> Moments:
    """One analysis's moments from rows of `Evidence.moments`."""
    return Moments(table[..., 0], table[..., 1], table[..., 1 + position])
