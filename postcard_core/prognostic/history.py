"""Historical controls, checked and split into folds."""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.clusters import without_false_repeats
from postcard_core.data.cohort import People, complete_cases
from postcard_core.data.columns import Labels, Table, as_labels, label
from postcard_core.data.encoding import refuse_unfit_text
from postcard_core.data.formula import Formula, parse_formula
from postcard_core.data.missing import Imputation
from postcard_core.data.outcome import Outcomes
from postcard_core.data.participants import ONE_ROW_EACH, copied_covariates, joint_codes
from postcard_core.data.screening import note_arm_in_history, note_dot, note_doubts, refuse_unknown_labels
from postcard_core.data.selection import Rows, Selection
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.prognostic.features import Features
from postcard_core.registry.method import Method

MIN_ROWS = 10
#: Groups that are smaller than this on average, such as families, share a fold but are no studies.
_SMALLEST_STUDY = 10


@attrs.frozen(eq=False)
class History:
    """Historical controls under one or more formulas for the same outcome.

    Attributes:
        outcomes: As the estimator read them.
        y: What learners are trained on, over the follow-up `time` if there is one.
        groups: Controls that must share a fold have the same number.
        kept: Each control's position in `frame`, which has a row for each.
        studies: Each control's study from 0, if `groups` names several that are large enough to be studies.
        people: Like `groups`, but for repeated participants and clusters alone.
    """

    formulas: Mapping[str, Formula]
    table: Table
    outcomes: Outcomes
    y: Array
    time: Array | None
    groups: Array | None
    kept: Array
    frame: pd.DataFrame | None = None
    studies: Array | None = None
    people: Array | None = None

    @classmethod
    def read(
        cls,
        texts: str | Mapping[str, str],
        rows: Rows,
        method: Method,
        notes: Notes,
        *,
        missing: str = "raise",
        groups: str | None = None,
        hidden: Collection[str] = (),
        for_planning: bool = False,
    ) -> History:
        """`hidden` columns may not be covariates. Like the `groups` column, they are no part of a formula's `.`."""
        if groups is not None and not isinstance(groups, str):
            raise PostcardError("groups must be the name of a column, such as the study.")
        checks.choice("missing", missing, ("raise", "drop"))
        formulas = _formulas(formula_texts(texts), rows, hidden, [groups, *method.own_columns], notes)
        first, *others = formulas.values()
        together = attrs.evolve(first, terms=first.terms + tuple(term for other in others for term in other.terms))
        roles = method.roles(together, [groups] if groups else [])
        refuse_unknown_labels(together.all_factors, rows.source, "the history")

        people = People.gather(rows.frame, rows.participant, roles.occasion)
        cohort, completeness = complete_cases(people, roles, missing, notes, in_history=True)
        table = cohort.table
        if len(table) < MIN_ROWS:
            raise PostcardError(f"The history has {len(table)} usable rows, but a model needs at least {MIN_ROWS}.")
        outcomes = method.read_outcome(cohort, notes).outcomes
        make_target = method.estimator.planning_target if for_planning else method.estimator.prognostic_target
        target = make_target(outcomes, method.settings)
        if (known := np.count_nonzero(~np.isnan(target.y))) < MIN_ROWS:
            raise PostcardError(f"The history has {known} usable outcomes, but a model needs at least {MIN_ROWS}.")
        if np.nanmin(target.y) == np.nanmax(target.y):
            raise PostcardError(
                f"Outcome {first.response.label!r} is always {np.nanmin(target.y):g} in the history. Check the data."
            )
        refuse_unfit_text(together, table)
        note_doubts(together, cohort.outcome_table, notes)
        note_arm_in_history(together, table, notes)

        studies = None if groups is None else as_labels(table[groups]).codes
        if not outcomes.has_clusters:
            together_in_folds = _repeated_people(rows, completeness.kept, table, together.covariates, studies, notes)
        else:  # a cluster's rows are bound to share covariates, and anyone's repeated rows lie within one
            without_false_repeats(rows, method.estimator.cluster_column).warn_of_repeats(notes)
            together_in_folds = outcomes.units.codes
        kept = np.arange(len(people))[completeness.kept]
        inseparable = _inseparable(studies, together_in_folds)
        history = cls(formulas, table, outcomes, target.y, target.follow_up, inseparable, kept, people.frame)
        history = attrs.evolve(history, studies=_as_studies(studies), people=together_in_folds)
        for formula in formulas.values():  # a fault of the data should be an error, not a failed learner
            Imputation.learn(table, formula.covariates)
            Features.learn(formula, history.covariates(formula), "numeric")
        return history

    def __len__(self) -> int:
        return len(self.y)

    @property
    def rate(self) -> Array:
        """What learners predict: the outcome, per unit of time if there is follow-up."""
        return self.y if self.time is None else self.y / self.time

    @property
    def rows(self) -> pd.DataFrame:
        """Each control's row, with all its columns."""
        assert self.frame is not None
        return self.frame.iloc[self.kept]

    @property
    def n_excluded(self) -> int:
        """How many controls were dropped for missing values."""
        assert self.frame is not None
        return len(self.frame) - len(self)

    def covariates(self, formula: Formula) -> Table:
        return self.table.with_categories(formula.forced_categories)

    def take(self, rows: Array) -> History:
        """Some controls, without the frame, which learners do not need."""
        parts = self.time, self.groups, self.studies, self.people
        time, groups, studies, people = (None if part is None else part[rows] for part in parts)
        outcomes = self.outcomes.of_participants(rows)
        table, kept = self.table.take(rows), self.kept[rows]
        return History(self.formulas, table, outcomes, self.y[rows], time, groups, kept, None, studies, people)

    def for_inner_folds(self, rows: Array) -> History:
        """The training rows of a fold. If they are all of one study, that must be split to choose a learner."""
        part = self.take(rows)
        is_one_study = part.studies is not None and np.ptp(part.studies) == 0
        return attrs.evolve(part, groups=part.people, studies=None) if is_one_study else part

    def with_target(self, notes: Notes) -> History:
        """The controls that can be learned from. An estimator that keeps missing outcomes may have others."""
        known = ~np.isnan(self.y)
        if known.all():
            return self
        notes.add(
            f"The prognostic model learned from the {known.sum():,} of {len(self):,} controls with the outcome.",
            code="controls_without_outcome",
        )
        return attrs.evolve(self.take(known), frame=self.frame)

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
                "Grouped folds need at least two groups, and nested ones three. "
                + ("Add clusters" if self.outcomes.has_clusters else "Leave groups out")
                + ", or add studies."
            )
        if groups < count:
            notes.add(f"There are only {groups} groups, so each is a fold of its own.", code="few_groups")
        fold = np.empty(len(self), dtype=np.intp)
        for position, (_, rows) in enumerate(GroupKFold(min(count, groups)).split(self.y, groups=self.groups)):
            fold[rows] = position
        return fold


