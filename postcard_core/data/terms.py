"""The algebra of a formula's right side: `+ - * / : ^ %in%` over numbered factors.

Each product is counted before it is formed, so a formula that would explode is refused at once.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from postcard_core.errors import PostcardError, excerpt

MAX_TERMS = 2000
MAX_LENGTH = 200_000
_MAX_BRACKETS = 50
#: How many factors may be handled in all while multiplying out.
_MAX_WORK = 1_000_000

_TOKEN = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`|(?P<word>[\w.]+)(?P<call>\s*\()?|(?P<brace>\{)|(?P<symbol>%in%|\*\*|\S))"
)
_INSIDE_BRACKETS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[(){}]""")

#: Terms in order. Each is its factors' numbers, under a key that ignores their order. The intercept has none.
Terms: TypeAlias = dict[frozenset[int], tuple[int, ...]]


class Token(NamedTuple):
    """A `column`, an `expression` such as `log(x)`, a `number`, or a `symbol`."""

    kind: str
    text: str


def unreadable(formula: str) -> PostcardError:
    return PostcardError(
        f"Cannot read the formula {excerpt(formula)}. Check its operators and brackets, wrap arithmetic in I(), "
        "and put a name with spaces in backticks."
    )


def too_many_terms(formula: str) -> PostcardError:
    return PostcardError(f"{excerpt(formula)} expands to too many terms (the limit is {MAX_TERMS:,}). Use fewer.")


def tokenize(formula: str) -> Iterator[Token]:
    if len(formula) > MAX_LENGTH:
        raise PostcardError(f"The formula has {len(formula):,} characters, over the limit of {MAX_LENGTH:,}.")
    position = 0
    while match := _TOKEN.match(formula, position):
        position = match.end()
        if match["call"]:
            position = _closing(formula, position)
            yield Token("expression", formula[match.start("word") : position])
        elif match["brace"]:
            position = _closing(formula, position)
            yield Token("expression", formula[match.end() : position - 1])
        elif match["symbol"] or match["word"] == ".":
            yield Token("symbol", match[0].strip().replace("**", "^"))
        elif match["word"] and not match["word"].strip("0123456789."):
            yield Token("number", match["word"])
        else:
            yield Token("column", match["quoted"] or match["word"])


def _closing(formula: str, start: int) -> int:
    """The position after the bracket that closes the one before `start`. Those in quotes do not count."""
    depth = 1
    for match in _INSIDE_BRACKETS.finditer(formula, start):
        depth += (match[0] in "({") - (match[0] in ")}")
        if depth == 0:
            return match.end()
    raise unreadable(formula)


def expand(formula: str, pieces: Sequence[str | Sequence[int]]) -> list[tuple[int, ...]]:
    """The terms by degree, the intercept `()` first. A piece is a symbol, a number's text, or a sum of factors."""
    reader = _Reader(formula, pieces)
    terms = reader.sum(_intercept())
    if reader.waiting:
        raise unreadable(formula)
    if len(terms) > MAX_TERMS + 1:
        raise too_many_terms(formula)
    return sorted(terms.values(), key=len)


def _intercept() -> Terms:
    return {frozenset(): ()}


class _Reader:
    """One method for each level of precedence, the loosest first."""

    def __init__(self, formula: str, pieces: Sequence[str | Sequence[int]]) -> None:
        self.formula = formula
        self.waiting = list(reversed(pieces))
        self.work = self.brackets = 0

    def take(self, *symbols: str) -> str | None:
        """The next piece, if it is one of `symbols`."""
        return str(self.waiting.pop()) if self.waiting and self.waiting[-1] in symbols else None

    def sum(self, terms: Terms) -> Terms:
        while True:
            remove = False
            while sign := self.take("+", "-"):
                remove ^= sign == "-"
            if self.take("0"):
                part, remove = _intercept(), not remove
            else:
                part = self.product()
            if remove:
                for key in part:
                    terms.pop(key, None)
            else:
                terms = _joined(terms, part)
            if not self.waiting or self.waiting[-1] not in ("+", "-"):
                return terms

    def product(self) -> Terms:
        terms = self.nesting()
        while symbol := self.take("*", "/"):
            right = self.nesting()
            if symbol == "*":
                crossed = self.cross(terms, right)
                terms = _joined(_joined(terms, right), crossed)
            else:
                terms = _joined(terms, self.cross(self.merged(terms), right))
        return terms

    def nesting(self) -> Terms:
        terms = self.interaction()
        while self.take("%in%"):
            terms = self.cross(self.merged(self.interaction()), terms)
        return terms

    def interaction(self) -> Terms:
        terms = self.power()
        while self.take(":"):
            terms = self.cross(terms, self.power())
        return terms

    def power(self) -> Terms:
        base = terms = self.atom()
        if self.take("^"):
            for _ in range(self.exponent() - 1):
                before, terms = len(terms), self.cross(terms, base)
                if len(terms) == before:
                    break
        return terms

    def exponent(self) -> int:
        bracketed = self.take("(")
        piece = self.waiting.pop() if self.waiting else ""
        if not (isinstance(piece, str) and re.fullmatch(r"[1-9]\d{0,8}", piece)) or (bracketed and not self.take(")")):
            raise unreadable(self.formula)
        return int(piece)

    def atom(self) -> Terms:
        piece = self.waiting.pop() if self.waiting else ""
        if not isinstance(piece, str):
            self.spend(len(piece))
            return {frozenset([factor]): (factor,) for factor in piece} or _intercept()
        if piece == "1":
            return _intercept()
        if piece[:1].isdigit():
            raise PostcardError(f"{excerpt(self.formula)} has the bare number {piece[:20]}. Wrap arithmetic in I().")
        if piece != "(" or self.brackets == _MAX_BRACKETS:
            raise unreadable(self.formula)
        self.brackets += 1
        terms = self.sum({})
        self.brackets -= 1
        if not self.take(")"):
            raise unreadable(self.formula)
        return terms

    def merged(self, terms: Terms) -> Terms:
        """The one interaction of all the factors in `terms`."""
        self.spend(sum(map(len, terms)))
        factors = tuple(dict.fromkeys(factor for term in terms.values() for factor in term))
        return {frozenset(factors): factors}

    def cross(self, left: Terms, right: Terms) -> Terms:
        self.spend(len(left) * len(right) + len(right) * sum(map(len, left)) + len(left) * sum(map(len, right)))
        crossed: Terms = {}
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                if (key := left_key | right_key) not in crossed:
                    crossed[key] = tuple(dict.fromkeys(left_term + right_term))
        return crossed

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > _MAX_WORK:
            raise too_many_terms(self.formula)


def _joined(terms: Terms, more: Terms) -> Terms:
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms
