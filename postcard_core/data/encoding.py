"""From a formula's factors to the columns of a design matrix, coded as R codes them.

What an encoding learns is plain data, which a saved model can hold.
"""

from __future__ import annotations

import ast
import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Labels, Table, as_labels, level_numbers
from postcard_core.data.evaluation import Caller, evaluate
from postcard_core.data.expression import Node
from postcard_core.data.formula import Factor, Formula, Term
from postcard_core.data.functions import LEARNED, call_learned, call_maths, require_numbers
from postcard_core.data.memory import within_memory
from postcard_core.errors import PostcardError, listing

MAX_COLUMNS = 2000
MAX_CELLS = 1_000_000_000
Values = Mapping[Factor, Column]


def evaluate_factor(
    factor: Factor, table: Table, state: dict[str, Any] | None = None, *, single: bool = False
) -> Column:
    """A factor's values, `(n,)` or `(columns, n)`. Functions such as `scale` keep what they learn in `state`."""
    node = factor.node.arguments[0] if factor.forces_categories else factor.node
    _refuse_bare_dates(factor, table)
    values = table[node.value] if node.kind == "name" else compute(factor, table, state)
    if isinstance(values, Labels):
        return as_labels(values) if factor.forces_categories else values
    if values.ndim > 1 and (single or factor.forces_categories):
        raise PostcardError(f"{factor.label!r} gives several columns, but must give one. Use a plain column.")
    rows = ~np.isfinite(np.atleast_2d(values)).all(axis=0)
    for name in factor.columns if node.kind != "name" else ():  # a comparison would hide an infinity
        rows |= not isinstance(column := table[name], Labels) and np.isinf(column)
    if rows.any():
        raise PostcardError(
            f"{factor.label!r} is infinite or undefined in {table.rows(rows)}. Correct those values, "
            "or use a transformation that is defined for them."
        )
    return as_labels(values) if factor.forces_categories else values


def compute(factor: Factor, table: Table, state: dict[str, Any] | None = None, *, binary: bool = False) -> Array:
    """An expression's values, with NaN where it has none. One that `sees_gaps` sees them before imputation."""
    node = factor.node.arguments[0] if factor.forces_categories else factor.node
    call = learned_calls(node, {} if state is None else state, table.batch)

    def given(columns: Mapping[str, Column]) -> Array:
        value = evaluate(node, columns, call, binary=binary)
        require_numbers("I", [value])
        return np.asarray(value, dtype=np.float64)

    try:
        values = given({**table.columns, **table.unfilled} if factor.sees_gaps else table.columns)
        if factor.sees_gaps and table.unfilled:
            values = np.where(np.isnan(values), given(table.columns), values)
    except (TypeError, ValueError, IndexError) as error:
        raise PostcardError(f"Cannot compute {factor.label!r}: {error}.{_hint_on_labels(factor, table)}") from None
    return np.full(len(table), values) if values.ndim == 0 else values


