"""Doubly robust means under dropout at random (Bang and Robins, 2005), for an outcome of any family."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Estimates, Notes, OutcomeColumns, Outcomes, Settings, Trials
from postcard_visits import refusals
from postcard_visits.algebra import Array
from postcard_visits.base import VisitEstimator
from postcard_visits.design import Design, Moments
from postcard_visits.information import effective_participants
from postcard_visits.monotone import Regressions
from postcard_visits.refusals import Failures, seen_by_arm
from postcard_visits.sequential import FLOOR, augmented_means, chances_of_staying
from postcard_visits.tables import DROPOUT, VisitEstimates, from_influence, wanted_visits

_FEW_EVENTS = 5
#: Setting aside a larger share of the outcomes at the reported visit is a warning, and not only a note.
_MANY_BLANKED = 0.1
FLOORED = pc.Note(
    f"Someone's chance of being seen was estimated below {FLOOR}, and raised to it. Few who stayed are like those who "
    "left, so the estimate leans on the model of the outcome. Use fewer covariates, or report an earlier visit with "
    "at.",
    "weights_floored",
)
FEW_EVENTS = pc.Note(
    f"An arm has fewer than {_FEW_EVENTS} participants with the event, or without it, at the reported visit. Wald's "
    "test may not hold its level with so few. Check it with simulate_trials.",
    "few_events",
)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class DoublyRobust(VisitEstimator):
    """Sequential regression with augmentation. It is consistent if the models of dropout or of the outcome are right.

    Without `visit`, each participant has one row, and it is augmented inverse probability weighting.
    """

    takes: ClassVar[Collection[str]] = ("family", "event", "max_iter", "tol")
    variances: ClassVar[Mapping[str, str]] = {
        "small_sample": "The influence function with a correction for leverage, and t quantiles",
        "influence": "The influence function",
    }
    ignores: ClassVar[Mapping[str, Collection[str]]] = dict.fromkeys(variances, ("minimization",))

    def check_settings(self, settings: Settings) -> None:
        if self.visit is not None or self.at is not None:
            super().check_settings(settings)

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        family, (y, events) = settings.family, columns.events_or_numbers()
        if (outside := family.outside(y)).any():
            raise pc.PostcardError(
                f"Outcome {columns.names[0]!r} is outside the range of the {family.name} family in "
                f"{columns.rows(outside)}, such as {y[outside][0]:g}. Correct it, choose another family, or name the "
                "event with event=..."
            )
        is_binary = bool(((y == 0) | (y == 1) | np.isnan(y)).all())
        outcomes = self._outcomes(columns, y, continuous=not (family.discrete or is_binary))
        return Outcomes(outcomes.arrays, {**outcomes.labels, "y": events}) if events else outcomes

    def usable(self, y: Array) -> Array:
        """The method needs monotone dropout, so the outcomes after a first gap are set aside."""
        return np.where(np.logical_or.accumulate(np.isnan(y), axis=-2), np.nan, y)

    def _refuse_unfit(self, trials: Trials, y: Array, failures: Failures) -> Array:
        """Refuse trials that cannot give the last visit of `y`. Returns the rank of each one's design."""
        labels = {"visit": trials.outcomes.labels["visit"][: y.shape[1]]}
        design = Design.of(attrs.evolve(trials, outcomes=Outcomes({"y": y}, labels)))
        if not np.array_equal(design.seen, ~np.isnan(trials.y[:, : y.shape[1]])):
            design = attrs.evolve(design, layout=attrs.evolve(design.layout, whose=" among those with no earlier gap"))
        moments = Moments.of(design)
        refusals.refuse_thin_visits(moments, failures, on_earlier_visits=True)
        refusals.refuse_absent_arms(trials, design, design.seen, failures)
        refusals.refuse_absent_levels(moments, failures)
        return np.asarray((~design.aliased).sum(axis=1))

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        failures = Failures(1)
        self._refuse_unfit(trials, self.usable(trials.y)[:, : self.position(trials.outcomes) + 1], failures)
        for reason in failures.reasons:
            raise pc.PostcardError(reason)

    def estimate(self, trials: Trials, settings: Settings) -> VisitEstimates:
        at, y = self.position(trials.outcomes), self.usable(trials.y)
        visits, seen = wanted_visits(trials, at), ~np.isnan(y)
        chances, unknown = chances_of_staying(trials, y[:, : max(visits) + 1], settings)
        predictions, influence = np.full((2, len(trials), len(visits), trials.n_arms, trials.n), np.nan)
        df, reasons = np.ones((len(trials), len(visits))), dict[str, Array]()
        for place, visit in enumerate(visits):
            so_far, failures = y[:, : visit + 1], Failures(len(trials))
            rank = self._refuse_unfit(trials, so_far, failures)
            failures.add(
                "A model of dropout did not converge. Use fewer covariates, or raise max_iter.",
                np.asarray(unknown[:, : visit + 1].any(axis=1)),
            )
            if not failures.failed.all():
                own, influence[:, place] = augmented_means(trials, so_far, chances, settings, failures)
                own = _settle_bounds(own, trials, so_far[:, -1], settings.family, failures)
                predictions[:, place] = np.where(failures.failed[:, None, None], np.nan, own)
                influence[failures.failed, place] = np.nan
            df[:, place] = np.maximum(seen[:, visit].sum(axis=-1) - rank - visit, 1)
            reasons = failures.reasons if visit == at else reasons

        is_small = settings.variance.name == "small_sample"
        found = from_influence(trials, predictions.mean(axis=-1), influence, predictions, df if is_small else math.inf)
        floored = ((chances < FLOOR) & seen[:, : chances.shape[1]])[:, : at + 1].any(axis=(1, 2))
        cautions = self.cautions(trials, seen) | {FLOORED: floored, FEW_EVENTS: _has_few_events(trials, y[:, at])}
        centre = np.nansum(y[:, at], axis=-1, keepdims=True) / np.maximum(seen[:, at].sum(axis=-1, keepdims=True), 1)
        usual = np.nan_to_num(y[:, at] - centre).var(axis=-1) / trials.n
        return VisitEstimates.reporting(
            trials, found, at, failures=reasons, cautions=cautions, working=chances[0], rounding_scale=usual
        )

    def effective_participants(self, trials: Trials) -> Array:
        """By linear regressions of each visit on the earlier ones, whatever the family."""
        at = self.position(trials.outcomes)
        used = Outcomes({"y": self.usable(trials.y)[:, : at + 1]}, {"visit": trials.outcomes.labels["visit"][: at + 1]})
        moments = Moments.of(Design.of(attrs.evolve(trials, outcomes=used)))
        return effective_participants(moments, Regressions.of(moments).sigma, at)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        super().review(estimates, trials, settings, notes)
        y = trials.y[0, : self.position(trials.outcomes) + 1]
        seen = ~np.isnan(y)
        if (blanked := seen & np.isnan(self.usable(y))).any():
            (notes.warn if blanked[-1].sum() > _MANY_BLANKED * seen[-1].sum() else notes.add)(
                f"{blanked.sum():,} outcomes of {blanked.any(axis=0).sum():,} participants came after a missed visit, "
                f"and were set aside, since the method needs monotone dropout. Of the {seen[-1].sum():,} at the "
                f"reported visit, that is {blanked[-1].sum():,}. To use them, use mmrm, or leave out the missed visit.",
                code="outcomes_set_aside",
            )

    def own_tables(self, estimates: VisitEstimates, trials: Trials) -> dict[str, dict[str, Any]]:
        used = ~np.isnan(self.usable(trials.y[0]))
        counts, smallest = used.sum(axis=1), estimates.working.min(axis=1, where=used, initial=1)
        dropout = {
            "visit": list(trials.outcomes.labels["visit"]),
            "at_risk": np.append(trials.n, counts[:-1]),
            "used": counts,
            "set_aside": (~np.isnan(trials.y[0])).sum(axis=1) - counts,
            "smallest_probability": np.where(counts > 0, smallest, np.nan),
        }
        return {DROPOUT: dropout}

    def describe(self, trials: Trials, settings: Settings) -> str:
        family = f"the {settings.family.name.replace('_', ' ')} family and the {settings.family.link} link"
        if self.visit is None:
            return (
                "It is estimated by augmented inverse probability weighting, from a logistic model of having an "
                f"outcome and a generalised linear model of it with {family}. Outcomes are taken as missing at random."
            )
        return (
            f"It is estimated at visit {self.reported_visit(trials)} by doubly robust sequential regression (Bang and "
            "Robins, 2005). Staying at each visit has a logistic model in the formula's terms and the last outcome. "
            f"The outcome has generalised linear models in those terms and the earlier outcomes, with {family}. "
            "Outcomes after a missed visit are set aside, and dropout is taken to be at random."
        )