def _as_studies(groups: Array | None) -> Array | None:
    if groups is None:
        return None
    codes = np.unique(groups, return_inverse=True)[1]
    return codes if 1 < codes.max() + 1 <= len(codes) / _SMALLEST_STUDY else None


def formula_texts(formulas: str | Mapping[str, str]) -> dict[str, str]:
    """One formula or several, by name."""
    return (
        {str(name): text for name, text in formulas.items()}
        if isinstance(formulas, Mapping)
        else {str(formulas): formulas}
    )


def choose_controls(frame: pd.DataFrame, selection: Selection, formulas: str | Mapping[str, str], notes: Notes) -> Rows:
    """The rows of a history that `selection` chooses."""
    outcomes = [name for text in formula_texts(formulas).values() for name in parse_formula(text).outcome_columns]
    return selection.choose(frame, notes, outcomes, "the history")


def _formulas(
    texts: Mapping[str, str], rows: Rows, hidden: Collection[str], not_in_dot: Collection[str | None], notes: Notes
) -> dict[str, Formula]:
    not_in_dot = [*not_in_dot, *hidden, *rows.participant]
    formulas = {name: parse_formula(text, rows.frame.columns, not_in_dot) for name, text in texts.items()}
    if len({(formula.response, formula.follow_up) for formula in formulas.values()}) != 1:
        raise PostcardError(
            "There must be at least one formula, and all formulas must have the same outcome and the same offset."
        )
    for name, formula in formulas.items():
        if used := [column for column in hidden if column in formula.covariates]:
            raise PostcardError(
                f"A prognostic formula uses {listing(used)}, but may use baseline covariates only. Remove it."
            )
        note_dot(texts[name], formula, notes)
    return formulas


def _repeated_people(
    rows: Rows, kept: Array | slice, table: Table, covariates: Sequence[str], studies: Array | None, notes: Notes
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
        f"Each must have one row. {ONE_ROW_EACH[1]}, or name the true identifier as participant.",
        code="repeated_identifier",
    )
    return people


def _inseparable(studies: Array | None, people: Array | None) -> Array | None:
    """Groups of rows that split no study, and no participant or cluster."""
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
                f"the control arm {control!r}. Keep the controls only, by subset (subset_hist, in a plan). If "
                "another arm is the control, name it with reference=..."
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
