"""Model formulas: an outcome and terms, whose factors are safe expressions."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Collection, Iterable, Sequence

import attrs

from postcard_core.data.columns import Labels, Table
from postcard_core.data.expression import Node, arguments_of, parse
from postcard_core.data.functions import CATEGORICAL, LEARNED, ROW_FUNCTIONS
from postcard_core.data.terms import MAX_TERMS, Token, expand, tokenize, too_many_terms
from postcard_core.errors import PostcardError, excerpt, suggest

FUNCTIONS = (*ROW_FUNCTIONS, *LEARNED, *CATEGORICAL, "offset")


def _asks_for_gaps(node: Node) -> bool:
    return node.value is ast.In or (node.kind, node.value) == ("call", "is.na")


@attrs.frozen(cache_hash=True)
class Factor:
    """One variable of a formula, such as `age` or `log(base)`."""

    label: str = attrs.field(eq=False)
    node: Node
    #: For a follow-up time, whether the data hold its logarithm.
    is_logged_time: bool = attrs.field(default=False, eq=False)

    @classmethod
    def parse(cls, text: str) -> Factor:
        node = parse(text, FUNCTIONS)
        for inner in node.walk():
            special = inner.kind == "call" and inner.value in (*CATEGORICAL, "offset")
            if special and (inner is not node or len(inner.arguments) != 1 or inner.keywords):
                raise PostcardError(
                    f"In {text!r}, {inner.value}() must stand alone and take one argument, as in {inner.value}(x)."
                )
        return cls(text, node)

    @classmethod
    def parse_outcome(cls, text: str) -> Factor:
        """As `parse`, but a call of an unknown name is a form such as `Surv(time, event)`, for an estimator to read.

        An argument may be a form itself.
        """
        call = re.fullmatch(r"(\w+)\s*\(.*\)", text, re.DOTALL)
        if call is None or call[1] in FUNCTIONS:
            return cls.parse(text)
        node = parse(text, (*FUNCTIONS, *re.findall(r"(\w+)\s*\(", text)))
        if node.kind != "call" or node.keywords:
            return cls.parse(text)
        return cls(text, Node("form", call[1], tuple(cls.parse_outcome(part).node for part in arguments_of(text))))

    @classmethod
    def column(cls, name: str) -> Factor:
        return cls(name, Node("name", name))

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        return self.node.found("name")

    @functools.cached_property
    def sees_gaps(self) -> bool:
        """Whether it says what a missing value means, by `is.na` or `%in%`."""
        return any(map(_asks_for_gaps, self.node.walk()))

    @property
    def questioned_columns(self) -> tuple[str, ...]:
        """The columns to which `is.na` or `%in%` is applied."""
        asked = (node.arguments[0] for node in self.node.walk() if _asks_for_gaps(node))
        return tuple(dict.fromkeys(str(n.value) for argument in asked for n in argument.walk() if n.kind == "name"))

    @property
    def arguments(self) -> tuple[Factor, ...]:
        """Those of a form."""
        written = zip(arguments_of(self.label), self.node.arguments, strict=True)
        return tuple(Factor(node.value if node.kind == "name" else text, node) for text, node in written)

    @property
    def parts(self) -> tuple[Factor, ...]:
        """The plain expressions in a form, in their order, or else the factor itself."""
        return tuple(part for one in self.arguments for part in one.parts) if self.node.kind == "form" else (self,)

    @property
    def is_offset(self) -> bool:
        return (self.node.kind, self.node.value) == ("call", "offset")

    def uses_labels(self, table: Table) -> bool:
        return any(isinstance(table[name], Labels) for name in self.columns)

    @functools.cached_property
    def forces_categories(self) -> bool:
        """Under `factor()`, and for a comparison, which R also codes as a factor."""
        node = self.node
        comparison = node.value == "I" and [argument.kind for argument in node.arguments] == ["test"]
        return node.kind == "call" and (node.value in CATEGORICAL or comparison)

    @property
    def bare_column(self) -> str | None:
        """The column's name if this is `x` or `factor(x)`."""
        node = self.node.arguments[0] if self.forces_categories else self.node
        return node.value if node.kind == "name" else None

    @functools.cached_property
    def source(self) -> str:
        """Text that parses to this factor again."""
        return quote(self.label) if self.node.kind == "name" else self.label

    @property
    def in_formula(self) -> str:
        """As it is written among the terms, where bare arithmetic needs its braces."""
        return self.source if self.node.kind in ("name", "call", "form") else f"{{{self.source}}}"


