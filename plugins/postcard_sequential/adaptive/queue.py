"""Simulated trials that are drawn up to their cap, in order of enrolment, so that each step can take their first."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.cohort import Cohort
from postcard_core.data.columns import Column, Labels
from postcard_simulation.engine import Engine
from postcard_simulation.sources import Draw, FromFunction

#: The numbers that one task draws. Its peak memory is about three times their 160 MB.
_TASK_NUMBERS = 20_000_000


def trials_in_a_task(engine: Engine) -> int:
    """Whole chunks, and as many as memory allows, since only trials of one size can be analysed together."""
    if isinstance(engine.source, FromFunction):
        numbers = engine.trial(0).size
    else:
        cohort = engine.source.draw(engine.chunks(0, 1), engine.chunk_size, engine.n).cohort
        numbers = engine.n * len(cohort.table.columns) + sum(array.size for array in cohort.outcomes.arrays.values())
    return engine.chunk_size * max(1, _TASK_NUMBERS // (int(numbers) * engine.chunk_size))


@attrs.frozen(eq=False)
class Queue:
    """The participants who have outcomes, of trials that each enrolled `cap`. `places` say when each came, from 0."""

    cohort: Cohort
    sizes: Array
    places: Array
    cap: int

    @classmethod
    def drawn(cls, engine: Engine, start: int, stop: int) -> Queue:
        """The `engine`'s trials `start` to `stop`."""
        source, chunks = engine.source, engine.chunks(start, stop)
        if isinstance(source, FromFunction):
            draw = source.draw(chunks, engine.chunk_size, engine.n)
        else:
            draw = _joined([source.draw([chunk], engine.chunk_size, engine.n) for chunk in chunks])
        places = np.arange(len(draw.sizes) * engine.n)[draw.kept]
        return cls(engine.with_outcomes(draw.cohort).take(slice(None)), draw.sizes, places, engine.n)

    @property
    def starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    def first(self, trials: Array, counts: Array) -> Draw:
        """The first `counts` participants of some `trials`."""
        picks = np.arange(counts.sum()) + np.repeat(self.starts[trials] - (np.cumsum(counts) - counts), counts)
        return Draw(self.cohort.take(picks), counts)

    def enrolled_by(self, trials: Array, counts: Array) -> Array:
        """How many are enrolled up to the last of the first `counts` who have outcomes. Beyond those it is the cap."""
        last = np.minimum(self.starts[trials] + counts - 1, len(self.places) - 1)
        return np.where(counts > self.sizes[trials], self.cap, self.places[last] - trials * self.cap + 1)

    def with_outcomes(self, trials: Array, enrolled: Array) -> Array:
        return np.asarray(np.searchsorted(self.places, trials * self.cap + enrolled) - self.starts[trials])


def _joined(draws: list[Draw]) -> Draw:
    """Resamples of one history, whose labels therefore have the same codes."""
    cohorts = [draw.cohort for draw in draws]
    first, tables, outcomes = cohorts[0], [cohort.table for cohort in cohorts], [cohort.outcomes for cohort in cohorts]
    columns = {name: _end_to_end([table[name] for table in tables]) for name in first.table.columns}
    arrays = {name: np.concatenate([part[name] for part in outcomes], axis=-1) for name in first.outcomes.arrays}
    cohort = attrs.evolve(
        first,
        table=attrs.evolve(first.table, columns=columns, index=first.table.index.append([t.index for t in tables[1:]])),
        outcomes=first.outcomes.replace(**arrays),
        scores=None if first.scores is None else np.concatenate([cohort.scores for cohort in cohorts]),
    )
    return Draw(cohort, np.concatenate([draw.sizes for draw in draws]))


def _end_to_end(parts: list[Column]) -> Column:
    values = np.concatenate([part.codes if isinstance(part, Labels) else part for part in parts])
    return attrs.evolve(parts[0], codes=values) if isinstance(parts[0], Labels) else values
