"""A trial that has been read and scored, as a subgroup method is given it."""

from __future__ import annotations

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.flow import Flow
from postcard_core.analysis.preparation import TrialData, assemble
from postcard_core.analysis.result import Analysis
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array
from postcard_core.data.cohort import Cohort
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.findings import find_effects
from postcard_core.prognostic.scores import PrognosticScore


@attrs.frozen(eq=False, kw_only=True)
class ReadTrial:
    """A `DivisibleTrial`. In a dry run it has no `overall` analysis, and if it is `blinded` its arms are made up."""

    spec: Specification
    rows: Rows
    data: TrialData
    score: PrognosticScore | None
    overall: Analysis | None = None
    blinded: bool = False

    @property
    def participants(self) -> pd.DataFrame:
        return self.data.frame

    def analyse(self, members: Array, name: str) -> Analysis:
        # Blocks balance a whole stratum and not a part of it, so their gain in precision would be overstated.
        spec, picks = attrs.evolve(self.spec, strata=(), randomization="simple"), np.flatnonzero(members)
        if np.shape(members) != (len(self.data.cohort),) or np.asarray(members).dtype != bool:
            raise PostcardError("members must hold True or False for each participant. Tell the method's author.")
        # What the subset left out is the whole trial's matter.
        flow = attrs.evolve(self.data.flow, left_out={}, without_rows={}, absent={}, added={})
        return self.analyse_part(spec, self.data.cohort.take(picks), picks, flow, name, Notes())

    def analyse_part(
        self, spec: Specification, cohort: Cohort, picks: Array, flow: Flow, name: str, notes: Notes
    ) -> Analysis:
        """The analysis of the participants at the positions `picks`, who make up `cohort`."""
        if self.overall is None:
            raise PostcardError("A dry run analyses nothing. Tell the subgroup method's author.")
        score, whole = self.score, self.overall.workings
        if score is not None and score.scores is not None:
            score = attrs.evolve(score, scores=score.scores.iloc[picks])
        identifiers = {column: values[picks] for column, values in whole.flow.identifiers.items()}
        flow = attrs.evolve(flow, index=cohort.table.index, identifiers=identifiers)
        trials = assemble(spec, cohort, self.data.arms, score, notes, lost_rows=bool(flow.excluded))
        record = spec.provenance(str(whole.provenance.data_sha256), whole.provenance.score, subgroup=name)
        findings = find_effects(trials, spec.method)
        return Analysis.of(findings, trials, spec, flow, whole.outcome_range, score, record, notes)
