"""Analysing each subgroup, and testing whether their effects differ."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import special

from postcard_core.analysis.parts import ReadTrial
from postcard_core.analysis.result import Analysis
from postcard_core.arrays import Array
from postcard_core.data.columns import Labels
from postcard_core.errors import Note, Notes, PostcardError
from postcard_core.inference.score import ScoreEffects
from postcard_core.interfaces.contrast import Effects, Pair, RetestedEffects, contrast
from postcard_core.interfaces.details import PlannedTest
from postcard_core.interfaces.estimates import Estimates
from postcard_core.prognostic.scores import PrognosticScore
from postcard_subgroups.grouping import Grouping, Subgroup, spans
from postcard_subgroups.interaction import FTest, as_risks, can_be_compared, correlated_test, independent_test

WELCH, SCORE, JACKKNIFE = "welch", "score", "jackknife"
#: With more clusters than this, the jackknife leaves them out in this many groups.
MAX_REFITS = 100
#: Randomisation gives arms so unlike in a baseline column less often than this.
_UNLIKELY = 1e-4
_FEW_IN_AN_ARM = 5
_ROUGH = (
    f"An arm has under {_FEW_IN_AN_ARM} participants, so the interval, and a test of interaction that uses it, may not "
    "hold their level. Merge small subgroups."
)


@attrs.frozen(eq=False)
class Part:
    """A subgroup's `fit`, or the `reason` why it has none.

    Attributes:
        refits: Where clusters span subgroups, the estimates without each of its clusters, or `None` if one failed.
    """

    subgroup: Subgroup
    fit: Analysis | None
    reason: str = ""
    refits: Mapping[int, Estimates] | None = None

    @property
    def refusal(self) -> str:
        return f"The subgroup {self.subgroup.name} was not analysed. {self.reason}"

    def effects(self, pair: Pair) -> Effects:
        """One contrast. If there is none, the error says why."""
        if self.fit is None:
            raise PostcardError(self.reason)
        return self.fit.effects(PlannedTest(pairs=(pair,)))


@attrs.frozen
class Interaction:
    """The test of one contrast across the subgroups of one column. `note` says who took no part, or why none did."""

    subgroups: int
    statistic: float = math.nan
    df: float = math.nan
    df_denominator: float = math.nan
    p_value: float = math.nan
    method: str | None = None
    note: str = ""


@attrs.frozen(eq=False)
class Comparison:
    """The analysed subgroups of one column."""

    column: str
    parts: tuple[Part, ...]
    shares_clusters: bool
    _known: dict[Pair, Interaction] = attrs.field(factory=dict)

    def interaction(self, pair: Pair, overall: Analysis) -> Interaction:
        """On the scale of the overall test."""
        if pair not in self._known:
            self._known[pair] = self._test(pair, overall)
        return self._known[pair]

    def _test(self, pair: Pair, overall: Analysis) -> Interaction:
        found = {part: effects for part in self.parts if (effects := _comparable(part, pair)) is not None}
        shifts = {part: _jackknife_shifts(part, pair, found[part]) for part in found if self.shares_clusters}
        found = {part: found[part] for part in found if np.isfinite(shifts.get(part, 0)).all()}
        if len(found) < 2:
            return Interaction(len(found), note="Fewer than two subgroups have an estimate that can be compared.")
        if any(effects.scale != overall.effects().scale for effects in found.values()):
            return Interaction(
                0, note="The arms' means change sign, so the ratios are not on one scale. Use a difference."
            )
        each = list(found.values())
        if len({float(effects.value[0]) for effects in each}) == 1 and np.isinf(each[0].value[0]):
            return Interaction(0, note="An arm has no events, or nothing else, in every subgroup. Use a difference.")

        if self.shares_clusters:
            method, test = JACKKNIFE, _jackknife_test(found, shifts, len(overall.arms))
        else:
            method = SCORE if isinstance(each[0], ScoreEffects) else WELCH
            test = independent_test(each, np.ones((len(each), 1), dtype=bool))
        figures = [float(np.squeeze(x)) for x in (test.statistic, test.df, test.df_denominator, test.p_value)]
        if math.isnan(figures[-1]):
            return Interaction(0, note="The subgroups share too few clusters for their covariance. Merge subgroups.")
        absent = ", ".join(part.subgroup.name for part in self.parts if part not in found)
        needs = "that survives the loss of any one cluster" if self.shares_clusters else "with a standard error"
        risk = "That can hide an interaction, since an extreme effect is one cause of it."
        note = f"It leaves out {absent}, for want of an estimate {needs}. {risk}" if absent else ""
        statistic, df, df_denominator, p_value = figures
        return Interaction(len(found), statistic, df, df_denominator, p_value, method, note)


def _comparable(part: Part, pair: Pair) -> Effects | None:
    try:
        effects = part.effects(pair)
    except PostcardError:
        return None
    assert part.fit is not None
    if risks := as_risks(part.fit.workings.estimates, part.fit.workings.trials, part.subgroup.spec.method, pair):
        effects = risks.of_trial(0)
    elif isinstance(effects, RetestedEffects):  # which tests no effect, and not a common one
        effects = effects.usual
    return effects if can_be_compared(effects)[0] else None


def compare_subgroups(
    groupings: Sequence[Grouping], overall: Analysis, trial: ReadTrial, notes: Notes
) -> list[Comparison]:
    """Analyse every subgroup. `notes` get what they say and the overall analysis does not, under their names."""
    comparisons, said = [], dict[Note, list[str]]()
    for grouping in groupings:
        clusters = grouping.clusters
        if clusters is None:
            _note_imbalance(grouping, notes)
        units = _jackknife_units(clusters) if clusters is not None and spans(clusters, grouping.labels) else None
        parts = []
        for subgroup in grouping.subgroups:
            parts.append(part := _analyse(subgroup, trial, units))
            if part.fit is None:
                notes.warn(part.refusal, code="subgroup_not_analysed")
                continue
            for note in part.fit.notes:
                if note not in overall.notes:
                    said.setdefault(note, []).append(subgroup.name)
        comparisons.append(Comparison(grouping.column, tuple(parts), shares_clusters=units is not None))
    for note, names in said.items():
        (notes.warn if note.is_warning else notes.add)(note.reworded(f"In {'; '.join(names)}: {note}"))
    return comparisons


def _analyse(subgroup: Subgroup, trial: ReadTrial, units: Array | None) -> Part:
    """The whole trial has been analysed by the same call, so an error here is this subgroup's own."""
    notes = Notes()
    try:
        subgroup.refuse_thin_arms()
        if subgroup.arm_sizes.min() < _FEW_IN_AN_ARM:
            notes.warn(_ROUGH, code="small_subgroup")
        fit = trial.analyse_part(subgroup.spec, subgroup.cohort, subgroup.members, subgroup.flow, subgroup.name, notes)
    except PostcardError as error:
        return Part(subgroup, None, str(error))
    return Part(subgroup, fit, refits=None if units is None else _refits(subgroup, fit.prog, units[subgroup.members]))


