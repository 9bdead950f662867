"""Where simulated participants come from: a user's function, or resampled historical controls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array
from postcard_core.data.allocation import rank_within
from postcard_core.data.arms import Arms, find_label, joint_strata
from postcard_core.data.cohort import Cohort, People, complete_cases
from postcard_core.data.columns import Data, Labels, Table, as_frame, is_missing
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.serialise import Portable
from postcard_core.simulation.randomisation import Scheme

DataFunction = Callable[[int, np.random.Generator], Data]


@attrs.frozen(eq=False)
class Draw:
    """The participants of many trials, in order. `sizes` counts those that each trial has left to analyse."""

    cohort: Cohort
    sizes: Array


class Source(Protocol):
    @property
    def arms(self) -> Arms: ...

    @property
    def scheme(self) -> Scheme | None: ...

    def draw(self, chunks: Sequence[tuple[np.random.Generator, int]], batch: int, n: int) -> Draw:
        """For each chunk, draw `batch` trials of `n` with its generator, and keep as many as it says."""

    def frame(self, rng: np.random.Generator, batch: int, n: int, trial: int) -> pd.DataFrame:
        """One trial of a chunk, as a user's data."""


def by_arm(argument: str, value: float | Mapping[Any, float] | None, arms: Arms) -> Array:
    """A number for each arm but the reference, from one number or a mapping."""
    others = arms.names[1:]
    given: dict[str, object] = dict.fromkeys(others, value)
    if isinstance(value, Mapping):
        given = {find_label(f"An arm of {argument}", arm, others): item for arm, item in value.items()}
    if absent := [name for name in others if name not in given]:
        raise PostcardError(f"{argument} lacks the arm {listing(absent)}. Give one for each but the reference.")
    return np.array([checks.number(argument, given[name]) for name in others])


def call_data_fun(data_fun: DataFunction, n: int, rng: np.random.Generator, spec: Specification) -> People:
    frame = as_frame(data_fun(n, rng), "The result of data_fun")
    people = People.gather(frame, spec.selection.participant, spec.selection.occasion)
    if len(people) != n:
        units = "rows" if people.owner is None else "participants"
        raise PostcardError(f"data_fun({n}, rng) returned {len(people):,} {units}, but must return {n:,}.")
    return people


def refuse_dependence(name: str, values: Array) -> None:
    """One call of `data_fun` is cut into many trials, which is wrong if its rows are ordered."""
    if len(values) > 1000 and np.ptp(values[1:]) > 0 and np.ptp(values[:-1]) > 0:
        ranks = pd.Series(values).rank().to_numpy()
        if np.corrcoef(ranks[1:], ranks[:-1])[0, 1] > max(0.05, 8 / np.sqrt(len(values))):
            raise PostcardError(
                f"The rows of data_fun are not independent: neighbours resemble each other in {name!r}. Draw every "
                "participant, and their arm, at random. The simulator cuts one large draw into many trials."
            )


