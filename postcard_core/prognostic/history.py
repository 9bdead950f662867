"""Historical controls, checked and split into folds."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.columns import Labels, Table, as_labels, label
from postcard_core.data.encoding import refuse_unfit_text
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.data.missing import find_gaps, flag_advice
from postcard_core.data.outcome import read_follow_up
from postcard_core.data.participants import copied_covariates, joint_codes
from postcard_core.data.screening import note_doubts, refuse_unknown_labels
from postcard_core.data.selection import Rows, Selection
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.estimation.prepare import checked_outcome, keep_complete
from postcard_core.estimation.specification import require_rate_family
from postcard_core.interfaces.family import Family
from postcard_core.prognostic.features import Features

MIN_ROWS = 10


@attrs.frozen(eq=False)
class History:
    """Historical controls under one or more formulas for the same outcome. `kept` are their rows in the frame."""

    formulas: Mapping[str, Formula]
    table: Table
    y: Array
    time: Array | None
    groups: Array | None
    kept: Array

    @classmethod
    def read(
        cls,
        preproc: Any,
        rows: Rows,
        family: Family,
        notes: Notes,
        *,
        event: Any = None,
        missing: str = "raise",
        groups: str | None = None,
        hidden: Collection[str] = (),
    ) -> History:
        """`hidden` columns may not be covariates. Like the `groups` column, they are no part of a formula's `.`."""
        texts = dict(preproc) if isinstance(preproc, Mapping) else {str(preproc): preproc}
        frame, not_in_dot = rows.frame, [*hidden, groups, *rows.participant]
        formulas = {str(name): parse_formula(text, frame.columns, not_in_dot) for name, text in texts.items()}
        if len({(formula.response, formula.follow_up) for formula in formulas.values()}) != 1:
            raise PostcardError(
                "There must be at least one formula, and all formulas must have the same outcome and the same offset."
            )
        first = next(iter(formulas.values()))
        if first.follow_up is not None:
            require_rate_family(family)
        if groups is not None and not isinstance(groups, str):
            raise PostcardError("groups must be the name of a column, such as the study.")
        covariates = [name for formula in formulas.values() for name in formula.covariates]
        if used := [name for name in hidden if name in covariates]:
            raise PostcardError(
                f"A prognostic formula uses {listing(used)}, but may use baseline covariates only. Remove it."
            )
        table = Table.read(frame, [*first.columns, *covariates, *([groups] if groups else [])], "the history")
        checks.choice("missing", missing, ("raise", "drop"))
        never_imputed = (groups, *first.response.columns, *first.outcome_columns)
        essential = attrs.evolve(table, columns={n: c for n, c in table.columns.items() if n in never_imputed})
        refuse_unknown_labels(
            [f for formula in formulas.values() for f in formula.all_factors], rows.source, "the history"
        )
        dropped = find_gaps(essential, [first.response, *filter(None, [first.follow_up])], [groups] if groups else [])
        if dropped and missing == "raise":
            name = next(iter(dropped))
            raise PostcardError(
                f"Column {name!r} of the history is missing in {table.rows(dropped[name])}. "
                + (flag_advice(name, table) or 'Pass missing="drop" to leave them out.')
            )
        kept = keep_complete(table, dropped, notes, " in the history")
        table = table.take(kept)
        if len(table) < MIN_ROWS:
            raise PostcardError(f"The history has {len(table)} usable rows, but a model needs at least {MIN_ROWS}.")
        y = checked_outcome(first, table, family, event, notes)
        if y.min() == y.max():
            raise PostcardError(f"Outcome {first.response.label!r} is always {y[0]:g} in the history. Check the data.")
        for formula in formulas.values():
            refuse_unfit_text(formula, table)
            note_doubts(formula, table, notes)
        studies = None if groups is None else as_labels(table[groups]).codes
        people = _repeated_people(rows, kept, table, list(dict.fromkeys(covariates)), studies, notes)
        history = cls(
            formulas,
            table,
            y,
            read_follow_up(first, table),
            _inseparable(studies, people),
            np.arange(len(frame))[kept],
        )
        for formula in formulas.values():  # a fault of the data should be an error, not a failed learner
            Features.learn(formula, history.covariates(formula), "numeric")
        return history

    def __len__(self) -> int:
        return len(self.y)

    @property
    def rate(self) -> Array:
        """What learners predict: the outcome, per unit of time if there is follow-up."""
        return self.y if self.time is None else self.y / self.time

    def covariates(self, formula: Formula) -> Table:
        return self.table.with_categories(formula.forced_categories)

    def take(self, rows: Array) -> History:
        time, groups = (None if part is None else part[rows] for part in (self.time, self.groups))
        return History(self.formulas, self.table.take(rows), self.y[rows], time, groups, self.kept[rows])

    def folds(self, count: int, seed: int, notes: Notes) -> Array:
        """Each row's fold. Groups stay together, and a binary outcome is spread evenly."""
        count = checks.whole("The number of folds", count, 2, len(self))
        if self.groups is None:
            binary = len(np.unique(self.y)) == 2
            order = np.lexsort((np.random.default_rng(seed).random(len(self)), self.y * binary))
            return np.argsort(order) % count
        from sklearn.model_selection import GroupKFold

        groups = len(np.unique(self.groups))
        if groups < 2:
            raise PostcardError(
                "Grouped folds need at least two groups, and nested ones three. Leave groups out, or add studies."
            )
        if groups < count:
            notes.add(f"There are only {groups} groups, so each is a fold of its own.")
        fold = np.empty(len(self), dtype=np.intp)
        for position, (_, rows) in enumerate(GroupKFold(min(count, groups)).split(self.y, groups=self.groups)):
            fold[rows] = position
        return fold


