"""What a score adds to an analysis that fits its own intercept, slope and covariates.

A trial never uses a score as a prediction: it regresses the outcome on the formula's covariates and the score. So a
score is judged by the same regression in controls whom it has not seen. Each study gets an intercept of its own, since
a trial's intercept absorbs its level. Mean squares are divided by their degrees of freedom, so that a useless term
earns nothing on average.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.formula import Formula
from postcard_core.data.units import Units
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.family import Family
from postcard_core.prognostic.features import Features
from postcard_core.prognostic.history import History
from postcard_core.toolkit import fit_glm

#: A correlation so many standard errors below 0 is no chance.
_REVERSED = 3


@attrs.frozen(eq=False)
class Fit:
    """One regression's predictions on the outcome's scale, and its residual degrees of freedom.

    A column that is constant within clusters costs a whole cluster's rows.
    """

    predictions: Array
    df: float


@attrs.frozen(eq=False)
class Controls:
    """Controls as a regression takes them.

    Attributes:
        y: What a score predicts, over the follow-up `time` if there is one. It is NaN where it is not known.
        studies: Each one's study from 0, which is 0 for all if there is only one.
        covariates: The formula's columns, `(n, p)`.
    """

    y: Array
    time: Array | None
    studies: Array
    covariates: Array
    family: Family
    units: Units

    @classmethod
    def of(cls, history: History, formula: Formula, family: Family) -> Controls:
        _, columns = Features.learn(formula, history.covariates(formula), "scaled")
        studies = np.zeros(len(history), dtype=np.intp) if history.studies is None else history.studies
        return cls(history.y, history.time, studies, columns, family, history.outcomes.units)

    def take(self, rows: Array) -> Controls:
        time = None if self.time is None else self.time[rows]
        units = Units(self.units.codes[rows])
        return Controls(self.y[rows], time, self.studies[rows], self.covariates[rows], self.family, units)

    @property
    def known(self) -> Array:
        return ~np.isnan(self.y)

    @property
    def _intercepts(self) -> Array:
        return np.asarray(self.studies[:, None] == np.unique(self.studies[self.known])[1:], dtype=np.float64)

    def by_study(self) -> Fit:
        """The studies' own means."""
        return self._fit(self._intercepts)

    def adjusted(self) -> Fit:
        return self._fit(np.column_stack([self._intercepts, self.covariates]))

    def scored(self, scores: Array) -> Fit:
        """With one score or several, `(n,)` or `(n, k)`, on the link scale."""
        return self._fit(np.column_stack([self._intercepts, self.covariates, scores]))

    def _fit(self, columns: Array) -> Fit:
        """By the analysis's own GLM, or by least squares where that has no fit."""
        known, design = self.known, np.column_stack([np.ones(len(self.y)), columns])
        rate, time = (self.y, None) if self.time is None else (self.y / self.time, self.time[known])
        try:
            with np.errstate(all="ignore"):
                coef = fit_glm(columns[known], rate[known], self.family, follow_up=time)
                predictions = self.family.link.inverse(design @ coef)
        except PostcardError:
            predictions = np.full(len(rate), np.nan)
        if not np.isfinite(predictions).all():
            predictions = design @ np.linalg.lstsq(design[known], rate[known])[0]
        return Fit(predictions, known.sum() * (1 - self._share_spent(columns[known])))

    def _share_spent(self, columns: Array) -> float:
        """The share of the independent units that the intercept and the `columns` use up."""
        units, spread = Units(self.units.codes[self.known]), columns.std(axis=0)
        varying = columns[:, spread > 1e-12 * np.abs(columns).max(axis=0, initial=0)]
        directions, lengths, _ = np.linalg.svd((varying - varying.mean(axis=0)) / varying.std(axis=0), False)
        spent = np.sum(units.mean(directions[:, lengths > 1e-7 * lengths.max(initial=0)].T) ** 2 * units.sizes)
        return float((1 + spent) / len(units.sizes))

    def points_the_right_way(self, scores: Array, adjusted: Fit) -> bool:
        """Whether higher scores go with higher outcomes, given the covariates."""
        return bool(self.residuals(adjusted) @ (scores - scores.mean())[self.known] > 0)

    def residuals(self, fit: Fit) -> Array:
        """Those of the controls whose outcome is known. A rate's are events less expected events."""
        return np.asarray((self.y - fit.predictions * (1 if self.time is None else self.time))[self.known])

    def mean_square(self, fit: Fit) -> float:
        return float(np.sum(self.residuals(fit) ** 2) / fit.df) if fit.df > 0 else np.nan

    def added_r_squared(self, scores: Array, adjusted: Fit | None = None) -> float:
        """The share of the variance that the covariates leave, which the scores remove."""
        left = self.mean_square(adjusted or self.adjusted())
        return 1 - self.mean_square(self.scored(scores)) / left if left > 0 else np.nan


def note_reversed(controls: Controls, scores: Array, notes: Notes) -> None:
    """An analysis gains from such a score all the same, but the cause may be a fault that reverses the effect too."""
    residuals = controls.residuals(controls.by_study())
    products = residuals * (scores[controls.known] - scores[controls.known].mean())
    if products.sum() < -_REVERSED * np.linalg.norm(Units(controls.units.codes[controls.known]).total(products)):
        notes.warn("The score predicts the opposite of the outcome. Check how both are coded.", code="score_reversed")