@attrs.frozen(slots=False, eq=False)
class FromFunction(Portable):
    """Participants from `data_fun`, with a stratified `scheme` imposed if there is one."""

    data_fun: DataFunction
    spec: Specification
    score: PrognosticScore | None
    arms: Arms
    scheme: Scheme | None

    def draw(self, chunks: Sequence[tuple[np.random.Generator, int]], batch: int, n: int) -> Draw:
        people = People.joined([self._people(rng, batch, n).take(slice(count * n)) for rng, count in chunks])
        roles = self.spec.roles(people.frame, self.score.column if self.score else None)
        cohort, completeness = complete_cases(people, roles, self.spec.missing, Notes())
        if self.score:
            scores = self.score.on_response_scale(people.frame.iloc[completeness.kept], Notes())
            cohort = attrs.evolve(cohort, scores=scores)
        trial = np.arange(len(people))[completeness.kept] // n
        return Draw(cohort, np.bincount(trial, minlength=len(people) // n))

    def frame(self, rng: np.random.Generator, batch: int, n: int, trial: int) -> pd.DataFrame:
        people = self._people(rng, batch, n).take(slice(trial * n, (trial + 1) * n))
        rows = people.rows.reset_index(drop=True)
        return (
            rows
            if people.owner is None
            else rows.assign(**dict.fromkeys(self.spec.selection.participant, people.owner))
        )

    def _people(self, rng: np.random.Generator, batch: int, n: int) -> People:
        """Under a scheme, each place is filled by a drawn participant of its stratum and assigned arm.

        Since `data_fun` randomises simply, that has the distribution of a trial randomised by the scheme.
        """
        places, k = batch * n, len(self.arms)
        if self.scheme is None:
            return call_data_fun(self.data_fun, places, rng, self.spec)
        pool, assigned = call_data_fun(self.data_fun, places + places // 4, rng, self.spec), None
        for _ in range(30):
            table = Table.read(pool.frame, [self.arms.column, *self.scheme.strata], "the result of data_fun")
            if any(is_missing(column).any() for column in table.columns.values()):
                raise PostcardError("data_fun returned a missing arm or stratum, so the trial cannot be randomised.")
            if assigned is None:
                assigned = self.scheme.assign(table.take(slice(places)), batch, rng).ravel()
            strata = joint_strata(table, self.scheme.strata).codes
            have, need = strata * k + self.arms.codes(table[self.arms.column]), strata[:places] * k + assigned
            stock = np.bincount(have, minlength=need.max() + 1)
            if (np.bincount(need, minlength=len(stock)) <= stock).all():
                first_of_cell = np.cumsum(stock) - stock
                return pool.take(np.argsort(have, kind="stable")[first_of_cell[need] + rank_within(need)])
            pool = People.joined([pool, call_data_fun(self.data_fun, places, rng, self.spec)])
        raise PostcardError("data_fun hardly ever puts some stratum in some arm. Let it randomise by exposure_prob.")


@attrs.frozen(eq=False)
class FromHistory:
    """Controls drawn with replacement, randomised, and given the effect by the estimator.

    Attributes:
        effects: The true effect in each arm but the reference.
        rows: The controls' columns as the user gave them, for `replicate_data`.
    """

    controls: Cohort
    spec: Specification
    arms: Arms
    scheme: Scheme
    effects: Array
    rows: pd.DataFrame | None = None

    def draw(self, chunks: Sequence[tuple[np.random.Generator, int]], batch: int, n: int) -> Draw:
        ((rng, count),) = chunks
        _, cohort = self._resample(rng, batch, n)
        return Draw(cohort if count == batch else cohort.take(slice(count * n)), np.full(count, n))

    def _resample(self, rng: np.random.Generator, batch: int, n: int) -> tuple[Array, Cohort]:
        picks = rng.integers(len(self.controls), size=batch * n)
        drawn, method = self.controls.take(picks), self.spec.method
        arm = self.scheme.assign(drawn.table, batch, rng).ravel()
        for code, effect in enumerate(self.effects.tolist(), start=1):
            untreated = drawn.outcomes.of_participants(arm == code)
            treated = method.estimator.add_effect(untreated, self.controls.outcomes, effect, method.settings, rng)
            for name, values in treated.arrays.items():
                drawn.outcomes[name][..., arm == code] = values
        table = drawn.table.assign({self.arms.column: Labels(arm, self.arms.names)})
        return picks, attrs.evolve(drawn, table=table)

    def frame(self, rng: np.random.Generator, batch: int, n: int, trial: int) -> pd.DataFrame:
        formula, estimator = self.controls.roles.formula, self.spec.method.estimator
        visits = self.controls.outcomes.labels.get("visit") if estimator.occasion else None
        if self.rows is None or (estimator.occasion and visits is None):
            raise estimator.lacks("way back to rows", "give a resampled trial's data", "Simulate with data_fun.")
        picks, cohort = self._resample(rng, batch, n)
        own = slice(trial * n, (trial + 1) * n)
        outcomes, columns = cohort.outcomes.of_participants(own), {}
        for part, (name, values) in zip(formula.outcome_parts, outcomes.arrays.items(), strict=False):
            labels, values = outcomes.labels.get(name), values.T.ravel()
            if labels is not None:
                values = pd.Categorical.from_codes(np.where(np.isnan(values), -1, values).astype(int), labels)
            columns[part.label] = values
        person = np.repeat(np.arange(n), 1 if visits is None else len(visits))
        if visits is not None:
            places = np.tile(np.arange(len(visits)), n)
            columns[str(estimator.occasion)] = pd.Categorical.from_codes(places, visits, ordered=True)
            columns |= {name: person for name in self.spec.selection.participant if name not in self.rows}
        arm = self.arms.codes(cohort.table[self.arms.column][own])[person]
        labelled = pd.Categorical.from_codes(arm, self.arms.names)
        columns[self.arms.column] = np.array(self.arms.labels)[arm] if self.arms.numeric else labelled
        return self.rows.take(picks[own][person]).reset_index(drop=True).assign(**columns)