def choose_controls(frame: pd.DataFrame, selection: Selection, formulas: Any, notes: Notes) -> Rows:
    """The rows of a history that `selection` chooses. `formulas` is a formula, or a mapping of them."""
    texts = formulas.values() if isinstance(formulas, Mapping) else [formulas]
    outcomes = [name for text in texts for name in parse_formula(text).outcome_columns]
    return selection.choose(frame, notes, outcomes, "the history")


def _repeated_people(
    rows: Rows, kept: Array | slice, table: Table, covariates: list[str], studies: Array | None, notes: Notes
) -> Array | None:
    """Each row's participant, if some seem to have several. A model would learn their outcomes by heart."""
    if rows.repeats:
        people, evidence = rows.repeats.people[kept], f"column {rows.repeats.description}"
    elif not rows.participant and (copies := copied_covariates(table, covariates)) is not None:
        people, evidence = copies, f"{len(table):,} rows hold only {copies.max() + 1:,} different sets of covariates."
    else:
        return None
    grouped = studies is not None and len(np.unique(studies)) == joint_codes([studies, people]).max() + 1
    (notes.add if grouped else notes.warn)(
        f"In the history, {evidence} One participant's rows were kept in the same fold, but each counts as a control. "
        "Choose one row for each with subset, or name the true identifier as participant."
    )
    return people


def _inseparable(studies: Array | None, people: Array | None) -> Array | None:
    """Groups of rows that split no study and no participant."""
    if studies is None or people is None:
        return people if studies is None else studies
    if joint_codes([people, studies]).max() + 1 == len(np.unique(people)):
        return studies
    from scipy.sparse import coo_array, csgraph

    size = studies.max() + people.max() + 2
    links = coo_array((np.ones(len(people)), (studies, studies.max() + 1 + people)), shape=(size, size))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][studies])


def refuse_treated(frame: pd.DataFrame, arm: str | None, reference: Any) -> None:
    """A prognostic score predicts the outcome under control, so the history may hold controls only."""
    control = label(0 if reference is None else reference)
    if arm is None and reference is not None:
        raise PostcardError("reference would have no effect without exposure_indicator. Pass both or neither.")
    if arm is not None and arm in frame.columns:
        table = Table.read(frame, [arm], "data_hist")
        labels = as_labels(table[arm])
        if others := [level for level in labels.used if level != control]:
            raise PostcardError(
                f"The history holds {table.rows(labels.recoded(others) >= 0)} whose {arm!r} is {listing(others)}, not "
                f"the control arm {control!r}. Keep the controls only, or name that arm with reference=..."
            )


def row_keys(table: Table, names: Collection[str]) -> Array:
    """A hash of each row's values, whatever the columns' dtypes."""
    keys = np.zeros(len(table), dtype=np.uint64)
    for name in sorted(names):
        column = table[name]
        if isinstance(column, Labels):
            texts = np.array([*column.levels, "nan"], dtype=object)
            numbers = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=np.float64)
            hashes = np.where(np.isnan(numbers), pd.util.hash_array(texts), _hash_numbers(numbers))[column.codes]
        else:
            hashes = np.where(
                np.isnan(column), pd.util.hash_array(np.array(["nan"], dtype=object)), _hash_numbers(column)
            )
        keys = keys * np.uint64(1_000_003) + hashes
    return keys


def _hash_numbers(values: Array) -> Array:
    """In single precision, so that a trip through a text file changes nothing."""
    with np.errstate(over="ignore"):
        return np.asarray(pd.util.hash_array((values + 0.0).astype(np.float32)))


def set_digest(keys: Array) -> str:
    return hashlib.sha256(np.sort(keys).astype("<u8").tobytes()).hexdigest()
