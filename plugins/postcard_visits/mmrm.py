"""The mixed model for repeated measures, with each arm's mean standardised over all participants."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import (
    ArmEstimates,
    BlindedPlan,
    BlindVariance,
    Estimates,
    Linearisable,
    Notes,
    Settings,
    Trials,
)
from postcard_visits import blinded, variance
from postcard_visits.algebra import Array, pieces
from postcard_visits.design import Design, take
from postcard_visits.jackknife import REFIT_FAILED, FailedRefit, jackknife, mean_design_without
from postcard_visits.likelihood import Likelihood, numbers_for_each_trial
from postcard_visits.mixed import MixedEstimator, Model, model_tables, note_redundant_terms
from postcard_visits.refusals import Failures
from postcard_visits.reml import Fit
from postcard_visits.tables import VisitEstimates, as_rows, from_influence, wanted_visits

_FROM_THE_MODEL = ("model", "kenward_roger")
_STRATIFIED = ("permuted_block", "minimization")


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Mmrm(MixedEstimator, Linearisable):
    """The MMRM, which is consistent if its model is right and outcomes are missing at random.

    Attributes:
        by_arm: Fit each arm alone, so that it has slopes and a covariance of its own (Wang and Du, 2024).
    """

    variances: ClassVar[Mapping[str, str]] = {
        "small_sample": "The influence function with a correction for leverage, and t quantiles",
        "influence": "The influence function, which allows for the estimated covariance",
        "model": "The model's own variance, with Satterthwaite's degrees of freedom",
        "kenward_roger": "The model's variance with the correction of Kenward and Roger (1997)",
        "sandwich": "The empirical sandwich, which takes the covariance as known",
        "jackknife": "The jackknife, which refits the model without each participant",
    }
    ignores: ClassVar[Mapping[str, Collection[str]]] = {
        **dict.fromkeys(variances, ("minimization",)),
        **dict.fromkeys((*_FROM_THE_MODEL, "sandwich"), _STRATIFIED),
    }

    reestimation_options: ClassVar[Collection[str]] = ("retention",)

    by_arm: bool = False

    def check_settings(self, settings: Settings) -> None:
        super().check_settings(settings)
        if not isinstance(self.by_arm, bool | np.bool_):
            raise pc.PostcardError(f"by_arm is {self.by_arm!r}, but must be True or False.")

    def modelled_arms(self, trials: Trials) -> Sequence[int | None]:
        return range(trials.n_arms) if self.by_arm else [None]

    def estimate_together(self, trials: Trials, settings: Settings) -> VisitEstimates:
        at, name, failures = self.position(trials.outcomes), settings.variance.name, Failures(len(trials))
        visits, failed_refit = wanted_visits(trials, at), None
        models = [self.fit_model(trials, arm, failures) for arm in self.modelled_arms(trials)]
        predictions = np.concatenate([model.predictions(visits) for model in models], axis=2)
        predictions[failures.failed] = np.nan
        means = predictions.mean(axis=-1)

        if name in _FROM_THE_MODEL:
            found = _by_the_model(models, visits, predictions, ~failures.failed, corrected=name == "kenward_roger")
        elif name == "jackknife":
            influence, failed_refit = _by_jackknife(models, visits, failures)
            centred = predictions - means[..., None]
            df = _influence(models, visits, ~failures.failed, "small_sample")[1]
            found = from_influence(trials, means, influence - centred, predictions, df)
        else:
            influence, df = _influence(models, visits, ~failures.failed, name)
            found = from_influence(trials, means, influence, predictions, df if name == "small_sample" else math.inf)
            if name == "sandwich":
                whole = as_rows(influence + predictions - means[..., None])
                found = attrs.evolve(found, covariance=whole @ whole.mT / trials.n**2)
        return VisitEstimates.reporting(
            trials,
            found,
            at,
            failures=failures.reasons,
            cautions={} if name in _FROM_THE_MODEL else self.cautions(trials, ~np.isnan(trials.y)),
            working=models,
            failed_refit=failed_refit if len(trials) == 1 else None,
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array:
        """The model's own variances need none, so these are those of `variance="influence"`."""
        visits, failures = [self.position(trials.outcomes)], Failures(1)
        models = [self.fit_model(trials, arm, failures) for arm in self.modelled_arms(trials)]
        predictions = np.concatenate([model.predictions(visits) for model in models], axis=2)
        through_outcomes, _ = _influence(models, visits, ~failures.failed, "influence")
        return np.asarray(through_outcomes[0, 0] + predictions[0, 0])

    def blind_variance(self, trials: Trials, plan: BlindedPlan, settings: Settings) -> BlindVariance:
        unnamed = pc.Note(
            f"The size is for visit {self.reported_visit(trials)}, the last that has outcomes so far. Name the final "
            "analysis's visit with at, since a later one may vary more.",
            "size_at_last_visit",
        )
        found = blinded.of_mmrm(trials, self.position(trials.outcomes), self.shared_terms, plan)
        return attrs.evolve(found, cautions=[unnamed] if self.at is None else [])

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, VisitEstimates)
        super().review(estimates, trials, settings, notes)
        note_redundant_terms(estimates.working, notes)

    def own_tables(self, estimates: VisitEstimates, trials: Trials) -> dict[str, dict[str, Any]]:
        return model_tables(estimates.working, trials)

    def describe(self, trials: Trials, settings: Settings) -> str:
        alone = " Each arm is fitted alone (Wang and Du, 2024)." if self.by_arm else ""
        return (
            f"It is estimated at visit {self.reported_visit(trials)} from {self.describe_model()}{alone} The model's "
            "predictions under each arm are averaged over all participants, also those with no outcome. Outcomes are "
            "taken to be missing at random."
        )


