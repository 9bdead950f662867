"""What is fixed before a sequential trial starts, and the bounds that it gives at any information."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.errors import PostcardError
from postcard_core.serialise import plain_dict
from postcard_sequential.monitoring.recursion import Running, Stops, efficacy_bounds, stops
from postcard_sequential.monitoring.spending import Spending

MAX_LOOKS = 50
#: Looks closer than this share of the information would need thousands of nodes, and tell nothing new.
_CLOSEST = 5e-4


def numbers(argument: str, values: Any, low: float = -math.inf) -> list[float]:
    """One finite number above `low` for each look."""
    if isinstance(values, str) or not np.iterable(values):
        raise PostcardError(f"{argument} must be a list with one entry for each look.")
    found = [checks.number(f"An entry of {argument}", value, low) for value in itertools.islice(values, MAX_LOOKS + 1)]
    if not 1 <= len(found) <= MAX_LOOKS:
        raise PostcardError(f"{argument} must have an entry for each of 1 to {MAX_LOOKS} looks.")
    return found


def rises(before: float, now: float) -> bool:
    return now >= before * (1 + _CLOSEST)


def require_rising(what: str, information: Sequence[float]) -> None:
    for look, (before, now) in enumerate(itertools.pairwise(information), start=2):
        if not rises(before, now):
            raise PostcardError(
                f"{what} is {before:.6g} at look {look - 1} and {now:.6g} at look {look}, but must rise by at least "
                f"{_CLOSEST:.2%}. Give the looks in their order, each with all the data so far, and put off a look "
                "that adds none."
            )


@attrs.frozen
class Rule:
    """`futility` is a spending function, or the statistic's bounds at the first looks. `alpha` is two-sided."""

    fractions: tuple[float, ...]
    alpha: float
    power: float
    spending: Spending
    futility: Spending | tuple[float, ...]

    @property
    def drift(self) -> float:
        """The mean of a fixed trial's statistic under the target effect."""
        return float(special.ndtri(self.power) - special.ndtri(self.alpha / 2))

    def spent(self, fractions: Sequence[float], *, final: bool) -> list[float]:
        """The type I error spent by each look. A `final` one spends all that is left."""
        spent = [self.spending.spent(self.alpha / 2, fraction) for fraction in fractions]
        return [*spent[:-1], self.alpha / 2] if final else spent

    def efficacy(self, fractions: Sequence[float], *, final: bool) -> list[float]:
        return efficacy_bounds(fractions, self.spent(fractions, final=final))

    def at_target(
        self, fractions: Sequence[float], efficacy: Sequence[float], inflation: float, *, final: bool
    ) -> Stops:
        """The futility bounds and the chances of stopping under the target effect. A `final` look has one bound."""
        start, interim = Running(self.drift * math.sqrt(inflation)), len(fractions) - final
        if isinstance(self.futility, Spending):
            spent = [self.futility.spent(1 - self.power, fraction) for fraction in fractions[:interim]]
            return stops(start, fractions, efficacy, futility_spent=spent)
        return stops(start, fractions, efficacy, self.futility[:interim])

    def record(self) -> dict[str, Any]:
        return plain_dict(attrs.asdict(self))

    def facts(self) -> dict[str, str]:
        facts = {"Level": f"{self.alpha / 2:g}, one-sided", "Spending": str(self.spending)}
        if self.futility:
            way = f"by {self.futility} spending" if isinstance(self.futility, Spending) else "at given values"
            facts["Futility"] = f"{way}, not binding"
        return facts
