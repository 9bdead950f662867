"""What the three estimators share: reading visits, prognostic scores, planning, simulation, tables and the figure."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import (
    Details,
    Estimates,
    Example,
    Notes,
    OutcomeColumns,
    OutcomeRange,
    Outcomes,
    PlannedTest,
    PlannedTrial,
    PlanningModel,
    Settings,
    Target,
    Trials,
)
from postcard_visits.algebra import Array
from postcard_visits.controls import Controls
from postcard_visits.figure import draw_visits
from postcard_visits.labels import find_visit, listed
from postcard_visits.planning import DropoutPlan
from postcard_visits.reading import read_visits
from postcard_visits.refusals import seen_by_arm
from postcard_visits.tables import TablesByVisit, VisitEstimates, attendance_tables

TableMaker: TypeAlias = Callable[[PlannedTest], dict[str, pd.DataFrame]]
_FEW_IN_AN_ARM = 8
FEW_OUTCOMES = pc.Note(
    f"An arm has fewer than {_FEW_IN_AN_ARM} outcomes at the reported visit, so the standard error may be too small. "
    "Check the level with simulate_trials, or report an earlier visit with at.",
    "few_outcomes",
)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class VisitEstimator(pc.Estimator):
    """An estimator of each arm's mean at one visit, had everyone been in that arm and been seen.

    Attributes:
        visit: The column that tells a participant's rows apart.
        at: The visit that is reported. By default the last.
    """

    supports: ClassVar[Collection[str]] = ("arm_interactions", "multi_arm", "permuted_block", "minimization")
    keeps_missing_outcomes: ClassVar[bool] = True
    planning_options: ClassVar[Mapping[str, Any]] = {"retention": None}

    visit: str | None = None
    at: str | float | None = None

    @property
    def occasion(self) -> str | None:
        return self.visit

    def check_settings(self, settings: Settings) -> None:
        if not isinstance(self.visit, str):
            raise pc.PostcardError(
                f"The estimator {self.name!r} needs the name of the column of visits, but visit is {self.visit!r}. "
                f'Pass estimator={{"name": "{self.name}", "visit": ...}}.'
            )

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        return self._outcomes(columns, columns.numbers(), continuous=True)

    def _outcomes(self, columns: OutcomeColumns, values: Array, *, continuous: bool) -> Outcomes:
        """`"y"` is `(T, n)`, and `"participant"` holds codes for the identifiers."""
        if np.isnan(values).all():
            raise pc.PostcardError(f"Outcome {columns.names[0]!r} is missing in every row. Check the data and subset.")
        if self.visit is None:
            y, visits = values[None], [columns.names[0]]
        else:
            y, visits = read_visits(columns, self.visit, values, continuous=continuous, reports_last=self.at is None)
            reported = visits[find_visit(self.at, visits)]
            columns.notes.add(
                f"The visits of the {columns.n:,} participants are, in order, {listed(visits)}. The outcome of "
                f"interest is that at {reported!r}.",
                code="order_of_visits",
            )
        labels = {"visit": visits, "participant": columns.identifiers()}
        return Outcomes({"y": y, "participant": np.arange(columns.n)}, labels)

    def position(self, outcomes: Outcomes) -> int:
        """That of the reported visit."""
        return find_visit(self.at, outcomes.labels["visit"])

    def reported_visit(self, trials: Trials) -> str:
        return str(trials.outcomes.labels["visit"][self.position(trials.outcomes)])

    def usable(self, y: Array) -> Array:
        """The outcomes `(..., T, n)` that the estimator uses."""
        return y

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        y = outcomes["y"][self.position(outcomes)]
        return OutcomeRange.of(y[~np.isnan(y)], None, settings.family.bounds)

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """The outcome at the reported visit. Controls who were not seen there are scored, but not learned from."""
        return Target(controls["y"][self.position(controls)])

    def _control_mean(self, controls: Outcomes) -> float:
        stop = self.position(controls) + 1
        return Controls.fit(self.usable(controls["y"])[:stop], controls.labels["visit"][:stop]).mean

    def _treated(
        self, outcomes: Outcomes, psi0: float, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        """An unbounded outcome is shifted at every visit. A bounded one changes only at the reported visit."""
        family, y = settings.family, outcomes["y"].copy()
        psi1 = settings.estimand.reach(effect, psi0, family.bounds)
        changing = ~np.isnan(y)
        if np.isfinite(family.bounds).any():
            changing &= (np.arange(len(y)) == self.position(outcomes))[:, None]
        y[changing] = family.add_effect(y[changing], psi1, psi0, rng)
        if "y" in outcomes.labels and not np.isin(y[changing], (0, 1)).all():
            raise pc.PostcardError(
                'An outcome with an event must stay binary under the effect. Pass family="binomial".'
            )
        return outcomes.replace(y=y)

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        """Each resampled control misses the visits that they missed in the history."""
        return self._treated(outcomes, self._control_mean(controls), effect, settings, rng)

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        y, visits, family = self.usable(controls["y"]), controls.labels["visit"], settings.family
        at = self.position(controls)
        retention, kept = DropoutPlan.shares(~np.isnan(y), visits, at, trial.options["retention"], notes)
        psi0, bounds = self._control_mean(controls), self.outcome_range(controls, settings).possible
        psi1 = trial.treated_mean(psi0, bounds)
        if bounds == (0, 1) and family.bounds != (0, 1):
            raise pc.PostcardError(
                "The outcome is binary, so its variance changes with its mean. Plan for the estimator "
                '"doubly_robust", with family="binomial".'
            )
        return DropoutPlan(
            y=y[: at + 1],
            visits=visits,
            retention=retention,
            kept=kept,
            trial=trial,
            means=(psi0, psi1),
            variance_ratio=float(family.variance_ratio(np.array(psi1), np.array(psi0))),
            treat=_Treatment(self, psi0, settings),
        )

    @abc.abstractmethod
    def effective_participants(self, trials: Trials) -> Array:
        """For each trial, how many participants with every visit would be as precise."""

    def count_information(self, trials: Trials) -> tuple[float, str]:
        """The unit names the visit, so that looks which report different visits are refused."""
        where = "" if self.visit is None else f" at visit {self.reported_visit(trials)}"
        return float(self.effective_participants(trials)[0]), f"effective participants{where}"

    def review_look(self, trials: Trials, notes: Notes) -> None:
        if self.visit is not None and self.at is None:
            notes.add(
                f"The looks are at visit {self.reported_visit(trials)}, the last in these data. Since at is not set, a "
                "look whose data reach a later visit will be refused.",
                code="looks_at_last_visit",
            )

    def cautions(self, trials: Trials, seen: Array) -> dict[str, Array]:
        """For a variance that each arm's own residuals must show."""
        counts = seen_by_arm(trials, seen)[:, self.position(trials.outcomes)]
        return {FEW_OUTCOMES: counts.min(axis=-1) < _FEW_IN_AN_ARM}

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, VisitEstimates)
        if estimates.failed_refit:
            raise estimates.failed_refit.error(trials)
        if never := int(np.isnan(trials.y[0]).all(axis=0).sum()):
            notes.add(
                f"{never:,} of the {trials.n:,} participants have no outcome. Their covariates count in the means.",
                code="no_outcome",
            )

    def tested_tables(self, estimates: VisitEstimates, trials: Trials, settings: Settings) -> list[TableMaker]:
        """What makes the tables that hold an interval, a p-value or a verdict."""
        return [TablesByVisit.of(estimates, trials, settings)]

    @abc.abstractmethod
    def own_tables(self, estimates: VisitEstimates, trials: Trials) -> dict[str, dict[str, Any]]:
        """The columns of the tables on the estimator's models, by title."""

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Details:
        assert isinstance(estimates, VisitEstimates)
        for_test = _Tables(self.tested_tables(estimates, trials, settings))
        tables = _OnFirstUse(for_test, trials, self.own_tables(estimates, trials))
        return Details(tables, when=self._when(trials), for_test=for_test)

    def _when(self, trials: Trials) -> str:
        """As in "at Week 16". A label without a word gets the column's name."""
        if self.visit is None:
            return ""
        label = self.reported_visit(trials).strip()
        return f"at {label}" if any(map(str.isalpha, label)) else f"at {self.visit} {label}"

    def draw(self, details: Mapping[str, pd.DataFrame], axes: Any) -> None:
        draw_visits(details, axes, self.visit or "")

    def example(self, n: int, rng: np.random.Generator) -> Example:
        """Three visits, after each of which those who do badly are likelier to leave."""
        x, arm = rng.normal(size=n), rng.integers(0, 2, n)
        y = 5 + x + rng.normal(size=(3, n)).cumsum(axis=0)
        leaves = rng.random((2, n)) < np.where(y[:2] < 5, 0.2, 0.05)
        y[1:][np.logical_or.accumulate(leaves)] = np.nan
        person = np.repeat(np.arange(n), 3)
        rows = {"id": person, "week": np.tile([4, 8, 12], n), "arm": arm[person], "x": x[person], "y": y.T.ravel()}
        return Example("y ~ arm + x", pd.DataFrame(rows), {"participant": "id"}, {"visit": "week"})


@attrs.frozen(eq=False)
class _Tables:
    makers: Sequence[TableMaker]

    def __call__(self, test: PlannedTest) -> dict[str, pd.DataFrame]:
        return {title: table for make in self.makers for title, table in make(test).items()}


@attrs.frozen(eq=False)
class _OnFirstUse(Mapping[str, pd.DataFrame]):
    """All the tables. The columns of the models' `own` are given, so that the result need not keep the models."""

    for_test: _Tables
    trials: Trials
    own: Mapping[str, dict[str, Any]]

    @functools.cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = self.for_test(PlannedTest.default(self.trials.n_arms)) | attendance_tables(self.trials)
        return tables | {title: pd.DataFrame(columns) for title, columns in self.own.items()}

    def __getitem__(self, title: str) -> pd.DataFrame:
        return self._tables[title]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)


@attrs.frozen(eq=False)
class _Treatment:
    """Gives resampled controls an effect. Unlike a closure, it can be sent to another process."""

    estimator: VisitEstimator
    control_mean: float
    settings: Settings

    def __call__(self, outcomes: Outcomes, effect: float, rng: np.random.Generator) -> Outcomes:
        return self.estimator._treated(outcomes, self.control_mean, effect, self.settings, rng)
