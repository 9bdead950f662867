"""A running trial at its latest look: the decision, and the inference if it stops there."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
from scipy import special

from postcard_core import checks
from postcard_core.analysis.specification import model_facts
from postcard_core.display.base import (
    Block,
    Bullets,
    Displayed,
    Facts,
    Grid,
    Heading,
    interval_text,
    level_text,
    number,
    p_value,
    percent,
)
from postcard_core.errors import Notes, PostcardError
from postcard_core.serialise import json_notes, json_rows, plain_dict
from postcard_reports.page import Report
from postcard_sequential.monitoring import review
from postcard_sequential.monitoring.bounds import Timing, is_whole
from postcard_sequential.monitoring.earlier import Earlier
from postcard_sequential.monitoring.evidence import Evidence, no_finite_estimate
from postcard_sequential.monitoring.recursion import Running, stops
from postcard_sequential.monitoring.rule import Rule, numbers, require_rising, rises
from postcard_sequential.monitoring.wording import DECISIONS, amount_text, bound_text, hypothesis, methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    _timing: Timing
    _target: float | None

    @classmethod
    def of(
        cls,
        rule: Rule,
        inflation: float,
        evidence: Evidence,
        maxima: Sequence[float],
        notes: Notes,
        *,
        final: bool,
        earlier: Earlier | None,
        target: float | None,
    ) -> Look:
        """Set the bounds at the information that was observed. Users call `SequentialDesign.monitor`."""
        timing = Timing(evidence.amounts, maxima, final or is_whole(evidence.amounts[-1] / maxima[-1]))
        review.require_order(evidence, timing)
        efficacy = tuple(timing.efficacy(rule))
        futility = tuple(timing.futility(rule, inflation, efficacy))
        if earlier:
            efficacy, futility = earlier.keep(efficacy, futility)
        review.refuse_looks_after_the_end(evidence, timing, efficacy)
        statistic = evidence.statistics[-1]
        if statistic >= efficacy[-1]:
            decision = "efficacy"
        elif timing.final:
            decision = "no efficacy"
        else:
            decision = "futility" if statistic < futility[-1] else "continue"
        review.note_oddities(evidence, timing, rule, efficacy[-1], notes)
        return cls(
            efficacy=efficacy,
            futility=futility,
            decision=decision,
            notes=notes.release(),
            rule=rule,
            evidence=evidence,
            timing=timing,
            target=target,
        )

    @property
    def statistics(self) -> tuple[float, ...]:
        """The normal statistic of each look."""
        return tuple(self._evidence.statistics)

    @property
    def fractions(self) -> tuple[float, ...]:
        """Each look's share of `max_information`."""
        return tuple(self._timing.fractions)

    def _effect_with(self, chance: float) -> float:
        """The effect, on the test's scale, under which a result as extreme has this chance."""
        if self._timing.stalled:
            raise PostcardError(
                "The information did not rise at the last look, so no estimate can allow for the earlier ones. The "
                "decision and the p-value stand. Report the last result's own estimate, as unadjusted."
            )
        if not self._evidence.has_interval:
            raise no_finite_estimate()
        return self._evidence.last.effect_as_extreme(chance, self._evidence.amounts, self.efficacy[:-1])

    @property
    def p_value(self) -> float:
        """The one-sided p-value: the chance of stopping earlier for efficacy, or here with a statistic as large."""
        if self._timing.stalled:
            return min(self._timing.spent(self._rule)[-2] + float(special.ndtr(-self.statistics[-1])), 1)
        bounds = [*self.efficacy[:-1], self.statistics[-1]]
        return sum(stops(Running(0), self._evidence.amounts, bounds).for_efficacy)

    @property
    def estimate(self) -> float:
        """The median-unbiased estimate."""
        return float(self._evidence.hypothesis.scale.back(np.array(self._effect_with(0.5))))

    def conf_int(self, level: float | None = None) -> tuple[float, float]:
        """The two-sided interval, by default at the design's `1 - alpha`."""
        tail = self._rule.alpha / 2 if level is None else (1 - checks.number("level", level, 0, 1)) / 2
        low, high = self._evidence.hypothesis.scale.interval(
            *np.sort([self._effect_with(tail), self._effect_with(1 - tail)])
        )
        return float(low), float(high)

    def conditional_power(self, effect: float, future_information: Sequence[float] | None = None) -> float:
        """The chance of crossing an efficacy bound later if the truth is `effect`. Futility bounds are ignored.

        `future_information` holds that of the looks to come, in the unit of `max_information`, and its last is final.
        By default they are the design's remaining looks. This must not be used to raise the sample size.
        """
        if self.decision in ("efficacy", "no efficacy"):
            raise PostcardError("The trial ends at this look, so it has no conditional power.")
        future = self._to_come() if future_information is None else numbers("future_information", future_information, 0)
        require_rising("The information", [*self._timing.amounts, *future])
        return self._power_at(self._evidence.theta(effect), future)

    def _to_come(self) -> list[float]:
        """The information of the design's remaining looks."""
        past, maximum = self._timing.amounts, self._timing.maxima[-1]
        planned = [fraction * maximum for fraction in self._rule.fractions[len(past) : -1]]
        return [*(amount for amount in planned if amount > 1.01 * past[-1]), maximum]

    def _power_at(self, theta: float, future: Sequence[float]) -> float:
        past, maxima = self._timing.amounts, self._timing.maxima
        bounds = Timing([*past, *future], [*maxima, *[maxima[-1]] * len(future)], final=True).efficacy(self._rule)
        here = Running(theta, past[-1], np.array([self.statistics[-1]]))
        return sum(stops(here, future, bounds[len(past) :]).for_efficacy)

    def _outlook(self) -> dict[str, float]:
        """For a trial that may go on, its conditional power at the current estimate and at the target."""
        amount, future = self._timing.amounts[-1], self._to_come()
        if self.decision in ("efficacy", "no efficacy") or not rises(amount, future[-1]):
            return {}
        outlook = {"estimate": self._power_at(self.statistics[-1] / math.sqrt(amount), future)}
        if self._target is not None and self._evidence.precision > 0:
            outlook["target"] = self.conditional_power(self._target)
        return outlook

    def to_frame(self) -> pd.DataFrame:
        """One row per look, with its information, its own estimate, its statistic and bounds, and the error spent."""
        futility = [*self.futility, *[-math.inf] * self._timing.final]
        return pd.DataFrame(
            {
                "look": range(1, len(futility) + 1),
                "information": self._timing.amounts,
                "max_information": self._timing.maxima,
                "fraction": self.fractions,
                "estimate": [finding.estimate for finding in self._evidence.findings],
                "statistic": self.statistics,
                "efficacy": self.efficacy,
                "futility": futility,
                "alpha_spent": self._timing.spent(self._rule),
            }
        )

    def _on_stopping(self) -> dict[str, Any]:
        if self.decision == "continue":
            return {}
        if self._timing.stalled or not self._evidence.has_interval:
            return {"p_value": self.p_value}
        low, high = self.conf_int()
        return {"p_value": self.p_value, "estimate": self.estimate, "conf_low": low, "conf_high": high}

    def to_dict(self) -> dict[str, Any]:
        """The looks and the decision as plain JSON data, with the inference unless the trial continues.

        For results, it is all that `monitor` needs as `earlier` at the next look.
        """
        evidence = self._evidence
        looks = [
            row | {"participants": finding.participants, "data_sha256": finding.data_sha256}
            for row, finding in zip(json_rows(self.to_frame()), evidence.findings, strict=True)
        ]
        return plain_dict(
            {
                "decision": self.decision,
                "final": self._timing.final,
                "looks": looks,
                "unit": evidence.unit,
                **self._on_stopping(),
                "conditional_power": self._outlook(),
                "design": self._rule.record(),
                "analysis": evidence.analysis,
                **json_notes(self.notes),
                **{f"analysis_{key}": value for key, value in json_notes(evidence.analysis_notes).items()},
                "provenance": evidence.provenance.to_dict(),
            }
        )

    def plot(self, *, ax: Any = None) -> Figure:
        """The bounds so far, and the statistic's path."""
        from postcard_sequential.monitoring.plot import draw_bounds

        return draw_bounds(self.to_frame(), ax)

    def _headline(self) -> str:
        return f"Look {len(self.efficacy)}: {DECISIONS[self.decision]}"

    def _table(self) -> Grid:
        rows = [
            [str(row.look), amount_text(row.information), f"{row.fraction:.1%}", number(row.estimate)]
            + [bound_text(z) for z in (row.statistic, row.efficacy, row.futility)]
            for row in self.to_frame().itertuples()
        ]
        unit = self._evidence.unit[:1].upper() + self._evidence.unit[1:]
        return Grid(["Look", unit, "Fraction", "Estimate", "Statistic", "Efficacy", "Futility"], rows)

    def _conclusions(self) -> list[Block]:
        found, lines = self._on_stopping(), {}
        if found:
            lines["One-sided p-value"] = p_value(found["p_value"])
        if "estimate" in found:
            lines["Median-unbiased estimate"] = number(found["estimate"])
            lines[f"{level_text(1 - self._rule.alpha)} interval"] = interval_text(found["conf_low"], found["conf_high"])
        lines |= {f"Conditional power at the {name}": percent(power, 1) for name, power in self._outlook().items()}
        return [Facts(lines), *self._disagreement(found)] if lines else []

    def _disagreement(self, found: Mapping[str, float]) -> list[Block]:
        """As in a trial without looks, an estimator's own test need not agree with Wald's interval."""
        if "estimate" not in found or self._evidence.last.effects.interval_inverts_test:
            return []
        margin, sign = self._evidence.hypothesis.margin, self._evidence.hypothesis.sign
        is_beyond = found["conf_low"] > margin if sign > 0 else found["conf_high"] < margin
        if is_beyond == (found["p_value"] < self._rule.alpha / 2):
            return []
        return [
            f"The interval and the p-value disagree on an effect of {margin:g}, since the interval is not an exact "
            "inversion of the test. Go by the p-value."
        ]

    def _design(self) -> Facts:
        return Facts({"To show": hypothesis(self._evidence)} | self._rule.facts())

    def _blocks(self) -> list[Block]:
        head: list[Block] = [Heading(self._headline()), self._design(), self._table()]
        return [*head, *self._conclusions(), Bullets("Notes", self.notes)]

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str = "Monitoring of a randomised trial",
        sources: Mapping[str, str] | None = None,
        notes: Sequence[str] = (),
    ) -> str:
        """A self-contained HTML report, also written to `path` if one is given. It is unblinded.

        `sources` are labelled lines on where the data came from, and `notes` join the result's own.
        """
        evidence, record = self._evidence, self._evidence.provenance
        against = f"the efficacy bound is {bound_text(self.efficacy[-1])}"
        lead = (
            f"{self._headline()}. At {self.fractions[-1]:.0%} of the information, the statistic for "
            f"{hypothesis(evidence)} is {self.statistics[-1]:.3f}, and {against}."
        )
        page = Report(title, [lead, "This report is unblinded. Keep it from those who run the trial until it ends."])
        own = "Each estimate in this table is that look's own, and takes no account of the other looks."
        figure = self.plot(), "The bounds in the table, and the path of the statistic"
        page.section("The looks", self._table(), own, figure=figure)
        if conclusions := self._conclusions():
            headings = {"continue": "If the trial goes on", "futility": "If the trial stops, or goes on"}
            page.section(headings.get(self.decision, "Result"), *conclusions)
        page.notes([*notes, *self.notes, *evidence.analysis_notes])
        model = [Facts(model_facts(record))] if evidence.analysis else []
        page.section("Methods", methods(evidence, stops=self.decision != "continue"), self._design(), *model)
        software = {"Software": record.facts()["Software"]}
        page.provenance({**(sources or {}), **(record.facts() if evidence.analysis else software)}, self.to_dict())
        return page.publish(path)
