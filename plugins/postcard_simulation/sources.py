"""Where simulated participants come from: a user's function, or resampled historical controls.

If the estimator has a `cluster_column`, `n` counts clusters, and whole ones are drawn and randomised.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.analysis.specification import Specification
from postcard_core.arrays import Array
from postcard_core.data.arms import Arms, find_label, joint_strata
from postcard_core.data.cohort import Cohort, People, complete_cases
from postcard_core.data.columns import Data, Labels, Table, as_frame, as_labels, is_missing, locate
from postcard_core.data.participants import codes_of
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.serialise import Portable
from postcard_rerandomization.allocation import rank_within
from postcard_simulation.randomisation import Scheme

DataFunction = Callable[[int, np.random.Generator], Data]
_PILOT_SIZE = 5000
#: A pilot of large clusters has about this many participants.
_PILOT_ROWS = 100_000


@attrs.frozen(eq=False)
class Draw:
    """The participants of many trials, in order.

    Attributes:
        sizes: How many each trial has left to analyse.
        kept: Their positions among all who were drawn.
    """

    cohort: Cohort
    sizes: Array
    kept: Array | slice = attrs.field(factory=lambda: slice(None))

    def first(self, count: int) -> Draw:
        """The first trials."""
        sizes = self.sizes[:count]
        return self if count == len(self.sizes) else Draw(self.cohort.take(slice(sizes.sum())), sizes)

    def padded(self, spec: Specification) -> Draw:
        """Trials of clusters made equally long, so that they share a batch, by rows whose cluster is -1.

        Those rows copy the trial's last. They are not added where they would move something that is learned from all
        the rows: a knot, an imputed mean, or the limit of scores that leave their range.
        """
        column, cohort = spec.method.estimator.cluster_column, self.cohort
        if column is None or cohort.roles.formula.learns_from_data or spec.missing.startswith("impute"):
            return self
        low, high = spec.method.settings.family.mean_bounds
        if cohort.scores is not None and ((cohort.scores <= low) | (cohort.scores >= high)).any():
            return self
        sizes, places = self.sizes[self.sizes > 0, None], np.arange(self.sizes.max())
        cohort = cohort.take((np.cumsum(sizes)[:, None] - np.maximum(sizes - places, 1)).ravel())
        is_added = (places >= sizes).ravel()
        if cohort.outcomes.arrays:
            cohort.outcomes.units.codes[is_added] = -1
        else:
            clusters = as_labels(cohort.table[column])
            clusters.codes[is_added] = -1
            cohort = attrs.evolve(cohort, table=cohort.table.assign({column: clusters}))
        return Draw(cohort, len(places) * (self.sizes > 0))


class Source(Protocol):
    @property
    def arms(self) -> Arms: ...

    @property
    def scheme(self) -> Scheme | None: ...

    @property
    def cluster_size(self) -> float | None:
        """The mean size of a cluster, if there are clusters."""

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
    """`n` independent units. A cluster is gathered like a participant who has several rows."""
    frame, column = as_frame(data_fun(n, rng), "The result of data_fun"), spec.method.estimator.cluster_column
    if column is None:
        people = People.gather(frame, spec.selection.participant, spec.selection.occasion)
    elif (codes_of(locate(frame, [column], "the result of data_fun")[column]) < 0).any():
        raise PostcardError(f"data_fun returned a missing {column!r}, but everyone must be in a cluster.")
    else:
        people = People.gather(frame, (column,), column)
    if len(people) != n:
        units = "rows" if people.owner is None else "participants" if column is None else "clusters"
        advice = " With this estimator, n counts clusters." * (column is not None)
        raise PostcardError(f"data_fun({n}, rng) returned {len(people):,} {units}, but must return {n:,}.{advice}")
    return people


def draw_pilot(data_fun: DataFunction, spec: Specification) -> People:
    """One large draw from the seed, on which to check `data_fun` and the analysis."""
    rng, size = np.random.default_rng(spec.method.settings.seed), _PILOT_SIZE
    if spec.method.estimator.cluster_column is not None:
        size = int(np.clip(100 * _PILOT_ROWS / len(call_data_fun(data_fun, 100, rng, spec).rows), 100, size))
    return call_data_fun(data_fun, size, rng, spec)


def mean_cluster_size(controls: Cohort) -> float | None:
    units = controls.outcomes.units
    return float(units.sizes.mean()) if units.are_clusters else None


def resample(
    controls: Cohort, arms: Arms, scheme: Scheme, rng: np.random.Generator, batch: int, n: int
) -> tuple[Array, Draw]:
    """Trials of `n` controls or whole clusters, drawn with replacement and randomised, and the controls' positions.

    A cluster that is drawn twice is two clusters.
    """
    picks, unit = controls.outcomes.units.resample(batch * n, rng)
    drawn, sizes = controls.take(picks), np.full(batch, n)
    if controls.outcomes.has_clusters:
        drawn.outcomes.units.codes[:], sizes = unit % n, np.bincount(unit // n)
        firsts = np.flatnonzero(np.diff(unit, prepend=-1))
        arm = scheme.assign(drawn.table.take(firsts), batch, rng).ravel()[unit]
    else:
        arm = scheme.assign(drawn.table, batch, rng).ravel()
    return picks, Draw(attrs.evolve(drawn, table=drawn.table.assign({arms.column: Labels(arm, arms.names)})), sizes)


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
    cluster_size: float | None = None

    def draw(self, chunks: Sequence[tuple[np.random.Generator, int]], batch: int, n: int) -> Draw:
        people = People.joined([self._people(rng, batch, n).take(slice(count * n)) for rng, count in chunks])
        trial, n_trials = np.arange(len(people)) // n, len(people) // n
        if self.cluster_size is not None:
            trial, people = people.on_each_row(trial), People.gather(self._numbered(people, n), (), None)
        roles = self.spec.roles(people.frame, self.score.column if self.score else None)
        cohort, completeness = complete_cases(people, roles, self.spec.missing, Notes())
        if self.score:
            scores = self.score.on_response_scale(people.frame.iloc[completeness.kept], Notes())
            cohort = attrs.evolve(cohort, scores=scores)
        return Draw(cohort, np.bincount(trial[completeness.kept], minlength=n_trials), completeness.kept)

    def frame(self, rng: np.random.Generator, batch: int, n: int, trial: int) -> pd.DataFrame:
        return self._numbered(self._people(rng, batch, n).take(slice(trial * n, (trial + 1) * n)), n)

    @staticmethod
    def _numbered(people: People, n: int) -> pd.DataFrame:
        """The rows with new identifiers within each trial, since each call of `data_fun` may use the same ones."""
        rows = people.rows.reset_index(drop=True)
        return rows if people.owner is None else rows.assign(**dict.fromkeys(people.identifier, people.owner % n))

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
            strata = joint_strata(table, self.scheme.strata).codes if self.scheme.strata else np.zeros(len(table), int)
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

    @property
    def cluster_size(self) -> float | None:
        return mean_cluster_size(self.controls)

    def draw(self, chunks: Sequence[tuple[np.random.Generator, int]], batch: int, n: int) -> Draw:
        ((rng, count),) = chunks
        return self._resample(rng, batch, n)[1].first(count)

    def _resample(self, rng: np.random.Generator, batch: int, n: int) -> tuple[Array, Draw]:
        picks, draw = resample(self.controls, self.arms, self.scheme, rng, batch, n)
        drawn, method = draw.cohort, self.spec.method
        arm = self.arms.codes(drawn.table[self.arms.column])
        for code, effect in enumerate(self.effects.tolist(), start=1):
            untreated = drawn.outcomes.of_participants(arm == code)
            treated = method.estimator.add_effect(untreated, self.controls.outcomes, effect, method.settings, rng)
            for name, values in treated.arrays.items():
                drawn.outcomes[name][..., arm == code] = values
        return picks, draw

    def frame(self, rng: np.random.Generator, batch: int, n: int, trial: int) -> pd.DataFrame:
        formula, estimator = self.controls.roles.formula, self.spec.method.estimator
        visits = self.controls.outcomes.labels.get("visit") if estimator.occasion else None
        if self.rows is None or (estimator.occasion and visits is None):
            raise estimator.lacks("way back to rows", "give a resampled trial's data", "Simulate with data_fun.")
        picks, draw = self._resample(rng, batch, n)
        cohort, start, n = draw.cohort, draw.sizes[:trial].sum(), draw.sizes[trial]
        own = slice(start, start + n)
        outcomes, columns = cohort.outcomes.of_participants(own), {}
        if estimator.cluster_column is not None:
            columns[estimator.cluster_column] = outcomes.units.codes
        for part, (name, values) in zip(formula.outcome_parts, outcomes.arrays.items(), strict=False):
            labels, values = outcomes.labels.get(name), values.T.ravel()
            if labels is not None:
                codes, given = np.where(np.isnan(values), -1, values).astype(int), self.rows.dtypes.get(part.label)
                values = pd.Categorical.from_codes(codes, labels, ordered=bool(getattr(given, "ordered", False)))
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
