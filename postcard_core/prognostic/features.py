"""Preprocessing for learners: imputation, coding and scaling, all learned from training rows alone."""

from __future__ import annotations

import functools
import heapq
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, Table, as_labels, is_missing
from postcard_core.data.encoding import Encoding, Values
from postcard_core.data.formula import Factor, Formula
from postcard_core.data.missing import MISSING_LEVEL, Imputation, find_gaps
from postcard_core.errors import Notes, listing

#: A row with several unknown levels is averaged over at most this many of the likeliest combinations.
_MOST_COMBINATIONS = 100


@attrs.frozen(eq=False)
class Features:
    """Turns a table into a learner's input.

    Attributes:
        inputs: The learner's `inputs`.
        shares: For each categorical factor, the share of each level in the training rows.
        centre: What is taken from each column of the matrix before it is divided by `scale`.
    """

    inputs: str
    imputation: Imputation
    encoding: Encoding
    shares: dict[str, list[float]]
    centre: Array
    scale: Array

    @classmethod
    def learn(cls, formula: Formula, table: Table, inputs: str) -> tuple[Features, Any]:
        """The features of the training rows, and those rows as the learner's input.

        A covariate that they all lack is left out. That happens in a fold, if only some studies collected it.
        """
        for name in formula.covariates:
            formula = formula.without(name) if is_missing(table[name]).all() else formula
        imputation = Imputation.learn(table, formula.covariates)
        formula = formula.adding(list(imputation.indicators.values()))
        encoding, values = Encoding.learn(formula, imputation.apply(table), one_hot=True)
        shares = {
            factor.source: (np.bincount(column.recoded(encoding.levels[factor.source])) / len(table)).tolist()
            for factor, column in values.items()
            if isinstance(column, Labels)
        }
        matrix = encoding.matrix(values, len(table))[1:].T
        centre, scale = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
        if inputs == "scaled":
            centre, spread = matrix.mean(axis=0), matrix.std(axis=0)
            scale = np.where(spread > 1e-13 * np.abs(centre), spread, 1)
        features = cls(inputs, imputation, encoding, shares, centre, scale)
        return features, features._frame(table) if inputs == "frame" else (matrix - centre) / scale

    def _frame(self, table: Table) -> pd.DataFrame:
        typed = self.imputation.typed(table)
        return pd.DataFrame({name: c.text() if isinstance(c, Labels) else c for name, c in typed.items()})

    def through(self, predict: Callable[[Any], Array], table: Table, notes: Notes) -> Array:
        """`predict` on the rows of `table`, with rows on the last axis of the result.

        A row with a level that training did not have gets the average of its predictions under the known
        levels, weighted by their shares. It is never taken for one of them.
        """
        if self.inputs == "frame":
            return predict(self._frame(table))
        self._note_gaps(table, notes)
        values = self.encoding.evaluate(self.imputation.apply(table))
        coded = {
            f: as_labels(c).recoded(self.encoding.levels[f.source])
            for f, c in values.items()
            if f.source in self.shares
        }
        unknown = {factor: codes < 0 for factor, codes in coded.items() if (codes < 0).any()}
        for factor, mask in unknown.items():
            if new := [level for level in as_labels(values[factor])[mask].used if level != MISSING_LEVEL]:
                notes.warn(
                    f"{factor.label!r} holds {listing(new)} in {table.rows(mask)}, which the history did not have. "
                    "Those rows are scored as the average over the history's levels, weighted by their shares.",
                    code="new_level",
                )
        if not unknown:
            return predict(self._matrix(values, len(table)))
        patterns, pattern_of = np.unique(np.array(list(unknown.values())), axis=1, return_inverse=True)
        result = None
        for position, pattern in enumerate(patterns.T):
            rows = np.flatnonzero(pattern_of.ravel() == position)
            lacking = [factor for factor, absent in zip(unknown, pattern, strict=True) if absent]
            part = {f: c[rows] if isinstance(c, Labels) else c[..., rows] for f, c in values.items()}
            for weight, picks in self._combinations(lacking):
                for factor, pick in zip(lacking, picks, strict=True):
                    part[factor] = Labels(np.full(len(rows), pick), tuple(self.encoding.levels[factor.source]))
                predicted = predict(self._matrix(part, len(rows)))
                result = np.zeros((*predicted.shape[:-1], len(table))) if result is None else result
                result[..., rows] += weight * predicted
        assert result is not None
        return result

    def _combinations(self, factors: Iterable[Factor]) -> list[tuple[float, tuple[int, ...]]]:
        def extend(found: list[tuple[float, tuple[int, ...]]], factor: Factor) -> list[tuple[float, tuple[int, ...]]]:
            shares = list(enumerate(self.shares[factor.source]))
            longer = ((weight * share, (*picks, pick)) for weight, picks in found for pick, share in shares)
            return heapq.nlargest(_MOST_COMBINATIONS, longer)

        start: list[tuple[float, tuple[int, ...]]] = [(1.0, ())]
        found = functools.reduce(extend, factors, start)
        total = sum(weight for weight, _ in found)
        return [(weight / total, picks) for weight, picks in found]

    def _matrix(self, values: Values, n: int) -> Array:
        return np.asarray((self.encoding.matrix(values, n)[1:].T - self.centre) / self.scale)

    def _note_gaps(self, table: Table, notes: Notes) -> None:
        as_given = [factor for factor in self.encoding.formula.factors if set(factor.columns) <= set(table.columns)]
        for name, gaps in find_gaps(table, as_given).items():
            if name in self.imputation.columns:
                text = f"Column {name!r} of the prognostic model is missing in {table.rows(gaps)}."
                if name in self.imputation.indicators or MISSING_LEVEL in self._levels_of(name):
                    notes.add(
                        f"{text} The model scores such rows as it learned to from the history's gaps.",
                        code="score_with_gaps",
                    )
                else:
                    rule = "the history's mean" if name in self.imputation.means else "the average over its levels"
                    notes.warn(
                        f"{text} The history had no such gaps, so these rows are scored at {rule}.",
                        code="score_with_gaps",
                    )

    def _levels_of(self, name: str) -> list[str]:
        factors = (factor for factor in self.encoding.formula.factors if factor.bare_column == name)
        return [level for factor in factors for level in self.encoding.levels.get(factor.source, ())]
