"""Drawing and analysing simulated trials, a chunk at a time.

A chunk's size depends on `n` alone and its generator on the seed and its number, so neither the number of
workers nor `n_sim` changes any trial. Trials that lost rows are analysed together with others of their size.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.preparation import assemble
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array, keep_heap
from postcard_core.data.arms import Arms
from postcard_core.data.cohort import Cohort
from postcard_core.data.encoding import refuse_unfit_text
from postcard_core.data.strata import sparse_trials
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.findings import Findings, find_effects
from postcard_core.interfaces.estimates import ArmEstimates
from postcard_core.parallel import run_tasks
from postcard_core.prognostic.scores import PrognosticScore
from postcard_simulation.sources import Draw, FromFunction, Source

#: Participants per chunk: enough to hide Python's overhead, and few enough to stay in the processor's cache.
CHUNK_ROWS = 40_000
_CHUNKS_PER_TASK = 10
_T = TypeVar("_T")
FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")


@attrs.frozen
class PlannedTest:
    """The test of each simulated trial. `alpha` is two-sided."""

    margin: float | None
    alternative: str
    alpha: float

    @property
    def level(self) -> float:
        """What a p-value must be below: `alpha`, or half of it for a one-sided test."""
        return self.alpha if self.alternative == "two-sided" else self.alpha / 2


@attrs.frozen(eq=False)
class Replicates:
    """What each simulated trial gave.

    Attributes:
        figures: `(trials, contrasts, len(FIGURES))`.
        warned: Whether its analysis would warn that the test may not hold its level.
        failures: The reason for each failed trial.
        notes: Those of the first trials. Later ones differ only in their counts.
        cautions: How many trials drew each such warning.
        rules: The rules that were applied to strata which lack an arm.
    """

    figures: Array
    separated: Array
    warned: Array
    failures: dict[int, str] = attrs.field(factory=dict)
    notes: dict[str, None] = attrs.field(factory=dict)
    cautions: Counter[str] = attrs.field(factory=Counter)
    rules: dict[str, None] = attrs.field(factory=dict)

    @classmethod
    def empty(cls, trials: int, contrasts: int) -> Replicates:
        return cls(np.full((trials, contrasts, len(FIGURES)), np.nan), *np.zeros((2, trials), dtype=bool))

    @classmethod
    def join(cls, parts: Iterable[Replicates]) -> Replicates:
        parts = list(parts)
        arrays = ([getattr(part, name) for part in parts] for name in ("figures", "separated", "warned"))
        figures, separated, warned = map(np.concatenate, arrays)
        whole, start = cls(figures, separated, warned, notes=parts[0].notes), 0
        for part in parts:
            whole.failures.update({start + trial: reason for trial, reason in sorted(part.failures.items())})
            whole.cautions.update(part.cautions)
            whole.rules.update(part.rules)
            start += len(part.separated)
        return whole


@attrs.frozen(eq=False)
class Engine:
    """A trial with fewer than `n` participants has lost rows, unless the trials are `complete` at any size."""

    spec: Specification
    source: Source
    score: PrognosticScore | None
    n: int
    test: PlannedTest
    complete: bool = False

    @property
    def arms(self) -> Arms:
        return self.source.arms

    @property
    def chunk_size(self) -> int:
        return max(1, int(CHUNK_ROWS // (self.n * (self.source.cluster_size or 1))))

    def _generator(self, chunk: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.spec.method.settings.seed, spawn_key=(chunk,)))

    def trial(self, number: int) -> pd.DataFrame:
        chunk, place = divmod(number, self.chunk_size)
        return self.source.frame(self._generator(chunk), self.chunk_size, self.n, place)

    def simulate(self, n_sim: int, n_jobs: int, verbose: int | None) -> Replicates:
        step = self.chunk_size * _CHUNKS_PER_TASK
        tasks = [(start, min(start + step, n_sim)) for start in range(0, n_sim, step)]
        replicates = Replicates.join(run_tasks(self._run, tasks, n_jobs=n_jobs, verbose=verbose, label="Simulating"))
        if len(replicates.failures) == n_sim:
            raise PostcardError(f"Every simulated trial failed. The first: {replicates.failures[0]}")
        return replicates

    def chunks(self, start: int, stop: int) -> list[tuple[np.random.Generator, int]]:
        """For trials `start` to `stop`, each chunk's generator and how many of its trials are wanted."""
        size = self.chunk_size
        return [(self._generator(first // size), min(size, stop - first)) for first in range(start, stop, size)]

    def _run(self, start: int, stop: int) -> Replicates:
        """Trials `start` to `stop`, where `start` is the first of a chunk."""
        keep_heap()
        size, chunks = self.chunk_size, self.chunks(start, stop)
        may_lose_rows = isinstance(self.source, FromFunction) and self.spec.missing.endswith("drop")
        drawn_together = [chunks] if may_lose_rows else [[chunk] for chunk in chunks]
        draws = (self.source.draw(together, size, self.n).padded(self.spec) for together in drawn_together)
        return Replicates.join(
            self.analyse(draw, is_first=start == 0 and not place) for place, draw in enumerate(draws)
        )

    def analyse(self, draw: Draw, *, is_first: bool) -> Replicates:
        replicates = Replicates.empty(len(draw.sizes), len(self.arms) - 1)
        for members, (findings, rule) in self.in_batches(draw, self._find, replicates.failures):
            if is_first and not replicates.notes:
                self._verify_derivatives(findings)
            self._record(findings, members, replicates)
            if rule:
                replicates.rules[rule.partition(" Here")[0]] = None
        return replicates

    def in_batches(
        self, draw: Draw, work: Callable[[Cohort], _T], failures: dict[int, str]
    ) -> Iterator[tuple[Array, _T]]:
        """Some trials' numbers, and what `work` gives for them. A trial on which it raises goes into `failures`."""
        # A fault is one trial's own only if trials differ in more than their values. Otherwise it is the design's.
        trials_differ = self.spec.missing != "raise" or draw.cohort.roles.formula.learns_from_data
        waiting = list(self._batches(draw))
        while waiting:
            members = waiting.pop()
            try:
                found = work(_cohort_of(draw, members))
            except PostcardError as error:
                if not trials_differ:
                    raise
                if len(members) == 1:
                    failures[int(members[0])] = str(error)
                else:
                    waiting += np.array_split(members, 2)
                continue
            yield members, found

    def _batches(self, draw: Draw) -> Iterator[Array]:
        """The trials' numbers, in batches that have one size and one model."""
        for size in np.unique(draw.sizes):
            members = np.flatnonzero(draw.sizes == size)
            groups = [members]
            if self.spec.randomization == "minimization" and size:
                is_sparse = sparse_trials(_cohort_of(draw, members).table, self.arms, self.spec.strata)
                groups = [group for group in (members[is_sparse], members[~is_sparse]) if len(group)]
            for group in groups:
                yield from np.array_split(group, -(-len(group) // max(self.chunk_size, CHUNK_ROWS // max(size, 1))))

    def _find(self, cohort: Cohort) -> tuple[Findings, str]:
        """The findings, and any rule that was applied to the strata."""
        method, unheard = self.spec.method, Notes()
        if not len(cohort):
            raise PostcardError("No participant of the trial is complete.")
        lost_rows = not self.complete and len(cohort) < self.n * cohort.table.batch
        trials = assemble(self.spec, self.with_outcomes(cohort), self.arms, self.score, unheard, lost_rows=lost_rows)
        return find_effects(trials, method), trials.layout.strata_rule

    def with_outcomes(self, cohort: Cohort) -> Cohort:
        """A `data_fun` gives rows that are yet to be read."""
        if cohort.outcomes.arrays:
            return cohort
        refuse_unfit_text(cohort.roles.formula.without(self.arms.column), cohort.table)
        return self.spec.method.read_outcome(cohort, Notes())

    def _verify_derivatives(self, findings: Findings) -> None:
        if isinstance(findings.estimates, ArmEstimates):
            means = findings.estimates.means
            for psi in means[np.isfinite(means).all(axis=-1)][:1]:
                self.spec.method.estimand.verify_derivatives(psi[1], psi[0])

    def _record(self, findings: Findings, members: Array, replicates: Replicates) -> None:
        effects, estimates, test = findings.effects, findings.estimates, self.test
        with np.errstate(all="ignore"):
            interval, p_value = effects.interval(1 - test.alpha), effects.p_value(test.margin, test.alternative)
            replicates.figures[members] = np.stack([effects.estimate, effects.std_error, *interval, p_value], axis=-1)
        has_result = ~np.isin(np.arange(len(members)), list(findings.failures))
        replicates.figures[members[~has_result]] = np.nan
        replicates.failures.update({int(members[trial]): reason for trial, reason in findings.failures.items()})
        if estimates.separated is not None:
            replicates.separated[members] = estimates.separated & has_result
        for caution, applies in estimates.cautions.items():
            replicates.warned[members] |= applies & has_result
            replicates.cautions[caution] += int(np.sum(applies & has_result))
        if not replicates.notes:
            replicates.notes.update(dict.fromkeys(estimates.notes))


def _cohort_of(draw: Draw, members: Array) -> Cohort:
    """The participants of some trials that have the same size."""
    if len(members) == len(draw.sizes):
        return draw.cohort.as_trials(len(members))
    starts = (np.cumsum(draw.sizes) - draw.sizes)[members]
    picks = starts[:, None] + np.arange(draw.sizes[members[0]])
    return draw.cohort.take(picks.ravel()).as_trials(len(members))