def _note_imbalance(grouping: Grouping, notes: Notes) -> None:
    """A column that was measured after baseline often gives itself away by depending on the arm."""
    counts = np.array([subgroup.arm_sizes for subgroup in grouping.subgroups])
    expected = counts.sum(axis=1, keepdims=True) * counts.sum(axis=0) / counts.sum()
    large = expected.min(axis=1) >= 2
    if large.sum() < 2:
        return
    statistic = np.sum((counts - expected)[large] ** 2 / expected[large])
    if special.chdtrc((large.sum() - 1) * (counts.shape[1] - 1), statistic) < _UNLIKELY:
        notes.warn(
            f"The arms differ far more than randomisation allows in {grouping.column!r}. If it was measured after "
            "baseline, the arms are not comparable within its subgroups, and their effects are biased.",
            code="imbalance",
        )


def _jackknife_units(clusters: Labels) -> Array:
    """For each participant, the cluster or the group of clusters that is left out together."""
    return np.asarray(np.unique(clusters.codes, return_inverse=True)[1] % MAX_REFITS)


def _refits(subgroup: Subgroup, score: PrognosticScore | None, units: Array) -> dict[int, Estimates] | None:
    method, refits = subgroup.spec.method, {}
    for unit in np.unique(units).tolist():
        try:
            trials = subgroup.trials(score, Notes(), np.flatnonzero(units != unit))
            with np.errstate(all="ignore"):
                refits[unit] = method.estimator.estimate(trials, method.settings).without_working()
        except PostcardError:
            return None
    return refits


def _jackknife_shifts(part: Part, pair: Pair, effects: Effects) -> Array:
    """How far the estimate moves without each unit, `(MAX_REFITS,)`. It is NaN where that cannot be told."""
    shifts = np.full(MAX_REFITS, np.nan if part.refits is None else 0.0)
    for unit, estimates in (part.refits or {}).items():
        refit = contrast(estimates, part.subgroup.spec.method.estimand, [pair])
        with np.errstate(invalid="ignore"):
            shifts[unit] = refit.value[0, 0] - effects.value[0] if refit.scale == effects.scale else np.nan
    return shifts


def _jackknife_test(found: Mapping[Part, Effects], shifts: Mapping[Part, Array], n_arms: int) -> FTest:
    """The covariance of the subgroups' estimates is that of leaving out one cluster at a time."""
    moves = np.array([shifts[part] for part in found])
    count = len({unit for part in found for unit in part.refits or ()})
    fewest = min(len(part.refits or ()) for part in found)
    values = np.array([effects.value[0] for effects in found.values()])
    return correlated_test(values, (count - 1) / count * moves @ moves.T, fewest - n_arms)
