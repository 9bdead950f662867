"""What to do about a plan's sizes: how many to plan for, when to re-estimate, the cap, and a size that stays fixed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from postcard_core.display.base import Block, Bullets, Displayed, percent
from postcard_core.errors import Notes
from postcard_core.planning.findings import Row, Sizes
from postcard_core.planning.power_and_size import whole_arms
from postcard_core.planning.scenarios import ADJUSTED, PROGNOSTIC, UNADJUSTED
from postcard_core.registry.method import Method
from postcard_core.serialise import plain_dict

#: The share of the planned outcomes at which the size is re-estimated.
LOOK_AT = 0.75
#: The cap over the unadjusted size. The blinded rule scatters about the need, and cutting its high answers costs power.
HEADROOM = 1.25
#: The share of the gain from adjustment that a trial of fixed size counts on.
COUNTED_ON = 0.5
#: With fewer analysed participants the blinded rule is imprecise.
_SMALL_TRIAL = 100
_ADJUSTING = {
    UNADJUSTED: "with no adjustment",
    ADJUSTED: "adjusting for the covariates",
    PROGNOSTIC: "adjusting for the prognostic score",
}


@attrs.frozen(repr=False, kw_only=True)
class Recommendation(Displayed):
    """How many to enrol. Sizes are totals in whole arms, with the allowance for dropout.

    Attributes:
        analysis: The analysis that needs the fewest participants.
        n: The size to plan for. If it cannot be re-estimated, this is `n_fixed`.
        reestimate_at: The number of participants with an outcome at which to re-estimate the size, or `None`.
        n_max: The cap on the re-estimated size, or `None`. It is enough if adjustment gains nothing.
        n_fixed: The size for a trial that cannot adapt. It is enough if adjustment keeps half its gain.
        power_without_gain: The power of `n_fixed` if adjustment gains nothing.
        n_unadjusted: The size by the usual unadjusted formula.
        events: For a hazard ratio, the events to wait for with `n` participants. Otherwise `None`.
        events_fixed: The same with `n_fixed`.
        cautions: Where this advice is weak, and why a size cannot be re-estimated. They are in the plan's notes too.
    """

    analysis: str
    n: int
    reestimate_at: int | None
    n_max: int | None
    n_fixed: int
    power_without_gain: float
    n_unadjusted: int
    events: int | None
    events_fixed: int | None
    cautions: tuple[str, ...]

    @property
    def saving(self) -> float:
        """The share that `n` saves on the usual unadjusted formula."""
        return 1 - self.n / self.n_unadjusted

    @property
    def saving_fixed(self) -> float:
        """The same for `n_fixed`."""
        return 1 - self.n_fixed / self.n_unadjusted

    def to_dict(self) -> dict[str, Any]:
        """The recommendation as plain JSON data."""
        return plain_dict(attrs.asdict(self) | {"saving": self.saving, "saving_fixed": self.saving_fixed})

    def steps(self) -> list[str]:
        """What to do, in sentences. The first stands on its own."""
        first = f"{self.n:,} participants, {_ADJUSTING[self.analysis]}."
        if self.saving > 0:
            first += (
                f" That is {percent(self.saving)} fewer than the {self.n_unadjusted:,} of the usual unadjusted formula."
            )
        if self.reestimate_at is None:
            return [f"Enrol {first}", self._fixed_promise(), *self._events()]
        covers = "adjustment gains nothing"
        if self.analysis == UNADJUSTED:
            covers = "the outcome varies more than in the history"
        fixed = f"{self.n_fixed:,}"
        if self.saving_fixed > 0:
            fixed += f" ({percent(self.saving_fixed)} fewer than {self.n_unadjusted:,})"
        if self.events_fixed:
            fixed += f", and wait for {self.events_fixed:,} events"
        return [
            f"Plan for {first}",
            f"Re-estimate the size, still blinded, when {self.reestimate_at:,} have an outcome. Do so once more at "
            f"{percent(LOOK_AT)} of the new size, if that is still ahead. That answer is final.",
            f"Cap the size at {self.n_max:,}, which leaves room for the case that {covers}.",
            *self._events(),
            f"If the size cannot change, enrol {fixed}. {self._fixed_promise()}",
        ]

    def _fixed_promise(self) -> str:
        if self.analysis == UNADJUSTED:
            return "This size keeps the power only if the outcome varies no more than in the history."
        return (
            "This size keeps the power if adjustment gains half as much as in the history. If it gains nothing, the power "
            f"is about {percent(self.power_without_gain)}."
        )

    def _events(self) -> list[str]:
        if self.events is None:
            return []
        return [f"The power rests on the events, so follow participants until there are {self.events:,}."]

    def _blocks(self) -> list[Block]:
        return [Bullets("Recommendation", self.steps()), Bullets("Take care", self.cautions)]


def recommend(rows: list[Row], sizes: Sizes, method: Method, dropout: float, notes: Notes) -> Recommendation:
    """From a plan's `rows`, which are those of `sizes` with anything that simulation added."""
    column, basis = ("n", "formula") if sizes.account else ("n_constant", "constant")
    share, unadjusted = sizes.assumptions["exposure_prob"], rows[0]
    best = min(rows, key=lambda row: row[column])

    def in_whole_arms(total: float) -> int:
        return int(sum(whole_arms(total, share)))

    # A size is linear in the gain. The table of sensitivity has it already, with the cost of the coefficients.
    fixed = in_whole_arms(COUNTED_ON * best[column] + (1 - COUNTED_ON) * unadjusted[column])
    if best["analysis"] == PROGNOSTIC:
        (fixed,) = (row[column] for row in sizes.sensitivity if row["retained"] == COUNTED_ON)
    fixed = max(min(fixed, unadjusted[column]), _simulated_need(best, sizes, basis))

    adapts = method.estimator.supplies("blind_variance")
    n = best[column] if adapts else fixed
    analysed = n * (1 - dropout)
    curves = sizes.curves[basis].to_frame()
    curve = curves[curves.model == UNADJUSTED]
    is_event_driven = method.estimator.effect is not None and "events" in best
    cap = max(HEADROOM * unadjusted[column], unadjusted[f"{column}_high"] or 0, fixed)

    def events_with(total: int) -> int | None:
        return math.ceil(best["events"] * total / best[column] - 1e-9) if is_event_driven else None

    return Recommendation(
        analysis=best["analysis"],
        n=n,
        reestimate_at=math.ceil(LOOK_AT * analysed - 1e-9) if adapts else None,
        n_max=in_whole_arms(cap) if adapts else None,
        n_fixed=fixed,
        power_without_gain=float(np.interp(fixed, curve.n, curve.power)),
        n_unadjusted=unadjusted[column],
        events=events_with(n),
        events_fixed=events_with(fixed),
        cautions=_cautions(method, share, analysed, notes, adapts=adapts),
    )


