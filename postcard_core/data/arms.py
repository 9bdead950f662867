"""A trial's arms, their probabilities and its strata."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Labels, Table, as_labels, label
from postcard_core.errors import PostcardError, excerpt, listing, suggest

MAX_ARMS = 20


@attrs.frozen
class Arms:
    """The arms' names, the reference first. `numeric` says that they are numbers."""

    column: str
    names: tuple[str, ...]
    numeric: bool

    @classmethod
    def read(cls, column: str, values: Column, reference: object, order: Sequence[object] = ()) -> Arms:
        if isinstance(values, Labels):
            return cls.from_names(column, values.used, reference, order)
        names = dict.fromkeys(label(value) for value in pd.unique(values) if not np.isnan(value))
        return cls.from_names(column, list(names), reference, order, numeric=True)

    @classmethod
    def from_names(
        cls, column: str, found: Sequence[str], reference: object, order: Sequence[Any] = (), *, numeric: bool = False
    ) -> Arms:
        numeric = numeric or all(name.isdecimal() and name == str(int(name)) for name in found)
        names = sorted(found, key=float if numeric else str)
        if not 2 <= len(names) <= MAX_ARMS:
            raise PostcardError(
                f"Column {column!r} holds {len(names):,} arm{'s' * (len(names) != 1)} ({listing(names)}), but a "
                f"trial has 2 to {MAX_ARMS}. Check exposure_indicator and the data."
            )
        if len({" ".join(name.casefold().split()) for name in names}) < len(names):
            raise PostcardError(
                f"Column {column!r} has arms that differ only in spaces or letter case: "
                f"{listing(names, MAX_ARMS)}. Spell each arm in one way."
            )
        listed = [find_label("An entry of arms", arm, names) for arm in order] or names
        if absent := [name for name in names if name not in listed]:
            raise PostcardError(f"arms lacks {listing(absent)}. List every arm, or leave one's rows out with subset.")
        if reference is None and names != ["0", "1"]:
            raise PostcardError(
                f"Column {column!r} holds the arms {listing(names, MAX_ARMS)}, not 0 and 1. Name the control arm "
                f"with reference=...{', and give each arm an exposure_prob' * (len(names) > 2)}."
            )
        control = names[0] if reference is None else find_label("reference", reference, names)
        return cls(column, (control, *(name for name in listed if name != control)), numeric)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def labels(self) -> tuple[Any, ...]:
        """The arms as results show them."""
        if not self.numeric:
            return self.names
        return tuple(int(name) if float(name).is_integer() else float(name) for name in self.names)

    @property
    def is_indicator(self) -> bool:
        return sorted(self.names) == ["0", "1"]

    def codes(self, values: Column) -> Array:
        """Each row's arm as 0, 1, ..."""
        if self.numeric and not isinstance(values, Labels) and self.names == ("0", "1"):
            codes = np.where(values == 1, 1, np.where(values == 0, 0, -1))
        else:
            codes = as_labels(values).recoded(self.names)
        if (codes < 0).any():
            others = as_labels(values)[codes < 0].used or ["a missing value"]
            raise PostcardError(
                f"Column {self.column!r} holds {listing(others)}, but the arms are {listing(self.labels)}."
            )
        return codes

    def values(self, codes: Array) -> Column:
        """The column that a formula sees: a 0/1 number, or else categories."""
        if self.is_indicator:
            return np.asarray(np.array(self.labels, dtype=np.float64)[codes])
        return Labels(codes, self.names)

    def probabilities(self, exposure_prob: object) -> Array | None:
        """Each arm's probability, or `None` for the observed shares."""
        if isinstance(exposure_prob, str):
            if exposure_prob != "observed":
                raise PostcardError(
                    f"exposure_prob is the text {exposure_prob!r}. Give the treated arm's probability as a number "
                    'without quotes, such as 0.5 for 1:1, or pass "observed".'
                )
            return None
        if not isinstance(exposure_prob, Mapping):
            share = checks.number("exposure_prob", exposure_prob, 0, 1)
            if len(self) > 2:
                raise PostcardError(
                    f"exposure_prob is one number, but column {self.column!r} holds {len(self)} arms "
                    f'({listing(self.labels)}). Pass a mapping from each arm to its probability, or "observed".'
                )
            return np.array([1 - share, share])
        given = {find_label("An arm of exposure_prob", arm, self.names): p for arm, p in exposure_prob.items()}
        if absent := [name for name in self.names if name not in given]:
            raise PostcardError(f"exposure_prob lacks {listing(absent)}. Give every arm its probability.")
        shares = np.array([checks.number(f"exposure_prob of {name!r}", given[name], 0, 1) for name in self.names])
        if abs(shares.sum() - 1) > 0.005:
            raise PostcardError(f"The values of exposure_prob add up to {shares.sum():g}, but must add up to 1.")
        return np.asarray(shares / shares.sum())


def checked_order(arms: Any) -> tuple[Any, ...]:
    """The option `arms`, as far as it can be checked without data."""
    order = arms.tolist() if isinstance(arms, np.ndarray | pd.Index | pd.Series) else arms
    if not (isinstance(order, list | tuple) and len(order) > 1 and all(map(np.isscalar, order))):
        raise PostcardError(f'arms is {excerpt(arms)}, but must list every arm in order, as in ["Placebo", "Active"].')
    if (names := pd.Index(map(label, order))).has_duplicates:
        raise PostcardError(f"arms repeats {listing(names[names.duplicated()].unique())}. List each arm once.")
    return tuple(order)


def find_label(argument: str, value: object, names: Sequence[str]) -> str:
    """The one of `names` that `value` means."""
    if label(value) not in names:
        raise PostcardError(
            f"{argument} is {value!r}, but the data hold {listing(names, MAX_ARMS)}.{suggest(str(value), names)}"
        )
    return label(value)


def joint_strata(table: Table, strata: Sequence[str]) -> Labels:
    """One level for each combination of the `strata` columns that occurs."""
    columns = [as_labels(table[name]) for name in strata]
    codes = np.zeros(len(table), dtype=np.intp)
    for column in columns:
        _, first, codes = np.unique(codes * len(column.levels) + column.codes, True, True)
    names = (
        ", ".join(f"{name}={column.levels[column.codes[row]]}" for name, column in zip(strata, columns, strict=True))
        for row in first
    )
    return Labels(codes, tuple(names))
