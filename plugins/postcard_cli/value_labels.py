"""Whether a labelled column of a SAS, Stata or SPSS file is given as its codes or as its labels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs
import pandas as pd

import postcard_core as pc
from postcard_cli.plan_file import Plan
from postcard_cli.readers.cells import Cell, cell_text, fold
from postcard_cli.readers.numbers import as_number
from postcard_core.toolkit import ColumnUses, resolve_component

Codebook: TypeAlias = Mapping[Cell, str]
_NUMBER = re.compile(r"(?:(?<!\S)-)?\d+(?:\.\d+)?")


@attrs.frozen
class Naming:
    """The values of each column that a plan spells out, and the column of visits if it has one."""

    values: Mapping[str, Sequence[str | float]]
    visit: str | None

    @classmethod
    def of(cls, plan: Plan, uses: ColumnUses) -> Naming:
        given, visit = plan.values.get("estimator"), None
        options = given if isinstance(given, Mapping) else {}
        if given is not None:
            visit = resolve_component(pc.Estimator, given).occasion  # type: ignore[type-abstract]
        shares, levels = plan.values.get("exposure_prob"), options.get("levels")
        arms = [
            plan.values.get("reference"),
            *plan.values.get("arms", ()),
            *(shares if isinstance(shares, Mapping) else ()),
        ]
        named: list[tuple[str | None, Sequence[object]]] = [*uses.quoted.items(), *uses.numbers.items()]
        named += [(plan.values.get("exposure_indicator"), arms), (visit, [options.get("at")])]
        if uses.outcome and uses.outcome[-1].text in uses.outcome[-1].columns:
            named.append((uses.outcome[-1].text, [plan.values.get("event"), *(levels if type(levels) is list else ())]))
        values: dict[str, list[str | float]] = {}
        for name, found in named:
            values.setdefault(name or "", []).extend(
                value if isinstance(value, str) else float(value)
                for value in found
                if isinstance(value, str | int | float)
            )
        return cls(values, visit)

    def has_words(self, name: str) -> bool:
        """Whether the plan gives a value of the column that is no number."""
        return any(as_number(value) is None for value in self.values.get(name, ()))

    def coded(self, column: pd.Series, codebook: Codebook) -> pd.Series:
        """The column as the plan names its values. If it names none, the column stays as it was read."""
        if column.dtype.kind == "M":
            return column
        named, labels = self.values.get(column.name, ()), set(codebook.values())
        codes = set(map(cell_text, codebook))
        words = [v for v in named if isinstance(v, str) and (v in labels or (v not in codes and as_number(v) is None))]
        by_code = [value for value in named if value in codebook and cell_text(value) not in labels]
        if column.name == self.visit and words and by_code:
            raise pc.PostcardError(
                f"The plan names the visits in {column.name!r} both by label ({words[0]!r}) and by code "
                f"({cell_text(by_code[0])}, which is {codebook[by_code[0]]!r}). Use the labels or the codes throughout."
            )
        if column.dtype.kind == "f":
            return with_labels(column, codebook) if words else column
        texts, held = set(map(cell_text, named)), set(column.dropna().unique())
        are_limits = all(isinstance(v, float) for v in named) and all(as_number(label) is None for label in labels)
        if not words and texts - labels - held and (texts <= codes or are_limits):
            as_codes = with_codes(column, codebook)
            is_number = column.name == self.visit and as_codes.cat.ordered
            return as_codes.astype(object).astype(float) if is_number else as_codes
        if column.name == self.visit or (words and held.isdisjoint(labels)):
            labelled = with_labels(column, codebook)
            return labelled.cat.as_unordered() if is_numbered_by_alphabet(labelled) else labelled
        return column

    def reason(self, name: str, *, by_labels: bool) -> str:
        """The note on a column that was given in the other way."""
        if by_labels:
            return f"The plan names {name!r} by its value labels, so those were used in place of the codes."
        return f"The plan names {name!r} by its codes, so those were used in place of the value labels."


def is_numbered_by_alphabet(labelled: pd.Series) -> bool:
    """Stata's encode makes Week 12 the first of Week 4, Week 8 and Week 12. Such codes declare no order."""
    levels = list(labelled.cat.remove_unused_categories().cat.categories)
    words = {_NUMBER.sub("0", level) for level in levels}
    numbers = [tuple(map(float, _NUMBER.findall(level))) for level in levels]
    return levels == sorted(levels) and len(words) == 1 and numbers != sorted(numbers)


