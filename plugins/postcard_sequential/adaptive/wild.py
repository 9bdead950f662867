"""Outcomes so far from the rest that they alone set a re-estimated size."""

from __future__ import annotations

import numpy as np

from postcard_core.data.trial import Trials

#: Wild outcomes lie this many times as far from the median as the next.
_GAP = 5
#: They are at most this share of all.
_FEW = 0.05


def wild_outcomes(trials: Trials) -> str | None:
    """For one trial: a warning if a few outcomes stand apart, and hold most of the variance."""
    if (y := trials.outcomes.get("y")) is None:
        return None
    y = y[np.isfinite(y)]
    y = y[np.argsort(-np.abs(y - (centre := np.median(y))), kind="stable")]
    distance = np.abs(y - centre)
    for count in range(min(max(int(_FEW * len(y)), 1), len(y) - 1), 0, -1):
        if 0 < distance[count] < distance[count - 1] / _GAP:
            squares = (distance / distance[0]) ** 2
            if squares[:count].sum() > squares[count:].sum():
                which = f"One outcome, {y[0]:g}, lies" if count == 1 else f"{count:,} outcomes, such as {y[0]:g}, lie"
                return (
                    f"{which} far from the rest, which run from {y[count:].min():g} to {y[count:].max():g}, so the "
                    "size rests mostly on that. Check for a slip, another unit, or a code for a missing value."
                )
    return None
