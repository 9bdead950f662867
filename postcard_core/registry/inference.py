"""The option `inference`: how tests and intervals are made."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import attrs

from postcard_core import checks
from postcard_core.data.allocation import STEERED

InferenceSpec: TypeAlias = str | Mapping[str, Any]
WALD, SCORE, RERANDOMIZATION = "wald", "score", "rerandomization"
_DRAWS = 1999


@attrs.frozen
class InferenceChoice:
    """`name` is `None` until the outcome is known, which decides the default. The rest is for re-randomisation."""

    name: str | None
    draws: int = _DRAWS
    block_size: int | None = None
    steered: float = STEERED

    @classmethod
    def checked(cls, spec: InferenceSpec | None, block_size: int | None, randomization: str) -> InferenceChoice:
        given = dict(spec) if isinstance(spec, Mapping) else {"name": spec}
        name = given.pop("name", None)
        if spec is not None:
            checks.choice("inference", name, (WALD, SCORE, RERANDOMIZATION))
        if name != RERANDOMIZATION:
            checks.refuse_unused('an inference other than "rerandomization"', block_size=block_size, **given)
            return cls(name)
        checks.known_keys("Re-randomisation", given, ("draws", "steered"))
        if randomization != "permuted_block":
            checks.refuse_unused(f"{randomization} randomisation", block_size=block_size)
        if randomization != "minimization":
            checks.refuse_unused(f"{randomization} randomisation", steered=given.get("steered"))
        return cls(
            name,
            draws=checks.whole("draws", given.get("draws", _DRAWS), 99, 1_000_000),
            block_size=None if block_size is None else checks.whole("block_size", block_size, 2, 1000),
            steered=checks.number("steered", given.get("steered", STEERED), 0, 1, closed=True),
        )

    def record(self, randomization: str) -> dict[str, Any]:
        """Its settings in the provenance."""
        if self.name != RERANDOMIZATION:
            return {"inference": self.name}
        by_scheme = {"permuted_block": {"block_size": self.block_size}, "minimization": {"steered": self.steered}}
        return {"inference": self.name, "draws": self.draws, **by_scheme.get(randomization, {})}  # type: ignore[dict-item]
