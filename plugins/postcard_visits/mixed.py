"""What `mmrm` and `conditional_mean` share: the options of the mixed model, its fit, and its tables."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import (
    Estimates,
    Notes,
    Outcomes,
    PlannedTrial,
    PlanningModel,
    Settings,
    Trials,
    check_choice,
)
from postcard_visits.algebra import Array
from postcard_visits.base import VisitEstimator
from postcard_visits.design import Design, Moments, find_patterns, is_unadjusted, shared_columns
from postcard_visits.information import effective_participants
from postcard_visits.labels import listed
from postcard_visits.likelihood import Likelihood
from postcard_visits.refusals import Failures, refuse_absent_arms, refuse_thin_visits
from postcard_visits.reml import Fit, fit_reml, refuse_unfit
from postcard_visits.structures import COVARIANCES, Linear, structure
from postcard_visits.tables import COVARIANCE, MODEL, VisitEstimates
from postcard_visits.waiting import announce_fit

_MANY_PATTERNS = 128


@attrs.frozen(eq=False)
class Model:
    """A fitted MMRM, of all arms or of the `arm` at that position."""

    design: Design
    moments: Moments
    structure: Linear
    fit: Fit
    arm: int | None

    def predictions(self, visits: Sequence[int]) -> Array:
        """Everyone's mean under each of the model's arms, in the outcome's unit, `(B, V, arms, n)`."""
        fitted = (self.fit.beta[:, None, visits] @ self.design.under).swapaxes(1, 2)
        return np.asarray(self.design.centre[:, visits, None, None] + self.rescaled(fitted))

    def rescaled(self, values: Array, power: int = 1) -> Array:
        """From the standardised outcome's unit back to the outcome's."""
        return np.asarray(values * (self.design.scale**power).reshape(-1, *[1] * (values.ndim - 1)))


@attrs.frozen(slots=False, eq=False, kw_only=True)
class MixedEstimator(VisitEstimator):
    """An estimator that fits a mixed model for repeated measures.

    Attributes:
        shared: The terms of the formula that have one coefficient for all visits. The others have one for each.
            The intercept is `"1"`.
        covariance: `"unstructured"`, `"toeplitz"`, `"ar1"` or `"compound_symmetry"`.
    """

    shared: str | Sequence[str] | None = None
    covariance: str = "unstructured"

    @property
    def shared_terms(self) -> tuple[str, ...]:
        return (self.shared,) if isinstance(self.shared, str) else tuple(self.shared or ())

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        check_choice("covariance", self.covariance, COVARIANCES)
        terms = self.shared if isinstance(self.shared, list | tuple) else [self.shared or ""]
        if not all(isinstance(term, str) for term in terms):
            raise pc.PostcardError(f'shared is {self.shared!r}, but must list terms of the formula, as in ["sex"].')

    def modelled_arms(self, trials: Trials) -> Sequence[int | None]:
        """The arm of each model, with `None` for one model of all arms."""
        return [None]

    def _prepared(self, trials: Trials, arm: int | None, failures: Failures) -> tuple[Design, Moments, Linear]:
        design, shape = Design.of(trials, self.shared_terms, arm), structure(self.covariance, trials.y.shape[1])
        moments = Moments.of(design)
        refuse_thin_visits(moments, failures, on_earlier_visits=shape.name == "unstructured")
        refuse_absent_arms(trials, design, ~np.isnan(trials.y), failures)
        return design, moments, shape

    def fit_model(self, trials: Trials, arm: int | None, failures: Failures) -> Model:
        design, moments, shape = self._prepared(trials, arm, failures)
        if not failures.failed.all():
            announce_fit(moments, shape)
        return Model(design, moments, shape, fit_reml(moments, shape, failures), arm)

    @abc.abstractmethod
    def estimate_together(self, trials: Trials, settings: Settings) -> VisitEstimates:
        """The estimates of a batch, in which each trial keeps sums for the patterns of visits of all."""

    def estimate(self, trials: Trials, settings: Settings) -> VisitEstimates:
        """With many visits and gaps, trials have few patterns in common, and are cheaper two at a time."""
        if len(trials) <= 2 or len(find_patterns(~np.isnan(trials.y))[0]) <= _MANY_PATTERNS:
            return self.estimate_together(trials, settings)
        pairs = (trials.take(slice(first, first + 2)) for first in range(0, len(trials), 2))
        return VisitEstimates.joined([self.estimate_together(pair, settings).without_models() for pair in pairs])

    def effective_participants(self, trials: Trials) -> Array:
        """By the fitted covariance. With a model for each arm, the arms' numbers add up."""
        models = [self.fit_model(trials, arm, Failures(len(trials))) for arm in self.modelled_arms(trials)]
        at = self.position(trials.outcomes)
        by_model = [effective_participants(m.moments, m.structure.sigma(m.fit.theta), at) for m in models]
        return np.asarray(np.sum(by_model, axis=0))

    def review_look(self, trials: Trials, notes: Notes) -> None:
        super().review_look(trials, notes)
        if self.shared_terms or self.covariance != "unstructured":
            notes.warn(
                f"Looks at {self.name!r} are calibrated for an unstructured covariance and no shared term. If this "
                "simpler model is wrong, those who are part-way through follow-up can shift the level.",
                code="looks_not_calibrated",
            )

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        failures = Failures(1)
        for arm in self.modelled_arms(trials):
            refuse_unfit(*self._prepared(trials, arm, failures)[1:], failures)
        for reason in failures.reasons:
            raise pc.PostcardError(reason)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        super().review(estimates, trials, settings, notes)
        is_shared = shared_columns(trials, self.shared_terms)
        if is_shared[list(trials.arm_columns)].any():
            notes.add(
                "A term with the arm is shared between the visits. Unless that part of the effect is the same at all "
                "of them, the estimate is a blend of the visits and not the effect at the reported one.",
                code="shared_arm_term",
            )
        if len(set(np.array(trials.column_terms)[is_shared])) < len(set(self.shared_terms)) and is_unadjusted(trials):
            rest = " and the minimisation's factors, so nothing else" if trials.covariates.size else ", so nothing"
            notes.warn(
                f"shared holds {listed(self.shared_terms)}, but the formula has no term beside the arm{rest} "
                "was adjusted for. A shared term must stand in the formula too.",
                code="shared_term_unused",
            )

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        if self.shared_terms or self.covariance != "unstructured":
            notes.add(
                "The formula's size is for an unstructured covariance and no shared term. Check it by simulate.",
                code="planned_covariance",
            )
        return super().planning_model(controls, trial, settings, notes)

    def describe_model(self) -> str:
        shared = ", ".join("the intercept" if term == "1" else term for term in self.shared_terms)
        crossed = f"Every term but {shared}" if shared else "Every term"
        return (
            f"a mixed model for repeated measures with {COVARIANCES[self.covariance]}, fitted by restricted maximum "
            f"likelihood. {crossed} is crossed with visit."
        )


