"""The edge of an analysis: chosen rows become participants, and participants the arrays of a trial."""

from __future__ import annotations

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.flow import Flow
from postcard_core.analysis.specification import Specification
from postcard_core.data.arms import Arms
from postcard_core.data.clusters import without_false_repeats
from postcard_core.data.cohort import Cohort, Completeness, People, complete_cases
from postcard_core.data.columns import Table, is_missing, locate
from postcard_core.data.encoding import refuse_unfit_text
from postcard_core.data.formula import Formula, unused_name
from postcard_core.data.missing import Imputation, find_gaps
from postcard_core.data.participants import with_named_index
from postcard_core.data.screening import note_dot, note_doubts, refuse_unknown_labels
from postcard_core.data.selection import Rows
from postcard_core.data.strata import stratified_trials
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, listing
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.prognostic.scores import PrognosticScore, by_name
from postcard_core.registry.catalogue import every

#: Dropping a larger share of participants for want of an outcome gets a note on what that assumes.
_FEW_LOST = 0.03


@attrs.frozen(eq=False)
class TrialData:
    """A user's trial, read and checked. `frame` has each analysed participant's row, for a score to be made from."""

    cohort: Cohort
    arms: Arms
    frame: pd.DataFrame
    flow: Flow
    outcome_range: OutcomeRange
    people: People

    def with_scores(self, score: PrognosticScore | None, notes: Notes) -> TrialData:
        if score is None:
            return self
        score.refuse_varying(self.people, notes)
        return attrs.evolve(self, cohort=attrs.evolve(self.cohort, scores=score.on_response_scale(self.frame, notes)))


def read_trial(
    spec: Specification, rows: Rows, score_column: str | None, notes: Notes, arms: Arms | None = None
) -> TrialData:
    """The participants in `rows`, with all the checks that are for a user's own data."""
    method, roles = spec.method, spec.roles(rows.frame, score_column)
    refuse_unknown_labels(roles.formula.all_factors, rows.source)
    rows = without_false_repeats(rows, method.estimator.cluster_column)
    rows.warn_of_repeats(notes)
    with rows.explaining_errors():
        people = People.gather(rows.frame, rows.participant, roles.occasion)
        cohort, completeness = complete_cases(people, roles, spec.missing, notes)
        arms = arms or Arms.read(spec.arm, completeness.everyone[spec.arm], spec.reference, spec.arms)
        notes.extend(spec.admit(roles.formula, len(arms)))
        refuse_unfit_text(roles.formula.without(spec.arm), cohort.table)
        checked = method.read_outcome(cohort, notes)
    _note_lost_outcomes(completeness, roles.formula, notes)
    note_dot(spec.formula, roles.formula.without(spec.arm), notes)
    note_doubts(roles.formula, cohort.outcome_table, notes)
    method.note_logged_ratio(roles.formula, notes)
    frame = people.frame.iloc[completeness.kept] if completeness.dropped else people.frame
    outcome_range = method.estimator.outcome_range(checked.outcomes, method.settings)
    flow = Flow.of(rows, completeness, cohort, arms)
    if names := [column] if (column := method.estimator.cluster_column) else rows.participant:
        columns = locate(with_named_index(frame), names)
        flow = attrs.evolve(flow, identifiers={name: values.array.copy() for name, values in columns.items()})
    return TrialData(checked, arms, frame, flow, outcome_range, people)


def _note_lost_outcomes(completeness: Completeness, formula: Formula, notes: Notes) -> None:
    """Say what dropping them assumes, and which of the installed estimators keep them."""
    masks = [mask for name, mask in completeness.dropped.items() if name in formula.response.columns]
    share = float(np.logical_or.reduce(masks).mean()) if masks else 0
    if share <= _FEW_LOST:
        return
    keeping = [
        name
        for name, estimator in every(Estimator).items()  # type: ignore[type-abstract]
        if estimator.keeps_missing_outcomes and estimator.form_name == formula.form
    ]
    remedy = f" These estimators keep such participants, and can use earlier visits: {listing(keeping, 20)}."
    notes.add(
        f"{share:.0%} of the participants lack the outcome and were dropped. That assumes that, in each arm, they are "
        "like those who have it. If people left because of how they were doing, the estimate is biased."
        + (remedy if keeping else ""),
        code="dropped_outcomes",
    )


def assemble(
    spec: Specification, cohort: Cohort, arms: Arms, score: PrognosticScore | None, notes: Notes, *, lost_rows: bool
) -> Trials:
    """Add the score to the formula, fill the gaps in covariates, and code the design.

    If the trials `lost_rows`, the design's probabilities no longer hold, and the observed shares take their place.
    """
    formula, table, names = cohort.roles.formula, cohort.table, list[str]()
    if score is not None:
        assert cohort.scores is not None
        names = [unused_name(name, cohort.roles.columns) for name in score.parts]
        linked = score.on_link_scale(cohort.scores, spec.method.settings.family, notes, table.batch)
        formula, table = formula.adding(names), table.assign(by_name(names, linked))

    imputation = Imputation()
    if spec.missing.startswith("impute"):
        table = table.with_categories(formula.forced_categories - {spec.arm})
        imputation = _learn_imputation(formula, table, notes)
        formula, table = formula.adding(list(imputation.indicators.values())), imputation.apply(table)

    probabilities = arms.probabilities(spec.exposure_prob)
    if lost_rows and probabilities is not None and spec.method.estimator.cluster_column is None:
        notes.add(
            "Since rows were dropped, the variance uses the arms' observed shares in place of exposure_prob.",
            code="observed_shares",
        )
        probabilities = None
    trials = stratified_trials(formula, table, cohort.outcomes, arms, probabilities, spec.strata, spec.randomization)
    if trials.layout.strata_rule:
        notes.add(trials.layout.strata_rule, code="strata_pooled")
    return attrs.evolve(trials, layout=attrs.evolve(trials.layout, imputation=imputation, score_names=tuple(names)))


def _learn_imputation(formula: Formula, table: Table, notes: Notes) -> Imputation:
    covariates = attrs.evolve(table, columns={name: table[name] for name in formula.covariates})
    gaps = find_gaps(covariates, formula.factors)
    gaps = {name: mask for name, mask in gaps.items() if name not in formula.response.columns}
    imputation = Imputation.learn(table, gaps)
    for name in gaps:
        way = "its mean, with an indicator in the model" if name in imputation.means else "a level of its own"
        notes.add(
            f"Column {name!r} is missing in {table.rows(is_missing(table[name]))}, and was given {way}.",
            code="imputed_covariate",
        )
    return imputation
