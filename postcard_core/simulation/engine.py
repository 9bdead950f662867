"""Drawing and analysing simulated trials, a chunk at a time.

A chunk's size depends on `n` alone and its generator on the seed and its number, so neither the number of
workers nor `n_sim` changes any trial.
"""

from __future__ import annotations

from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from postcard_core.arrays import Array, keep_heap
from postcard_core.data.arms import Arms
from postcard_core.data.columns import Table, is_missing
from postcard_core.errors import Notes, PostcardError
from postcard_core.estimation.pipeline import run
from postcard_core.estimation.prepare import prepare, trial_formula
from postcard_core.estimation.specification import Specification
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.simulation.sources import FromFunction, FromHistory

#: Participants per chunk: enough to hide Python's overhead, and few enough to stay in the processor's cache.
CHUNK_ROWS = 40_000
FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")


@attrs.frozen(eq=False)
class Replicates:
    """`figures` is `(trials, contrasts, len(FIGURES))`. `failures` has the reason for each failed trial."""

    figures: Array
    separated: Array
    failures: dict[int, str]
    notes: Notes

    @classmethod
    def join(cls, parts: Iterable[Replicates]) -> Replicates:
        figures, separated, notes, start = [], [], Notes(), 0
        failures: dict[int, str] = {}
        for part in parts:
            figures.append(part.figures)
            separated.append(part.separated)
            failures |= {start + trial: reason for trial, reason in part.failures.items()}
            notes = notes if start else part.notes  # later ones differ only in their row counts
            start += len(part.separated)
        return cls(np.concatenate(figures), np.concatenate(separated), failures, notes)


@attrs.frozen(eq=False)
class Engine:
    spec: Specification
    source: FromFunction | FromHistory
    score: PrognosticScore | None
    n: int
    margin: float | None
    alternative: str
    alpha: float

    @property
    def arms(self) -> Arms:
        return self.source.arms

    @property
    def level(self) -> float:
        """What a p-value must be below: `alpha`, or half of it for a one-sided test."""
        return self.alpha if self.alternative == "two-sided" else self.alpha / 2

    @property
    def chunk_size(self) -> int:
        return max(1, CHUNK_ROWS // self.n)

    def draw(self, chunk: int) -> pd.DataFrame:
        rng = np.random.default_rng(np.random.SeedSequence(self.spec.seed, spawn_key=(chunk,)))
        return self.source.draw(self.chunk_size, self.n, rng)

    def trial(self, number: int) -> pd.DataFrame:
        chunk, place = divmod(number, self.chunk_size)
        return self.draw(chunk).iloc[place * self.n : (place + 1) * self.n].reset_index(drop=True)

    def run(self, start: int, stop: int) -> Replicates:
        """Trials `start` to `stop`, where `start` is the first of a chunk."""
        keep_heap()
        firsts = range(start, stop, self.chunk_size)
        return Replicates.join(
            self._chunk(first // self.chunk_size, min(self.chunk_size, stop - first)) for first in firsts
        )

    def _chunk(self, chunk: int, size: int) -> Replicates:
        frame = self.draw(chunk).iloc[: size * self.n]
        if not self._rows_interact(frame):
            return self._analyse(frame, size)
        return Replicates.join(self._alone(frame.iloc[i * self.n : (i + 1) * self.n]) for i in range(size))

    def _rows_interact(self, frame: pd.DataFrame) -> bool:
        """Whether a trial's arrays depend on its other rows, as under imputation or `scale(x)`."""
        ready = [self.score.column] if self.score and self.score.column else []
        formula = trial_formula(self.spec, frame, *ready)
        if formula.learns_from_data or self.spec.missing == "raise":
            return formula.learns_from_data
        table = Table.read(frame, [*formula.columns, *self.spec.strata, *ready])
        return any(is_missing(column).any() for column in table.columns.values())

    def _alone(self, frame: pd.DataFrame) -> Replicates:
        try:
            return self._analyse(frame, 1)
        except PostcardError as error:
            figures = np.full((1, len(self.arms) - 1, len(FIGURES)), np.nan)
            return Replicates(figures, np.zeros(1, dtype=bool), {0: str(error)}, Notes())

    def _analyse(self, frame: pd.DataFrame, size: int) -> Replicates:
        prepared = prepare(self.spec, frame, self.score, Notes(), arms=self.arms, batch=size)
        outcome, notes = run(prepared.trials, self.spec), Notes()
        effects, failed = outcome.effects, outcome.failure > 0
        with np.errstate(all="ignore"):
            columns = effects.estimate, effects.std_error, *effects.interval(1 - self.alpha)
            figures = np.stack([*columns, effects.p_value(self.margin, self.alternative)], axis=-1)
        figures[failed] = np.nan
        reasons = {int(trial): outcome.reason(outcome.failure[trial]) for trial in np.flatnonzero(failed)}
        notes.extend(outcome.covariance.notes)
        return Replicates(figures, outcome.means.glm.separated & ~failed, reasons, notes)
