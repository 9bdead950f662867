"""The option `by`: who is in which subgroup, and what the analysis of one subgroup is."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.flow import Flow
from postcard_core.analysis.preparation import TrialData, assemble
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array
from postcard_core.data.arms import Arms, joint_strata
from postcard_core.data.cohort import Cohort, Completeness, complete_cases
from postcard_core.data.columns import Labels, Table, as_labels, label, level_numbers, locate
from postcard_core.data.formula import Formula
from postcard_core.data.selection import Rows
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.prognostic.scores import PrognosticScore

MAX_SUBGROUPS = 50
#: Numbers with more different values than this are a measurement, unless they are declared as categories.
MAX_NUMBERS = 12


@attrs.frozen(eq=False)
class Subgroup:
    """The participants who have one `value` in a `column`, and their analysis.

    Attributes:
        members: Their positions among the analysed participants.
    """

    column: str
    value: Any
    members: Array
    spec: Specification
    cohort: Cohort
    arms: Arms
    flow: Flow

    @property
    def name(self) -> str:
        return f"{self.column} = {self.value}"

    @property
    def arm_sizes(self) -> Array:
        return np.bincount(self.arms.codes(self.cohort.table[self.arms.column]), minlength=len(self.arms))

    def refuse_thin_arms(self) -> None:
        if not len(self.members):
            raise PostcardError("All its participants were dropped for missing values.")
        for arm, size in zip(self.arms.labels, self.arm_sizes, strict=True):
            if size < 2:
                raise PostcardError(f"Arm {arm!r} has {'only one participant' if size else 'nobody'} in it.")

    def trials(self, score: PrognosticScore | None, notes: Notes, picks: Any = slice(None)) -> Trials:
        """Its arrays, or those of some of its participants."""
        return assemble(self.spec, self.cohort.take(picks), self.arms, score, notes, lost_rows=bool(self.flow.excluded))


@attrs.frozen(eq=False)
class Grouping:
    """The subgroups of one column.

    Attributes:
        labels: Each analysed participant's subgroup. It is blank for those who are in none.
        clusters: Their clusters, if the estimator has any.
    """

    column: str
    labels: Labels
    clusters: Labels | None
    subgroups: tuple[Subgroup, ...]


def read_groupings(
    columns: Sequence[str], spec: Specification, rows: Rows, trial: TrialData, notes: Notes, *, blinded: bool = False
) -> list[Grouping]:
    """Cut a trial whose outcomes have been read, so that the arms, the event and the visits are the same in all."""
    _, completeness = complete_cases(trial.people, trial.cohort.roles, spec.missing, Notes())
    clusters = as_labels(trial.cohort.table[name]) if (name := spec.method.estimator.cluster_column) else None
    groupings = []
    for column in columns:
        _refuse_role(column, spec, trial.cohort.roles.formula)
        everyone, values = _read_levels(column, trial, notes)
        labels = everyone[completeness.kept]
        _check_blanks(column, labels, spec, trial.cohort.table, notes)
        if not blinded:
            _refuse_copy_of_arm(column, labels, trial)
        own_spec, whole = _within(column, labels, spec, trial.cohort, notes)
        subgroups = []
        for code, value in values.items():
            members = np.flatnonzero(labels.codes == code)
            cohort = whole.take(members)
            flow = _flow_of(everyone.codes == code, rows, completeness, cohort, trial.arms)
            subgroups.append(Subgroup(column, value, members, own_spec, cohort, trial.arms, flow))
        groupings.append(Grouping(column, labels, clusters, tuple(subgroups)))
    return groupings


def _refuse_role(column: str, spec: Specification, formula: Formula) -> None:
    roles: dict[str | None, str] = dict.fromkeys(formula.outcome_columns, "is part of the outcome")
    roles |= {
        spec.method.estimator.cluster_column: "names the clusters, each of which has one arm",
        spec.selection.occasion: "tells a participant's rows apart. The effects by visit are in the result's details",
        spec.arm: "is the arm",
    }
    if column in roles:
        raise PostcardError(
            f"by holds {column!r}, which {roles[column]}. Subgroups must be known before randomisation, and hold "
            "every arm. Name a baseline column."
        )


def _read_levels(column: str, trial: TrialData, notes: Notes) -> tuple[Labels, dict[int, Any]]:
    """Everyone's level, analysed or not, and for each code that occurs the value that results show, in order."""
    table = Table.read(trial.people.frame, [column])
    trial.people.refuse_varying((column,))
    read = table[column]
    _refuse_many_values(column, table)
    labels, series = as_labels(read), locate(trial.people.frame, [column])[column]
    if len({" ".join(level.casefold().split()) for level in labels.used}) < len(labels.used):
        raise PostcardError(
            f"Column {column!r} of by has values that differ only in spaces or letter case: "
            f"{listing(labels.used, MAX_SUBGROUPS)}. Spell each in one way."
        )
    if unused := [level for level in labels.levels if level not in labels.used]:
        notes.add(
            f"Nobody has {listing(unused, 12)} in {column!r}, so there is no such subgroup.", code="empty_subgroup"
        )
    codes = np.flatnonzero(labels.counts)
    if isinstance(read, Labels) and not read.declared and np.isfinite(sizes := level_numbers(labels)[codes]).all():
        codes = codes[np.argsort(sizes, kind="stable")]
    return labels, {int(code): _shown(series.iloc[int(np.argmax(labels.codes == code))]) for code in codes}


