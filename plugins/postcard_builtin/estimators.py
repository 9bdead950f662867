"""The paper's estimator: the GLM plug-in method on an outcome of any family."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import ClassVar

import numpy as np

import postcard_core as pc
from postcard_core.toolkit import (
    Estimates,
    GlmEstimator,
    Notes,
    OutcomeColumns,
    Outcomes,
    Settings,
    Trials,
    resolve_component,
)


class Glm(GlmEstimator):
    takes: ClassVar[Collection[str]] = ("family", "event", "augment", "max_iter", "tol")
    supports: ClassVar[Collection[str]] = (*GlmEstimator.supports, "rates")
    averages_outcome: ClassVar[bool] = True

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        family, name = settings.family, columns.names[0]
        follow_up = columns.follow_up()
        if follow_up is not None:
            require_rate_model(settings)
        y, labels = columns.events_or_numbers()
        if (outside := family.outside(y)).any():
            raise pc.PostcardError(
                f"Outcome {name!r} is outside the range of the {family.name} family, {_range_text(family)}, in "
                f"{columns.rows(outside)}, such as {y[outside][0]:g}. Correct it, choose another family, or name the "
                "event with event=... or a comparison such as I(y == 2)."
            )
        if family.discrete and (fractional := y != np.floor(y)).any():
            columns.notes.warn(
                f"Outcome {name!r} is no whole number in {columns.rows(fractional)}, which is unusual for the "
                f"{family.name} family. Each row still counts as one participant.",
                code="count_not_whole",
            )
        arrays = {"y": y} if follow_up is None else {"y": y, "follow_up": follow_up}
        return Outcomes(arrays, {"y": labels} if labels else {})

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        super().review(estimates, trials, settings, notes)
        if difference := _follow_up_difference(trials):
            self.note_follow_up(difference, notes)

    def count_information(self, trials: Trials) -> tuple[float, str]:
        """Participants, or for rates their follow-up. With overdispersion that errs on the safe side."""
        if trials.follow_up is None:
            return trials.n, "participants"
        return float(trials.follow_up.sum()), "follow-up time"

    def note_follow_up(self, difference: str, notes: Notes) -> None:
        notes.add(
            f"{difference} A rate weighs participants by their follow-up, so it is biased if those at higher risk "
            'leave one arm sooner, even with their risk in the model. estimator="standardized_rate" allows for that. '
            "Neither allows for a rate that changes over time.",
            code="unequal_follow_up",
        )

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        """Move the mean to where the estimand is `effect`, in the family's own way. Risks stay risks."""
        family, follow_up = settings.family, controls.get("follow_up")
        if settings.compares_risks:
            family = resolve_component(pc.Family, "binomial")  # type: ignore[type-abstract]
        psi0 = float(controls["y"].mean() if follow_up is None else controls["y"].sum() / follow_up.sum())
        psi1 = settings.estimand.reach(effect, psi0, family.bounds)
        y = family.add_effect(outcomes["y"], psi1, psi0, rng)
        if outcomes.labels and not np.isin(y, (0, 1)).all():
            raise pc.PostcardError(
                'An outcome with an event must stay binary under the effect. Pass family="binomial".'
            )
        return outcomes.replace(y=y)


def _follow_up_difference(trials: Trials) -> str:
    """A sentence, if an arm's mean follow-up is over two standard errors from the reference's."""
    if trials.follow_up is None:
        return ""
    times = [trials.follow_up[0, trials.arm[0] == arm] for arm in range(trials.n_arms)]
    means, errors = np.array([(time.mean(), time.var(ddof=1) / len(time)) for time in times]).T
    if ((means[1:] - means[0]) ** 2 <= 4 * (errors[1:] + errors[0]) + 1e-12 * means[0] ** 2).all():
        return ""
    by_arm = ", ".join(f"{mean:.3g} in arm {arm!r}" for arm, mean in zip(trials.arm_labels, means, strict=True))
    return f"Mean follow-up differs between the arms: {by_arm}."


def require_rate_model(settings: Settings) -> None:
    family = settings.family
    if family.link.name != "log" or family.bounds != (0, math.inf):
        raise pc.PostcardError(
            f"An offset is not supported for the {family.name} family with the {family.link.name} link. "
            "offset(log(time)) models event rates, and needs a family for counts with the log link."
        )
    if not settings.augment:
        raise pc.PostcardError(
            "augment=False cannot be used with an offset: the plain average of predicted rates is not "
            "the rate of events per unit of time. Leave augment=True."
        )


def _range_text(family: pc.Family) -> str:
    low, high = family.bounds
    opening = "[" if family.reaches_bounds and math.isfinite(low) else "("
    closing = "]" if family.reaches_bounds and math.isfinite(high) else ")"
    return f"{opening}{low:g}, {high:g}{closing}"


GLM = Glm(name="glm", description="The GLM plug-in method, for an outcome of any family")
