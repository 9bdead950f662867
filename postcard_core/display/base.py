"""Results describe themselves as blocks, which print in a terminal, a notebook or a report."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import attrs
import pandas as pd

from postcard_core.serialise import encodable

#: Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_WIDTH = 100


@attrs.frozen
class Heading:
    text: str


@attrs.frozen
class Facts:
    """Labelled lines."""

    items: Mapping[str, str]


@attrs.frozen
class Grid:
    """A table of text. The first `labels` columns are set to the left, and the rest to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@attrs.frozen
class Bullets:
    title: str
    items: Sequence[str]


#: A plain string is a paragraph.
Block: TypeAlias = Heading | Facts | Grid | Bullets | str


def number(value: float, digits: int = 4) -> str:
    """`value` to `digits` significant digits, without an exponent where that stays short."""
    if math.isnan(value):
        return "none"
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def beside(error: float) -> Callable[[float], str]:
    """A format for estimates, with enough digits to show three of their standard `error`."""

    def format(value: float) -> str:
        if not (error > 0 and 0 < abs(value) < math.inf):
            return number(value)
        return number(value, min(max(4, 2 + math.ceil(math.log10(abs(value) / error))), 15))

    return format


def interval_text(low: float, high: float, error: float = math.nan) -> str:
    """Both limits with the decimals of the larger, or more where the smaller needs them to show two digits."""
    finite = sorted(abs(limit) for limit in (low, high) if math.isfinite(limit) and limit != 0)
    texts = [beside(error)(limit) for limit in finite]
    if not finite or any("e" in text for text in texts):
        return f"{beside(error)(low)} to {beside(error)(high)}"
    decimals = max(len(texts[-1].partition(".")[2]), 1 - math.floor(math.log10(finite[0])))
    return " to ".join(f"{limit:,.{decimals}f}" if math.isfinite(limit) else number(limit) for limit in (low, high))


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(value: float, digits: int = 0) -> str:
    return f"{round(100 * value, digits) + 0:.{digits}f}%"


def level_text(level: float) -> str:
    return f"{100 * level:g}%"


def in_a_sentence(phrase: str) -> str:
    """`Rate ratio` as `rate ratio`, leaving a name such as `HC3` alone."""
    return phrase[0].lower() + phrase[1:] if phrase[1:2].islower() or phrase.startswith("A ") else phrase


def literal(text: object, width: int = 40) -> str:
    """A user's text for a plot: wrapped, and with no dollar sign that matplotlib would read as mathematics."""
    return textwrap.fill(encodable(str(text)), width, max_lines=3, placeholder="...").replace("$", r"\$")


def table_blocks(table: pd.DataFrame, most: int = 40) -> list[Block]:
    """A data frame's first rows, or the sentence in its `attrs["in_short"]` if it is not for reading.

    The columns in `attrs["unshown"]` are for programs alone, and `attrs["caption"]` stands under the table.
    """
    if "in_short" in table.attrs:
        return [str(table.attrs["in_short"])]
    table = table.drop(columns=list(table.attrs.get("unshown", ())))

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if math.isnan(value) else number(value)
        return f"{value:,}" if type(value) is int else str(value)

    rows = [[cell(value) for value in row.values()] for row in table.head(most).to_dict("records")]
    rest = [f"These are the first {most} of {len(table):,} rows."] if len(table) > most else []
    caption = [str(table.attrs["caption"])] if "caption" in table.attrs else []
    return [Grid([str(name) for name in table.columns], rows), *rest, *caption]


def as_text(blocks: Iterable[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(block.text)
        elif isinstance(block, Facts):
            width = max(map(len, block.items)) + 2
            parts.append("\n".join(f"{key + ':':<{width}}{value}" for key, value in block.items.items()))
        elif isinstance(block, Grid):
            lines = [block.header, *block.rows]
            widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
            sides = [str.ljust if column < block.labels else str.rjust for column in range(len(widths))]
            padded = (zip(sides, line, widths, strict=True) for line in lines)
            parts.append("\n".join("  ".join(side(cell, w) for side, cell, w in line).rstrip() for line in padded))
        elif isinstance(block, Bullets):
            items = [textwrap.fill(item, _WIDTH, initial_indent="- ", subsequent_indent="  ") for item in block.items]
            parts += ["\n".join([f"{block.title}:", *items])] if items else []
        else:
            parts.append(textwrap.fill(block, _WIDTH))
    return "\n\n".join(parts)


def _tag(name: str, text: str, attributes: str = "") -> str:
    """The one place where text enters HTML. Dollars are fenced off, since notebooks read them as mathematics."""
    return f"<{name}{attributes}>{html.escape(text).replace('$', '<span>$</span>')}</{name}>"


def as_html(blocks: Iterable[Block]) -> str:
    left, right = ' style="text-align:left"', ' style="text-align:right"'
    parts = []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(_tag("h3", block.text))
        elif isinstance(block, Facts):
            rows = (f"<tr>{_tag('th', key, left)}{_tag('td', value, left)}</tr>" for key, value in block.items.items())
            parts.append(f'<table class="facts">{"".join(rows)}</table>')
        elif isinstance(block, Grid):
            head, *body = (
                "".join(_tag(name, cell, left if column < block.labels else right) for column, cell in enumerate(line))
                for name, line in [("th", block.header), *(("td", row) for row in block.rows)]
            )
            lines = "".join(f"<tr>{line}</tr>" for line in body)
            parts.append(f'<table class="grid"><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table>')
        elif isinstance(block, Bullets):
            items = "".join(_tag("li", item) for item in block.items)
            parts += [f"{_tag('h4', block.title) if block.title else ''}<ul>{items}</ul>"] if items else []
        else:
            parts.append(_tag("p", block))
    return "\n".join(parts)


class Displayed:
    """Gives a result its text and its notebook form from `_blocks`."""

    __slots__ = ()

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return f"<div>{as_html(self._blocks())}</div>"


def blocks_of(result: Displayed) -> list[Block]:
    """What a result prints, for another that shows it within its own."""
    return result._blocks()


class Summary(str):
    """Text that shows without quotes at a prompt, and as tables in a notebook."""

    _html: str

    def __new__(cls, blocks: Sequence[Block] | str) -> Summary:
        text = super().__new__(cls, blocks if isinstance(blocks, str) else as_text(blocks))
        text._html = as_html([blocks] if isinstance(blocks, str) else blocks)
        return text

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<div>{self._html}</div>"
