"""The option `by`, as a component."""

from __future__ import annotations

from collections.abc import Mapping

import attrs

from postcard_core.analysis.parts import ReadTrial
from postcard_core.analysis.result import Analysis
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.extensions import DivisibleTrial, SubgroupMethod
from postcard_core.prognostic.scores import PrognosticScore
from postcard_subgroups.grouping import Grouping, read_groupings
from postcard_subgroups.result import SubgroupAnalysis, check_adjust


@attrs.frozen(slots=False, eq=False, kw_only=True)
class Subgroups(SubgroupMethod):
    """Each subgroup is analysed alone, as the whole trial was, and their effects are compared."""

    def analyse(self, overall: Analysis, trial: DivisibleTrial, notes: Notes) -> SubgroupAnalysis:
        assert isinstance(trial, ReadTrial)
        groupings = read_groupings(self.columns, trial.spec, trial.rows, trial.data, notes)
        return SubgroupAnalysis.of(overall, groupings, notes, trial)

    def check(self, trial: DivisibleTrial, adjust: str | None, notes: Notes) -> Mapping[str, str]:
        assert isinstance(trial, ReadTrial)
        groupings = read_groupings(self.columns, trial.spec, trial.rows, trial.data, notes, blinded=trial.blinded)
        check_adjust(adjust)
        for grouping in groupings:
            _check_subgroups(grouping, trial.score, notes, blinded=trial.blinded)
        return {
            f"By {grouping.column}": ", ".join(f"{one.value} ({len(one.members):,})" for one in grouping.subgroups)
            for grouping in groupings
        }


def _check_subgroups(grouping: Grouping, score: PrognosticScore | None, notes: Notes, *, blinded: bool) -> None:
    """Warn of those that will have no result, as far as that shows without their outcomes."""
    for subgroup in grouping.subgroups:
        method = subgroup.spec.method
        try:
            if len(subgroup.members) < 2 * len(subgroup.arms):
                raise PostcardError("It has too few participants for two in each arm.")
            if not blinded:
                subgroup.refuse_thin_arms()
            trials = subgroup.trials(score, Notes())
            if not blinded:
                method.estimator.check_design(trials, method.settings, Notes())
        except PostcardError as error:
            notes.warn(f"The subgroup {subgroup.name} will not be analysed. {error}", code="subgroup_not_analysed")
