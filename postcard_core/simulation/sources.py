"""Where simulated participants come from: a user's function, or resampled historical controls."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.arms import Arms, find_label, joint_strata
from postcard_core.data.columns import Labels, Table, as_frame, as_labels, is_missing, label
from postcard_core.data.selection import Rows
from postcard_core.errors import Notes, PostcardError, listing
from postcard_core.estimation.margins import OutcomeRange
from postcard_core.estimation.prepare import prepare_chosen
from postcard_core.estimation.specification import Specification
from postcard_core.interfaces.family import Family
from postcard_core.portable import Portable
from postcard_core.prognostic.scores import PrognosticScore
from postcard_core.simulation.randomisation import Scheme, rank_within


def by_arm(argument: str, value: Any, arms: Arms) -> Array:
    """A number for each arm but the reference, from one number or a mapping."""
    others = arms.names[1:]
    given = dict.fromkeys(others, value)
    if isinstance(value, Mapping):
        given = {find_label(f"An arm of {argument}", arm, others): item for arm, item in value.items()}
    if absent := [name for name in others if name not in given]:
        raise PostcardError(f"{argument} lacks the arm {listing(absent)}. Give one for each but the reference.")
    return np.array([checks.number(argument, given[name]) for name in others])


def call_data_fun(data_fun: Callable[..., Any], rows: int, rng: np.random.Generator) -> pd.DataFrame:
    frame = as_frame(data_fun(rows, rng), "The result of data_fun")
    if len(frame) != rows:
        raise PostcardError(f"data_fun({rows}, rng) returned {len(frame):,} rows, but must return {rows:,}.")
    return frame


def refuse_dependence(name: str, values: Array) -> None:
    """One call of `data_fun` is cut into many trials, which is wrong if its rows are ordered."""
    if len(values) > 1000 and np.ptp(values[1:]) and np.ptp(values[:-1]):
        ranks = pd.Series(values).rank().to_numpy()
        if np.corrcoef(ranks[1:], ranks[:-1])[0, 1] > max(0.05, 8 / np.sqrt(len(values))):
            raise PostcardError(
                f"The rows of data_fun are not independent: neighbours resemble each other in {name!r}. Draw every "
                "participant, and their arm, at random. The simulator cuts one large draw into many trials."
            )


@attrs.frozen(slots=False, eq=False)
class FromFunction(Portable):
    """Participants from `data_fun`, with a stratified `scheme` imposed if there is one."""

    data_fun: Callable[..., Any]
    arms: Arms
    scheme: Scheme | None

    def draw(self, batch: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Under a scheme, each place is filled by a drawn participant of its stratum and assigned arm.

        Since `data_fun` randomises simply, that has the distribution of a trial randomised by the scheme.
        """
        rows = batch * n
        if self.scheme is None:
            return call_data_fun(self.data_fun, rows, rng)
        pool, assigned, k = call_data_fun(self.data_fun, rows + rows // 4, rng), None, len(self.arms)
        for _ in range(30):
            table = Table.read(pool, [self.arms.column, *self.scheme.strata], "the result of data_fun")
            if any(is_missing(column).any() for column in table.columns.values()):
                raise PostcardError("data_fun returned a missing arm or stratum, so the trial cannot be randomised.")
            if assigned is None:
                assigned = self.scheme.assign(table.take(slice(rows)), batch, rng).ravel()
            strata = joint_strata(table, self.scheme.strata).codes
            have, need = strata * k + self.arms.codes(table[self.arms.column]), strata[:rows] * k + assigned
            stock = np.bincount(have, minlength=need.max() + 1)
            if (np.bincount(need, minlength=len(stock)) <= stock).all():
                return pool.take(np.argsort(have, kind="stable")[(np.cumsum(stock) - stock)[need] + rank_within(need)])
            pool = pd.concat([pool, call_data_fun(self.data_fun, rows, rng)], ignore_index=True)
        raise PostcardError("data_fun hardly ever puts some stratum in some arm. Let it randomise by exposure_prob.")


@attrs.frozen(eq=False)
class FromHistory:
    """Controls drawn with replacement, randomised, and given the effect by `Family.add_effect`.

    Attributes:
        means: Each arm's true mean, the history's own first.
        labels: The outcome's other label and its event, if it is recorded as labels.
    """

    frame: pd.DataFrame
    outcome: str
    y: Array
    labels: tuple[Any, Any] | None
    arms: Arms
    scheme: Scheme
    family: Family
    means: Array
    digest: str
    outcome_range: OutcomeRange

    @classmethod
    def build(
        cls,
        rows: Rows,
        spec: Specification,
        arms: Arms,
        scheme: Scheme,
        targets: Array,
        score: PrognosticScore | None,
        notes: Notes,
    ) -> FromHistory:
        """`score` is a column of the rows, if there is one."""
        frame = rows.frame
        everyone = frame.assign(**{arms.column: np.resize(arms.labels, len(frame))})
        prepared = prepare_chosen(spec, attrs.evolve(rows, frame=everyone), score, notes, arms)
        outcome, y, time = prepared.formula.response, prepared.trials.y[0], prepared.trials.follow_up
        if outcome.node.kind != "name":
            raise PostcardError(f"To be given an effect, the outcome must be a column. Add {outcome.label} as one.")
        if np.ptp(y) == 0:
            raise PostcardError(f"Outcome {outcome.label!r} is always {y[0]:g} in data_hist. Check the data.")
        if np.isin(y, (0, 1)).all() and not spec.family.discrete:
            notes.warn(
                f'The outcome is binary, but the {spec.family.name} family does not keep it so. Pass family="binomial".'
            )
        kept = frame.iloc[prepared.kept]
        columns = prepared.table.columns
        kept = kept[
            [name for name in kept.columns if str(name) in (*columns, *prepared.formula.named) and name != arms.column]
        ]
        texts = [name for name in kept.columns if isinstance(columns.get(str(name)), Labels)]  # quicker as categories
        psi0 = float(y.mean() if time is None else y.sum() / time.sum())
        means = np.array([psi0, *(spec.estimand.reach(target, psi0, spec.family.bounds) for target in targets)])
        labels = None
        if spec.event is not None:
            others = set(as_labels(prepared.table[outcome.label]).used) - {label(spec.event)}
            labels = others.pop(), label(spec.event)
        return cls(
            kept.astype(dict.fromkeys(texts, "category")),
            outcome.label,
            y,
            labels,
            arms,
            scheme,
            spec.family,
            means,
            prepared.table.digest(),
            prepared.outcome_range(spec.family),
        )

    def draw(self, batch: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
        rows = rng.integers(len(self.y), size=batch * n)
        frame, y = self.frame.take(rows).reset_index(drop=True), self.y[rows]
        arm = self.scheme.assign(Table.read(frame, self.scheme.strata), batch, rng).ravel()
        for position, mean in enumerate(self.means[1:], start=1):
            y[arm == position] = self.family.add_effect(y[arm == position], mean, self.means[0], rng)
        outcome = y
        if self.labels:
            if not np.isin(y, (0, 1)).all():
                raise PostcardError(
                    'An outcome with an event must stay binary under the effect. Pass family="binomial".'
                )
            outcome = pd.Categorical.from_codes(y.astype(int), self.labels)
        arms = np.array(self.arms.labels)[arm] if self.arms.numeric else pd.Categorical.from_codes(arm, self.arms.names)
        return frame.assign(**{self.outcome: outcome, self.arms.column: arms})
