"""The edge of an analysis: a data frame is checked, completed and turned into arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array
from postcard_core.data.arms import Arms
from postcard_core.data.columns import Labels, Table, as_labels, is_missing
from postcard_core.data.encoding import refuse_unfit_text
from postcard_core.data.formula import Formula, parse_formula, unused_name
from postcard_core.data.missing import Imputation, find_gaps, flag_advice, rows_to_drop
from postcard_core.data.outcome import read_follow_up, read_outcome
from postcard_core.data.screening import note_doubts, refuse_unknown_labels
from postcard_core.data.selection import Rows
from postcard_core.data.trial import Layout, Trials, build_trials, require_arm_term
from postcard_core.errors import Notes, PostcardError
from postcard_core.estimation.margins import OutcomeRange
from postcard_core.estimation.specification import Specification
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.family import Family


class Score(Protocol):
    """A source of prognostic scores."""

    @property
    def column(self) -> str | None:
        """The column of ready-made scores, if that is the source. It is subject to `missing`."""

    def on_response_scale(self, frame: pd.DataFrame, notes: Notes) -> Array:
        """Each row's score, as its source gives it."""

    def on_link_scale(self, scores: Array, family: Family, notes: Notes, batch: int = 1) -> Array:
        """`link(score)` for each row of `batch` trials of equal size."""


@attrs.frozen(eq=False)
class Prepared:
    """Arrays, and what the result says of the way to them. `table` holds the analysed rows as they were read."""

    trials: Trials
    layout: Layout
    formula: Formula
    table: Table
    kept: Array | slice
    excluded: Mapping[str, tuple[Any, ...]]
    lost_by_arm: Mapping[str, int]
    imputation: Imputation
    score_name: str | None
    scores: Array | None
    #: The design's probabilities, or `None` for `"observed"`. `trials` has the observed shares if rows were dropped.
    planned: Array | None
    left_out: Mapping[str, int] = attrs.field(factory=dict)

    def outcome_range(self, family: Family) -> OutcomeRange:
        return OutcomeRange.of(self.trials.y, self.trials.follow_up, family)

    def detached(self) -> Prepared:
        """Without the table's columns and the scores, which may be views of the user's frame and may change."""
        return attrs.evolve(self, table=Table({}, self.table.index), scores=None)

    def with_arm_only(self, formula: Formula) -> Prepared:
        """The same participants under a formula that has the arm as its only term."""
        old, arms = self.trials, self.layout.arms
        table = Table({arms.column: Labels(old.arm[0], arms.names)}, self.table.index)
        time = None if old.follow_up is None else old.follow_up[0]
        trials, layout = build_trials(formula, table, arms, old.y[0], time, old.probabilities[0], (), old.randomization)
        trials = attrs.evolve(trials, strata=old.strata, n_strata=old.n_strata)
        layout = attrs.evolve(layout, strata=self.layout.strata)
        return attrs.evolve(
            self, trials=trials, layout=layout, formula=formula, imputation=Imputation(), score_name=None, scores=None
        )


def trial_formula(spec: Specification, frame: pd.DataFrame, score_column: str | None = None) -> Formula:
    formula = parse_formula(spec.formula, frame.columns, [score_column, *spec.selection.participant])
    if spec.exposure_indicator not in formula.columns:
        Table.read(frame, [spec.exposure_indicator, *formula.columns])
    require_arm_term(formula, spec.exposure_indicator)
    for name in spec.strata:
        if name in (spec.exposure_indicator, *formula.outcome_columns):
            raise PostcardError(f"strata holds {name!r}, but strata must be known before randomisation. Remove it.")
    return formula


def choose_rows(spec: Specification, frame: pd.DataFrame, notes: Notes) -> Rows:
    return spec.selection.choose(frame, notes, parse_formula(spec.formula).outcome_columns)


def prepare_chosen(
    spec: Specification, rows: Rows, score: Score | None, notes: Notes, arms: Arms | None = None
) -> Prepared:
    """`prepare`, with the checks that are for a user's own data and not for simulated trials."""
    formula = trial_formula(spec, rows.frame, score.column if score else None)
    refuse_unknown_labels(formula.all_factors, rows.source)
    rows.warn_of_repeats(notes)
    with rows.explaining_errors():
        prepared = prepare(spec, rows.frame, score, notes, arms=arms)
    note_doubts(formula, prepared.table, notes)
    note_logged_ratio(formula, spec.estimand, notes)
    return attrs.evolve(prepared, left_out=rows.left_out)


def note_logged_ratio(formula: Formula, estimand: Estimand, notes: Notes) -> None:
    node = formula.response.node
    while node.value == "I" and node.kind == "call" and node.arguments:
        node = node.arguments[0]
    if node.kind == "call" and node.value in ("log", "log2", "log10", "log1p") and not estimand.ignores_a_shift:
        base = {"log2": "2^", "log10": "10^"}.get(node.value, "exp")
        notes.warn(
            f"The outcome {formula.response.label} is a logarithm, so {estimand.functions.f} of its means depends on "
            f'the unit of measurement. For the ratio of geometric means, use estimand_fun="{base}(psi1 - psi0)".'
        )


