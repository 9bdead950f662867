"""From the size that a trial needs to what it should do: how many to enrol, and when to look next."""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs

from postcard_core import checks
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError
from postcard_sequential.adaptive.need import APART, SHARE, Need, Reestimation, rounded_up
from postcard_sequential.adaptive.wild import wild_outcomes
from postcard_sequential.monitoring.design import SequentialDesign

#: A variance from fewer outcomes than this is too rough to size a trial by.
_FEW = 20
#: A size above this comes from a fault in the input.
_MOST = 1e9


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Decision:
    """One trial at a re-estimation. `blinded` holds those who have outcomes."""

    rule: Reestimation
    need: Need
    blinded: Trials
    enrolled: int
    n_max: int | None
    dropout: float
    design: SequentialDesign | None
    earlier_looks: int

    def __attrs_post_init__(self) -> None:
        checks.whole("earlier_looks", self.earlier_looks, 0, len(self.design.fractions) - 1 if self.design else 1)
        if self.n_max is not None and checks.whole("n_max", self.n_max, 1) < self.enrolled:
            raise PostcardError(
                f"n_max is {self.n_max:,}, but {self.enrolled:,} participants are enrolled already. Raise it."
            )
        if not self.size <= _MOST:
            wild = wild_outcomes(self.blinded) or "Check the outcomes for a wild value, and the unit of target_effect."
            raise PostcardError(
                f"The trial would need {self.needed:.3g} participants, which no trial can enrol. {wild}"
            )

    @property
    def cap(self) -> float:
        return math.inf if self.n_max is None else self.n_max

    @property
    def inflation(self) -> float:
        return self.design.inflation if self.design else 1.0

    @property
    def complete(self) -> int:
        """The participants whose follow-up is over."""
        complete = self.need.found.complete
        return self.blinded.n if complete is None else min(self.blinded.n, round(float(complete[0])))

    @functools.cached_property
    def _needed_outcomes(self) -> float:
        return float(self.need.size(self.inflation)[0])

    @property
    def needed(self) -> float:
        """The number to enrol, whatever the cap and however many are enrolled."""
        return self._needed_outcomes / (1 - self.dropout)

    @property
    def size(self) -> float:
        """A look that is still to come needs a few more than the last one had."""
        for_a_look = (self.complete + APART) / (1 - self.dropout) if self.design and self.earlier_looks else 0
        return min(max(self.needed, self.enrolled, for_a_look), self.cap)

    @property
    def to_analyse(self) -> float:
        """Those who will have outcomes. At the cap, a part of a participant cannot be rounded up."""
        most = math.inf if self.n_max is None else math.floor(self.n_max * (1 - self.dropout) + 1e-9)
        return max(min(self.size * (1 - self.dropout), most), self.blinded.n)

    @functools.cached_property
    def _information(self) -> tuple[float, float, str]:
        """The information so far, what each participant will have brought by the end, and its unit."""
        estimator, amount, unit = self.rule.spec.method.estimator, float(self.blinded.n), "participants"
        if estimator.supplies("count_information"):
            amount, unit = estimator.count_information(self.blinded)
        each = self.need.found.information
        return amount, amount / self.blinded.n if each is None else float(each[0]), unit

    @property
    def events(self) -> float | None:
        """The events that the power needs, if it rests on them."""
        _, each, unit = self._information
        return self._needed_outcomes * each if unit == "events" else None

    @property
    def follow_up_is_open(self) -> bool:
        """Whether the power rests on events, and nobody has said how long the trial will wait for them."""
        return self.events is not None and self.need.found.information is None

    @property
    def max_information(self) -> float:
        most = self.to_analyse * (1 if self.follow_up_is_open else self._information[1])
        return most if self.events is None else min(self.events, most)

    @property
    def next_look(self) -> int | None:
        """In events if the power rests on them, and otherwise in participants with outcomes."""
        so_far, whole = self.complete, self.to_analyse
        if self.events is not None:
            so_far, whole = round(self._information[0]), self.max_information
        if self.design is None:
            ahead = int(rounded_up(SHARE * min(whole, self.events or self.needed * (1 - self.dropout))))
            return ahead if self.earlier_looks == 0 and ahead > so_far else None
        planned, last = rounded_up([self.design.fractions[self.earlier_looks] * whole, whole]).tolist()
        earliest = so_far + APART if self.earlier_looks else so_far
        return max(int(min(max(planned, earliest), last)), so_far)

    @property
    def power(self) -> float:
        """At `size`."""
        return self.need.power_with(self.to_analyse, self.inflation)

    def review(self, notes: Notes) -> None:
        needed, lacking = math.ceil(self.needed), self.enrolled - self.blinded.n
        if wild := wild_outcomes(self.blinded):
            notes.warn(wild, code="wild_outcome")
        if self.need.found.review is not None:
            self.need.found.review(self._needed_outcomes, notes)
        if self.needed > self.cap:
            if_open = "If nobody is followed longer than so far, the" if self.follow_up_is_open else "The"
            notes.warn(
                f"{if_open} cap binds: the trial needs {needed:,} participants, but n_max is {self.n_max:,}. That "
                f"gives about {self.power:.0%} power in place of {self.rule.power:.0%}.",
                code="cap_binds",
            )
        if self.needed < self.enrolled:
            notes.add(
                f"The {self.enrolled:,} who are enrolled are enough, as {needed:,} would have been.",
                code="enough_enrolled",
            )
        if lacking:
            notes.add(
                f"{lacking:,} participants ({lacking / self.enrolled:.0%}) lack a value. They count as enrolled, and "
                f"stay out of the fit. The size expects {self.dropout:.0%} of all to be lost for good: if more will "
                "be, raise dropout.",
                code="pending_outcomes",
            )
        if self.dropout and (self.rule.spec.method.estimator.occasion or self.rule.plan.options.get("dropout_hazard")):
            notes.warn(
                "This estimator allows for those who leave, so dropout counts them twice. Leave it out.",
                code="dropout_counted_twice",
            )
        if self.complete < _FEW:
            notes.warn(
                f"Only {self.complete} participants have outcomes, so the variance is rough. Wait for {_FEW}.",
                code="few_outcomes",
            )
        if abs(self.rule.plan.exposure_prob - 0.5) > 0.01:
            notes.warn(
                "With unequal arms the size rests on how the variance splits between them, which blinded data cannot "
                "show. If the smaller arm's outcomes spread more than the family implies, the power falls well short.",
                code="unequal_arms",
            )
        if self.size < 100:
            notes.add(
                "Under about 100 participants the rule is rough: it may enrol a sixth too many, or fall two points "
                "short of the power. Check the design with simulate_adaptive.",
                code="small_trial",
            )

    def record(self) -> dict[str, Any]:
        """The `assumptions` of the result."""
        plan, means = self.rule.plan, self.need.found.means
        return {
            "needed": self.needed,
            "n_max": self.n_max,
            "cap_binds": self.needed > self.cap,
            "power_at_size": self.power,
            "next_look": self.next_look,
            "events": self.events,
            "follow_up_is_open": self.follow_up_is_open,
            "enrolled": self.enrolled,
            "with_outcomes": self.complete,
            "dropout": self.dropout,
            "earlier_looks": self.earlier_looks,
            "inflation": self.design and self.inflation,
            "max_information": self.design and self.max_information,
            "unit": self._information[2],
            "target_effect": plan.target_effect,
            "alternative": plan.alternative,
            "margin": None if math.isnan(plan.null) else plan.null,
            "alpha": plan.alpha,
            "power": self.rule.power,
            "exposure_prob": plan.exposure_prob,
            "scale": plan.scale.name,
            "psi0": None if means is None else float(means[0, 0]),
            "psi1": None if means is None else float(means[0, 1]),
            "variance": float(self.need.found.variance[0]),
            "allowance": float(self.need.allowance[0]),
            **plan.options,
        }
