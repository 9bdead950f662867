"""What the history says of each analysis: its predictions, and how their variances add up to the analysis's own.

A trial fits its own intercept, a slope for the score, and the formula's covariates. So a score is credited with the
ratio of two variances, from that regression in the history with the out-of-sample score and without it. Each study gets
an intercept of its own. Without a named estimator a plan follows the R package, and goes by raw errors.
"""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.errors import PostcardError
from postcard_planning.scenarios import ADJUSTED, PROGNOSTIC, UNADJUSTED
from postcard_planning.variances import Variances, VarianceSource
from postcard_scores.refit import Controls

#: Regressions in the history itself. Each has the terms of the one before.
_STUDIES, _COVARIATES, _SCORE = "studies", "covariates", "score"
_REFITS = {UNADJUSTED: _STUDIES, ADJUSTED: _COVARIATES, PROGNOSTIC: _SCORE}


@attrs.frozen(eq=False, kw_only=True)
class Evidence:
    """Predictions of the history, by analysis or by regression.

    Attributes:
        analyses: Those that the plan compares.
        costs: For a regression, the factor by which it understates a variance.
        shares_only: Whether the variance follows from the mean, as a risk's does. Studies then change only the share
            that adjustment removes.
    """

    analyses: tuple[str, ...] = (UNADJUSTED,)
    predictions: Mapping[str, Array | None] = attrs.field(factory=lambda: {UNADJUSTED: None})
    costs: Mapping[str, float] = attrs.field(factory=dict)
    shares_only: bool = False

    @classmethod
    def raw(cls, predictions: Mapping[str, Array]) -> Evidence:
        """Each analysis is judged by the errors of its own out-of-sample `predictions`."""
        return cls(analyses=(UNADJUSTED, *predictions), predictions={UNADJUSTED: None, **predictions})

    @classmethod
    def refitted(
        cls,
        controls: Controls,
        by_covariates: Array | None,
        scores: Array | None,
        folds: Array | None,
        shares_only: bool,
    ) -> Evidence:
        """`scores` are on the link scale, and come from `folds` if they were cross-fitted.

        `by_covariates` are the covariates' out-of-fold predictions, which serve unless there are studies.
        """
        has_studies, has_covariates = controls.studies.any(), controls.covariates.size > 0
        analyses = [UNADJUSTED, *[ADJUSTED] * has_covariates, *[PROGNOSTIC] * (scores is not None)]
        adjusted = controls.adjusted()
        fits = {_STUDIES: controls.by_study()} if has_studies else {}
        if has_covariates and (has_studies or scores is not None):
            fits[_COVARIATES] = adjusted
        if scores is not None:
            # A fold's score is lowest where its outcomes are highest, which a negative slope would turn into a gain.
            scores = scores if folds is None else scores - (np.bincount(folds, scores) / np.bincount(folds))[folds]
            if folds is None or controls.points_the_right_way(scores, adjusted):
                fits[_SCORE] = controls.scored(scores)
        if any(fit.df < 1 for fit in fits.values()):
            raise PostcardError("The history has too few controls for the formula's terms. Add controls, or use fewer.")
        predictions: dict[str, Array | None] = {UNADJUSTED: None}
        predictions |= {} if by_covariates is None else {ADJUSTED: by_covariates}
        return cls(
            analyses=tuple(analyses),
            predictions=predictions | {name: fit.predictions for name, fit in fits.items()},
            costs={name: controls.known.sum() / fit.df for name, fit in fits.items()},
            shares_only=shares_only,
        )

    @property
    def has_studies(self) -> bool:
        return _STUDIES in self.predictions

    @property
    def removes_levels(self) -> bool:
        """Whether the variance between the studies' means is left out."""
        return self.has_studies and not self.shares_only

    def variances(self, source: VarianceSource) -> dict[str, Variances]:
        """Each analysis's, in the whole history."""
        return self.combine({name: source.variances(own) for name, own in self.predictions.items()})

    def combine(self, found: Mapping[str, Variances]) -> dict[str, Variances]:
        """Each analysis's variances, from those of every entry of `predictions`."""
        if not self.costs and len(found) == len(self.analyses):
            return dict(found)
        left = {name: np.asarray(one.left) * self.costs.get(name, 1) for name, one in found.items()}
        plain, rows = found[UNADJUSTED], {name: left[name] for name in self.analyses if name in left}
        with np.errstate(all="ignore"):  # a resample may have no variance
            if _STUDIES in left:
                scale = left[UNADJUSTED] / left[_STUDIES] if self.shares_only else 1
                rows = {name: scale * left[_REFITS[name]] for name in self.analyses if name != PROGNOSTIC}
            if PROGNOSTIC in self.analyses:
                without = next(left[name] for name in (_COVARIATES, _STUDIES, UNADJUSTED) if name in left)
                ratio = np.minimum(left.get(_SCORE, without) / without, 1)
                rows[PROGNOSTIC] = ratio * np.minimum(rows.get(ADJUSTED, np.inf), rows[UNADJUSTED])
            unadjusted = plain.unadjusted * np.nan_to_num(rows[UNADJUSTED] / left[UNADJUSTED], nan=1)
        rows = {name: np.where(np.isnan(value), np.inf, value)[()] for name, value in rows.items()}
        return {name: Variances(unadjusted, value, plain.mean) for name, value in rows.items()}

    def shown(self, analysis: str) -> Array | None:
        """The predictions from which an estimator makes its own columns of that analysis's row."""
        have = self.predictions
        if analysis in have and _STUDIES not in have:
            return have[analysis]
        order = [_SCORE, _COVARIATES, _STUDIES, UNADJUSTED]
        own = next(have[name] for name in order[order.index(_REFITS[analysis]) :] if name in have)
        levels, out_of_fold, in_sample = have.get(_STUDIES), have.get(ADJUSTED), have.get(_COVARIATES)
        if own is not None and out_of_fold is not None and in_sample is not None:
            return np.asarray(out_of_fold + own - in_sample)
        if own is None or levels is None or not self.shares_only:
            return own
        return None if own is levels else np.asarray(own - levels + levels.mean())


@attrs.frozen
class Caution:
    """Factors on the share of variance that the score adds to the covariates, and on the outcome's variance."""

    deflation: float = 1
    inflation: float = 1

    def __attrs_post_init__(self) -> None:
        checks.number("deflation", self.deflation, 0, 1, closed=True)
        checks.number("inflation", self.inflation, 0, 100)

    def applied(self, variances: Mapping[str, Variances]) -> dict[str, Variances]:
        rows = dict(variances)
        if PROGNOSTIC in rows and self.deflation != 1:
            without = np.minimum(rows[UNADJUSTED].left, rows.get(ADJUSTED, rows[UNADJUSTED]).left)
            scored = rows[PROGNOSTIC]
            with np.errstate(invalid="ignore"):
                lost = (1 - self.deflation) * np.fmax(without - scored.left, 0)
            rows[PROGNOSTIC] = attrs.evolve(scored, left=scored.left + np.where(np.isfinite(lost), lost, 0)[()])
        return {
            name: attrs.evolve(one, unadjusted=self.inflation * one.unadjusted, left=self.inflation * one.left)
            for name, one in rows.items()
        }
