"""What planning a trial found, before it is shown."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from postcard_core.registry.provenance import Provenance

#: A line of a table, by column.
Row = dict[str, Any]


@attrs.frozen(eq=False, kw_only=True)
class PlanFindings:
    """The tables of a `TrialPlan`, with its `assumptions`. They are described there."""

    sizes: list[Row]
    sensitivity: list[Row]
    simulation: list[Row] | None
    assumptions: Mapping[str, Any]
    provenance: Provenance
