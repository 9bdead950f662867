"""Simulated adaptive trials, from the first participant to the last look.

Trials that have equally many participants at a step are analysed together. To make more of them equal, a step whose
time depends on the data, other than the last, is put off by up to 3% to a round number.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np
from scipy import special

from postcard_core.arrays import Array, keep_heap
from postcard_core.errors import Notes
from postcard_sequential.adaptive.need import APART, SHARE, Reestimation, rounded_up
from postcard_sequential.adaptive.queue import Queue
from postcard_sequential.monitoring.design import SequentialDesign
from postcard_sequential.monitoring.recursion import efficacy_bounds
from postcard_simulation.engine import Engine, Replicates

#: With a sequential design, the first re-estimation has at least this many outcomes.
_FIRST = 20
DECISIONS = ("no efficacy", "efficacy", "futility")


@attrs.frozen(eq=False)
class Courses:
    """What became of each simulated trial.

    Attributes:
        last: Its last analysis.
        analysed: How many had been enrolled up to the last participant of that analysis.
        enrolled: How many had been enrolled in all.
        looks: The number of its unblinded analyses.
        decision: Its position in `DECISIONS`.
        other_tail: Whether a look showed the opposite of what was tested, by the same bound.
        capped: Whether its last re-estimation asked for more than the cap.
        trouble: How often a step before the last gave no result, for each reason.
    """

    last: Replicates
    analysed: Array
    enrolled: Array
    looks: Array
    decision: Array
    other_tail: Array
    capped: Array
    trouble: Counter[str]

    @classmethod
    def join(cls, parts: Iterable[Courses]) -> Courses:
        last, *arrays, trouble = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        analysed, enrolled, looks, decision, other_tail, capped = map(np.concatenate, arrays)
        return cls(
            Replicates.join(last), analysed, enrolled, looks, decision, other_tail, capped, sum(trouble, Counter())
        )


@attrs.frozen(eq=False, kw_only=True)
class AdaptiveDesign:
    """The rules of a trial that plans to enrol `n`, and may enrol up to the `engine`'s own `n`."""

    engine: Engine
    n: int
    rule: Reestimation | None
    design: SequentialDesign | None
    dropout: float
    pending: int

    def run(self, start: int, stop: int) -> Courses:
        """Trials `start` to `stop`, where `start` is the first of a task."""
        keep_heap()
        trials = _Trials(self, Queue.drawn(self.engine, start, stop))
        if self.design is None:
            trials.run_without_looks()
        else:
            trials.run_with_looks(self.design)
        return trials.courses


