"""A running trial at its latest look: the decision, and the inference if it stops there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.display.base import Block, Bullets, Displayed, Facts, Grid, Heading, level_text, number, p_value
from postcard_core.errors import Notes, PostcardError
from postcard_core.monitoring.evidence import Evidence
from postcard_core.monitoring.recursion import Running, stops
from postcard_core.monitoring.rule import Rule, numbers, require_rising
from postcard_core.serialise import json_rows, plain_dict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DECISIONS = {
    "efficacy": "stop, efficacy is shown",
    "futility": "the futility bound is crossed, and the trial may stop",
    "continue": "continue",
    "no efficacy": "the trial ends, and efficacy is not shown",
}


def bound_text(bound: float) -> str:
    return f"{bound:.3f}" if math.isfinite(bound) else "none"


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Look(Displayed):
    """The latest look of a trial. Statistics and bounds are turned so that the tested side is positive.

    `p_value`, `estimate` and `conf_int` are for a trial that stops at this look, and allow for the earlier ones by the
    stage-wise order (Tsiatis, Rosner and Mehta, 1984).

    Attributes:
        efficacy: The efficacy bound of each look so far, at the information that it had.
        futility: The futility bound of each look that is not final, and minus infinity where it has none.
        decision: `"efficacy"`, `"futility"`, `"continue"`, or at a final look `"no efficacy"`.
        notes: What a reader should know.
    """

    efficacy: tuple[float, ...]
    futility: tuple[float, ...]
    decision: str
    notes: tuple[str, ...]
    _rule: Rule
    _evidence: Evidence
    _maximum: float
    _final: bool

    @classmethod
    def of(cls, rule: Rule, inflation: float, evidence: Evidence, maximum: float, *, final: bool) -> Look:
        """Set the bounds at the information that was observed. Users call `SequentialDesign.monitor`."""
        fractions, statistics, notes = [amount / maximum for amount in evidence.amounts], evidence.statistics, Notes()
        final = final or fractions[-1] >= 1 - 1e-9
        efficacy = rule.efficacy(fractions, final=final)
        _refuse_looks_after_the_end(fractions, statistics, efficacy)
        futility = rule.at_target(fractions, efficacy, inflation, final=final).futility[: len(fractions) - final]
        if statistics[-1] >= efficacy[-1]:
            decision = "efficacy"
        else:
            decision = "no efficacy" if final else "futility" if statistics[-1] < futility[-1] else "continue"
        _note_oddities(evidence, fractions, rule, notes)
        bounds = {"efficacy": tuple(efficacy), "futility": tuple(futility)}
        return cls(
            **bounds,
            decision=decision,
            notes=notes.release(),
            rule=rule,
            evidence=evidence,
            maximum=maximum,
            final=final,
        )

    @property
    def statistics(self) -> tuple[float, ...]:
        """The normal statistic of each look."""
        return tuple(self._evidence.statistics)

    @property
    def fractions(self) -> tuple[float, ...]:
        """Each look's share of `max_information`."""
        return tuple(amount / self._maximum for amount in self._evidence.amounts)

    def _as_extreme(self, theta: float) -> float:
        """The chance of stopping earlier for efficacy, or here with a statistic as large."""
        bounds = [*self.efficacy[:-1], self.statistics[-1]]
        return sum(stops(Running(theta), self._evidence.amounts, bounds).for_efficacy)

    def _effect_with(self, chance: float) -> float:
        """The effect, on the test's scale, under which a result as extreme has this chance."""
        from scipy.optimize import brentq

        first, last = (math.sqrt(self._evidence.amounts[look]) for look in (0, -1))
        naive = self.statistics[-1] / last
        theta = brentq(lambda theta: self._as_extreme(theta) - chance, min(naive, 0) - 9 / first, naive + 9 / last)
        return self._evidence.on_test_scale(theta)

    @property
    def p_value(self) -> float:
        """The one-sided p-value."""
        return self._as_extreme(0)

    @property
    def estimate(self) -> float:
        """The median-unbiased estimate."""
        return float(self._evidence.scale.back(np.array(self._effect_with(0.5))))

    def conf_int(self, level: float | None = None) -> tuple[float, float]:
        """The two-sided interval, by default at the design's `1 - alpha`."""
        tail = self._rule.alpha / 2 if level is None else (1 - checks.number("level", level, 0, 1)) / 2
        low, high = self._evidence.scale.interval(*np.sort([self._effect_with(tail), self._effect_with(1 - tail)]))
        return float(low), float(high)

    def conditional_power(self, effect: float, future_information: Sequence[float] | None = None) -> float:
        """The chance of crossing an efficacy bound later if the truth is `effect`. Futility bounds are ignored.

        `future_information` holds that of the looks to come, in the unit of `max_information`, and its last is final.
        By default they are the design's remaining looks. This must not be used to raise the sample size.
        """
        if self.decision in ("efficacy", "no efficacy"):
            raise PostcardError("The trial ends at this look, so it has no conditional power.")
        past = self._evidence.amounts
        if future_information is None:
            planned = [fraction * self._maximum for fraction in self._rule.fractions[len(past) : -1]]
            future = [*(amount for amount in planned if amount > 1.01 * past[-1]), self._maximum]
        else:
            future = numbers("future_information", future_information, 0)
        require_rising("The information", [*past, *future])
        bounds = self._rule.efficacy([amount / self._maximum for amount in (*past, *future)], final=True)
        here = Running(self._evidence.theta(effect), past[-1], np.array([self.statistics[-1]]))
        return sum(stops(here, future, bounds[len(past) :]).for_efficacy)

    def to_frame(self) -> pd.DataFrame:
        """One row per look, with its information, its statistic, its bounds and the error spent so far."""
        futility = [*self.futility, *[-math.inf] * self._final]
        return pd.DataFrame(
            {
                "look": range(1, len(futility) + 1),
                "information": self._evidence.amounts,
                "fraction": self.fractions,
                "statistic": self.statistics,
                "efficacy": self.efficacy,
                "futility": futility,
                "alpha_spent": self._rule.spent(self.fractions, final=self._final),
            }
        )

    def _on_stopping(self) -> dict[str, Any]:
        if self.decision == "continue":
            return {}
        if not self._evidence.precision > 0:
            return {"p_value": self.p_value}
        low, high = self.conf_int()
        return {"p_value": self.p_value, "estimate": self.estimate, "conf_low": low, "conf_high": high}

    def to_dict(self) -> dict[str, Any]:
        """The looks and the decision as plain JSON data, with the inference unless the trial continues."""
        record = {"decision": self.decision, "looks": json_rows(self.to_frame()), "unit": self._evidence.unit}
        return plain_dict(record | self._on_stopping() | {"notes": self.notes})

    def plot(self, *, ax: Any = None) -> Figure:
        """The bounds so far, and the statistic's path."""
        from postcard_core.display.bounds_plot import draw_bounds

        return draw_bounds(self.to_frame(), ax)

    def _blocks(self) -> list[Block]:
        evidence, found = self._evidence, self._on_stopping()
        margin = float(evidence.scale.back(np.array(evidence.margin)))
        facts = {"To show": f"an effect {'greater' if evidence.sign > 0 else 'less'} than {margin:g}"}
        rows = [
            [str(row.look), f"{row.information:,.5g}", f"{row.fraction:.1%}"]
            + [bound_text(z) for z in (row.statistic, row.efficacy, row.futility)]
            for row in self.to_frame().itertuples()
        ]
        result = {"One-sided p-value": p_value(found["p_value"])} if found else {}
        if "estimate" in found:
            result["Median-unbiased estimate"] = number(found["estimate"])
            interval = f"{number(found['conf_low'])} to {number(found['conf_high'])}"
            result[f"{level_text(1 - self._rule.alpha)} interval"] = interval
        return [
            Heading(f"Look {len(rows)}: {_DECISIONS[self.decision]}"),
            Facts(facts | self._rule.facts()),
            Grid(["Look", evidence.unit.capitalize(), "Fraction", "Statistic", "Efficacy", "Futility"], rows),
            *([Facts(result)] if result else []),
            Bullets("Notes", self.notes),
        ]


def _refuse_looks_after_the_end(fractions: list[float], statistics: list[float], efficacy: list[float]) -> None:
    for look, (fraction, statistic, bound) in enumerate(zip(fractions[:-1], statistics, efficacy, strict=False), 1):
        if statistic >= bound or fraction >= 1 - 1e-9:
            why = "crossed its efficacy bound" if statistic >= bound else "reached max_information"
            raise PostcardError(
                f"Look {look} {why}, so the trial stopped there. Pass the looks up to that one, and report later data "
                "as a supporting analysis."
            )


def _note_oddities(evidence: Evidence, fractions: list[float], rule: Rule, notes: Notes) -> None:
    planned = rule.fractions[min(len(fractions), len(rule.fractions)) - 1]
    if not planned / 3 < fractions[-1] < 2.5 * planned:
        notes.warn(
            f"This look has {fractions[-1]:.0%} of max_information, where {planned:.0%} was planned. Check that "
            f"max_information is in the looks' own unit: {evidence.unit.replace('information', '1 / std_error^2')}."
        )
    if evidence.statistics[-1] < -2:
        notes.add(
            "The effect lies well on the other side from the one that is tested. No bound is set there: check "
            "alternative, and consider harm."
        )
