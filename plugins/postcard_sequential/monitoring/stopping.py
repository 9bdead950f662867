"""The estimate and interval of a trial that stops, by the stage-wise order (Tsiatis, Rosner and Mehta, 1984).

An effect is ruled out if, were it the truth, a trial would rarely stop earlier, or stop here with a statistic as far
from it. That statistic is the last analysis's own, for a test against that effect. So at a first look the interval is
that of a trial without looks, however far the effect lies from the margin. This use of the analysis's test is our own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from postcard_core.interfaces.contrast import Effects, critical_value
from postcard_core.interfaces.scale import NATURAL
from postcard_sequential.monitoring.recursion import FARTHEST, Running, stops


@attrs.frozen(eq=False, kw_only=True)
class LastTest:
    """The tests that the last look's analysis can make. Their statistics are normal, and positive on the tested side.

    Attributes:
        effects: The analysis's one contrast.
        sign: 1 if the alternative is `"greater"`, and -1 if it is `"less"`.
        at_margin: The statistic against the margin, by the test that the analysis's intervals invert.
        stretch: The look's statistic over that one. It is 1 unless the look has another test, such as the log-rank.
    """

    effects: Effects
    sign: int
    at_margin: float
    stretch: float = 1.0

    @classmethod
    def of_numbers(cls, estimate: float, error: float, margin: float, sign: int) -> LastTest:
        """For an estimate that is normal, with a known standard error."""
        value, variance = np.array([estimate]), np.array([[error**2]])
        effects = Effects(NATURAL, value, variance, np.zeros(1), value, variance, np.array([math.inf]))
        return cls(effects=effects, sign=sign, at_margin=sign * (estimate - margin) / error)

    def effect_with(self, statistic: float) -> float:
        """The effect, on the test's scale, against which the analysis has this statistic."""
        if abs(statistic) < 1e-9:
            return float(self.effects.value[0])
        critical = critical_value(float(special.ndtr(-min(abs(statistic), FARTHEST))), self.effects.df)
        low, high = self.effects.limits(0.5, critical)
        return float((low if self.sign * statistic > 0 else high)[0])

    def effect_as_extreme(self, chance: float, amounts: Sequence[float], bounds: Sequence[float]) -> float:
        """The effect under which a result as extreme has this `chance`. `bounds` are those of the earlier looks."""
        from scipy.optimize import brentq

        alone = -float(special.ndtri(chance))
        root = math.sqrt(amounts[-1])

        def excess(statistic: float) -> float:
            drift = self.stretch * (self.at_margin - statistic)
            return sum(stops(Running(drift / root), amounts, [*bounds, drift + statistic]).for_efficacy) - chance

        # Earlier stops only add to the chance, so the effect lies no further from the margin than it does without them.
        if excess(alone) < 1e-12:
            return self.effect_with(alone)
        beyond_any_stop = max(self.at_margin, 0) + 9 * root / math.sqrt(amounts[0]) / self.stretch
        return self.effect_with(float(brentq(excess, alone, alone + 9 + beyond_any_stop)))