def learned_calls(node: Node, state: dict[str, Any], batch: int = 1) -> Caller:
    """Applies the functions below `node`. Those that learn from a column keep it in `state`, by their position."""

    def call(inner: Node, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        if inner.value not in LEARNED:
            return call_maths(inner, arguments, keywords)
        require_numbers(inner.value, [*arguments, *keywords.values()])
        own_state = state.setdefault(str(node.walk().index(inner)), {})
        return call_learned(inner.value, own_state, batch, *arguments, **keywords)

    return call


def _hint_on_labels(factor: Factor, table: Table) -> str:
    text = {name: column for name in factor.columns if isinstance(column := table[name], Labels)}
    if not text:
        return ""
    dates = any(re.match(r"\d{4}-\d\d-\d\d", level) for column in text.values() for level in column.levels[:1])
    return f" Note that {listing(text)} holds labels, not numbers.{' Convert dates by pandas.to_datetime.' * dates}"


def _refuse_bare_dates(factor: Factor, table: Table) -> None:
    """A date has no zero, so only the time between two dates, or a comparison, is a number."""
    if table.dates and _dates_in(factor.node, table.dates) != 0:
        raise PostcardError(
            f"{factor.label!r} uses the dates in {listing(name for name in factor.columns if name in table.dates)} as "
            "numbers. Subtract another date to get days, as in I(end - start), or leave the column out."
        )


def _dates_in(node: Node, dates: frozenset[str]) -> float:
    """1 for a date, 0 for a number, and NaN for nonsense. A sum or difference counts its dates by their signs."""
    if node.kind == "name":
        return float(node.value in dates)
    counts = [_dates_in(argument, dates) for argument in node.arguments]
    if node.kind == "test" or node.value == "is.na" or not any(counts):
        return 0
    if node.value in (ast.Add, ast.Sub):
        return counts[0] + counts[1] * (1 if node.value is ast.Add else -1)
    keeps_kind = node.value in ("I", "pmin", "pmax", "ifelse") and len(set(counts[-2:])) == 1
    return counts[-1] if keeps_kind else math.nan


@attrs.frozen(eq=False)
class Encoding:
    """What was learned from one table in order to code any other in the same way.

    With `one_hot`, a main effect of three or more levels keeps them all, as trees and penalties need.
    """

    formula: Formula
    levels: Mapping[str, Sequence[str]]
    states: Mapping[str, dict[str, Any]]
    widths: Mapping[str, int]
    one_hot: bool = False

    @classmethod
    def learn(
        cls, formula: Formula, table: Table, first: Mapping[str, str] | None = None, *, one_hot: bool = False
    ) -> tuple[Encoding, Values]:
        """The encoding of `table`, and its factors' values. `first` gives reference levels by column."""
        states: dict[str, dict[str, Any]] = {factor.source: {} for factor in formula.factors}
        values = {factor: evaluate_factor(factor, table, states[factor.source]) for factor in formula.factors}
        levels, widths = {}, {}
        for factor, column in values.items():
            if isinstance(column, Labels):
                reference = (first or {}).get(factor.bare_column or "")
                levels[factor.source] = sorted(column.used, key=lambda level: level != reference)
            elif column.ndim == 2:
                widths[factor.source] = len(column)
        encoding = cls(formula, levels, states, widths, one_hot)
        if encoding.size > MAX_COLUMNS or encoding.size * len(table) > MAX_CELLS:
            raise PostcardError(
                f"The model has {encoding.size:,} columns for {len(table):,} rows, over the limit of "
                f"{MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. {encoding.advice}"
            )
        return encoding, values

    def evaluate(self, table: Table, factors: Sequence[Factor] | None = None) -> dict[Factor, Column]:
        wanted = self.formula.factors if factors is None else factors
        return {factor: evaluate_factor(factor, table, self.states[factor.source]) for factor in wanted}

    @functools.cached_property
    def _term_sets(self) -> set[frozenset[Factor]]:
        return set(map(frozenset, self.formula.terms))

    def _parts(self, term: Term) -> list[Sequence[int | None]]:
        """For each factor of `term`, the levels or columns that it contributes."""
        parts: list[Sequence[int | None]] = []
        for factor in term:
            if factor.source in self.levels:
                count, rest = len(self.levels[factor.source]), set(term) - {factor}
                keeps_all = count < 2 or (count > 2 and self.one_hot)
                contrast = rest in self._term_sets if rest else not keeps_all
                parts.append(range(int(contrast), count))
            else:
                parts.append(range(self.widths[factor.source]) if factor.source in self.widths else [None])
        return parts

    @functools.cached_property
    def _cells(self) -> list[list[tuple[Factor, int | None]]]:
        """For each column after the intercept, its factors with the level or column of each."""
        terms = self.formula.terms
        return [list(zip(t, picks, strict=True)) for t in terms for picks in itertools.product(*self._parts(t))]

    @functools.cached_property
    def size(self) -> int:
        """The number of columns, with the intercept."""
        return 1 + sum(math.prod(map(len, self._parts(term))) for term in self.formula.terms)

    @property
    def advice(self) -> str:
        widest = max(self.levels, key=lambda source: len(self.levels[source]), default=None)
        if widest is None or len(self.levels[widest]) < 10:
            return "Use fewer terms."
        return f"Column {widest!r} has {len(self.levels[widest]):,} levels: leave it out or merge its levels."

    @property
    def names(self) -> list[str]:
        def name(factor: Factor, pick: int | None) -> str:
            if pick is None:
                return factor.label
            return f"{factor.label}[{self.levels[factor.source][pick] if factor.source in self.levels else pick + 1}]"

        return ["Intercept", *(":".join(name(*part) for part in cell) for cell in self._cells)]

    @property
    def terms(self) -> list[str]:
        """The term that each column belongs to, as it is written."""
        return ["1", *(":".join(factor.in_formula for factor, _ in cell) for cell in self._cells)]

    def columns_using(self, column: str) -> list[int]:
        cells = enumerate(self._cells, start=1)
        return [index for index, cell in cells if any(column in factor.columns for factor, _ in cell)]

    def matrix(self, values: Values, n: int, only: Sequence[int] | None = None) -> Array:
        """The design, `(columns, n)`: all of it, or `only` some columns."""
        coded = {
            factor: as_labels(column).recoded(self.levels[factor.source]) if factor.source in self.levels else column
            for factor, column in values.items()
        }
        cells = [[], *self._cells]
        wanted = cells if only is None else [cells[index] for index in only]
        with within_memory(n, len(cells)):
            out = np.empty((len(wanted), n))
        for row, cell in zip(out, wanted, strict=True):
            if not cell:
                row[:] = 1
            for position, (factor, pick) in enumerate(cell):
                column: Any = coded[factor]
                part = column == pick if factor.source in self.levels else column if pick is None else column[pick]
                if position:
                    row *= part
                else:
                    row[:] = part
        return out


def refuse_unfit_text(formula: Formula, table: Table) -> None:
    """Refuse text that would be coded as categories but is really an identifier or a spoilt number."""
    for factor in formula.factors:
        name = factor.bare_column
        column = table[name] if name else None
        if column is None or not (factor.forces_categories or isinstance(column, Labels)):
            continue
        column = column if isinstance(column, Labels) else as_labels(column)
        counts, levels = column.counts, len(column.used)
        if factor.forces_categories and levels < max(20, 0.9 * counts.sum()):  # matched pairs have half as many
            continue
        if not column.declared:
            _refuse_spoilt_numbers(factor, column)
        if levels > 5 and levels > counts.sum() / 2:
            raise PostcardError(
                f"Column {name!r} has {levels:,} different labels in {len(table):,} rows, like an identifier. "
                "Leave it out of the formula, or convert it if it should hold numbers."
            )


def _refuse_spoilt_numbers(factor: Factor, column: Labels) -> None:
    values, counts = level_numbers(column), column.counts
    numeric = np.isfinite(values) & (counts > 0)
    others = [level for level, value in zip(column.levels, values, strict=True) if np.isnan(value)]
    unlike_codes = others or len(column.used) > 10 or (values[numeric] % 1).any()
    if counts[numeric].sum() > counts.sum() / 2 and unlike_codes:
        apart = f", apart from {listing(others)}" if others else ""
        raise PostcardError(
            f"Column {factor.bare_column!r} is text that looks like numbers{apart}. Convert it to numbers, "
            f"or write factor({factor.source}) if these are categories."
        )
