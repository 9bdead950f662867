"""How formulas and a subset use columns, so that a front end can read a file to suit them."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping

import attrs
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Table
from postcard_core.data.encoding import compute
from postcard_core.data.expression import Node
from postcard_core.data.formula import Factor, formula_columns, parse_formula
from postcard_core.data.functions import CATEGORICAL
from postcard_core.data.screening import compared_constants
from postcard_core.data.selection import Selection


@attrs.frozen
class Expression:
    """A part of a subset, or an argument of an outcome."""

    _factor: Factor

    @property
    def text(self) -> str:
        """As it was written."""
        return self._factor.label

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it uses."""
        return self._factor.columns

    @property
    def choices(self) -> tuple[str | float, ...]:
        """The values, if it only asks whether its one column has one of some values."""
        return (_choices(self._factor.node) or ()) if len(self.columns) == 1 else ()

    def values(self, frame: pd.DataFrame) -> Array:
        """Its value in each row. A condition is 1, 0, or NaN where a missing value leaves it open."""
        return compute(self._factor, Table.read(frame, self.columns))


def _choices(node: Node) -> tuple[str | float, ...] | None:
    if node.kind != "test":
        return None
    if node.value is ast.Or:
        left, right = map(_choices, node.arguments)
        return left + right if left and right else None
    constants = tuple(side.value for side in node.arguments if side.kind in ("text", "number"))
    others = [side.kind for side in node.arguments if side.kind not in ("text", "number")]
    return constants if node.value in (ast.Eq, ast.In) and others == ["name"] else None


def _quantities(node: Node) -> list[str]:
    if node.kind == "name":
        return [node.value]
    tells_apart = (node.kind == "test" and node.value in (ast.Eq, ast.NotEq, ast.In)) or (
        node.kind == "call" and node.value in (*CATEGORICAL, "is.na")
    )
    return [name for side in node.arguments if not (tells_apart and side.kind == "name") for name in _quantities(side)]


@attrs.frozen
class ColumnUses:
    """What `column_uses` found.

    Attributes:
        named: Every column that is named.
        takes_others: Whether a `.` asks for all the other columns too.
        categories: The columns that are used only under `factor()`.
        computed: The columns that stand inside an expression, where dates may.
        quoted: For each column that is compared with quoted text, those texts.
        numbers: For each column that is compared with numbers, those numbers.
        quantities: The columns whose size or rank counts: not only under `factor()`, `is.na`, `==`, `!=` or `%in%`.
        conditions: The parts of the subset that `&` joins.
        outcome: The outcome of the first formula, or its arguments if it has a form such as `Surv(time, event)`.
        after_baseline: The columns of that outcome and its follow-up that are no covariates.
    """

    named: tuple[str, ...]
    takes_others: bool
    categories: tuple[str, ...]
    computed: tuple[str, ...]
    quoted: Mapping[str, tuple[str, ...]]
    numbers: Mapping[str, tuple[float, ...]] = attrs.field(factory=dict)
    quantities: tuple[str, ...] = ()
    conditions: tuple[Expression, ...] = ()
    outcome: tuple[Expression, ...] = ()
    after_baseline: tuple[str, ...] = ()


def column_uses(formulas: Iterable[str], subset: str | None = None) -> ColumnUses:
    """The columns that `formulas` and `subset` name, and how they use them."""
    texts, selection = list(formulas), Selection.of(subset=subset)
    parsed = [parse_formula(text) for text in texts]
    factors = [*(factor for formula in parsed for factor in formula.all_factors), *selection.conditions]
    quoted: dict[str, tuple[str, ...]] = {}
    numbers: dict[str, tuple[float, ...]] = {}
    for factor in factors:
        for name, constant in compared_constants(factor.node):
            if isinstance(constant, str):
                quoted[name] = (*quoted.get(name, ()), constant)
            else:
                numbers[name] = (*numbers.get(name, ()), constant)
    return ColumnUses(
        named=tuple(dict.fromkeys([*(name for formula in parsed for name in formula.named), *selection.columns])),
        takes_others=any(formula_columns(text)[1] for text in texts),
        categories=tuple(sorted({name for formula in parsed for name in formula.forced_categories})),
        computed=tuple(dict.fromkeys(name for f in factors if f.bare_column is None for name in f.columns)),
        quoted=quoted,
        numbers=numbers,
        quantities=tuple(dict.fromkeys(name for factor in factors for name in _quantities(factor.node))),
        conditions=tuple(map(Expression, selection.conditions)),
        outcome=tuple(map(Expression, parsed[0].outcome_parts)) if parsed else (),
        after_baseline=parsed[0].outcome_columns if parsed else (),
    )
