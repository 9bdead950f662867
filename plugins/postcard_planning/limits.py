"""Where a plan's sizes cannot be trusted. Every estimator's plan goes through this one list of checks."""

from __future__ import annotations

import math

import attrs
import numpy as np

from postcard_core.errors import Notes
from postcard_core.planning.heavy_tails import has_heavy_tails, note_heavy_tails
from postcard_core.prognostic.history import History
from postcard_planning.findings import Sizes
from postcard_planning.planned_test import TOO_FEW
from postcard_planning.scenarios import UNADJUSTED, linearised
from postcard_planning.sizing import Planner

#: An arm with fewer participants, events or clusters than these is beyond the large-sample formulas.
_FEW_PARTICIPANTS, _FEW_EVENTS, _FEW_CLUSTERS = 20, 10, 4
_SMALL_TRIAL = 100


@attrs.frozen(eq=False)
class Draft:
    """A plan's sizes by formula, with what they came from."""

    planner: Planner
    sizes: Sizes
    history: History

    @property
    def has_bound(self) -> bool:
        return "bound" in self.planner.source.bases

    @property
    def has_means(self) -> bool:
        """Whether the estimator gives each arm a mean, unlike a hazard ratio or a comparison of ranks."""
        return "psi0" in self.sizes.assumptions

    def smallest(self, *, at_bound: bool = False) -> int:
        """The least that any analysis needs enrolled."""
        column = ("n_bound" if at_bound else "n_constant") if self.has_bound else "n"
        return int(min(row[column] for row in self.sizes.rows))


def margin_in_another_unit(draft: Draft, notes: Notes) -> None:
    source = draft.planner.source
    design, hypothesis = source.design, source.hypothesis
    source.outcome_range.note_margin(design.margin, design.estimand, hypothesis.scale, notes)


def heavy_tail(draft: Draft, notes: Notes) -> None:
    """In what the estimator averages. Ranks, and a risk or a restricted mean of censored times, have no tail."""
    source, history = draft.planner.source, draft.history
    if not draft.has_means or np.isfinite(source.outcome_range.possible).all():
        return
    size = "even the safe bound" if draft.has_bound else "the size"
    seen = np.flatnonzero(~np.isnan(history.y))
    response = linearised(history.y[seen], None if history.time is None else history.time[seen])
    deviations = response - response.mean()
    if has_heavy_tails(response) and source.rests_on(seen[np.abs(deviations).argmax()]):
        note_heavy_tails(response, notes, "control", size)
    elif history.outcomes.has_clusters:
        # Unequal sizes alone can give a tail to the clusters' means, or to their standardised sums, but seldom to both.
        units = history.outcomes.of_participants(seen).units
        means = units.mean(deviations)
        if has_heavy_tails(means * np.sqrt(units.sizes)):
            note_heavy_tails(means, notes, "cluster", size)


def dropout_counted_twice(draft: Draft, notes: Notes) -> None:
    model, dropout = draft.planner.source.model, draft.planner.dropout
    if dropout and model is not None and model.allows_for_dropout():
        notes.warn(
            f"The sizes allow for those who leave already, so dropout={dropout:g} counts them twice, and adds "
            f"{dropout / (1 - dropout):.0%} to each. Leave it out, unless it is for others who give no outcome at all.",
            code="dropout_counted_twice",
        )


def no_saving(draft: Draft, notes: Notes) -> None:
    rows, variances = draft.sizes.rows, draft.planner.variances
    if draft.has_bound and len(rows) > 1 and (bound := rows[-1]["n_bound"]) > (usual := rows[0]["n_constant"]):
        notes.add(
            f"The bound for the {rows[-1]['analysis'].lower()} analysis ({bound:,}) exceeds the usual unadjusted "
            f"formula ({usual:,}), which holds for an unadjusted analysis however the effect varies. That is the "
            "bound's slack, and no sign that adjustment does harm.",
            code="bound_exceeds_unadjusted",
        )
    for analysis, own in variances.items():
        if analysis != UNADJUSTED and own.left >= own.unadjusted:
            notes.add(
                f"{analysis}: out of sample it predicts no better than the mean, so expect no saving.", code="no_saving"
            )


def small_history(draft: Draft, notes: Notes) -> None:
    if any(row[f"n{end}_high"] is None for row in draft.sizes.rows for end in draft.planner.source.bases.values()):
        cause = (
            "rule out that the target effect is unreachable" if draft.has_bound else "put an upper limit on the size"
        )
        notes.warn(f"The history is too small to {cause}. Add controls.", code="small_history")


def too_few_to_analyse(draft: Draft, notes: Notes) -> None:
    planner = draft.planner
    for analysis, variances in planner.variances.items():
        by_formula = min(float(planner.by_formula(analysis, basis, variances)) for basis in planner.source.bases)
        if planner.enrolled(by_formula) < planner.enrolled(planner.fewest(analysis)):
            notes.warn(TOO_FEW)


def tiny_trial(draft: Draft, notes: Notes) -> None:
    if any(note.code == "few_clusters" for note in notes.release(quiet=True)):
        return  # the estimator has said so itself
    share, units = draft.sizes.assumptions["exposure_prob"], draft.history.outcomes.units
    arm = draft.smallest(at_bound=True) * (1 - draft.planner.dropout) * min(share, 1 - share)
    participants = arm * units.sizes.mean()
    if participants < _FEW_PARTICIPANTS or participants * _events_each(draft) < _FEW_EVENTS or arm < _FEW_CLUSTERS:
        where = "Even at the bound" if draft.has_bound else "In the smallest of these trials"
        clusters = f"under {_FEW_CLUSTERS} clusters, " * units.are_clusters
        notes.warn(
            f"{where} an arm has {clusters}under {_FEW_PARTICIPANTS} participants or under {_FEW_EVENTS} expected "
            "events, so the large-sample formulas may promise too much. Go by the simulated size (simulate=True).",
            code="tiny_trial",
        )
    elif draft.smallest() < _SMALL_TRIAL and not units.are_clusters:
        how = "with simulate=True" if draft.has_bound else "by simulation"
        notes.add(f"The formulas are for large samples. Check sizes under {_SMALL_TRIAL} {how}.", code="small_trial")


def _events_each(draft: Draft) -> float:
    """The fewest events, or non-events, that one participant is expected to bring. Infinite unless they are counted."""
    history = draft.history
    y = history.y[~np.isnan(history.y)]
    if not draft.has_means or (y % 1).any() or y.min() != 0:
        return math.inf
    means = [abs(draft.sizes.assumptions[name]) for name in ("psi0", "psi1")]
    if history.time is not None:
        return float(min(means) * history.time.mean())
    return float(min(means + [abs(1 - mean) for mean in means if y.max() == 1]))


def of_the_estimator(draft: Draft, notes: Notes) -> None:
    if (model := draft.planner.source.model) is not None:
        model.review(draft.smallest() * (1 - draft.planner.dropout), notes)


CHECKS = (
    margin_in_another_unit,
    heavy_tail,
    dropout_counted_twice,
    no_saving,
    small_history,
    too_few_to_analyse,
    of_the_estimator,
    tiny_trial,
)


def note_limits(planner: Planner, sizes: Sizes, history: History, notes: Notes) -> None:
    for check in CHECKS:
        check(Draft(planner, sizes, history), notes)
