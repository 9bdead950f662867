"""How formulas and a subset use columns, so that a front end can read a file to suit them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import attrs

from postcard_core.data.formula import formula_columns, parse_formula
from postcard_core.data.screening import compared_constants
from postcard_core.data.selection import Selection


@attrs.frozen
class ColumnUses:
    """What `column_uses` found.

    Attributes:
        named: Every column that is named.
        takes_others: Whether a `.` asks for all the other columns too.
        categories: The columns that are used only under `factor()`.
        computed: The columns that stand inside an expression, where dates may.
        quoted: For each column that is compared with quoted text, those texts.
    """

    named: tuple[str, ...]
    takes_others: bool
    categories: tuple[str, ...]
    computed: tuple[str, ...]
    quoted: Mapping[str, tuple[str, ...]]


def column_uses(formulas: Iterable[str], subset: str | None = None) -> ColumnUses:
    """The columns that `formulas` and `subset` name, and how they use them."""
    texts, selection = list(formulas), Selection.of(subset=subset)
    parsed = [parse_formula(text) for text in texts]
    factors = [*(factor for formula in parsed for factor in formula.all_factors), *selection.conditions]
    quoted: dict[str, tuple[str, ...]] = {}
    for factor in factors:
        for name, constant in compared_constants(factor.node):
            if isinstance(constant, str):
                quoted[name] = (*quoted.get(name, ()), constant)
    return ColumnUses(
        named=tuple(dict.fromkeys([*(name for formula in parsed for name in formula.named), *selection.columns])),
        takes_others=any(formula_columns(text)[1] for text in texts),
        categories=tuple(sorted({name for formula in parsed for name in formula.forced_categories})),
        computed=tuple(dict.fromkeys(name for f in factors if f.bare_column is None for name in f.columns)),
        quoted=quoted,
    )
