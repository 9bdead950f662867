"""The re-randomisation test of an effect that an estimator gives directly, by a statistic of the estimator's own."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.interfaces.redrawable import Pivot
from postcard_rerandomization.residual_test import TIED


@attrs.frozen(eq=False)
class PivotTest:
    """The test of one pair of arms in a few trials. Every effect is tested against the same drawn statistics."""

    pivots: Sequence[Pivot]

    def statistics(self, x: Array, members: Array) -> Array:
        """The real statistic and then the drawn ones, `(members, 1 + draws)`, if the effects are `x`."""
        pivots = (self.pivots[member] for member in members)
        return np.array([np.append(pivot.at(at), pivot.drawn) for pivot, at in zip(pivots, x, strict=True)])

    def limits(self, rank: int) -> Array:
        """The effects beyond which under `rank` draws reach the real statistic, `(2, trials)`."""
        found = []
        for pivot in self.pivots:
            rising = np.sort(pivot.drawn)
            found.append([pivot.solve(rising[-rank] + TIED), pivot.solve(rising[rank - 1] - TIED)])
        return np.transpose(found)