def note_redundant_terms(models: Sequence[Model], notes: Notes) -> None:
    design = models[0].design
    if models[0].arm is None and design.aliased.any():
        terms = dict.fromkeys(np.array(design.layout.terms)[design.aliased[0]])
        notes.add(
            f"Columns of {listed(terms)} are redundant, and were left out. The estimate does not depend on them.",
            code="redundant_columns",
        )


def model_tables(models: Sequence[Model], trials: Trials) -> dict[str, dict[str, Any]]:
    """The fitted covariance, and minus twice the restricted log-likelihood with SAS's constant."""
    visits, arms, sigmas, fits = list(trials.outcomes.labels["visit"]), [], [], []
    for model in models:
        design, arm = model.design, "all" if model.arm is None else trials.arm_labels[model.arm]
        used, crossed, outcomes = ~design.aliased[0], design.layout.crossed, int(design.seen.sum())
        coefficients = int(used[:crossed].sum() * len(visits) + used[crossed:].sum())
        maximum = model.fit.maximum or Likelihood.at(model.moments, model.structure, model.fit.theta)
        standardised = maximum.deviance + design.log_determinant
        deviance = float(standardised[0] + 2 * (outcomes - coefficients) * np.log(design.scale[0]))
        parameters = len(model.structure.marks)
        fits.append(
            (arm, model.structure.name, outcomes, coefficients, parameters, deviance, deviance + 2 * parameters)
        )
        arms += [arm] * len(visits)
        sigmas.append(model.rescaled(model.structure.sigma(model.fit.theta), 2)[0])
    by_visit = dict(zip(visits, np.concatenate(sigmas).T, strict=True))
    names = ["arm", "covariance", "outcomes", "coefficients", "parameters", "deviance", "aic"]
    return {
        COVARIANCE: {"arm": arms, "visit": visits * len(models)} | by_visit,
        MODEL: dict(zip(names, map(list, zip(*fits, strict=True)), strict=True)),
    }
