"""Arithmetic expressions that are parsed and walked, never executed.

The syntax is what R and Python share, with R's reading where they differ: `^` is a power, `&`, `|` and `!`
bind more loosely than comparisons, and a name may hold dots or stand in backticks.
"""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import attrs
import numpy as np

from postcard_core.errors import PostcardError, listing, suggest

MAX_LENGTH = 2000
_MAX_EXPONENT = 1000
_TOKEN = re.compile(
    r"""(?P<text>"[^"\\]*"|'[^'\\]*')|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?|(?P<symbol>%%|&&|\|\||!=|\S)"
)
_SYMBOLS = {"^": "**", "%%": "%", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
_TRUTH = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TESTS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}


@attrs.frozen
class Node:
    """One step of an expression: a `number`, `text`, `name`, `operator`, `test` or `call`."""

    kind: str
    value: Any
    arguments: tuple[Node, ...] = ()
    keywords: tuple[tuple[str, Node], ...] = ()

    def walk(self) -> list[Node]:
        children = (*self.arguments, *(node for _, node in self.keywords))
        return [self, *(node for child in children for node in child.walk())]

    def found(self, kind: str) -> tuple[str, ...]:
        """The distinct names of the variables (`"name"`) or functions (`"call"`) below this node."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == kind))


def parse(text: str, functions: Collection[str]) -> Node:
    """Parse `text`, which may call `functions` and nothing else."""
    if len(text) > MAX_LENGTH:
        raise PostcardError(f"An expression has {len(text):,} characters, over the limit of {MAX_LENGTH:,}.")
    if "%in%" in text:
        raise PostcardError(f'{text!r} uses %in% as a test. Write it out, as in I(x == "a" | x == "b").')
    names: list[str] = []

    def translate(match: re.Match[str]) -> str:
        word = match["quoted"] or match["name"]
        if word is None:
            token = match[0]
            return f" {_SYMBOLS[token]} " if token in _SYMBOLS else token
        if match["name"] in ("and", "or", "not") or match["name"] in _TRUTH:
            return f" {_TRUTH.get(word, word)} {match['call'] or ''}"
        names.append(word)
        return f" _{len(names) - 1} {match['call'] or ''}"

    source = " ".join(_TOKEN.sub(translate, text).strip().splitlines())
    try:
        if "#" in re.sub(r"\"[^\"]*\"|'[^']*'", "", source):
            raise SyntaxError
        tree = _convert(ast.parse(source, mode="eval").body, names, functions, text)
        _refuse_huge_powers(tree, text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise PostcardError(
            f"Cannot read the expression {text!r}. Use numbers, names, + - * / ^, comparisons and listed "
            "functions, and put a name with spaces in backticks."
        ) from None
    return tree


def _convert(node: ast.expr, names: list[str], functions: Collection[str], text: str) -> Node:
    def each(*children: ast.expr) -> tuple[Node, ...]:
        return tuple(_convert(child, names, functions, text) for child in children)

    def original(alias: str | None) -> str:
        if not re.fullmatch(r"_\d+", alias or ""):
            raise SyntaxError
        return names[int(str(alias)[1:])]

    match node:
        case ast.Constant(value=str(value)):
            return Node("text", value)
        case ast.Constant(value=int(amount) | float(amount)) if math.isfinite(amount):
            return Node("number", float(amount))
        case ast.Name(id=alias):
            return Node("name", original(alias))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return Node("operator", type(op), each(left, right))
        case ast.UnaryOp(sign, operand):
            return Node("test" if isinstance(sign, ast.Not) else "operator", type(sign), each(operand))
        case ast.Compare(left, [test], [right]) if type(test) in _TESTS:
            return Node("test", type(test), each(left, right))
        case ast.BoolOp(joint, values):
            return reduce(lambda a, b: Node("test", type(joint), (a, b)), each(*values))
        case ast.Call(ast.Name(id=alias), arguments, keywords):
            name = re.sub(r"^(np|numpy|math)\.", "", original(alias))
            if name not in functions:
                raise PostcardError(
                    f"{text!r} calls {name!r}, which is not a supported function.{suggest(name, functions)} "
                    f"The functions are {listing(sorted(functions), 60)}."
                )
            named = tuple((original(word.arg), each(word.value)[0]) for word in keywords)
            return Node("call", name, each(*arguments), named)
    raise SyntaxError


def _refuse_huge_powers(tree: Node, text: str) -> None:
    """Exact arithmetic on `9^9^9` would never end. Innermost powers are checked first."""
    for node in reversed(tree.walk()):
        if node.value is ast.Pow and not node.arguments[1].found("name"):
            exponent = node.arguments[1]
            if not exponent.found("call") and not abs(evaluate(exponent, {}, _no_call)) <= _MAX_EXPONENT:
                raise PostcardError(f"{text!r} has an exponent over the limit of {_MAX_EXPONENT}.")


def _no_call(node: Node, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    raise TypeError(node.value)


Caller = Callable[[Node, list[Any], dict[str, Any]], Any]


def evaluate(
    node: Node, variables: Mapping[str, Any], call: Caller, number: Callable[[float], Any] = np.float64
) -> Any:
    """The value of `node`. `call` applies a function, and `number` builds a constant."""
    if node.kind == "name":
        return variables[node.value]
    if node.kind == "number":
        return number(node.value)
    if node.kind == "text":
        return node.value
    arguments = [evaluate(child, variables, call, number) for child in node.arguments]
    with np.errstate(all="ignore"):
        if node.kind == "call":
            named = {key: evaluate(child, variables, call, number) for key, child in node.keywords}
            return call(node, arguments, named)
        if node.kind == "operator":
            if any(_is_text(argument) for argument in arguments):
                raise TypeError("arithmetic needs numbers, not text")
            return _OPERATORS[node.value](*arguments)
        return _test(node.value, arguments)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype == object)


def _test(kind: type, arguments: list[Any]) -> Any:
    """A comparison as 0.0 or 1.0, and NaN where a side is NaN."""
    texts = [_is_text(argument) for argument in arguments]
    if any(texts) and not (all(texts) and kind in (ast.Eq, ast.NotEq)):
        raise TypeError("text can only be compared with quoted text, by == or !=")
    result = np.asarray(_TESTS[kind](*arguments), dtype=np.float64)
    if not any(texts):
        result = np.where(reduce(np.logical_or, map(np.isnan, arguments)), np.nan, result)
    return result
