"""How the data's rows became the analysed participants, and the report's account of that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.arms import Arms
from postcard_core.data.cohort import Cohort, Completeness
from postcard_core.data.columns import Column, Table, as_labels, is_missing
from postcard_core.data.selection import Rows
from postcard_core.display.base import Block, Grid
from postcard_core.errors import listing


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
        if not self.identifiers:
            return self.index
        labels = pd.MultiIndex.from_arrays(list(self.identifiers.values()), names=list(self.identifiers))
        return labels if labels.nlevels > 1 else labels.get_level_values(0)

    def of_some(self, picks: Array) -> Flow:
        """That of some analysed participants. What the subset left out is the whole trial's matter."""
        return attrs.evolve(self, index=self.index[picks], left_out={}, without_rows={}, absent={}, added={})

    def not_observed(self) -> list[str]:
        """Sentences on the analysed outcomes that were filled in or derived."""
        filled = [
            f"Column {name!r} is blank in {sum(counts.values()):,} participants ({by_arm_text(counts)}), whose outcome "
            "the formula fills in."
            for name, counts in self.filled.items()
        ]
        return [*filled, *filter(None, [self.derived])]

    def blocks(self) -> list[Block]:
        """The report's section on who was excluded."""
        blocks, n = list[Block](), len(self.index)
        if self.absent:
            blocks.append(
                f"{sum(self.absent.values()):,} participants of the subject file have no row in the data, and were not "
                f"analysed: {by_arm_text(self.absent)}."
            )
        blocks += subset_blocks(self.left_out)
        if self.without_rows:
            lost = sum(self.without_rows.values())
            blocks.append(f"That left {lost:,} participants with no row: {by_arm_text(self.without_rows)}.")
        has_others = self.absent or self.without_rows or (self.left_out and not self.added)
        if self.added:
            added = sum(self.added.values())
            blocks.append(f"{added:,} participants had no row, and were given a blank one: {by_arm_text(self.added)}.")
        if self.excluded:
            lost = sum(self.dropped.values())
            rows = [[name, listing(labels, 200), f"{len(labels):,}"] for name, labels in self.excluded.items()]
            blocks.append(
                f"{lost:,} of {n + lost:,} rows were excluded for missing values: {by_arm_text(self.dropped)}."
            )
            blocks.append(Grid(["Missing column", "Rows", "Count"], rows, labels=2))
        else:
            who = "The other" if has_others else "All" if blocks else "Nobody: all"
            blocks.append(f"{who} {n:,} participants were analysed.")
        return [*blocks, *self.not_observed()]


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
