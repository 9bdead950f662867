"""The value of an expression.

A test is 1, 0, or NaN where a missing value leaves it open, as in R. Unlike R's, a comparison takes numbers as they
were written down: `8.2 - 7.9 >= 0.3` is true, although the difference is 0.2999999999999989 in binary.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, level_numbers
from postcard_core.data.expression import COMPARISONS, OPERATORS, Node
from postcard_core.errors import listing

#: Two numbers that differ by less than this share of their size differ by rounding error alone.
ROUNDING = 1e-11

Caller = Callable[[Node, list[Any], dict[str, Any]], Any]


def evaluate(node: Node, variables: Mapping[str, Any], call: Caller, *, binary: bool = False) -> Any:
    """The value of `node`, where `call` applies a function. With `binary`, comparisons allow for no rounding."""
    with np.errstate(all="ignore"):
        return _Evaluator(variables, call, binary).value(node)


def sides(comparison: Node, variables: Mapping[str, Any], call: Caller) -> list[Any]:
    """What a comparison compares."""
    with np.errstate(all="ignore"):
        return [_Evaluator(variables, call, comparing=True).value(side) for side in comparison.arguments]


@attrs.frozen
class _Evaluator:
    variables: Mapping[str, Any]
    call: Caller
    binary: bool = False
    comparing: bool = False

    def value(self, node: Node) -> Any:
        if node.kind == "name":
            column = self.variables[node.value]
            return as_written(column) if self.comparing and isinstance(column, np.ndarray) else column
        if node.kind == "number":
            return np.float64(node.value)
        if node.kind == "text":
            return node.value
        inner = attrs.evolve(self, comparing=True) if node.kind == "test" and not self.binary else self
        arguments = list(map(inner.value, node.arguments))
        if node.kind == "call":
            return self.call(node, arguments, {key: self.value(child) for key, child in node.keywords})
        if node.kind == "test":
            return self._test(node.value, arguments)
        if any(map(_is_text, arguments)):
            raise TypeError("arithmetic needs numbers, not text")
        result = OPERATORS[node.value](*arguments)
        if self.comparing and node.value in (ast.Add, ast.Sub):
            first, second = arguments
            result = np.where(nearly_equal(first, second if node.value is ast.Sub else -second), 0.0, result)
        return result

    def _test(self, kind: type, arguments: list[Any]) -> Array:
        if kind is ast.In:
            matches = [self._test(ast.Eq, [arguments[0], choice]) == 1 for choice in arguments[1:]]
            return np.asarray(np.logical_or.reduce(matches), dtype=np.float64)
        if kind not in COMPARISONS:
            return _logic(kind, arguments)
        left, right = arguments
        if isinstance(left, Labels):
            return _compare_labels(kind, left, right)
        if isinstance(right, Labels):
            return _compare_labels(_MIRRORED.get(kind, kind), right, left)
        left, right = (_quoted_number(side) if isinstance(side, str) else side for side in arguments)
        if not self.binary:
            left = np.where(nearly_equal(left, right), right, left)
        return np.where(np.isnan(left) | np.isnan(right), np.nan, COMPARISONS[kind](left, right))


def _is_text(value: Any) -> bool:
    return isinstance(value, str | Labels)


def nearly_equal(left: Any, right: Any) -> Array:
    """Whether numbers differ by rounding error at most. Whole numbers, such as long identifiers, have none."""
    gap = np.abs(left - right)
    return np.asarray((gap < 0.5) & (gap <= ROUNDING * np.maximum(np.abs(left), np.abs(right))))


def in_single_precision(values: Array) -> Array:
    """Which values have a fraction and fit in single precision, as Stata's do."""
    with np.errstate(over="ignore"):
        return np.asarray((values.astype(np.float32) == values) & (values != np.floor(values)))


def as_written(values: Array) -> Array:
    """The decimals that were stored in single precision: 8.2 for 8.199999809265137."""
    single = in_single_precision(values)
    if not single.any():
        return values
    unit = 10.0 ** (5 - np.floor(np.log10(np.abs(values))))
    short = np.round(values * unit) / unit
    return np.where(single & (short.astype(np.float32) == values), short, values)


def _logic(kind: type, arguments: list[Any]) -> Array:
    """One false side decides `&` and one true side decides `|`, even if the other is missing."""
    if any(_is_text(side) or (np.ndim(side) == 0 and abs(side) > 1) for side in arguments):
        raise TypeError('&, | and ! join comparisons, so write each out, as in x == "a" | x == "b"')
    if kind is ast.Not:
        return np.where(np.isnan(arguments[0]), np.nan, arguments[0] == 0)
    left, right = arguments
    is_open = np.isnan(left) | np.isnan(right)
    if kind is ast.And:
        return np.where((left == 0) | (right == 0), 0.0, np.where(is_open, np.nan, 1.0))
    return np.where((np.abs(left) > 0) | (np.abs(right) > 0), 1.0, np.where(is_open, np.nan, 0.0))


_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}


def _quoted_number(text: str) -> float:
    """A number in quotes, or an ISO date as its day."""
    try:
        is_date = re.fullmatch(r"\d{4}-\d\d-\d\d", text)
        return float(np.datetime64(text, "D").astype(np.float64) if is_date else text)
    except ValueError:
        raise TypeError(f"{text!r} is compared with numbers, so it must be a number or a date (YYYY-MM-DD)") from None


def matching_levels(column: Labels, constant: str | float) -> Array:
    """Which levels a quoted label or a number stands for."""
    if isinstance(constant, str):
        return np.array([level == constant for level in column.levels], dtype=bool)
    return np.asarray(level_numbers(column) == constant)


def _compare_labels(kind: type, column: Labels, other: Any) -> Array:
    gaps = column.codes < 0
    if not isinstance(other, Labels | str) and np.ndim(other):
        raise TypeError("text can only be compared with text, or with one number")
    if kind in (ast.Eq, ast.NotEq):
        if isinstance(other, Labels):
            equal, gaps = other.recoded(column.levels) == column.codes, gaps | (other.codes < 0)
        else:
            equal = np.append(matching_levels(column, other), False)[column.codes]
        return np.where(gaps, np.nan, equal if kind is ast.Eq else operator.invert(equal))

    order = column.levels[: column.ranked]
    if not order:
        raise TypeError(
            "labels with no declared order can only be compared by ==, != and %in%. List those that count, as in "
            'x %in% c("a", "b"), or make the column an ordered categorical'
        )
    if isinstance(other, Labels):
        if other.levels[: other.ranked] != order:
            raise TypeError("two ordered columns can only be compared if they have the same levels in the same order")
        rank, gaps = other.codes, gaps | (other.codes < 0)
    else:
        rank = np.flatnonzero(matching_levels(column, other))[:1]
        if not len(rank):
            raise TypeError(f"{listing([other])} is none of the levels {listing(order, 20)}")
    has_rank = np.maximum(column.codes, rank) < len(order)  # the level that imputation adds has none
    return np.where(gaps, np.nan, COMPARISONS[kind](column.codes, rank) & has_rank)
