"""Participants who were randomised in clusters, for the steps that must then take whole ones."""

from __future__ import annotations

import attrs

from postcard_core.data.columns import locate
from postcard_core.data.outcome import Outcomes
from postcard_core.data.participants import codes_of, joint_codes
from postcard_core.data.selection import Rows
from postcard_core.data.trial import Trials
from postcard_core.errors import Notes, PostcardError

_FEWEST_IN_HISTORY, _ENOUGH_IN_HISTORY = 4, 30


def without_false_repeats(rows: Rows, column: str | None) -> Rows:
    """An identifier may repeat if it names the clusters, as with a patient's two eyes, or starts anew in each."""
    if column is None or rows.repeats is None:
        return rows
    within = joint_codes([rows.repeats.people, codes_of(locate(rows.frame, [column])[column])])
    is_explained = rows.repeats.columns == (column,) or within.max() + 1 == len(within)
    return attrs.evolve(rows, repeats=None) if is_explained else rows


def check_historical_clusters(controls: Outcomes, notes: Notes) -> None:
    """Plans and simulations learn from a history's clusters, if it has any, how much clusters differ."""
    if not controls.has_clusters:
        return
    count = len(controls.units.sizes)
    if count < _FEWEST_IN_HISTORY:
        raise PostcardError(
            f"The history has {count} clusters, but it takes at least {_FEWEST_IN_HISTORY} to tell how clusters "
            "differ. Add clusters, or take their correlation from elsewhere, and use samplesize_cluster."
        )
    if count < _ENOUGH_IN_HISTORY:
        notes.warn(
            f"The history has only {count} clusters, so power and sizes are less certain than their errors and "
            "intervals say. Try a correlation from elsewhere too, in samplesize_cluster.",
            code="small_history",
        )


def as_randomised(trials: Trials) -> Trials:
    """One trial, for checks of its randomisation. With clusters, the means of each stand in for its participants."""
    if not trials.outcomes.has_clusters:
        return trials
    units = trials.units
    outcomes = Outcomes({name: units.mean(values) for name, values in trials.outcomes.arrays.items()})
    arm, x, shift = trials.arm[:, units.firsts], units.mean(trials.x), units.mean(trials.arm_shift)
    return attrs.evolve(trials, outcomes=outcomes, arm=arm, x=x, arm_shift=shift, strata=None, factors=None)
