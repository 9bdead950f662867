"""What to do about a plan's sizes: how many to plan for, when to re-estimate, the cap, and a size that stays fixed."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from postcard_core.display.base import Block, Bullets, Displayed, percent
from postcard_core.errors import Note, Notes
from postcard_core.planning.power_and_size import whole_arms
from postcard_core.registry.method import Method
from postcard_core.serialise import json_notes, plain_dict
from postcard_planning.findings import Row, Sizes
from postcard_planning.scenarios import ADJUSTED, PROGNOSTIC, UNADJUSTED
from postcard_planning.sizing import Planner

#: The share of the planned outcomes at which the size is re-estimated.
LOOK_AT = 0.75
#: The cap over the unadjusted size. The blinded rule scatters about the need, and cutting its high answers costs power.
HEADROOM = 1.25
#: The share of the gain from adjustment that a trial of fixed size counts on.
COUNTED_ON = 0.5
#: With fewer analysed participants the blinded rule is imprecise.
_SMALL_TRIAL = 100
#: A variance from fewer outcomes is too rough to size a trial by.
_FEWEST_OUTCOMES = 20
#: A simulated power that is this far below the formula's raises the fixed size.
_SHORTFALL = 0.02
_UNEQUAL = Note(
    "The arms are unequal, and blinded data cannot tell which of them varies more. If the smaller arm does, the "
    "re-estimated size is too small, and the power can fall by 10 points or more.",
    "unequal_arms",
)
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
        n_counts: What the sizes count: `"participants"`, or `"clusters"` if those are randomised.
        reestimate_at: The number of participants with an outcome at which to re-estimate the size, or `None`. Where
            they are followed over time it counts those who have finished or left, and for a hazard ratio all enrolled.
        n_max: The cap on the re-estimated size, or `None`. It is enough if adjustment gains nothing, unless the
            plan's own `n_max` has lowered it.
        n_fixed: The size for a trial that cannot adapt. It is enough if adjustment keeps half its gain.
        power_without_gain: The power of `n_fixed` if adjustment gains nothing.
        n_unadjusted: The size by the usual unadjusted formula.
        events: For a hazard ratio, the events to wait for with `n` participants. Otherwise `None`.
        events_fixed: The same with `n_fixed`.
        cautions: Where this advice is weak, and why a size cannot be re-estimated. They are in the plan's notes too.
    """

    analysis: str
    n: int
    n_counts: str
    reestimate_at: int | None
    n_max: int | None
    n_fixed: int
    power_without_gain: float
    n_unadjusted: int
    events: int | None
    events_fixed: int | None
    cautions: tuple[str, ...]
    _is_followed_over_time: bool
    _is_capped: bool = False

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
        fields = attrs.asdict(self, filter=lambda field, _: not field.name.startswith("_"))
        return plain_dict(
            fields | {"saving": self.saving, "saving_fixed": self.saving_fixed} | json_notes(self.cautions)
        )

    @property
    def _moment(self) -> str:
        """When to re-estimate."""
        counted = "have finished or left" if self._is_followed_over_time else "have an outcome"
        return f"{self.reestimate_at:,} {'are enrolled' if self.events else counted}"

    def protocol(self) -> str:
        """The recommendation as a protocol would state it."""
        if self.reestimate_at is None:
            reason = "" if self.analysis == UNADJUSTED else ", which counts on half of the gain from adjustment"
            events = f" The analysis takes place at {self.events:,} events." if self.events else ""
            return f"The trial enrols {self.n:,} {self.n_counts}{reason}.{events}"
        events = f" and {self.events:,} events" if self.events else ""
        return (
            f"The trial is planned for {self.n:,} {self.n_counts}{events}. When {self._moment}, that is re-estimated "
            "from the pooled data, without the arms, and with the analysis model and any score fixed beforehand. It "
            f"is re-estimated once more at {percent(LOOK_AT)} of the new size, if that is still ahead. The final size "
            f"is at least the number already enrolled and at most {self.n_max:,}, and the analysis is the ordinary one."
        )

    def steps(self) -> list[str]:
        """What to do, in sentences. The first stands on its own."""
        first = f"{self.n:,} {self.n_counts}, {_ADJUSTING[self.analysis]}."
        if self.saving > 0:
            first += (
                f" That is {percent(self.saving)} fewer than the {self.n_unadjusted:,} of the usual unadjusted formula."
            )
        if self.reestimate_at is None:
            return [f"Enrol {first}", self._fixed_promise(), *self._events()]
        covers = "adjustment gains nothing"
        if self.analysis == UNADJUSTED:
            covers = "the outcome varies more than in the history"
        room = "" if self._is_capped else f", which leaves room for the case that {covers}"
        fixed = f"{self.n_fixed:,}"
        if self.saving_fixed > 0:
            fixed += f" ({percent(self.saving_fixed)} fewer than {self.n_unadjusted:,})"
        if self.events_fixed:
            fixed += f", and wait for {self.events_fixed:,} events"
        return [
            f"Plan for {first}",
            f"Re-estimate the size, still blinded, when {self._moment}. Do so once more at "
            f"{percent(LOOK_AT)} of the new size, if that is still ahead. That answer is final.",
            f"Cap the size at {self.n_max:,}{room}.",
            *self._events(),
            f"If the size cannot change, enrol {fixed}. {self._fixed_promise()}",
        ]

    def _fixed_promise(self) -> str:
        if self.analysis == UNADJUSTED:
            return "This size keeps the power only if the outcome varies no more than in the history."
        return (
            "This size keeps the power if adjustment gains half as much as in the history. If it gains nothing, the "
            f"power is about {percent(self.power_without_gain)}."
        )

    def _events(self) -> list[str]:
        if self.events is None:
            return []
        revised = "" if self.reestimate_at is None else ", or as many as re-estimation asks for"
        return [f"The power rests on the events, so follow participants until there are {self.events:,}{revised}."]

    def _blocks(self) -> list[Block]:
        return [Bullets("Recommendation", self.steps()), Bullets("Take care", self.cautions)]