def _simulated_need(row: Mapping[str, Any], sizes: Sizes, basis: str) -> int:
    """The simulated size, if simulation found the formula's power short by more than chance. Otherwise 0."""
    return (row.get("n_simulated") or 0) if row.get(f"power_{basis}", 1) < sizes.curves[basis].desired_power - 0.02 else 0


def _cautions(method: Method, share: float, analysed: float, notes: Notes, *, adapts: bool) -> tuple[str, ...]:
    cautions = []
    if not adapts:
        cautions.append(
            f"The size is fixed, since the estimator {method.estimator.name!r} gives no variance from blinded data by "
            "which to re-estimate it."
        )
    if adapts and analysed < _SMALL_TRIAL:
        cautions.append(
            f"With under {_SMALL_TRIAL} participants the re-estimated size is imprecise. It tends to overshoot, and "
            "can still fall a few points short of the power. Check the design with simulate_adaptive."
        )
    if adapts and not math.isclose(share, 0.5):
        unequal = (
            "The arms are unequal, and blinded data cannot tell which of them varies more. If the smaller arm does, "
            "the re-estimated size is too small, and the power can fall by 10 points or more."
        )
        cautions.append(unequal)
        if method.is_named:  # a call with R's defaults stays as silent as R
            notes.warn(unequal)
    notes.extend(cautions)
    return tuple(cautions)
