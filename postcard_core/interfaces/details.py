"""An estimator's own tables for one analysis, and the planned test that they follow."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Self

import attrs
import pandas as pd

from postcard_core.serialise import Portable


@attrs.frozen(kw_only=True)
class PlannedTest:
    """The one test that every table, figure and sentence of a result follows. Its values have been checked.

    Attributes:
        level: The level of two-sided intervals. A one-sided test is at half of `1 - level`.
        margin: The effect under the null hypothesis, or `None` for no effect.
        alternative: `"two-sided"`, `"greater"` or `"less"`.
        pairs: The contrasts, each as the positions of an arm and of its reference.
        adjust: `"holm"`, `"dunnett"` or `None`.
    """

    level: float = 0.95
    margin: float | None = None
    alternative: str = "two-sided"
    pairs: tuple[tuple[int, int], ...] = ((1, 0),)
    adjust: str | None = None

    @classmethod
    def default(cls, n_arms: int) -> Self:
        """Each arm against the reference, for no effect, two-sided at 5%."""
        return cls(pairs=tuple((arm, 0) for arm in range(1, n_arms)))

    @property
    def hypothesis(self) -> str:
        """What a p-value is for, as in `an effect of 1.5 (one-sided, for a lower value)`."""
        return f"{self.null} ({self.side})"

    @property
    def null(self) -> str:
        return "no effect" if self.margin is None else f"an effect of {self.margin:g}"

    @property
    def side(self) -> str:
        sides = {"greater": "one-sided, for a higher value", "less": "one-sided, for a lower value"}
        return sides.get(self.alternative, self.alternative)


@attrs.frozen(slots=False, eq=False)
class Details(Portable, Mapping[str, pd.DataFrame]):
    """What `Estimator.details` may return in place of a plain mapping from titles to tables.

    A table's `attrs["caption"]` is printed under it.

    Attributes:
        tables: All the tables, for `PlannedTest.default`.
        quantity: What an arm's estimate is, such as `"probability of no event"`, if it is not the outcome's mean.
        when: The visit or time that the estimate is for, such as `"at Week 16"`. The report's headline gives both.
        for_test: Gives again, for another test, those tables that hold an interval, a p-value or a verdict. The result
            keeps it, so it should hold little data.
    """

    tables: Mapping[str, pd.DataFrame]
    quantity: str = attrs.field(default="", kw_only=True)
    when: str = attrs.field(default="", kw_only=True)
    for_test: Callable[[PlannedTest], Mapping[str, pd.DataFrame]] | None = attrs.field(default=None, kw_only=True)

    def __getitem__(self, title: str) -> pd.DataFrame:
        return self.tables[title]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def __len__(self) -> int:
        return len(self.tables)

    def following(self, test: PlannedTest) -> dict[str, pd.DataFrame]:
        """All the tables, with those that depend on the test made for this one."""
        return {**self.tables, **(self.for_test(test) if self.for_test else {})}