def recommend(
    rows: list[Row], sizes: Sizes, planner: Planner, method: Method, n_max: int | None, notes: Notes
) -> Recommendation:
    """From a plan's `rows`, which are those of `sizes` with anything that simulation added."""
    column, basis = ("n", "formula") if sizes.description else ("n_constant", "constant")
    share, best = sizes.assumptions["exposure_prob"], min(rows, key=lambda row: row[column])
    smallest, usual, dropout = best[column], rows[0][column], planner.dropout

    def in_whole_arms(total: float) -> int:
        return int(sum(whole_arms(total, share)))

    # A size is linear in the gain. The table of sensitivity has it already, with the cost of the coefficients.
    fixed = in_whole_arms(COUNTED_ON * smallest + (1 - COUNTED_ON) * usual)
    if best["analysis"] == PROGNOSTIC:
        (fixed,) = (row[column] for row in sizes.sensitivity if row["retained"] == COUNTED_ON)
    fixed = min(fixed, usual) if smallest < usual else usual
    if best.get(f"power_{basis}", 1) < sizes.curves[basis].desired_power - _SHORTFALL:
        fixed = max(fixed, best["n_simulated"] or 0)

    least = in_whole_arms(_FEWEST_OUTCOMES / LOOK_AT / (1 - dropout))
    if obstacle := _obstacle(method, usual, least):
        n, first_look, cap, cautions = fixed, None, None, [obstacle]
    else:
        n = max(smallest, least)
        first_look = math.ceil(LOOK_AT * n * (1 - dropout) - 1e-9)
        cap = in_whole_arms(max(HEADROOM * usual, rows[0][f"{column}_high"] or 0, fixed))
        cautions = _cautions(share, n * (1 - dropout), is_raised=n > smallest)
    notes.extend(cautions)
    is_capped = n_max is not None and n_max < (cap or n)
    if n_max is not None and is_capped:
        cautions.append(_on_the_cap(n_max, n, fixed, best["analysis"], basis, planner))
        (notes.warn if cautions[-1].is_warning else notes.add)(cautions[-1])
        cap = cap and max(n_max, n)

    def events_with(total: int) -> int | None:
        is_event_driven = method.estimator.effect is not None and "events" in best
        return math.ceil(best["events"] * total / smallest - 1e-9) if is_event_driven else None

    curves = sizes.curves[basis].to_frame()
    without_gain = curves[curves.model == UNADJUSTED]
    return Recommendation(
        analysis=best["analysis"],
        n=n,
        n_counts=sizes.assumptions.get("n_counts", "participants"),
        reestimate_at=first_look,
        n_max=cap,
        n_fixed=fixed,
        power_without_gain=float(np.interp(fixed, without_gain.n, without_gain.power)),
        n_unadjusted=usual,
        events=events_with(n),
        events_fixed=events_with(fixed),
        cautions=tuple(cautions),
        is_followed_over_time=sizes.description is not None,
        is_capped=is_capped,
    )


def _on_the_cap(n_max: int, n: int, fixed: int, analysis: str, basis: str, planner: Planner) -> Note:
    """What a cap below the recommended one costs."""
    power, without_gain = (percent(float(planner.power_with(n_max, name, basis))) for name in (analysis, UNADJUSTED))
    otherwise = f", and about {without_gain} if adjustment gains nothing" * (analysis != UNADJUSTED)
    gives = f"It gives about {power} power if the history holds{otherwise}."
    if n_max < n:
        text = f"The cap n_max = {n_max:,} is too low, as this plan needs {n:,}. {gives} Raise it, or change the aim."
        return Note(text, "cap_too_low", is_warning=True)
    beyond = f" The fixed size of {fixed:,} is beyond it." * (fixed > n_max)
    return Note(
        f"The cap n_max = {n_max:,} leaves less room to re-estimate than is advised. {gives}{beyond}", "low_cap"
    )


def _obstacle(method: Method, unadjusted: int, least: int) -> Note | None:
    """Why the size cannot be re-estimated, if it cannot."""
    if "reestimate" in method.estimator.declines():
        reason = (
            f"the estimator {method.estimator.name!r} gives no variance from blinded data by which to re-estimate it"
        )
    elif unadjusted < least:
        reason = f"the trial is too small to wait for {_FEWEST_OUTCOMES} outcomes"
    else:
        return None
    return Note(f"The size is fixed, since {reason}.", "fixed_size")


def _cautions(share: float, analysed: float, *, is_raised: bool) -> list[Note]:
    cautions = [] if abs(share - 0.5) <= 0.01 else [_UNEQUAL]
    if analysed < _SMALL_TRIAL:
        text = (
            f"With under {_SMALL_TRIAL} participants the re-estimated size is imprecise. It tends to overshoot, and "
            "can still fall a few points short of the power. Check the design with simulate_adaptive."
        )
        cautions.append(Note(text, "imprecise_reestimation"))
    if is_raised:
        text = f"The size is above the table's, so that {_FEWEST_OUTCOMES} outcomes come before the look."
        cautions.append(Note(text, "raised_for_the_look"))
    return cautions
