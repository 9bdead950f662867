"""Model formulas: formulaic expands the terms, and each factor is a safe expression."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterable, Sequence

import attrs

from postcard_core.data.expression import Node, parse
from postcard_core.data.functions import CATEGORICAL, LEARNED, MATHS
from postcard_core.errors import PostcardError, suggest

MAX_TERMS = 2000
_FUNCTIONS = (*MATHS, *LEARNED, *CATEGORICAL, "offset")


@attrs.frozen
class Factor:
    """One variable of a formula, such as `age` or `log(base)`."""

    label: str = attrs.field(eq=False)
    node: Node

    @classmethod
    def parse(cls, text: str) -> Factor:
        node = parse(text, _FUNCTIONS)
        for inner in node.walk():
            special = inner.kind == "call" and inner.value in (*CATEGORICAL, "offset")
            if special and (inner is not node or len(inner.arguments) != 1 or inner.keywords):
                raise PostcardError(
                    f"In {text!r}, {inner.value}() must stand alone and take one argument, as in {inner.value}(x)."
                )
        return cls(text, node)

    @classmethod
    def column(cls, name: str) -> Factor:
        return cls(name, Node("name", name))

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        return self.node.found("name")

    @property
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

    @property
    def source(self) -> str:
        """Text that parses to this factor again."""
        return quote(self.label) if self.node.kind == "name" else self.label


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

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the terms use."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The columns that are known only after follow-up. In `I(y - base) ~ base`, that is `y` alone."""
        later = tuple(name for name in self.response.columns if name not in self.covariates)
        return (later or self.response.columns) + (self.follow_up.columns if self.follow_up else ())

    @property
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
        everything = (self.response, *self.factors, *([self.follow_up] if self.follow_up else []))
        return any(name in LEARNED for factor in everything for name in factor.node.found("call"))

    def adding(self, names: Sequence[str]) -> Formula:
        return attrs.evolve(self, terms=self.terms + tuple((Factor.column(name),) for name in names))

    def without(self, column: str) -> Formula:
        """The formula less every term that uses `column`."""
        kept = (term for term in self.terms if not any(column in factor.columns for factor in term))
        return attrs.evolve(self, terms=tuple(kept))

    def text_with(self, terms: Sequence[str]) -> str:
        """A formula with this response and follow-up, and other terms."""
        offset = [f"offset({self.follow_up.label})"] if self.follow_up else []
        return f"{self.response.source} ~ {' + '.join([*terms, *offset]) or '1'}"

    @property
    def term_texts(self) -> list[str]:
        return [":".join(factor.source for factor in term) for term in self.terms]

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
        raise PostcardError(f'A formula must be text such as "y ~ arm + age", not {text!r}.')
    names = [] if columns is None else [str(name) for name in columns]
    formula = _parse(text, tuple(name for name in names if name not in hidden))
    for name in formula.named:
        if columns is not None and name not in names and name not in formula.columns:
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


def _substitute(text: str, available: tuple[str, ...]) -> tuple[str, list[Factor]]:
    """Swap each factor for `f<i>`, so that formulaic sees the algebra and no code."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = list(tokenize(text))
    except FormulaicError as error:
        raise _unreadable(text, error) from None
    factors: dict[Factor, int] = {}

    def alias(factor: Factor) -> str:
        return f"f{factors.setdefault(factor, len(factors))}"

    pieces, outcome, left = [], set[str](), True
    for token in tokens:
        kind = token.kind.value
        if token.token == "." or kind not in ("name", "python"):
            left = left and "~" not in token.token
            pieces.append("%in%" if token.token == "in" else token.token)
            continue
        factor = Factor.column(token.token) if kind == "name" else Factor.parse(token.token)
        if left or "offset" in factor.node.found("call"):
            outcome.update(factor.columns)
        pieces.append(alias(factor))
    if "." in pieces:
        others = [alias(Factor.column(name)) for name in available if name not in outcome]
        pieces = [f"({' + '.join(others) or '1'})" if piece == "." else piece for piece in pieces]
    _refuse_explosion(text, pieces)
    return " ".join(pieces), list(factors)


def _refuse_explosion(text: str, pieces: list[str]) -> None:
    """Expanding `(a + b + ...)^9` or twenty crossed factors would take hours."""
    source = " ".join(pieces)
    size, worst = source.count("f"), 1.0
    for piece, after in itertools.pairwise(pieces):
        if piece in ("^", "**") and after.isdigit():
            worst = max(worst, float(min(size, 1000)) ** min(int(after), 50))
    crossed = max(part.count("*") for part in source.replace("**", "^").split("+"))
    if size > MAX_TERMS or worst > 200_000 or crossed > 10:
        raise PostcardError(f"{text[:200]!r} expands to too many terms (the limit is {MAX_TERMS:,}). Use fewer.")


@functools.lru_cache(maxsize=64)
def _parse(text: str, available: tuple[str, ...]) -> Formula:
    import formulaic

    source, factors = _substitute(text, available)
    if "|" in source:
        raise PostcardError(f"{text!r} has a '|'. Random effects and multi-part formulas are not supported.")
    try:
        parsed = formulaic.Formula(source)
    except Exception as error:  # formulaic's parser raises built-in errors too
        raise _unreadable(text, error) from None
    if source.count("~") != 1 or not hasattr(parsed, "lhs") or len(source.split("~")[0].split()) != 1:
        raise PostcardError(
            f"{text!r} must have one outcome, a '~', and then the terms, as in \"y ~ arm + age\". "
            "Wrap arithmetic on the outcome in I()."
        )
    left, right = ([tuple(f.expr for f in term.factors) for term in side] for side in (parsed.lhs, parsed.rhs))
    if ("1",) not in right:
        raise PostcardError(f"{text!r} has no intercept, which the method needs. Remove the '- 1' or '0 +'.")
    right.remove(("1",))
    if len(left) != 1 or len(right) > MAX_TERMS or any(e[0] != "f" for term in left + right for e in term):
        raise PostcardError(f"{text!r} has a bare number or over {MAX_TERMS:,} terms. Wrap arithmetic in I().")
    response, *terms = (tuple(factors[int(alias[1:])] for alias in term) for term in left + right)
    offsets = [term for term in terms if any("offset" in factor.node.found("call") for factor in term)]
    if len(offsets) != sum("offset" in factor.node.found("call") for factor in factors):
        offsets.append(())
    named = tuple(dict.fromkeys(name for factor in factors for name in factor.columns))
    return Formula(response[0], tuple(t for t in terms if t not in offsets), _follow_up(offsets, text), named)


def _follow_up(offsets: list[Term], text: str) -> Factor | None:
    if not offsets:
        return None
    if len(offsets) == 1 and len(offsets[0]) == 1:
        offset = offsets[0][0]
        inner = offset.node.arguments[0]
        if (inner.kind, inner.value, len(inner.arguments), inner.keywords) == ("call", "log", 1, ()):
            return Factor(offset.label[offset.label.index("(") + 1 : -1].strip(), inner.arguments[0])
    raise PostcardError(
        f"The offset in {text!r} is not supported. The one form is a single '+ offset(log(time))', "
        "where time is each participant's follow-up."
    )


def _unreadable(text: str, error: Exception) -> PostcardError:
    return PostcardError(
        f"Cannot read the formula {text!r}. Check its operators and brackets, wrap arithmetic in I(), "
        f"and put a name with spaces in backticks. ({type(error).__name__})"
    )