Term = tuple[Factor, ...]


@attrs.frozen
class Formula:
    """A parsed formula. The intercept is implied, and `follow_up` is the `T` of `offset(log(T))`."""

    response: Factor
    terms: tuple[Term, ...]
    follow_up: Factor | None = None
    #: Every column that the text names, also those that a minus removes.
    named: tuple[str, ...] = attrs.field(default=(), eq=False)

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def form(self) -> str | None:
        """`"Surv"` if the outcome is `Surv(time, event)`."""
        return self.response.node.value if self.response.node.kind == "form" else None

    @functools.cached_property
    def outcome_parts(self) -> tuple[Factor, ...]:
        """The arguments of the outcome's form, with those of any form within it, or else the outcome."""
        return self.response.parts

    @functools.cached_property
    def all_factors(self) -> tuple[Factor, ...]:
        """The factors with the outcome and the follow-up."""
        return (*self.outcome_parts, *self.factors, *([self.follow_up] if self.follow_up else []))

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the terms use."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @functools.cached_property
    def outcome_columns(self) -> tuple[str, ...]:
        """The columns that are known only after follow-up. In `I(y - base) ~ base`, that is `y` alone."""
        later = tuple(name for name in self.response.columns if name not in self.covariates)
        return (later or self.response.columns) + (self.follow_up.columns if self.follow_up else ())

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.outcome_columns + self.covariates))

    @property
    def forced_categories(self) -> set[str]:
        """Columns that are used as `factor(x)` and in no other way."""
        other = {name for f in self.factors if not (f.forces_categories and f.bare_column) for name in f.columns}
        return set(self.covariates) - other

    @property
    def learns_from_data(self) -> bool:
        """Whether a row's values depend on other rows, as under `scale(x)`."""
        return any(name in LEARNED for factor in self.all_factors for name in factor.node.found("call"))

    def adding(self, names: Sequence[str]) -> Formula:
        if not names:
            return self
        return attrs.evolve(self, terms=self.terms + tuple((Factor.column(name),) for name in names))

    def without(self, column: str) -> Formula:
        """The formula less every term that uses `column`."""
        kept = (term for term in self.terms if not any(column in factor.columns for factor in term))
        return attrs.evolve(self, terms=tuple(kept))

    def text_with(self, terms: Sequence[str]) -> str:
        """A formula with this response and follow-up, and other terms."""
        offset = [f"offset({self.follow_up.label})"] if self.follow_up else []
        return f"{self.response.in_formula} ~ {' + '.join([*terms, *offset]) or '1'}"

    @property
    def term_texts(self) -> list[str]:
        return [":".join(factor.in_formula for factor in term) for term in self.terms]

    def __str__(self) -> str:
        return self.text_with(self.term_texts)


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.replace(".", "_").isidentifier() and name[0] != "." else f"`{name}`"


def unused_name(name: str, taken: Collection[object]) -> str:
    while name in taken:
        name += "_"
    return name


def parse_formula(text: object, columns: Iterable[object] | None = None, hidden: Collection[object] = ()) -> Formula:
    """Parse `text`. A `.` stands for the data's `columns` that are no outcome or follow-up, and not `hidden`."""
    if not isinstance(text, str):
        raise PostcardError(f'A formula must be text such as "y ~ arm + age", not {excerpt(text)}.')
    names = [] if columns is None else [str(name) for name in columns]
    formula = _parse(text, tuple(name for name in names if name not in hidden))
    known = {*names, *formula.columns}
    for name in formula.named:
        if columns is not None and name not in known:
            raise PostcardError(f"{text!r} removes {name!r}, which is not a column.{suggest(name, names)} Correct it.")
    for name in formula.outcome_columns:
        if name in formula.covariates:
            raise PostcardError(
                f"Column {name!r} is both a covariate and the outcome or follow-up in {text!r}. Covariates must "
                "be known at baseline, so remove it from the terms."
            )
    return formula


