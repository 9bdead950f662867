"""How the data's rows became the analysed participants."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.data.arms import Arms
from postcard_core.data.cohort import Cohort, Completeness
from postcard_core.data.columns import Column, Table, as_labels, is_missing
from postcard_core.data.selection import Rows
from postcard_core.display.base import Block, Grid


@attrs.frozen(eq=False, kw_only=True)
class Flow:
    """Who was analysed, who was not, and whose outcome was not observed. A count by arm maps `"in arm A"` to a number.

    Attributes:
        index: The analysed participants' rows.
        left_out: How many rows the subset left out, for each reason.
        without_rows: How many participants it left with no row, by arm.
        absent: How many participants of a subject file have no row in the data and are not analysed, by arm.
        added: How many were given a blank row, by arm.
        excluded: For each column, the rows that were dropped because it was missing.
        dropped: How many those were, by arm.
        filled: For each column of the outcome, in how many it is blank but the formula gives a value, by arm.
        derived: A sentence on the analysed rows that the data mark as derived.
        identifiers: The columns that name each analysed participant's unit of randomisation, if any were given.
    """

    index: pd.Index
    left_out: Mapping[str, int]
    without_rows: Mapping[str, int]
    absent: Mapping[str, int]
    added: Mapping[str, int]
    excluded: Mapping[str, tuple[Any, ...]]
    dropped: Mapping[str, int]
    filled: Mapping[str, Mapping[str, int]]
    derived: str
    identifiers: Mapping[str, Any] = attrs.field(factory=dict)

    @classmethod
    def of(cls, rows: Rows, completeness: Completeness, cohort: Cohort, arms: Arms) -> Flow:
        def by_arm(people: pd.DataFrame | None) -> dict[str, int]:
            if people is None:
                return {}
            if arms.column not in people.columns:
                return {"whose arm is not given": len(people)}
            return _count_by_arm(Table.read(people, [arms.column])[arms.column])

        everyone, masks = completeness.everyone, completeness.dropped
        filled = {name: mask & completeness.is_kept for name, mask in completeness.filled.items()}
        return cls(
            index=cohort.table.index,
            left_out=rows.left_out,
            without_rows=by_arm(rows.lost) if rows.lost is not None and arms.column in rows.lost.columns else {},
            absent=by_arm(rows.absent),
            added=by_arm(rows.added),
            excluded={name: tuple(everyone.index[mask].tolist()) for name, mask in masks.items()},
            dropped=_count_by_arm(everyone[arms.column][np.logical_or.reduce(list(masks.values()))]) if masks else {},
            filled={name: _count_by_arm(everyone[arms.column][mask]) for name, mask in filled.items() if mask.any()},
            derived=completeness.derived.sentence(completeness.is_kept) if completeness.derived else "",
        )

    @property
    def unit_labels(self) -> pd.Index:
        """Each analysed participant's unit, or else their row."""
        names = list(self.identifiers)
        return pd.DataFrame(self.identifiers).set_index(names).index if names else self.index


def _count_by_arm(arm: Column) -> dict[str, int]:
    labels = as_labels(arm)
    counts = {f"in arm {name}": int(count) for name, count in zip(labels.levels, labels.counts, strict=True)}
    return {place: count for place, count in (counts | {"with no arm": int(is_missing(arm).sum())}).items() if count}


def by_arm_text(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {place}" for place, count in counts.items())


def subset_blocks(left_out: Mapping[str, int]) -> list[Block]:
    if not left_out:
        return []
    return [
        f"The subset left out {sum(left_out.values()):,} rows. Each counts under the first condition that it fails.",
        Grid(["Rows that", "Count"], [[reason, f"{count:,}"] for reason, count in left_out.items()]),
    ]
