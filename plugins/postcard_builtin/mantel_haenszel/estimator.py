"""The estimator `mantel_haenszel`."""

from __future__ import annotations

import functools
import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_builtin.mantel_haenszel.details import tables_of_pairs
from postcard_builtin.mantel_haenszel.history import FEW_EVENTS, StratifiedPlan, resampling_caution, with_difference
from postcard_builtin.mantel_haenszel.tables import Tables
from postcard_builtin.tallies import dense_ranks, quoted, tally
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import (
    Details,
    Effect,
    Estimates,
    Example,
    Linearisable,
    Notes,
    OutcomeColumns,
    OutcomeRange,
    Outcomes,
    PairEstimates,
    PlannedTest,
    PlannedTrial,
    PlanningModel,
    Settings,
    Target,
    Trials,
    check_whole,
)

_VARIANCES = {
    "ate": "For the average effect in the population, which may differ between strata (Qiu and colleagues, 2025)",
    "sato": "For an effect that all strata share, however small they are (Sato, Greenland and Robins, 1989)",
    "mgr": "For the weighted effect in the strata as observed (Qiu and colleagues, 2025)",
    "gr": "For the weighted effect in large strata (Greenland and Robins, 1985)",
}
#: A variance that misses more than this share draws a warning. A tenth takes a level of 5% to 6.3%.
_MOST_MISSED = 0.1
_NO_STRATUM = (
    "No stratum holds both arms of a pair, so they cannot be compared. Use fewer columns in stratify, cut those that "
    "are quantities into groups, and check that none follows the arm."
)
_CONSTANT = (
    "The outcome varies in no stratum that holds both arms of a pair. Check the event's coding, and that no column of "
    "stratify follows the outcome."
)
_NEGATIVE = (
    'The variance is zero or negative for a pair of arms, as can happen in very small strata. Use variance="sato" or '
    "fewer strata, and check that the outcome is not a copy of the arm."
)
_MANY_LOST = "Strata that lack an arm hold over a tenth of the participants, and add nothing. Use fewer strata."
_SMALL_CELLS = pc.Note(
    "Many strata have only one or a few participants in an arm, and this variance misses their noise, so the test "
    'rejects too often. Use variance="sato", or fewer strata.',
    "small_strata",
)
_FEW_EVENTS = pc.Note(
    f"With no effect, an arm would expect under {FEW_EVENTS} events, or under {FEW_EVENTS} without, so one tail of "
    "Wald's test may reject too often. Check the level with simulate_trials.",
    "few_events",
)


def _as_columns(value: Any) -> tuple[str, ...]:
    names = () if value is None else (value,) if isinstance(value, str) else value
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return tuple(dict.fromkeys(names))
    raise pc.PostcardError(f"stratify is {value!r}, but must name a column, or be a list of names.")