def formula_columns(formula: str) -> tuple[tuple[str, ...], bool]:
    """The columns that a formula names, and whether its `.` asks for all the others too."""
    named = parse_formula(formula).named
    marker = unused_name("_", named)
    return named, marker in _parse(formula, (marker,)).columns


def default_prog_formula(formula: str) -> str:
    """The formula's outcome and offset on all other columns."""
    return parse_formula(formula).text_with(["."])


@functools.lru_cache(maxsize=64)
def _parse(text: str, available: tuple[str, ...]) -> Formula:
    tokens = list(tokenize(text))
    if Token("symbol", "|") in tokens:
        raise PostcardError(f"{excerpt(text)} has a '|'. Random effects and multi-part formulas are not supported.")
    tildes = [position for position, token in enumerate(tokens) if token == Token("symbol", "~")]
    if tildes != [1] or tokens[0].kind not in ("column", "expression"):
        raise PostcardError(
            f"{excerpt(text)} must have one outcome, a '~', and then the terms, as in \"y ~ arm + age\". "
            "Wrap arithmetic on the outcome in I()."
        )
    distinct = [token for token in dict.fromkeys(tokens) if token.kind in ("column", "expression")]
    if len(distinct) > MAX_TERMS:
        raise too_many_terms(text)
    written = {}
    for token in distinct:
        read = Factor.parse if token != tokens[0] or token in tokens[2:] else Factor.parse_outcome
        written[token] = Factor.column(token.text) if token.kind == "column" else read(token.text)
    response = written[tokens[0]]
    after_baseline = {name for f in written.values() if f is response or f.is_offset for name in f.columns}

    numbers: dict[Factor, int] = {}

    def numbered(factors: Iterable[Factor]) -> list[int]:
        return [numbers.setdefault(factor, len(numbers)) for factor in factors]

    numbered(written.values())
    pieces: dict[Token, str | list[int]] = {token: numbered([factor]) for token, factor in written.items()}
    if (dot := Token("symbol", ".")) in tokens:
        pieces[dot] = numbered(Factor.column(name) for name in available if name not in after_baseline)
    expanded, factors = expand(text, [pieces.get(token, token.text) for token in tokens[2:]]), list(numbers)
    if () not in expanded:
        raise PostcardError(f"{excerpt(text)} has no intercept, which the method needs. Remove the '- 1' or '0 +'.")
    terms = [tuple(factors[number] for number in term) for term in expanded[1:]]
    offsets = [term for term in terms if any(factor.is_offset for factor in term)]
    if [len(term) for term in offsets] not in ([], [1]) or len(offsets) != sum(f.is_offset for f in factors):
        raise PostcardError(
            f"The offset in {excerpt(text)} is not supported. The one form is a single '+ offset(log(time))', "
            "where time is each participant's follow-up."
        )
    follow_up = _follow_up(offsets[0][0]) if offsets else None
    named = tuple(dict.fromkeys(name for factor in factors for name in factor.columns))
    return Formula(response, tuple(term for term in terms if term not in offsets), follow_up, named)


def _follow_up(offset: Factor) -> Factor:
    """The `T` of `offset(log(T))` or of `offset(logT)`. Its label is what stands inside `offset()`."""
    label, inner = (
        offset.label[offset.label.index("(") + 1 : offset.label.rindex(")")].strip(),
        offset.node.arguments[0],
    )
    if (inner.kind, inner.value, len(inner.arguments), inner.keywords) == ("call", "log", 1, ()):
        return Factor(label, inner.arguments[0])
    return Factor(label, Node("call", "exp", (inner,)), is_logged_time=True)