def _settle_bounds(predictions: Array, trials: Trials, last: Array, family: pc.Family, failures: Failures) -> Array:
    """Put an arm whose outcomes all lie on a bound exactly there, and refuse a mean that ran away.

    The fit only comes near the bound, and a ratio to a risk of 1e-12 would look like a precise result.
    """
    counts = seen_by_arm(trials, ~np.isnan(last)[:, None])[:, 0]
    for bound in filter(math.isfinite, family.bounds):
        is_on_it = seen_by_arm(trials, (last == bound)[:, None])[:, 0] == counts
        predictions = np.where(is_on_it[..., None], bound, predictions)
    low, high = np.fmin.reduce(last, axis=-1, keepdims=True), np.fmax.reduce(last, axis=-1, keepdims=True)
    means, reach = predictions.mean(axis=-1), 2 * (high - low)
    failures.add(
        "The outcome is the same for everyone who was seen, so no effect can be estimated.", (low == high)[:, 0]
    )
    failures.add(
        "The models' predictions ran away: an arm's mean is far outside the range of the outcomes. Use fewer "
        "covariates, transform one that has outliers, or choose another family or link.",
        ~((means >= low - reach) & (means <= high + reach)).all(axis=-1),
    )
    return predictions


def _has_few_events(trials: Trials, last: Array) -> Array:
    by_value = seen_by_arm(trials, np.stack([last == 0, last == 1], axis=1))
    is_binary = by_value.sum(axis=(1, 2)) == (~np.isnan(last)).sum(axis=-1)
    return np.asarray(is_binary & (by_value < _FEW_EVENTS).any(axis=(1, 2)))
