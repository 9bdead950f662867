"""The bounds at the information that the looks really had.

Look `k` spends by its share `t_k = I_k / M_k` of the maximum that timed it, and the recursion runs on the `I_k`. So
a bound rests on its own look and the earlier ones alone, and nothing that happens later can change it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
from scipy import special

from postcard_sequential.monitoring.recursion import Running, efficacy_bounds
from postcard_sequential.monitoring.rule import Rule, rises
from postcard_sequential.monitoring.spending import Spending


def is_whole(fraction: float) -> bool:
    return fraction >= 1 - 1e-9


@attrs.frozen
class Timing:
    """Each look's information, the maximum that timed it, and whether the last look ends the trial."""

    amounts: Sequence[float]
    maxima: Sequence[float]
    final: bool

    @property
    def fractions(self) -> list[float]:
        return [amount / maximum for amount, maximum in zip(self.amounts, self.maxima, strict=True)]

    @property
    def progress(self) -> list[float]:
        """The fractions that the errors are spent by. What was spent stays spent when the maximum is raised."""
        return list(itertools.accumulate(self.fractions, max))

    @property
    def stalled(self) -> bool:
        """Whether the last look has no more information than the one before."""
        return len(self.amounts) > 1 and not rises(*self.amounts[-2:])

    def spent(self, rule: Rule) -> list[float]:
        return rule.spent(self.progress, final=self.final)

    def efficacy(self, rule: Rule) -> list[float]:
        """A stalled look's correlation with the others is unknown, so its bound is Bonferroni's, which needs none."""
        spent = self.spent(rule)
        if not self.stalled:
            return efficacy_bounds(self.amounts, spent)
        return [*efficacy_bounds(self.amounts[:-1], spent[:-1]), float(-special.ndtri(spent[-1] - spent[-2]))]

    def futility(self, rule: Rule, inflation: float, efficacy: Sequence[float]) -> list[float]:
        """One bound for each look that is not final. Each takes the target's drift from its own maximum."""
        interim, bounds = len(self.amounts) - self.final, list[float]()
        if not isinstance(rule.futility, Spending):
            given = [*rule.futility, *[-math.inf] * interim][:interim]
            return list(map(min, given, efficacy))
        spent = [0, *(rule.futility.spent(1 - rule.power, fraction) for fraction in self.progress)]
        for look in range(interim):
            running = Running(rule.drift * math.sqrt(inflation / self.maxima[look]))
            for past in range(look):
                running = running.past(bounds[past], efficacy[past], self.amounts[past], self.amounts[past + 1])
            bounds.append(min(running.bound_below(spent[look + 1] - spent[look], self.amounts[look]), efficacy[look]))
        return bounds
