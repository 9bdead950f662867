"""What happens to missing values: an error, dropped rows, or imputed covariates."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.columns import Column, Labels, Table, as_labels, as_numbers, is_missing
from postcard_core.data.formula import unused_name
from postcard_core.errors import PostcardError

POLICIES = ("raise", "drop", "impute", "impute_and_drop")
MISSING_LEVEL = "(missing)"


def rows_to_drop(table: Table, covariates: Collection[str], policy: str) -> dict[str, Array]:
    """For each column that costs rows under `policy`, a mask of those rows."""
    dropped = {}
    for name, column in table.columns.items():
        mask = is_missing(column)
        if not mask.any() or (name in covariates and policy.startswith("impute")):
            continue
        if not policy.endswith("drop"):
            if name in covariates:
                remedy = 'Pass missing="impute" or missing="drop".'
            elif policy == "impute":
                remedy = (
                    'Only baseline covariates are imputed. Pass missing="impute_and_drop" to leave these rows '
                    "out, or analyse multiply imputed data with pool()."
                )
            else:
                remedy = 'Pass missing="drop" to leave them out, or analyse multiply imputed data with pool().'
            raise PostcardError(f"Column {name!r} is missing in {table.rows(mask)}. {remedy}")
        dropped[name] = mask
    return dropped


@attrs.frozen
class Imputation:
    """Mean and indicator for numbers, and a level of its own for labels. It sees no arm and no outcome.

    `means` has each numeric column's mean, and `indicators` the name of the 0/1 column added for it, if any.
    """

    columns: tuple[str, ...] = ()
    means: Mapping[str, float] = attrs.field(factory=dict)
    indicators: Mapping[str, str] = attrs.field(factory=dict)

    @classmethod
    def learn(cls, table: Table, names: Collection[str]) -> Imputation:
        means, indicators = {}, {}
        for name in names:
            column = table[name]
            if is_missing(column).all():
                raise PostcardError(f"Column {name!r} has no values to impute from. Leave it out.")
            if not isinstance(column, Labels):
                means[name] = float(np.mean(column[np.isfinite(column)]))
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
        filled = self.typed(table)
        for name in self.columns:
            column = filled[name]
            mask = is_missing(column)
            if name in self.indicators:
                filled[self.indicators[name]] = mask.astype(np.float64)
            if not mask.any():
                continue
            if isinstance(column, Labels):
                levels = (*column.levels, unused_name(MISSING_LEVEL, column.levels))
                filled[name] = Labels(np.where(mask, len(column.levels), column.codes), levels)
            else:
                filled[name] = np.where(mask, self.means[name], column)
        return table.assign(filled)
