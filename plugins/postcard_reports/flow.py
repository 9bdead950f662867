"""The report's account of how the data's rows became the analysed participants."""

from __future__ import annotations

from postcard_core.analysis.flow import Flow, by_arm_text, subset_blocks
from postcard_core.display.base import Block, Grid
from postcard_core.errors import listing


def not_observed(flow: Flow) -> list[str]:
    """Sentences on the analysed outcomes that were filled in or derived."""
    filled = [
        f"Column {name!r} is blank in {sum(counts.values()):,} participants ({by_arm_text(counts)}), whose outcome "
        "the formula fills in."
        for name, counts in flow.filled.items()
    ]
    return [*filled, *filter(None, [flow.derived])]


def who_was_excluded(flow: Flow) -> list[Block]:
    """The report's section on who was excluded."""
    blocks, n = list[Block](), len(flow.index)
    if flow.absent:
        blocks.append(
            f"{sum(flow.absent.values()):,} participants of the subject file have no row in the data, and were not "
            f"analysed: {by_arm_text(flow.absent)}."
        )
    blocks += subset_blocks(flow.left_out)
    if flow.without_rows:
        lost = sum(flow.without_rows.values())
        blocks.append(f"That left {lost:,} participants with no row: {by_arm_text(flow.without_rows)}.")
    has_others = flow.absent or flow.without_rows or (flow.left_out and not flow.added)
    if flow.added:
        added = sum(flow.added.values())
        blocks.append(f"{added:,} participants had no row, and were given a blank one: {by_arm_text(flow.added)}.")
    if flow.excluded:
        lost = sum(flow.dropped.values())
        rows = [[name, listing(labels, 200), f"{len(labels):,}"] for name, labels in flow.excluded.items()]
        blocks.append(f"{lost:,} of {n + lost:,} rows were excluded for missing values: {by_arm_text(flow.dropped)}.")
        blocks.append(Grid(["Missing column", "Rows", "Count"], rows, labels=2))
    else:
        who = "The other" if has_others else "All" if blocks else "Nobody: all"
        blocks.append(f"{who} {n:,} participants were analysed.")
    return [*blocks, *not_observed(flow)]
