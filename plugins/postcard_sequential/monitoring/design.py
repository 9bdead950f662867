"""A group-sequential design by error spending."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.result import Analysis
from postcard_core.display.base import Block, Displayed, Facts, Grid, Heading, level_text, percent
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.hypothesis import Hypothesis
from postcard_core.serialise import json_rows, plain_dict
from postcard_sequential.monitoring.counting import COUNT, INVERSE_VARIANCE
from postcard_sequential.monitoring.earlier import Earlier
from postcard_sequential.monitoring.evidence import Evidence, from_numbers, from_results, holds_results
from postcard_sequential.monitoring.look import Look
from postcard_sequential.monitoring.recursion import Running, Stops, stops
from postcard_sequential.monitoring.rule import Rule, numbers, require_rising
from postcard_sequential.monitoring.spending import Spending, SpendingSpec
from postcard_sequential.monitoring.wording import bound_text, hypothesis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_INFLATION = 10


@attrs.frozen(eq=False, repr=False, kw_only=True)
class SequentialDesign(Displayed):
    """Bounds for a normal statistic that is positive on the tested side.

    Attributes:
        efficacy: The bound at each look, at or above which the trial stops for efficacy.
        futility: The bound at each look but the last, below which it may stop. Minus infinity stands for none.
        inflation: The most information, or participants, as a multiple of a fixed trial's with the same power.
    """

    efficacy: tuple[float, ...]
    futility: tuple[float, ...]
    inflation: float
    _rule: Rule
    _at_target: Stops

    @property
    def fractions(self) -> tuple[float, ...]:
        """The planned share of the information at each look."""
        return self._rule.fractions

    @property
    def alpha(self) -> float:
        """The two-sided level, of which the tested side gets half."""
        return self._rule.alpha

    @property
    def power(self) -> float:
        """The power under the target effect."""
        return self._rule.power

    @property
    def expected_information(self) -> dict[str, float]:
        """At stopping, under the `"null"` and the `"target"`, as multiples of a fixed trial's. Futility is obeyed."""

        def expected(found: Stops) -> float:
            early = np.add(found.for_efficacy, found.for_futility)[:-1]
            return float(self.inflation * (1 - early @ (1 - np.array(self.fractions[:-1]))))

        at_null = stops(Running(0), self.fractions, self.efficacy, self.futility)
        return {"null": expected(at_null), "target": expected(self._at_target)}

    def alpha_spent(self, fraction: float) -> float:
        """The one-sided type I error that may be spent by this share of the information."""
        return self._rule.spending.spent(self.alpha / 2, fraction)

    def monitor(
        self,
        estimates: Sequence[float] | Sequence[Analysis],
        std_errors: Sequence[float] | None = None,
        *,
        max_information: float | Sequence[float],
        final: bool = False,
        margin: float | None = None,
        alternative: str = "greater",
        information: str | None = None,
        target_effect: float | None = None,
        earlier: Look | Mapping[str, Any] | None = None,
    ) -> Look:
        """Judge the latest look, with bounds at the information that each look really had.

        Args:
            estimates: Every look so far, in order: results of `analyze`, or numbers on the scale of the test. So a
                ratio must be given as its logarithm, or as results.
            std_errors: For numbers, their standard errors.
            max_information: What the last look was planned to have. For numbers it is `1 / std_error^2`. For results
                it is in the estimator's unit: participants, effective participants, events or follow-up time. After
                a blinded re-estimation it is a list, whose entry for each look is the maximum that timed that look.
            final: Whether the trial ends here. A look that reaches `max_information` is final anyway.
            margin: The effect under the null hypothesis, on the scale of `estimates`. By default no effect, or 0.
            alternative: The side that shows efficacy, `"greater"` or `"less"`.
            information: For results, `"count"` (the default) or `"inverse_variance"`. The second measures information
                and `max_information` as `1 / std_error^2` on the scale of the test, and serves any estimator.
            target_effect: An effect at which the conditional power is shown.
            earlier: The latest `Look` at results, or its `to_dict()`. `estimates` then holds only what came after it.
                A result from that look's own data gives that look again.
        """
        asked = Hypothesis(margin, alternative, self.alpha)  # the evidence fills in its margin and its scale
        final, notes, past = checks.flag("final", final), Notes(), None
        if holds_results(estimates):
            fits = [fit for fit in estimates if isinstance(fit, Analysis)]
            if len(fits) < len(estimates) or std_errors is not None:
                raise PostcardError("Pass a result of analyze for every look, or estimates with std_errors, not both.")
            way = COUNT if information is None else checks.choice("information", information, (COUNT, INVERSE_VARIANCE))
            evidence = from_results(fits, asked, way, notes)
        else:
            evidence = from_numbers(estimates, std_errors, asked)
            checks.refuse_unused("estimates that are numbers", information=information, earlier=earlier)
        if earlier is not None:
            past = Earlier.read(earlier.to_dict() if isinstance(earlier, Look) else earlier)
            evidence, final = past.joined(self._rule, evidence, final=final)
        maxima = _checked_maxima(max_information, len(evidence.findings))
        if past:
            past.require_maxima(maxima)
        target = None if target_effect is None else _checked_target(target_effect, evidence)
        return Look.of(self._rule, self.inflation, evidence, maxima, notes, final=final, earlier=past, target=target)

    def to_frame(self) -> pd.DataFrame:
        """One row per look, with its bounds, and the error spent and the power reached so far."""
        return pd.DataFrame(
            {
                "look": range(1, len(self.fractions) + 1),
                "fraction": self.fractions,
                "efficacy": self.efficacy,
                "futility": [*self.futility, -math.inf],
                "alpha_spent": self._rule.spent(self.fractions, final=True),
                "power": np.cumsum(self._at_target.for_efficacy),
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """The design as plain JSON data."""
        record = {"rule": self._rule.record(), "looks": json_rows(self.to_frame()), "inflation": self.inflation}
        return plain_dict(record | {"expected_information": self.expected_information})

    def plot(self, *, ax: Any = None) -> Figure:
        """The bounds against the share of the information."""
        from postcard_sequential.monitoring.plot import draw_bounds

        return draw_bounds(self.to_frame(), ax)

    def _blocks(self) -> list[Block]:
        expected = self.expected_information
        sizes = {
            "Most information": f"{self.inflation:.3f} times a fixed trial's",
            "Expected": f"{expected['target']:.3f} times under the target, and {expected['null']:.3f} under the null",
        }
        rows = [
            [
                str(row.look),
                percent(row.fraction, 1),
                bound_text(row.efficacy),
                bound_text(row.futility),
                f"{row.alpha_spent:.5f}",
                percent(row.power, 1),
            ]
            for row in self.to_frame().itertuples()
        ]
        return [
            Heading(f"A sequential design for {level_text(self._rule.power)} power"),
            Facts(self._rule.facts() | sizes),
            Grid(["Look", "Fraction", "Efficacy", "Futility", "Error spent", "Power"], rows),
        ]


def sequential_design(
    fractions: Sequence[float],
    *,
    alpha: float = 0.05,
    power: float = 0.9,
    spending: SpendingSpec = "obrien_fleming",
    futility: Sequence[float] | SpendingSpec | None = None,
) -> SequentialDesign:
    """Bounds for interim looks, and how much larger they make the trial.

    Args:
        fractions: Each look's share of the information, ending in 1.
        alpha: The two-sided level. The tested side gets half of it.
        power: The power under the target effect, with futility bounds obeyed.
        spending: `"obrien_fleming"`, `"pocock"`, or `{"name": "hwang_shih_decani", "gamma": ...}`.
        futility: A bound on the statistic for each look but the last, or a function that spends `1 - power`. It does
            not bind: going on past it never raises the type I error.
    """
    from scipy.optimize import brentq

    shares = _checked_fractions(fractions)
    alpha = checks.number("alpha", alpha, 1e-9, 1)
    power = checks.number("power", power, alpha / 2, 1)
    rule = Rule(shares, alpha, power, Spending.checked("spending", spending), _checked_futility(futility, len(shares)))
    efficacy = rule.efficacy(shares, final=True)
    if isinstance(rule.futility, tuple):
        for look, (low, high) in enumerate(zip(rule.futility, efficacy, strict=False), start=1):
            if low >= high:
                raise PostcardError(
                    f"At look {look}, futility is {low:g}, but must be below the efficacy bound {high:.3f}."
                )

    def shortfall(inflation: float) -> float:
        return power - sum(rule.at_target(shares, efficacy, inflation, final=True).for_efficacy)

    if shortfall(_MOST_INFLATION) > 0:
        raise PostcardError(
            f"These bounds need over {_MOST_INFLATION} times a fixed trial's size. Lower the futility bounds."
        )
    inflation = float(brentq(shortfall, 0.99, _MOST_INFLATION, xtol=1e-10)) if len(shares) > 1 else 1.0
    at_target = rule.at_target(shares, efficacy, inflation, final=True)
    bounds = {"efficacy": tuple(efficacy), "futility": tuple(at_target.futility[:-1])}
    return SequentialDesign(**bounds, inflation=inflation, rule=rule, at_target=at_target)


def _checked_maxima(max_information: Any, looks: int) -> list[float]:
    """One for each look so far. A list may run on to looks that are still to come."""
    if isinstance(max_information, str) or not np.iterable(max_information):
        return [checks.number("max_information", max_information, 0)] * looks
    maxima = numbers("max_information", max_information, 0)
    if len(maxima) < looks:
        raise PostcardError(
            f"max_information has no entry for look {len(maxima) + 1}. Give one number, or one for each look."
        )
    return maxima[:looks]


def _checked_target(target_effect: float, evidence: Evidence) -> float:
    target = checks.number("target_effect", target_effect)
    evidence.hypothesis.scale.require("target_effect", target)
    if evidence.hypothesis.distance(target) <= 0:
        raise PostcardError(
            f"target_effect is {target:g}, but the looks are to show {hypothesis(evidence)}. Correct alternative, "
            "margin or target_effect."
        )
    return target


def _checked_fractions(fractions: Sequence[float]) -> tuple[float, ...]:
    shares = numbers("fractions", fractions, 0)
    if not math.isclose(shares[-1], 1):
        raise PostcardError(
            f"fractions ends at {shares[-1]:g}, but the last look has all the information. Give shares that end at 1, "
            "such as [0.5, 1]."
        )
    require_rising("The fraction", shares)
    return (*shares[:-1], 1.0)


def _checked_futility(futility: Any, looks: int) -> Spending | tuple[float, ...]:
    if futility is None:
        return ()
    if isinstance(futility, str | Mapping):
        return Spending.checked("futility", futility)
    if not np.iterable(futility) or len(futility := list(futility)) != looks - 1:
        raise PostcardError(f"futility needs a bound for each of the {looks - 1} looks before the last, or None there.")
    return tuple(-math.inf if z in (None, -math.inf) else checks.number("A futility bound", z) for z in futility)
