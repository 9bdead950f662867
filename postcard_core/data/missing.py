"""What happens to missing values: an error, dropped rows, or imputed covariates."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Labels, Table, as_labels, as_numbers, is_missing
from postcard_core.data.encoding import compute
from postcard_core.data.formula import Factor, quote, unused_name
from postcard_core.errors import PostcardError

POLICIES = ("raise", "drop", "impute", "impute_and_drop")
MISSING_LEVEL = "(missing)"


def find_gaps(table: Table, factors: Iterable[Factor], required: Collection[str] = ()) -> dict[str, Array]:
    """For each column that lacks values which are needed, a mask of those rows.

    A gap is no loss where a factor still has a value, as `ifelse(is.na(y), 0, y)` has.
    """
    factors = list(factors)
    always = {*required, *(name for factor in factors if not factor.sees_gaps for name in factor.columns)}
    needed = {name: np.full(len(table), name in always) for f in factors if f.sees_gaps for name in f.columns}
    for factor in (factor for factor in factors if factor.sees_gaps):
        undefined = np.isnan(np.atleast_2d(compute(factor, table))).any(axis=0)
        for name in factor.columns:
            needed[name] |= undefined
    gaps = {name: is_missing(column) for name, column in table.columns.items()}
    gaps |= {name: gaps[name] & rows for name, rows in needed.items() if name in gaps}
    return {name: mask for name, mask in gaps.items() if mask.any()}


def rows_to_drop(
    table: Table, gaps: Mapping[str, Array], imputable: Collection[str], policy: str, *, in_history: bool = False
) -> dict[str, Array]:
    """Those of the `gaps` that cost rows under `policy`."""
    dropped, whose = {}, " of the history" if in_history else ""
    for name, mask in gaps.items():
        if name in imputable and policy.startswith("impute"):
            continue
        if not policy.endswith("drop"):
            if in_history:
                remedy = 'Pass missing="drop" to leave them out.'
            elif name in imputable:
                remedy = 'Pass missing="impute" or missing="drop".'
            elif policy == "impute":
                remedy = (
                    'Only baseline covariates are imputed. Pass missing="impute_and_drop" to leave these rows '
                    "out, or analyse multiply imputed data with pool()."
                )
            else:
                remedy = 'Pass missing="drop" to leave them out, or analyse multiply imputed data with pool().'
            raise PostcardError(
                f"Column {name!r}{whose} is missing in {table.rows(mask)}. {flag_advice(name, table) or remedy}",
                code="missing_covariate" if name in imputable else "missing_outcome",
            )
        dropped[name] = mask
    return dropped


def flag_advice(name: str, table: Table) -> str:
    """For a column with one label and blanks, how to say that a blank means no."""
    column = table[name]
    if not isinstance(column, Labels) or len(column.used) != 1:
        return ""
    return (
        f"Its only label is {column.used[0]!r}, as in a flag. If a blank means no, write "
        f'I({quote(name)} %in% "{column.used[0]}"), or give it a label with blank_as under [read] in a plan.'
    )


def with_missing_level(column: Labels) -> Labels:
    """`column` with its gaps as one more level."""
    levels = (*column.levels, unused_name(MISSING_LEVEL, column.levels))
    return Labels(np.where(column.codes < 0, len(column.levels), column.codes), levels, ranked=column.ranked)


@attrs.frozen
class Imputation:
    """Mean and indicator for numbers, and a level of its own for labels. It sees no arm and no outcome.

    `means` has each numeric column's mean (in a batch, that of each row's trial), and
    `indicators` the name of the 0/1 column added for it, if any.
    """

    columns: tuple[str, ...] = ()
    means: Mapping[str, float | Array] = attrs.field(factory=dict)
    indicators: Mapping[str, str] = attrs.field(factory=dict)

    @classmethod
    def learn(cls, table: Table, names: Collection[str]) -> Imputation:
        means, indicators = {}, {}
        for name in names:
            column = table[name]
            known = (column.codes >= 0 if isinstance(column, Labels) else np.isfinite(column)).reshape(table.batch, -1)
            if not known.any(axis=-1).all():
                raise PostcardError(f"Column {name!r} has no values to impute from. Leave it out.")
            if not isinstance(column, Labels):
                means[name] = _mean_by_trial(column, known)
                if np.isnan(column).any():
                    indicators[name] = unused_name(f"{name}_missing", table.columns)
        return cls(tuple(names), means, indicators)

    def typed(self, table: Table) -> dict[str, Column]:
        """Each of `columns` as the type that it was learned as, whatever its type in `table`."""
        return {
            name: as_numbers(name, table[name]) if name in self.means else as_labels(table[name])
            for name in self.columns
        }

    def apply(self, table: Table) -> Table:
        """`table` with the gaps filled and the indicators added."""
        filled, unfilled = self.typed(table), {}
        for name in self.columns:
            column = filled[name]
            mask = is_missing(column)
            if name in self.indicators:
                filled[self.indicators[name]] = mask.astype(np.float64)
            if not mask.any():
                continue
            unfilled[name] = column
            if isinstance(column, Labels):
                filled[name] = with_missing_level(column)
            else:
                filled[name] = np.where(mask, self.means[name], column)
        return attrs.evolve(table.assign(filled), unfilled=unfilled)


def _mean_by_trial(column: Array, known: Array) -> float | Array:
    if len(known) == 1:
        return float(column[known[0]].mean())
    return np.repeat(column.reshape(known.shape).mean(axis=-1, where=known), known.shape[1])