def _likelihoods(model: Model, chosen: Array) -> Iterator[tuple[Array, Likelihood, Design]]:
    """The `chosen` trials, a few at a time, with their likelihoods at the maximum."""
    places = np.flatnonzero(chosen)
    for piece in pieces(len(places), numbers_for_each_trial(model.moments, model.structure)):
        members = np.isin(np.arange(len(chosen)), places[piece])
        at = model.fit.maximum or Likelihood.at(take(model.moments, members), model.structure, model.fit.theta[members])
        yield members, at, take(model.design, members)


def _by_the_model(
    models: Sequence[Model], visits: Sequence[int], predictions: Array, fitted: Array, *, corrected: bool
) -> ArmEstimates:
    """The model holds the covariates fixed, so their part, `cov(predictions) / n`, is added.

    It cancels from a difference of arms, unless the arms have slopes of their own.
    """
    size, count, k, n = predictions.shape
    centred = predictions - predictions.mean(axis=-1, keepdims=True)
    of_covariates = centred @ centred.mT / (n - 1) / n
    covariance, excess = of_covariates.copy(), np.zeros_like(of_covariates)
    errors = [of_covariates[:, :, None] * math.sqrt(2 / (n - 1))]
    for model in models:
        arms = slice(None) if model.arm is None else slice(model.arm, model.arm + 1)
        errors.append(np.zeros((size, count, len(model.structure.marks), k, k)))
        for members, at, design in _likelihoods(model, fitted):
            rows, unit = variance.targets(design, visits), design.scale[:, None, None, None] ** 2
            own, own_errors = variance.model_based(at, rows)
            covariance[members, :, arms, arms] += unit * own
            errors[-1][members, :, :, arms, arms] = unit[..., None] * own_errors
            if corrected:
                excess[members, :, arms, arms] = unit * variance.kenward_roger_excess(at, rows)
    df = variance.Satterthwaite(as_rows(covariance), as_rows(np.concatenate(errors, axis=2)))
    return ArmEstimates(means=as_rows(predictions.mean(axis=-1)), covariance=as_rows(covariance + excess), df=df)


def _influence(models: Sequence[Model], visits: Sequence[int], fitted: Array, name: str) -> tuple[Array, Array]:
    """The influence through the outcomes, `(B, V, k, n)`, and the degrees of freedom of `small_sample`, `(B, V)`.

    Those are the outcomes at the visit less their leverages, which under monotone dropout add up to the number of
    coefficients in its regression.
    """
    parts, df = [], np.zeros((len(fitted), len(visits)))
    for model in models:
        whole = model.design
        values = np.full((len(fitted), len(visits), whole.under.shape[1], whole.n), np.nan)
        spent = (~whole.aliased).sum(axis=1, keepdims=True) + np.arange(whole.y.shape[1], dtype=np.float64)
        closed = fitted & model.fit.is_closed & (name != "sandwich")
        if closed.any():
            regressions, design = take(model.fit.regressions, closed), take(whole, closed)
            values[closed] = regressions.influence(design, visits, small_sample=name == "small_sample")
        for members, at, design in _likelihoods(model, fitted & ~closed):
            rows, pattern = variance.targets(design, visits), whole.patterns[1][members]
            values[members] = variance.influence(at, design, pattern, rows, sigma_is_known=name == "sandwich")
            if name == "small_sample":
                excess, spent[members] = variance.small_sample_excess(at, design, pattern, rows)
                values[members] += excess
        parts.append(model.rescaled(values))
        df += (whole.seen.sum(axis=-1) - spent)[:, visits]
    return np.concatenate(parts, axis=2), np.maximum(df, 1)


def _means_without(design: Design, visits: Sequence[int], fits: Fit, left_out: Array) -> Array:
    return np.asarray(design.scale[0] * fits.beta[:, visits] @ mean_design_without(design, left_out).mT)


def _by_jackknife(
    models: Sequence[Model], visits: Sequence[int], failures: Failures
) -> tuple[Array, FailedRefit | None]:
    """The jackknife's whole influence, `(B, V, k, n)`, and a refit that failed, if any did."""
    size, parts, failed = len(failures.failed), [], None
    for model in models:
        parts.append(np.full((size, len(visits), model.design.under.shape[1], model.design.n), np.nan))
        for trial in np.flatnonzero(~failures.failed):
            design = take(model.design, [trial])
            means = functools.partial(_means_without, design, visits)
            found = jackknife(design, model.structure, model.fit.theta[trial], means)
            if isinstance(found, FailedRefit):
                failed = found
                failures.add(REFIT_FAILED, np.arange(size) == trial)
            else:
                parts[-1][trial] = found
    return np.concatenate(parts, axis=2), failed
