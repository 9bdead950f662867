"""Arithmetic expressions that are parsed and walked, never executed.

The syntax is what R and Python share, with R's reading where they differ: `^` is a power, `&`, `|` and `!`
bind more loosely than comparisons, and a name may hold dots or stand in backticks.
"""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import attrs

from postcard_core.errors import PostcardError, excerpt, listing, suggest

MAX_LENGTH = 2000
MAX_DEPTH = 200
_TOKEN = re.compile(
    r"""(?P<text>"[^"\\]*"|'[^'\\]*')|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?|(?P<symbol>%in%|%%|&&|\|\||!=|\S)"
)
_SYMBOLS = {"^": "**", "%%": "%", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
# Python's parser gets %in% as its own @, which users may not write.
_SYMBOLS |= {"%in%": "@", "@": "?"}
_NOT_SUPPORTED = {
    "Surv": "Surv(time, event) must be the whole outcome, with two unnamed arguments, and needs postcard_survival.",
    "cbind": "Grouped counts are not supported: give each participant a row.",
    "strata": (
        "Pass the columns of a stratified randomisation as strata. For a stratified log-rank test, give the estimator "
        '"hazard_ratio" its option stratify.'
    ),
    "c": 'A list can only follow %in%, as in x %in% c("a", "b").',
}
_TRUTH = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@attrs.frozen
class Node:
    """One step of an expression: a `number`, `text`, `name`, `operator`, `test`, `call`, or an outcome's `form`."""

    kind: str
    value: Any
    arguments: tuple[Node, ...] = ()
    keywords: tuple[tuple[str, Node], ...] = ()

    def walk(self) -> list[Node]:
        """This node and all below it, parents first. Saved models number the nodes in this order."""
        found, waiting = [], [self]
        while waiting:
            node = waiting.pop()
            found.append(node)
            waiting += reversed((*node.arguments, *(child for _, child in node.keywords)))
        return found

    def found(self, kind: str) -> tuple[str, ...]:
        """The distinct names of the variables (`"name"`) or functions (`"call"`) below this node."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == kind))


def parse(text: str, functions: Collection[str]) -> Node:
    """Parse `text`, which may call `functions` and nothing else."""
    if len(text) > MAX_LENGTH:
        raise PostcardError(f"An expression has {len(text):,} characters, over the limit of {MAX_LENGTH:,}.")
    names: list[str] = []

    def translate(match: re.Match[str]) -> str:
        word = match["quoted"] or match["name"]
        if word is None:
            token = match[0]
            if match["number"]:  # a space, or Python would join it to what follows
                return f"{token} "
            return f" {_SYMBOLS[token]} " if token in _SYMBOLS else token
        if match["name"] in ("and", "or", "not") or match["name"] in _TRUTH:
            return f" {_TRUTH.get(word, word)} {match['call'] or ''}"
        names.append(word)
        return f" _{len(names) - 1} {match['call'] or ''}"

    source = " ".join(_TOKEN.sub(translate, text).strip().splitlines())
    source_without_text = re.sub(r"\"[^\"]*\"|'[^']*'", "", source)
    try:
        if "#" in source_without_text or "\\" in source or "\0" in source:
            raise SyntaxError
        tree = ast.parse(source, mode="eval").body
        if _depth(tree) > MAX_DEPTH:
            raise PostcardError(f"{excerpt(text)} nests over {MAX_DEPTH} operations, which is the limit. Simplify it.")
        return _convert(tree, names, functions, text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
        hint = " To compare, write ==." if re.search(r"(?<![=!<>])=(?!=)", source_without_text) else ""
        raise PostcardError(
            f"Cannot read the expression {excerpt(text)}.{hint} Use numbers, names, + - * / ^, comparisons and listed "
            "functions, and put a name with spaces in backticks."
        ) from None


def _convert(node: ast.expr, names: list[str], functions: Collection[str], text: str) -> Node:
    def each(*children: ast.expr) -> tuple[Node, ...]:
        return tuple(_convert(child, names, functions, text) for child in children)

    match node:
        case ast.Constant(value=str(value)):
            return Node("text", value)
        case ast.Constant(value=int(amount) | float(amount)) if math.isfinite(amount):
            return Node("number", float(amount))
        case ast.Name(id=alias):
            return Node("name", _original(alias, names))
        case ast.BinOp(left, ast.MatMult(), right):
            return Node("test", ast.In, each(*_membership(left, right, names)))
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return Node("operator", type(op), each(left, right))
        case ast.UnaryOp(sign, operand):
            return Node("test" if isinstance(sign, ast.Not) else "operator", type(sign), each(operand))
        case ast.Compare(left, [test], [right]) if type(test) in COMPARISONS:
            return Node("test", type(test), each(left, right))
        case ast.BoolOp(joint, values):
            return reduce(lambda a, b: Node("test", type(joint), (a, b)), each(*values))
        case ast.Call(ast.Name(id=alias), arguments, keywords):
            name = re.sub(r"^(np|numpy|math)\.", "", _original(alias, names))
            if name not in functions:
                raise unknown_function(text, name, functions)
            named = tuple((_original(word.arg, names), each(word.value)[0]) for word in keywords)
            return Node("call", name, each(*arguments), named)
    raise SyntaxError


def unknown_function(text: str, name: str, functions: Collection[str]) -> PostcardError:
    others = f"{suggest(name, functions)} The functions are {listing(sorted(functions), 60)}."
    advice = f" {_NOT_SUPPORTED[name]}" if name in _NOT_SUPPORTED else others
    return PostcardError(f"{excerpt(text)} calls {name!r}, which is not a supported function.{advice}")


def _membership(left: ast.expr, right: ast.expr, names: list[str]) -> list[ast.expr]:
    """The column and the choices of `x %in% c("a", "b")` or `x %in% "a"`."""
    is_call = isinstance(right, ast.Call) and isinstance(right.func, ast.Name) and not right.keywords
    is_list = is_call and _original(right.func.id, names) == "c"  # type: ignore[attr-defined]
    choices = right.args if is_list else [right]  # type: ignore[attr-defined]
    constant = all(isinstance(c.operand if isinstance(c, ast.UnaryOp) else c, ast.Constant) for c in choices)
    if not (choices and constant) or isinstance(left, ast.BinOp):
        raise PostcardError('%in% takes a column and a list of labels or numbers, as in x %in% c("a", "b").')
    return [left, *choices]


def _original(alias: str | None, names: list[str]) -> str:
    if not re.fullmatch(r"_\d+", alias or "") or int(str(alias)[1:]) >= len(names):
        raise SyntaxError
    return names[int(str(alias)[1:])]


def _depth(tree: ast.AST) -> int:
    deepest, waiting = 0, [(tree, 1)]
    while waiting:
        node, depth = waiting.pop()
        deepest = max(deepest, depth)
        step = len(node.values) - 1 if isinstance(node, ast.BoolOp) else 1
        waiting += [(child, depth + step) for child in ast.iter_child_nodes(node)]
    return deepest


def _split(text: str, separators: Collection[str]) -> list[str]:
    """The parts of `text` between the separators that stand outside brackets and quotes."""
    parts, depth, start = [], 0, 0
    for match in _TOKEN.finditer(text):
        word = match["symbol"] or match["name"]
        if depth == 0 and word in separators:
            parts.append(text[start : match.start()])
            start = match.start() + len(word)
        depth += (word == "(" or bool(match["call"])) - (word == ")")
    return [part.strip() for part in (*parts, text[start:])]


def conjuncts(text: str) -> list[str]:
    """The conditions that `&` joins at the top of `text`, or `text` alone if `|` is there too."""
    return [text.strip()] if len(_split(text, ("|", "||", "or"))) > 1 else _split(text, ("&", "&&", "and"))


def arguments_of(call: str) -> list[str]:
    """`["a", "b == 0"]` for `"f(a, b == 0)"`."""
    return _split(call[call.index("(") + 1 : call.rindex(")")], (",",))