def _codes_of(column: pd.Series, codebook: Codebook) -> dict[object, Cell]:
    """The code of each value in a column that holds codes, as numbers or as text, or labels."""
    values = column.dropna().unique().tolist()
    if column.dtype.kind == "f":
        return {value: value for value in values}
    by_label = {label: code for code, label in codebook.items()}
    is_numeric = all(isinstance(code, float) for code in codebook)
    numbers = {value: number for value in values if is_numeric and (number := as_number(value)) is not None}
    return {value: by_label.get(value, numbers.get(value, value)) for value in values}


def with_labels(column: pd.Series, codebook: Codebook) -> pd.Series:
    """The column as its labels, in the order of the codes."""
    codes = _codes_of(column, codebook)
    every = {*codebook, *codes.values()}
    is_ordered = all(isinstance(code, float) for code in every)
    levels = {code: codebook.get(code, cell_text(code)) for code in sorted(every, key=_place)}
    if column.dtype.kind == "f" and len(set(levels.values())) < len(levels):
        raise pc.PostcardError(f"Column {column.name!r} has one label for several codes. Use its codes in the plan.")
    labelled = column.astype(object).map({value: levels[code] for value, code in codes.items()})
    return labelled.astype(pd.CategoricalDtype(list(dict.fromkeys(levels.values())), ordered=is_ordered))


def _place(code: Cell) -> tuple[float, str]:
    return (code, "") if isinstance(code, float) else (float("inf"), cell_text(code))


def with_codes(column: pd.Series, codebook: Codebook) -> pd.Series:
    """A column of categories as its codes. They stay categories, in the order of the codes."""
    codes = _codes_of(column, codebook)
    every = sorted({*codebook, *codes.values()}, key=_place)
    texts = column.astype(object).map({value: cell_text(code) for value, code in codes.items()})
    return texts.astype(pd.CategoricalDtype(list(map(cell_text, every)), all(isinstance(c, float) for c in every)))


def in_one_coding(frames: Sequence[pd.DataFrame], codebooks: Sequence[dict[str, Codebook]]) -> None:
    """Rewrite the labelled columns that two files share, so that the joined file's are coded as the data's are."""
    (data, subjects), (our_books, their_books) = frames, codebooks
    in_data = {fold(name): name for name in data.columns}
    for name in subjects.columns:
        own_name = in_data.get(fold(name))
        if own_name is None or not (own_name in our_books or name in their_books):
            continue
        ours, theirs = data[own_name], subjects[name]
        if "M" in (ours.dtype.kind, theirs.dtype.kind) or ours.isna().all():
            continue
        our_book, their_book = our_books.get(own_name, {}), their_books.get(name, {})
        by_label = {label: code for code, label in our_book.items()}
        is_unique = len(by_label) == len(our_book)
        recoded = {code: by_label[label] for code, label in their_book.items() if is_unique and label in by_label}
        book = {code: label for code, label in their_book.items() if code not in recoded} | dict(our_book)
        codes = {value: recoded.get(code, code) for value, code in _codes_of(theirs, their_book or book).items()}
        if ours.dtype.kind == "f":
            is_numeric = all(isinstance(code, float) for code in codes.values())
            subjects[name] = theirs.astype(object).map(codes).astype(float if is_numeric else object)
        else:
            held = set(ours.dropna().unique())
            holds_labels = not held.isdisjoint(book.values())
            spelling = {code: value for value, code in _codes_of(ours, book).items()}
            texts = {
                value: spelling.get(code, book[code] if holds_labels and code in book else cell_text(code))
                for value, code in codes.items()
            }
            subjects[name] = theirs.astype(object).map(texts)
        our_books[own_name] = their_books[name] = book
