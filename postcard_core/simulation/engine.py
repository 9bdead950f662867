"""Drawing and analysing simulated trials, a chunk at a time.

A chunk's size depends on `n` alone and its generator on the seed and its number, so neither the number of
workers nor `n_sim` changes any trial. Trials that lost rows are analysed together with others of their size.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import attrs
import numpy as np
import pandas as pd

from postcard_core.analysis.preparation import assemble
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array, keep_heap
from postcard_core.data.arms import Arms
from postcard_core.data.cohort import Cohort
from postcard_core.data.encoding import refuse_unfit_text
from postcard_core.errors import Notes, PostcardError
from postcard_core.inference.findings import Findings, find_effects
from postcard_core.interfaces.estimates import ArmEstimates
from postcard_core.parallel import run_tasks
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.simulation.sources import Draw, FromFunction, Source

#: Participants per chunk: enough to hide Python's overhead, and few enough to stay in the processor's cache.
CHUNK_ROWS = 40_000
_CHUNKS_PER_TASK = 10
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
    """`figures` is `(trials, contrasts, len(FIGURES))`. `failures` has the reason for each failed trial."""

    figures: Array
    separated: Array
    failures: dict[int, str]
    notes: dict[str, None]

    @classmethod
    def empty(cls, trials: int, contrasts: int) -> Replicates:
        return cls(np.full((trials, contrasts, len(FIGURES)), np.nan), np.zeros(trials, dtype=bool), {}, {})

    @classmethod
    def join(cls, parts: Iterable[Replicates]) -> Replicates:
        figures, separated, start = [], [], 0
        failures: dict[int, str] = {}
        notes: dict[str, None] = {}
        for part in parts:
            figures.append(part.figures)
            separated.append(part.separated)
            failures |= {start + trial: reason for trial, reason in sorted(part.failures.items())}
            notes = notes if start else part.notes  # later ones differ only in their counts
            start += len(part.separated)
        return cls(np.concatenate(figures), np.concatenate(separated), failures, notes)


@attrs.frozen(eq=False)
class Engine:
    spec: Specification
    source: Source
    score: PrognosticScore | None
    n: int
    test: PlannedTest

    @property
    def arms(self) -> Arms:
        return self.source.arms

    @property
    def chunk_size(self) -> int:
        return max(1, CHUNK_ROWS // self.n)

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

    def _run(self, start: int, stop: int) -> Replicates:
        """Trials `start` to `stop`, where `start` is the first of a chunk."""
        keep_heap()
        size = self.chunk_size
        chunks = [(self._generator(first // size), min(size, stop - first)) for first in range(start, stop, size)]
        may_lose_rows = isinstance(self.source, FromFunction) and self.spec.missing.endswith("drop")
        drawn_together = [chunks] if may_lose_rows else [[chunk] for chunk in chunks]
        draws = (self.source.draw(together, size, self.n) for together in drawn_together)
        return Replicates.join(
            self._analyse(draw, is_first=start == 0 and not place) for place, draw in enumerate(draws)
        )

    def _analyse(self, draw: Draw, *, is_first: bool) -> Replicates:
        replicates = Replicates.empty(len(draw.sizes), len(self.arms) - 1)
        # A fault is one trial's own only if trials differ in more than their values. Otherwise it is the design's.
        trials_differ = self.spec.missing != "raise" or draw.cohort.roles.formula.learns_from_data
        waiting = list(self._batches(draw.sizes))
        while waiting:
            members = waiting.pop()
            try:
                findings = self._find(_cohort_of(draw, members), lost_rows=draw.sizes[members[0]] < self.n)
            except PostcardError as error:
                if not trials_differ:
                    raise
                if len(members) == 1:
                    replicates.failures[int(members[0])] = str(error)
                else:
                    waiting += np.array_split(members, 2)
                continue
            if is_first and not replicates.notes:
                self._verify_derivatives(findings)
            self._record(findings, members, replicates)
        return replicates

    def _batches(self, sizes: Array) -> Iterator[Array]:
        """The trials' numbers, in batches of one size."""
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            yield from np.array_split(members, -(-len(members) // self.chunk_size))

    def _find(self, cohort: Cohort, *, lost_rows: bool) -> Findings:
        method, unheard = self.spec.method, Notes()
        if not len(cohort):
            raise PostcardError("No participant of the trial is complete.")
        if not cohort.outcomes.arrays:
            refuse_unfit_text(cohort.roles.formula.without(self.arms.column), cohort.table)
            cohort = method.read_outcome(cohort, unheard)
        trials = assemble(self.spec, cohort, self.arms, self.score, unheard, lost_rows=lost_rows)
        return find_effects(trials, method.estimator, method.settings)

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
        if estimates.separated is not None:
            replicates.separated[members] = estimates.separated
        for trial, reason in findings.failures.items():
            number = int(members[trial])
            replicates.figures[number], replicates.separated[number], replicates.failures[number] = (
                np.nan,
                False,
                reason,
            )
        if not replicates.notes:
            replicates.notes.update(dict.fromkeys(estimates.notes))


def _cohort_of(draw: Draw, members: Array) -> Cohort:
    """The participants of some trials that have the same size."""
    if len(members) == len(draw.sizes):
        return draw.cohort.as_trials(len(members))
    starts = (np.cumsum(draw.sizes) - draw.sizes)[members]
    picks = starts[:, None] + np.arange(draw.sizes[members[0]])
    return draw.cohort.take(picks.ravel()).as_trials(len(members))
