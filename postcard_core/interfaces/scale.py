"""The scale on which an estimand is tested."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.errors import PostcardError


@attrs.frozen
class Scale:
    """The natural scale, or the log of the distance from `origin`, turned so that it rises with the estimand.

    A ratio has origin 0 and lies above it (`side` 1). Vaccine efficacy has origin 1 and lies below it, so its
    tests and intervals are exactly those of the risk ratio.
    """

    log: bool
    origin: float = 0.0
    side: int = 1

    @classmethod
    def detect(cls, values: Array) -> Scale:
        """From `values[i, j] = r(mean_i, mean_j)`. A ratio times its mirror image is the square of no effect."""
        pairs = np.triu_indices(3, 1)  # the first three probes lie close together, on one side of any pole at 1
        upper, lower, nulls = values[pairs], values.T[pairs], np.diag(values)
        null = nulls[0]
        with np.errstate(all="ignore"):
            origins = (upper * lower - null**2) / (upper + lower - 2 * null)
            bent = np.abs(upper + lower - 2 * null) > 1e-6 * np.abs(upper - lower)
        if not (bent.all() and np.isclose(nulls[1], null, rtol=1e-12, atol=1e-12)):
            return NATURAL
        reach = null - origins[0]
        if not (np.ptp(origins) < 1e-8 * abs(reach) and ((upper - origins) * reach > 0).all()):
            return NATURAL
        origin = 0.0 if abs(origins[0]) < 1e-8 * abs(reach) else float(f"{origins[0]:.12g}")
        return cls(True, origin, 1 if reach > 0 else -1)

    def forward(self, value: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.side * np.log(self.side * (value - self.origin)) if self.log else value)

    def back(self, scaled: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.origin + self.side * np.exp(self.side * scaled) if self.log else scaled

    def stretch(self, value: Any) -> Array:
        """How far the estimand moves per unit of this scale."""
        return np.asarray(np.abs(value - self.origin) if self.log else np.ones_like(value))

    def require(self, name: str, value: float) -> None:
        if not np.isfinite(self.forward(value)):
            hint = " No effect is 1 for a ratio." * (self == LOG)
            where = "above" if self.side > 0 else "below"
            raise PostcardError(f"{name} is {value:g}, but on the log scale it must be {where} {self.origin:g}.{hint}")


NATURAL, LOG = Scale(False), Scale(True)