@attrs.frozen(slots=False, eq=False, kw_only=True)
class MantelHaenszel(pc.Estimator, Linearisable):
    """The weighted average of the strata's risk differences. Each pair of arms is compared on its own rows.

    Attributes:
        stratify: The columns whose joint levels are the strata.
    """

    takes: ClassVar[Collection[str]] = ("event",)
    defaults: ClassVar[Mapping[str, Any]] = {"family": "binomial"}
    #: Interactions are let through only to get the error that all covariates get.
    supports: ClassVar[Collection[str]] = ("arm_interactions", "multi_arm", "permuted_block")
    variances: ClassVar[Mapping[str, str] | None] = _VARIANCES
    ignores: ClassVar[Mapping[str, Collection[str]]] = dict.fromkeys(_VARIANCES, ("permuted_block",))
    effect: ClassVar[Effect | None] = Effect(
        name="risk_difference", description="Risk difference", null=0, scale="natural", domain=(-1, 1)
    )
    planning_options: ClassVar[Mapping[str, Any]] = {"n_strata": None}
    stratify: tuple[str, ...] = attrs.field(default=(), converter=_as_columns)

    @property
    def columns(self) -> Sequence[str]:
        return self.stratify

    def check_settings(self, settings: Settings) -> None:
        if not self.stratify:
            raise pc.PostcardError(
                f"The estimator {self.name!r} needs stratify, the columns of its strata, as in "
                f'estimator={{"name": "{self.name}", "stratify": ["site"]}}. Without strata, use "glm".'
            )

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        """`"y"` as 0 and 1, and each participant's `"stratum"`. The labels list the formula's `"covariates"` too."""
        if len(covariates := list(columns.covariates())) > 1:
            raise self._takes_no(covariates)
        y, labels = columns.events_or_numbers()
        if (other := (y != 0) & (y != 1)).any():
            raise pc.PostcardError(
                f"Outcome {columns.names[0]!r} must be 0 or 1, but is {y[other][0]:g} or the like in "
                f"{columns.rows(other)}. Name the event with event=..., or write a comparison, as in I(y > 3)."
            )
        parts, stratum = [columns.column(name) for name in self.stratify], np.zeros(columns.n, dtype=np.intp)
        for part in parts:
            stratum = dense_ranks((stratum * len(part.levels) + part.codes)[None])[0]
        members = np.empty(stratum.max() + 1, dtype=np.intp)  # one of each stratum
        members[stratum] = np.arange(columns.n)
        names = [", ".join(levels) for levels in zip(*(part[members].text() for part in parts), strict=True)]
        lists = {"stratum": names, "covariates": covariates, **({"y": labels} if labels else {})}
        return Outcomes({"y": y, "stratum": stratum}, lists)

    def _takes_no(self, names: Iterable[str]) -> pc.PostcardError:
        return pc.PostcardError(
            f"The estimator {self.name!r} takes no covariates and no prognostic score, but its model has "
            f"{quoted(names)}. Keep only the arm in the formula, and name the others in stratify. To adjust by a "
            'model, use "glm".'
        )

    def _check_terms(self, trials: Trials) -> None:
        formula = trials.layout.formula
        if len(formula.terms) > 1:
            raise self._takes_no(formula.term_texts)
        if late := set(self.stratify) & {trials.layout.arms.column, *formula.outcome_columns}:
            raise pc.PostcardError(f"stratify holds {quoted(late)}, but strata must be known at baseline. Remove it.")

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        return OutcomeRange.of(outcomes["y"], None, (0, 1))

    def estimate(self, trials: Trials, settings: Settings) -> PairEstimates:
        self._check_terms(trials)
        k, method = trials.n_arms, settings.variance.name
        values, variances, risks, design_effects = np.full((4, len(trials), k, k), np.nan)
        reasons = _NO_STRATUM, _CONSTANT, _NEGATIVE, _SMALL_CELLS, _FEW_EVENTS
        applies = np.zeros((len(reasons), len(trials)), dtype=bool)

        for (arm, reference), tables in _by_pair(trials):
            variance = tables.variance(method)
            values[:, arm, reference], values[:, reference, arm] = tables.difference, -tables.difference
            variances[:, arm, reference] = variances[:, reference, arm] = variance
            risks[:, reference, arm], risks[:, arm, reference] = tables.weighted_risks
            design_effects[:, arm, reference] = design_effects[:, reference, arm] = tables.design_effect()
            if reference == 0:  # other pairs fail only when they are asked for
                faults = np.isnan([tables.difference, tables.cmh_statistic(), variance])
                applies |= [*faults, tables.share_missed(method) > _MOST_MISSED, tables.fewest_expected() < FEW_EVENTS]
        masks = list(zip(reasons, applies, strict=True))
        return PairEstimates(
            values=values,
            variances=variances,
            risks=risks,
            design_effects=design_effects,
            failures=dict(masks[:3]),
            cautions=dict(masks[3:]),
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array:
        stratum, values = dense_ranks(trials.outcomes["stratum"])[0], np.zeros((trials.n_arms, trials.n_arms, trials.n))
        for pair, tables in _by_pair(trials):
            own = np.isin(trials.arm[0], pair)
            values[*pair, own] = tables.influence(trials.arm[0, own] == pair[0], stratum[own], trials.y[0, own])
        return np.asarray(trials.n * (values - values.swapaxes(0, 1)))

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        self._check_terms(trials)
        compared = _against_reference(dict(_by_pair(trials)))
        for tables in compared.values():
            if not tables.weights.any():
                raise pc.PostcardError(_NO_STRATUM)
            if tables.share_missed(settings.variance.name)[0] > _MOST_MISSED:
                notes.warn(_SMALL_CELLS, code="small_strata")
        _note_strata(trials, compared, notes)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        pairs = dict(_by_pair(trials))
        _note_strata(trials, _against_reference(pairs), notes)
        _note_other_pairs(trials, pairs, settings.variance.name, notes)

    def declines(self) -> Mapping[str, str]:
        reason = (
            f"The estimator {self.name!r} takes no covariates and no prognostic score. Name baseline groups in "
            'stratify. To adjust by a model, use "glm".'
        )
        return {**super().declines(), "score": reason}

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """The outcome, which a plan reads even though it has no score to learn."""
        if covariates := controls.labels["covariates"]:
            raise self._takes_no(covariates)
        return Target(controls["y"])

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        if outcomes is controls and (caution := resampling_caution(controls)):  # a simulation's first, trial call
            warnings.warn(caution, pc.PostcardWarning, stacklevel=1)
        return with_difference(outcomes, controls, effect, rng)

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        given = trial.options["n_strata"]
        n_strata = len(controls.labels["stratum"]) if given is None else check_whole("n_strata", given, 1)
        return StratifiedPlan(controls, trial, n_strata)

    def count_information(self, trials: Trials) -> tuple[float, str]:
        return trials.n, "participants"

    def review_look(self, trials: Trials, notes: Notes) -> None:
        notes.warn(
            "Strata are sparser at an early look, so the bounds of a Mantel-Haenszel analysis are crossed too often: "
            "up to 4% of simulated trials on one side, in place of 2.5%. Look only when strata are large, or "
            'monitor "glm".',
            code="looks_not_calibrated",
        )

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        present = np.flatnonzero(np.bincount(trials.outcomes["stratum"][0]))
        names = np.array(trials.outcomes.labels["stratum"], dtype=object)[present]
        for_test = functools.partial(tables_of_pairs, *_counts(trials), trials.arm_labels, names)
        return Details(for_test(PlannedTest.default(trials.n_arms)), for_test=for_test)

    def describe(self, trials: Trials, settings: Settings) -> str:
        return (
            f"It is the average of the differences within the strata of {', '.join(self.stratify)}, with the weights "
            "of Mantel and Haenszel (1959). A stratum that lacks an arm has no weight. Tests and intervals are Wald's."
        )

    def example(self, n: int, rng: np.random.Generator) -> Example:
        site, arm = rng.integers(0, 12, n), rng.integers(0, 2, n)
        data = pd.DataFrame({"y": (rng.random(n) < 0.15 + site / 20).astype(int), "arm": arm, "site": site})
        return Example("y ~ arm", data, estimator_options={"stratify": "site"})


def _counts(trials: Trials) -> tuple[Array, Array]:
    """Participants and events, each `(k, B, strata)`, in the strata that each trial has."""
    stratum = dense_ranks(trials.outcomes["stratum"])
    shape = trials.n_arms, int(stratum.max()) + 1
    return tally(trials.arm, stratum, shape).swapaxes(0, 1), tally(trials.arm, stratum, shape, trials.y).swapaxes(0, 1)


def _by_pair(trials: Trials) -> Iterator[tuple[tuple[int, int], Tables]]:
    """Each arm with each earlier one, and their tables. Those against the reference come first."""
    sizes, events = _counts(trials)
    for other, arm in itertools.combinations(range(trials.n_arms), 2):
        yield (arm, other), Tables(sizes[[other, arm]], events[[other, arm]])


def _against_reference(pairs: Mapping[tuple[int, int], Tables]) -> dict[int, Tables]:
    return {arm: tables for (arm, other), tables in pairs.items() if other == 0}


def _loses_many(tables: Tables) -> bool:
    """Whether, in one trial, over a tenth of the participants are in strata that lack an arm."""
    return bool(tables.left_out()[0] > tables.sizes.sum() / 10)


def _note_other_pairs(trials: Trials, pairs: Mapping[tuple[int, int], Tables], variance: str, notes: Notes) -> None:
    """Pairs without the reference can be asked for at any time, so their doubts are raised now."""
    arms, doubts = trials.arm_labels, dict[str, list[str]]()
    for (arm, other), tables in pairs.items():
        if other == 0:
            continue
        with np.errstate(all="ignore"):
            applies = {
                _MANY_LOST: _loses_many(tables),
                _SMALL_CELLS: tables.share_missed(variance)[0] > _MOST_MISSED,
                _FEW_EVENTS: tables.fewest_expected()[0] < FEW_EVENTS,
            }
        for doubt in filter(applies.get, applies):
            doubts.setdefault(doubt, []).append(f"arm {arms[arm]!r} with {arms[other]!r}")
    for doubt, named in doubts.items():
        notes.warn(f"If you compare {' or '.join(named)}, {doubt[0].lower()}{doubt[1:]}", code="other_pair")


def _note_strata(trials: Trials, compared: Mapping[int, Tables], notes: Notes) -> None:
    if trials.layout.strata_rule:
        notes.add(
            "That pooling is of the randomisation's strata alone. Those of stratify are never pooled.",
            code="strata_pooled",
        )
    for arm, tables in compared.items():
        sizes = tables.sizes.sum(axis=0)[0].astype(int)
        lost = sizes[(tables.weights[0] == 0) & (sizes > 0)]
        if len(lost):
            say = notes.warn if _loses_many(tables) else notes.add
            pair = f" of arm {trials.arm_labels[arm]!r} with the reference" * (trials.n_arms > 2)
            say(
                f"{len(lost):,} of the {np.count_nonzero(sizes):,} strata, with {lost.sum():,} of the {sizes.sum():,} "
                f"participants, lack an arm, and add nothing to the comparison{pair}. Fewer strata would use them.",
                code="strata_lack_an_arm",
            )