def prepare(
    spec: Specification,
    frame: pd.DataFrame,
    score: Score | None,
    notes: Notes,
    *,
    arms: Arms | None = None,
    batch: int = 1,
) -> Prepared:
    """Build `batch` trials of equal size from the rows of `frame`."""
    arm, ready = spec.exposure_indicator, [score.column] if score and score.column else []
    formula = trial_formula(spec, frame, *ready)
    table = Table.read(frame, [*formula.columns, *spec.strata, *ready])
    covariates = [name for name in formula.covariates if name != arm]
    imputable = [name for name in covariates + ready if name not in (*spec.strata, *formula.response.columns)]
    if not len(table):
        raise PostcardError("data has no rows.")
    arms = arms or Arms.read(arm, table[arm], spec.reference)
    gaps = find_gaps(table, formula.all_factors, [arm, *spec.strata, *ready])
    dropped = rows_to_drop(table, gaps, imputable, spec.missing)
    excluded = {name: tuple(table.index[mask].tolist()) for name, mask in dropped.items()}
    kept = keep_complete(table, dropped, notes)
    lost_by_arm = _lost_by_arm(table, kept, arms) if dropped else {}
    table = complete = table.take(kept)
    notes.extend(spec.admit(formula, len(arms)))
    refuse_unfit_text(formula.without(arm), table)
    y = checked_outcome(formula, table, spec.family, spec.event, notes)

    score_name = scores = None
    if score:
        score_name = unused_name("prognostic_score", set(map(str, frame.columns)))
        scores = score.on_response_scale(frame.iloc[kept], notes)
        linked = score.on_link_scale(scores, spec.family, notes, batch)
        complete, covariates = table.assign({score_name: linked}), [*covariates, score_name]
    model, imputation = formula.adding([score_name] if score_name else []), Imputation()
    if spec.missing.startswith("impute"):
        complete = complete.with_categories(formula.forced_categories - {arm})
        wanting = [name for name in covariates if name in gaps or name == score_name]
        wanting = [name for name in wanting if name not in dropped and is_missing(complete[name]).any()]
        imputation = Imputation.learn(complete, wanting)
        for name in wanting:
            way = "its mean, with an indicator in the model" if name in imputation.means else "a level of its own"
            notes.add(f"Column {name!r} is missing in {table.rows(is_missing(complete[name]))}, and was given {way}.")
        complete, model = imputation.apply(complete), model.adding(list(imputation.indicators.values()))
    planned = arms.probabilities(spec.exposure_prob)
    if dropped and planned is not None:
        notes.add("Since rows were dropped, the variance uses the arms' observed shares in place of exposure_prob.")
    trials, layout = build_trials(
        model,
        complete,
        arms,
        y,
        read_follow_up(formula, table),
        None if dropped else planned,
        spec.strata,
        spec.randomization,
        batch,
    )
    return Prepared(
        trials, layout, formula, table, kept, excluded, lost_by_arm, imputation, score_name, scores, planned
    )


def _lost_by_arm(table: Table, kept: Array | slice, arms: Arms) -> dict[str, int]:
    codes = np.delete(as_labels(table[arms.column]).recoded(arms.names), kept)
    places = ["with no arm", *(f"in arm {name}" for name in arms.names)]
    return dict(zip(places, np.bincount(codes + 1, minlength=len(places)).tolist(), strict=True))


def keep_complete(table: Table, dropped: Mapping[str, Array], notes: Notes, whose: str = "") -> Array | slice:
    """The rows that no mask of `dropped` marks, with a note on the others."""
    if not dropped:
        return slice(None)
    lost = np.logical_or.reduce(list(dropped.values()))
    counts = ", ".join(f"{name!r} in {mask.sum():,}" for name, mask in dropped.items())
    if lost.all():
        raise PostcardError(f"No row is complete (missing: {counts}). Leave out the columns with most gaps.")
    for name in dropped:
        if advice := flag_advice(name, table):
            notes.warn(f"Only the rows in which {name!r} is not blank were kept. {advice}")
    notes.add(f"Dropped {table.rows(lost)} of {len(table):,}{whose} for missing values: {counts}.")
    return np.flatnonzero(~lost)


def checked_outcome(formula: Formula, table: Table, family: Family, event: Any, notes: Notes) -> Array:
    y, name = read_outcome(formula, table, event), formula.response.label
    if (outside := family.outside(y)).any():
        raise PostcardError(
            f"Outcome {name!r} is outside the range of the {family.name} family, {range_text(family)}, in "
            f"{table.rows(outside)}, such as {y[outside][0]:g}. Correct it, choose another family, or name the "
            "event with event=..."
        )
    if family.discrete and (fractional := y != np.floor(y)).any():
        notes.warn(
            f"Outcome {name!r} is no whole number in {table.rows(fractional)}, which is unusual for the "
            f"{family.name} family. Each row still counts as one participant."
        )
    return y


def range_text(family: Family) -> str:
    ends: Sequence[str] = [
        bracket[family.reaches_bounds and bool(np.isfinite(bound))]
        for bracket, bound in zip(("([", ")]"), family.bounds, strict=True)
    ]
    return f"{ends[0]}{family.bounds[0]:g}, {family.bounds[1]:g}{ends[1]}"
