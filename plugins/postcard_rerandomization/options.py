"""The options of a re-randomisation test."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import attrs

import postcard_core as pc
from postcard_core import checks
from postcard_core.registry.capabilities import require
from postcard_core.toolkit import InferenceMethod
from postcard_rerandomization.allocation import STEERED


@attrs.frozen(slots=False, eq=False, kw_only=True)
class RedrawOptions(InferenceMethod):
    """How allocations are drawn again.

    Attributes:
        draws: Their number.
        steered: Under minimisation, the share of participants who got the arm that balances best. By default 0.8.
        block_size: The size of the permuted blocks, which is an option of the analysis.
    """

    draws: int = 1999
    steered: float | None = None
    block_size: int | None = None

    @property
    def steered_share(self) -> float:
        return STEERED if self.steered is None else self.steered

    def configure(self, /, **options: Any) -> Self:
        checks.known_keys("Re-randomisation", options, ("draws", "steered"))
        return attrs.evolve(self, **options)

    def for_analysis(self, estimator: pc.Estimator, randomization: str, block_size: int | None) -> Self:
        if randomization != "permuted_block":
            checks.refuse_unused(f"{randomization} randomisation", block_size=block_size)
        if randomization != "minimization":
            checks.refuse_unused(f"{randomization} randomisation", steered=self.steered)
        checked = attrs.evolve(
            self,
            draws=checks.whole("draws", self.draws, 99, 1_000_000),
            block_size=None if block_size is None else checks.whole("block_size", block_size, 2, 1000),
            steered=checks.number("steered", self.steered_share, 0, 1, closed=True),
        )
        require(estimator, "rerandomize")
        return checked

    def recorded_options(self, randomization: str) -> Mapping[str, Any]:
        by_scheme = {"permuted_block": {"block_size": self.block_size}, "minimization": {"steered": self.steered}}
        return {"draws": self.draws, **by_scheme.get(randomization, {})}  # type: ignore[dict-item]
