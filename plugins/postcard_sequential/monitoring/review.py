"""Refusals and notes on the order and the timing of a trial's looks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from scipy import special

from postcard_core.errors import Notes, PostcardError
from postcard_sequential.monitoring.bounds import Timing, is_whole
from postcard_sequential.monitoring.counting import INFORMATION
from postcard_sequential.monitoring.evidence import Evidence
from postcard_sequential.monitoring.rule import MAX_LOOKS, Rule, require_rising

#: With no new participants, a final look that has less than this share of the information is taken to be out of order.
_KEPT = 0.9


def _unit_text(evidence: Evidence) -> str:
    return "1 / std_error^2" if evidence.unit == INFORMATION else evidence.unit


def require_order(evidence: Evidence, timing: Timing) -> None:
    """Every look needs new data and more information. Only a final result may lack the latter, as it cannot wait."""
    findings, amounts = evidence.findings, evidence.amounts
    if len(findings) > MAX_LOOKS:
        raise PostcardError(f"There are {len(findings)} looks, but a trial may have at most {MAX_LOOKS}.")
    for (first, early), (second, late) in itertools.combinations(enumerate(findings, start=1), 2):
        if late.repeats(early):
            raise PostcardError(
                f"Look {second} would have the data of look {first}. Give the looks in their order, each with all the "
                "data so far."
            )
    if timing.final and timing.stalled:
        before, now = (finding.participants for finding in findings[-2:])
        if before and now and (now > before or (now == before and amounts[-1] >= _KEPT * amounts[-2])):
            amounts = amounts[:-1]
    require_rising(f"The information in {_unit_text(evidence)}", amounts)


def refuse_looks_after_the_end(evidence: Evidence, timing: Timing, efficacy: Sequence[float]) -> None:
    earlier = zip(timing.fractions[:-1], evidence.statistics, efficacy, strict=False)
    for look, (fraction, statistic, bound) in enumerate(earlier, start=1):
        if statistic >= bound or is_whole(fraction):
            why = "crossed its efficacy bound" if statistic >= bound else "reached max_information"
            raise PostcardError(
                f"Look {look} {why}, so the trial stopped there. Take no look after that one, and report later data "
                "as a supporting analysis."
            )


def note_oddities(evidence: Evidence, timing: Timing, rule: Rule, bound: float, notes: Notes) -> None:
    fractions = timing.fractions
    planned = rule.fractions[min(len(fractions), len(rule.fractions)) - 1]
    if not planned / 3 < fractions[-1] < 2.5 * planned:
        notes.warn(
            f"This look has {fractions[-1]:.0%} of max_information, where {planned:.0%} was planned. Check that "
            f"max_information is in the looks' own unit: {_unit_text(evidence)}.",
            code="unexpected_fraction",
        )
    if len(set(timing.maxima)) > 1:
        notes.add(
            f"max_information has changed: by look, it is {', '.join(f'{m:,.6g}' for m in timing.maxima)}. The level "
            "holds only if that was decided blind to the effect.",
            code="maximum_changed",
        )
    if fractions[-1] < timing.progress[-1] and not timing.final:
        notes.add(
            "An earlier look had a larger share of its max_information, so this one has no error to spend.",
            code="nothing_to_spend",
        )
    if timing.stalled:
        notes.warn(
            f"The information has not risen since look {len(fractions) - 1}: check that these are the later data. The "
            "last bound and the p-value are Bonferroni's, which are conservative, and there is no adjusted estimate.",
            code="information_stalled",
        )
    if (draws := evidence.analysis.get("draws")) and 0 < special.ndtr(-bound) < 1 / (draws + 1):
        notes.warn(
            f"With {draws:,} draws, no re-randomisation p-value is small enough to reach this look's bound.",
            code="too_few_draws",
        )
    if evidence.statistics[-1] < -2:
        notes.add(
            "The effect lies well on the other side from the one that is tested. No bound is set there: check "
            "alternative, and consider harm.",
            code="effect_on_other_side",
        )
