"""What the estimators' tables of pairs of arms share, in following the planned test."""

from __future__ import annotations

import itertools

from postcard_core.toolkit import PlannedTest

NOT_ADJUSTED = "not adjusted for multiplicity"


def shown_pairs(test: PlannedTest, n_arms: int) -> list[tuple[int, int]]:
    """The pairs that were asked for, or by default each arm with every earlier one."""
    if test.pairs != PlannedTest.default(n_arms).pairs:
        return list(test.pairs)
    return [(arm, other) for other, arm in itertools.combinations(range(n_arms), 2)]
