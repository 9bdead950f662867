"""What planning a trial found, before it is shown."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from postcard_core.registry.provenance import Provenance
from postcard_planning.curves import PowerCurve

#: A line of a table, by column.
Row = dict[str, Any]


@attrs.frozen(eq=False, kw_only=True)
class PlanDescription:
    """What an estimator that plans by its own variance says of the plan: see `PlanningModel`."""

    columns: tuple[str, ...]
    facts: Mapping[str, str]
    method: str


@attrs.frozen(eq=False, kw_only=True)
class Sizes:
    """What a planner works out by formula. `settings` are its part of the provenance."""

    rows: list[Row]
    sensitivity: list[Row]
    scenarios: list[Row]
    curves: Mapping[str, PowerCurve]
    assumptions: Mapping[str, Any]
    settings: Mapping[str, Any]
    description: PlanDescription | None = None


@attrs.frozen(eq=False, kw_only=True)
class PlanFindings:
    """The tables of a `TrialPlan`, with its `assumptions`. They are described there."""

    sizes: list[Row]
    sensitivity: list[Row]
    scenarios: list[Row]
    added_r_squared: float | None
    caution: Mapping[str, float]
    is_refitted: bool
    simulation: list[Row] | None
    assumptions: Mapping[str, Any]
    provenance: Provenance
    description: PlanDescription | None = None

    @property
    def counted(self) -> str:
        """What the sizes count."""
        return str(self.assumptions.get("n_counts", "participants"))
