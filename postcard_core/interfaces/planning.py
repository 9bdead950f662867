"""How an estimator plans a trial whose variance is not that of a plain mean."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.outcome import Outcomes
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.hypothesis import Hypothesis


@attrs.frozen(eq=False, kw_only=True)
class PlannedTrial:
    """A two-arm trial that is to be sized.

    Attributes:
        estimand: The estimand, or the estimator's `effect`.
        target_effect: Its true value.
        exposure_prob: The probability of the treated arm.
        margin: Its value under the null hypothesis, or `None` for no effect.
        alpha: The two-sided level.
        alternative: `"greater"` or `"less"`, or `None` for the side on which the target lies.
        options: The estimator's `planning_options`, as given or by default. The estimator checks their values.
    """

    estimand: Estimand
    target_effect: float
    exposure_prob: float
    margin: float | None
    alpha: float
    alternative: str | None
    options: Mapping[str, Any]

    @property
    def hypothesis(self) -> Hypothesis:
        """What is tested, with the margin and the side filled in. A ratio's means are taken to be positive."""
        return self.hypothesis_at(self.estimand.probes[1:2])

    def hypothesis_at(self, means: Array) -> Hypothesis:
        """The same at the arms' means, control first, which settle the scale and the value under no effect."""
        estimand, psi0 = self.estimand, means[:1]
        no_effect = float(estimand.no_effect(psi0)[0])
        if np.isnan(no_effect) and self.margin is None:
            raise PostcardError(f"The estimand {estimand.text} has no fixed value under no effect. Pass a margin.")
        no_effect = float(estimand.functions.f(psi0, psi0)[0]) if np.isnan(no_effect) else no_effect
        margin = no_effect if self.margin is None else self.margin
        side = Hypothesis.side_of(self.target_effect, margin, no_effect, self.alternative)
        return Hypothesis(margin, side, self.alpha, estimand.scale_at(means))

    def treated_mean(self, control_mean: float, bounds: tuple[float, float] = (-np.inf, np.inf)) -> float:
        """The treated arm's mean at the target effect. One beyond the `bounds` is an error."""
        return float(self.estimand.reach(self.target_effect, control_mean, bounds))

    def on_test_scale(self, means: tuple[float, float], covariance: Array) -> float:
        """The estimand's variance on the test's scale, from the `(2, 2)` covariance of the means, control first."""
        (psi0, psi1), functions = means, self.estimand.functions
        gradient = np.array([functions.d0(psi1, psi0), functions.d1(psi1, psi0)], dtype=np.float64)
        stretch = self.estimand.scale_at(np.array(means)).stretch(self.target_effect)
        return float(gradient @ covariance @ gradient / stretch**2)


class PlanningModel(abc.ABC):
    """What `Estimator.planning_model` makes of the historical controls and a `PlannedTrial`.

    Only `variance` must be written, and `control_mean` if the estimator has arm means. The planner does the rest:
    out-of-sample predictions, sizes with their intervals, power curves, simulation and the report.

    If the estimator has a `cluster_column`, every size and allowance counts clusters in place of participants.
    """

    @abc.abstractmethod
    def variance(self, predictions: Array | None, rows: Array) -> float:
        """`n` times the variance of the estimate in a trial of `n`, on the scale of its test, at the target effect.

        Args:
            predictions: Every control's out-of-sample prediction of the prognostic target, or `None` for the
                unadjusted analysis. A ready score may have any unit.
            rows: The positions of the controls to go by: all of them, or a resample. For a resample that gives no
                variance, return NaN or raise a `PostcardError`.
        """

    def resampled_variances(self, predictions: Sequence[Array | None], resamples: Sequence[Array]) -> Array:
        """The `variance` for each of some resamples and each analysis's predictions, `(resamples, analyses)`.

        A resample that gives none has NaN. Replace this method if many are quicker to work out together.
        """
        variances = np.full((len(resamples), len(predictions)), np.nan)
        for found, rows in zip(variances, resamples, strict=True):
            with contextlib.suppress(PostcardError):
                found[:] = [self.variance(predicted, rows) for predicted in predictions]
        return variances

    def control_mean(self) -> float | None:
        """The control arm's mean, which settles the estimand's scale and its value under no effect."""
        return None

    def units(self) -> Array | None:
        """Codes for controls that are not independent, such as clusters. Folds and resamples keep each whole."""
        return None

    def allowance(self, usual: float) -> float:
        """Participants to add for the t quantile and the coefficients. The `usual` number is a linear model's."""
        return usual

    def allows_for_dropout(self) -> bool:
        """Whether `variance` expects some to leave already, so that a plan's `dropout` may count them twice."""
        return False

    def efficiency(self, n: Array, gain: Array) -> Array:
        """The share of the information `n / variance` that trials of `n` have, if that depends on their size.

        Small strata are a case. `n` times the share must rise with `n`. `gain`, which broadcasts against `n`, is the
        share of the unadjusted `variance` that the analysis removes.
        """
        return np.ones(np.broadcast_shapes(np.shape(n), np.shape(gain)))

    def columns(self, n: float, predictions: Array | None) -> Mapping[str, float]:
        """Further columns of an analysis's row, such as `events`, when `n` participants are analysed."""
        return {}

    def review(self, n: float, notes: Notes) -> None:  # noqa: B027
        """Add notes and warnings on the smallest of the plan's trials, in which `n` participants are analysed."""

    def facts(self) -> Mapping[str, str]:
        """Labelled lines on the design, for the print and the report."""
        return {}

    def describe(self) -> str:
        """Sentences on the formula and what it assumes, for the print and the report's methods."""
        return ""

    def enrol(self, outcomes: Outcomes, effect: float | None, rng: np.random.Generator) -> Outcomes:
        """For `simulate`: resampled controls as one arm of the planned trial would show them, dropout and all.

        `effect` is the true effect in that arm, and `None` in the control arm. Without this method, `simulate` is
        refused.
        """
        raise NotImplementedError
