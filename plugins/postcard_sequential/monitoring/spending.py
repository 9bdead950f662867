"""Functions that spend an error over the information (Lan and DeMets, 1983)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs
from scipy import special

from postcard_core import checks
from postcard_core.errors import PostcardError

SpendingSpec: TypeAlias = str | Mapping[str, Any]
_WITH_GAMMA = "hwang_shih_decani"


@attrs.frozen
class Spending:
    name: str
    gamma: float | None = None

    @classmethod
    def checked(cls, argument: str, spec: object) -> Spending:
        given = dict(spec) if isinstance(spec, Mapping) else {"name": spec}
        name = checks.choice(argument, given.pop("name", None), ("obrien_fleming", "pocock", _WITH_GAMMA))
        checks.known_keys(f"The spending function {name!r}", given, ["gamma"] if name == _WITH_GAMMA else [])
        if name != _WITH_GAMMA:
            return cls(name)
        if "gamma" not in given:
            raise PostcardError(f'{argument} needs its gamma, as in {{"name": "{name}", "gamma": -4}}.')
        return cls(name, checks.number("gamma", given["gamma"], -40, 40, closed=True))

    def spent(self, error: float, fraction: float) -> float:
        """How much of a one-sided `error` is spent by this fraction of the information."""
        if fraction >= 1:
            return error
        if self.name == "obrien_fleming":
            return float(2 * special.ndtr(special.ndtri(error / 2) / math.sqrt(fraction)))
        if self.name == "pocock":
            return error * math.log1p((math.e - 1) * fraction)
        return error * (math.expm1(-self.gamma * fraction) / math.expm1(-self.gamma) if self.gamma else fraction)

    def __str__(self) -> str:
        return self.name if self.gamma is None else f"{self.name} (gamma={self.gamma:g})"