class _Trials:
    """The trials of one task as they run. `target` is how many each now means to enrol, unrounded."""

    def __init__(self, rules: AdaptiveDesign, queue: Queue) -> None:
        count = len(queue.sizes)
        self.rules, self.queue, self.everyone = rules, queue, np.arange(count)
        self.target, self.kept = np.full(count, float(rules.n)), 1 - rules.dropout
        counts, flags = np.zeros((4, count), dtype=np.int64), np.zeros((2, count), dtype=bool)
        self.courses = Courses(Replicates.empty(count, 1), *counts, *flags, Counter())  # type: ignore[call-arg]

    def run_without_looks(self) -> None:
        """Re-estimate at 75% of the plan, and again at 75% of the new size if that is still ahead."""
        trials, seen = self.everyone, np.zeros(len(self.everyone), dtype=np.int64)
        for is_second in (False, True):
            due = rounded_up(SHARE * self.kept * self.target)
            trials = trials[np.minimum(due, self.queue.sizes)[trials] > seen[trials]]
            seen[trials] = np.minimum(round_number(due) if is_second else due, self.queue.sizes)[trials]
            if len(trials):
                self._reestimate(trials, seen[trials], 1)
        enrolled = rounded_up(self.target)
        statistics = self._analyse(self.everyone, self.queue.with_outcomes(self.everyone, enrolled), enrolled)
        critical = -special.ndtri(self.rules.engine.test.level)
        self.courses.decision[:], self.courses.other_tail[:] = statistics > critical, statistics < -critical

    def run_with_looks(self, design: SequentialDesign) -> None:
        """Each look comes at its fraction of the size that was last estimated, and spends by its share of that."""
        running, total = self.everyone, len(design.fractions)
        seen, counts, spent = np.zeros(len(running), dtype=np.int64), *np.zeros((2, len(running), total))
        spend = np.vectorize(design.alpha_spent, otypes=[float])
        if self.rules.rule is not None:
            seen = np.minimum(
                np.maximum(rounded_up(design.fractions[0] * self.kept * self.target), _FIRST), self.queue.sizes
            )
            self._reestimate(running, seen, design.inflation)

        for look, fraction in enumerate(design.fractions):
            maximum, available = self.kept * self.target[running], self.queue.sizes[running]
            now = np.maximum(rounded_up(fraction * maximum), seen[running] + APART * (look > 0))
            if self.rules.rule is not None and fraction < 1:
                now = np.where(now > seen[running], round_number(now), now)
            now = seen[running] = np.minimum(now, available)
            is_final = (now >= maximum - 1e-9) | (now == available)
            counts[running, look], spent[running, look] = now, spend(np.where(is_final, 1, now / maximum))
            spent[running] = np.maximum.accumulate(spent[running], axis=-1)

            statistics = self._analyse(running, now, self.queue.enrolled_by(running, now))
            crosses = _crosses(np.abs(statistics), counts[running, : look + 1], spent[running, : look + 1])
            self.courses.other_tail[running] |= crosses & (statistics < 0)
            for_efficacy = crosses & (statistics > 0)
            for_futility = ~is_final & (statistics < (*design.futility, -np.inf)[look])
            self.courses.decision[running] = np.where(for_efficacy, 1, 2 * for_futility)
            running = running[~(for_efficacy | for_futility | is_final)]
            if not len(running):
                return
            if self.rules.rule is not None:
                self._reestimate(running, seen[running], design.inflation)

    def _enrolled_at(self, trials: Array, counts: Array) -> Array:
        """How many are enrolled when `counts` have outcomes. Enrolment stops at the target."""
        so_far = self.queue.enrolled_by(trials, counts)
        return np.asarray(np.clip(rounded_up(self.target[trials]), so_far, so_far + self.rules.pending))

    def _reestimate(self, trials: Array, counts: Array, inflation: float) -> None:
        """A trial whose blinded data give no size keeps the one that it had."""
        rule, engine, failures = self.rules.rule, self.rules.engine, dict[int, str]()
        assert rule is not None
        needed, draw = np.full(len(trials), np.nan), self.queue.first(trials, counts)
        for members, need in engine.in_batches(draw, lambda cohort: rule.need(rule.blinded(cohort, Notes())), failures):
            needed[members] = need.size(inflation) / self.kept
            failures.update({int(members[trial]): reason for trial, reason in need.failures.items()})
        self.courses.trouble.update(
            f"re-estimations gave no size, and changed nothing: {why}" for why in failures.values()
        )
        self.courses.capped[trials] = needed > engine.n
        needed = np.where(np.isnan(needed), self.target[trials], needed)
        self.target[trials] = np.clip(needed, self._enrolled_at(trials, counts), engine.n)

    def _analyse(self, trials: Array, counts: Array, enrolled: Array) -> Array:
        """Record the analysis of `counts` out of `enrolled`. Returns normal statistics, positive on the tested side."""
        courses, last = self.courses, self.courses.last
        courses.analysed[trials], courses.looks[trials] = enrolled, courses.looks[trials] + 1
        courses.enrolled[trials] = np.maximum(enrolled, self._enrolled_at(trials, counts))
        for trial in set(trials.tolist()) & last.failures.keys():
            courses.trouble[f"interim looks gave no result, and stopped nothing: {last.failures.pop(trial)}"] += 1
        for lost_rows in np.unique(counts < enrolled):
            chosen = (counts < enrolled) == lost_rows
            members, engine = trials[chosen], attrs.evolve(self.rules.engine, complete=not lost_rows)
            found = engine.analyse(self.queue.first(members, counts[chosen]), is_first=False)
            last.figures[members], last.separated[members] = found.figures, found.separated
            last.warned[members] = found.warned
            last.failures.update({int(members[trial]): reason for trial, reason in found.failures.items()})
            last.rules.update(found.rules)
            last.notes.update({} if last.notes else found.notes)
            last.cautions.update(found.cautions)
        return np.asarray(-special.ndtri(np.clip(last.figures[trials, 0, -1], 1e-300, 1 - 1e-16)))


def round_number(counts: Array) -> Array:
    """The next multiple of the largest power of 2 that is at most a 32nd of the count."""
    step = 2 ** np.maximum(np.log2(np.maximum(counts, 1)).astype(np.int64) - 5, 0)
    return np.asarray(-(-counts // step) * step)


def _crosses(statistics: Array, information: Array, spent: Array) -> Array:
    """Whether each statistic reaches its last look's efficacy bound. The arrays hold each trial's looks so far.

    That bound lies between the normal quantiles of all the error spent and of what is newly spent, so only the few
    statistics between those need the recursion.
    """
    newly = np.diff(spent, axis=-1, prepend=0)[:, -1]
    crosses = statistics >= -special.ndtri(newly)
    for trial in np.flatnonzero(~crosses & (statistics >= -special.ndtri(spent[:, -1]))):
        crosses[trial] = statistics[trial] >= _last_bound(tuple(information[trial]), tuple(spent[trial]))
    return np.asarray(crosses & (newly >= 1e-12))


@functools.lru_cache(maxsize=256)
def _last_bound(information: tuple[float, ...], spent: tuple[float, ...]) -> float:
    return efficacy_bounds(information, spent)[-1]