def _shown(value: object) -> Any:
    """A number or a truth value stays one, and all else is text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real):
        return int(label(value)) if float(value).is_integer() else float(label(value))
    return str(value)


def _refuse_many_values(column: str, table: Table) -> None:
    read, source = table[column], f"data[{column!r}]"
    if column in table.dates | table.durations:
        raise PostcardError(f"Column {column!r} of by holds dates or durations. Make a column of periods from it.")
    if isinstance(read, Labels):
        count, is_numeric = len(read.used), not read.declared and bool(np.isfinite(level_numbers(read)).all())
    else:
        count, is_numeric = len(pd.unique(read[~np.isnan(read)])), True
    if is_numeric and count > MAX_NUMBERS:
        raise PostcardError(
            f"Column {column!r} of by holds {count:,} different numbers, and over {MAX_NUMBERS} are taken for a "
            f"measurement. Cut it at planned points into a new column, as with pandas.cut({source}, [-numpy.inf, ..., "
            f'numpy.inf]). If they are codes, use {source}.astype("category"), or text_columns under [read] in a plan.'
        )
    if count > MAX_SUBGROUPS:
        raise PostcardError(
            f"Column {column!r} of by holds {count:,} different values, over the limit of {MAX_SUBGROUPS} subgroups. "
            "Merge them into fewer."
        )


def _check_blanks(column: str, labels: Labels, spec: Specification, table: Table, notes: Notes) -> None:
    blank = labels.codes < 0
    if not blank.any():
        return
    if blank.all():
        raise PostcardError(f"Column {column!r} of by is missing for every participant. Name another.")
    is_flag = len(labels.used) == 1
    own_label = "If a blank means no, as in a flag" if is_flag else "To make a subgroup of them"
    own_label += ", give it a label, as with fillna, or with blank_as under [read] in a plan."
    if not spec.missing.endswith("drop"):
        policy = "impute_and_drop" if spec.missing == "impute" else "drop"
        raise PostcardError(
            f'Column {column!r} of by is missing in {table.rows(blank)}, and is never imputed. Pass missing="{policy}" '
            f"to leave them out of its subgroups. {own_label}"
        )
    (notes.warn if is_flag else notes.add)(
        f"Column {column!r} is missing in {table.rows(blank)}. Those participants count in the overall effect, and in "
        f"none of its subgroups. {own_label}",
        code="blank_subgroup",
    )


def _refuse_copy_of_arm(column: str, labels: Labels, trial: TrialData) -> None:
    known = labels.codes >= 0
    arms = as_labels(trial.cohort.table[trial.arms.column])
    if len(labels.used) > 1 and not spans(labels[known], arms[known]):
        raise PostcardError(
            f"Each value of {column!r} occurs in one arm only, so none of its subgroups can compare the arms. In by, "
            "name a column that was known before randomisation."
        )


def _within(
    column: str, labels: Labels, spec: Specification, cohort: Cohort, notes: Notes
) -> tuple[Specification, Cohort]:
    """The analysis as it applies within each subgroup of `column`."""
    formula = _with_constant(column, cohort.roles.formula)
    if formula != cohort.roles.formula:
        spec = attrs.evolve(spec, formula=str(formula))
        cohort = attrs.evolve(cohort, roles=attrs.evolve(cohort.roles, formula=formula))
        notes.add(
            f"Within a subgroup {column!r} is constant, so the formula there is {formula}.", code="constant_in_subgroup"
        )

    splits_blocks = spec.randomization == "permuted_block" and spans(joint_strata(cohort.table, spec.strata), labels)
    if spec.method.inference.name == "rerandomization" and (splits_blocks or spec.randomization == "minimization"):
        raise PostcardError(
            f"A subgroup of {column!r} cannot be re-randomised alone, since its arms were balanced together with those "
            "of other participants. Leave out inference for the subgroups, or analyse the whole trial without by."
        )
    if splits_blocks:
        # Blocks balance a whole stratum and not a part of it, so their gain in precision would be overstated.
        spec = attrs.evolve(spec, strata=(), randomization="simple")
        notes.add(
            f"The blocks were not formed within {column!r}, so its subgroups are analysed as simply randomised. That "
            "errs on the safe side. Putting the strata in the formula regains the precision.",
            code="blocks_not_in_subgroup",
        )
    return spec, cohort


def _with_constant(column: str, formula: Formula) -> Formula:
    """The formula where `column` does not vary: `arm * sex + sex:age` is `arm + age`."""
    reduced = (tuple(factor for factor in term if factor.columns != (column,)) for term in formula.terms)
    distinct: dict[frozenset[Any], Any] = {}
    for term in filter(None, reduced):
        distinct.setdefault(frozenset(term), term)
    return attrs.evolve(formula, terms=tuple(distinct.values()))


def spans(units: Labels, subgroups: Labels) -> bool:
    """Whether some unit, such as a stratum or a cluster, has participants in two subgroups."""
    known = subgroups.codes >= 0
    cells = units.codes[known].astype(np.int64) * len(subgroups.levels) + subgroups.codes[known]
    return len(pd.unique(cells)) > len(pd.unique(units.codes[known]))


def _flow_of(inside: Array, rows: Rows, whole: Completeness, cohort: Cohort, arms: Arms) -> Flow:
    """Who was dropped from those `inside` a subgroup. What the subset left out is the whole trial's matter."""
    dropped = {name: mask & inside for name, mask in whole.dropped.items() if (mask & inside).any()}
    own = attrs.evolve(whole, dropped=dropped, kept=np.flatnonzero(whole.is_kept & inside))
    return Flow.of(attrs.evolve(rows, left_out={}, lost=None, absent=None, added=None), own, cohort, arms)
