"""The smallest effect that a trial of a given size detects. The variance moves with the effect, so it is searched."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from postcard_core.errors import PostcardError
from postcard_core.interfaces.hypothesis import Hypothesis
from postcard_core.planning.design import Design

#: Power can fall again towards the end of the estimand's range, so the steps are short enough to find its peak.
_STEP = 1.25
_MOST_STEPS = 300


def nearest_effect(hypothesis: Hypothesis, power_at: Callable[[float], float], power: float, start: float) -> float:
    """The effect nearest the margin that has the `power`, or NaN. The search sets out from the distance `start`.

    For an effect that cannot be, `power_at` gives NaN or raises a `PostcardError`.
    """
    from scipy.optimize import brentq

    def effect_at(distance: float) -> float:
        return float(hypothesis.scale.back(hypothesis.scale.forward(hypothesis.margin) + hypothesis.sign * distance))

    def surplus(distance: float) -> float:
        try:
            return power_at(effect_at(distance)) - power
        except PostcardError:
            return math.nan

    near, step = start, _STEP
    for _ in range(_MOST_STEPS):
        if surplus(near) < 0:
            break
        near /= 4
    else:
        return math.nan
    for _ in range(_MOST_STEPS):
        found = surplus(far := near * step)
        if found >= 0:
            return effect_at(brentq(surplus, near, far, xtol=1e-10 * near))
        if found < 0:
            near = far
        elif (step := math.sqrt(step)) < 1 + 1e-6:  # at the end of the range
            break
    return math.nan


def require_possible_margin(design: Design, psi0: float, margin: float) -> None:
    """The search sets out from the margin, so some treated mean must give it."""
    if np.isnan(design.estimand.solve(margin, psi0, design.bounds, design.tolerance)).all():
        raise PostcardError(
            f"With a control mean of {psi0:.4g}, no treated mean gives the margin {margin:g}, so there is no nearest "
            "effect to find. Check the margin and its sign."
        )
