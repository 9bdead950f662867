"""The estimator `mann_whitney`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
import pandas as pd
from scipy import special

import postcard_core as pc
from postcard_builtin.ordinal import cautions, tables
from postcard_builtin.ordinal.comparison import FITTED_EXACTLY, Comparison
from postcard_builtin.ordinal.distributions import BANDS, MOST_LEVELS, Design, Distributions, mid_ranks
from postcard_builtin.ordinal.history import OrdinalPlan, Shift
from postcard_builtin.ordinal.rank_test import RankPivot
from postcard_builtin.ordinal.reading import as_levels, describe_order, read_levels
from postcard_builtin.tallies import quoted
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
    Redrawable,
    Settings,
    Target,
    Trials,
    check_choice,
    wald_contrasts,
)

_CONSTANT = "Everyone has the same outcome, so the arms cannot be compared. Check the outcome, and any subset."
_INESTIMABLE = (
    "The effect is not estimable: a covariate follows the arm, or has a slope in each arm and is constant in one, as "
    "with a site that lacks an arm. Merge rare levels, or drop the term."
)
_NO_OVERLAP = (
    "Every outcome of one arm is better than every outcome of another, so their estimate is 0 or 1 and has no "
    "standard error. Check that the outcome is not a copy of the arm. If it is right, use an exact test."
)
_NO_FIT = "The logistic model of the cuts did not converge. Use fewer covariates, or transform those with outliers."
_SEPARATED = pc.Note(
    "A covariate separates the levels, as when all of a site have the best outcome. The estimate stands, but its "
    "standard error may be too small. Merge rare levels of the covariates, and check that all are from baseline.",
    "separation",
)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class _Chances(PairEstimates):
    """With the `counts` and the adjusted `probabilities` by arm and level, `(B, k, K)`.

    Attributes:
        tests: The contrasts of any pairs of arms, if their tests are not Wald's.
    """

    counts: Array
    probabilities: Array
    design: Design
    tests: tables.Tests | None = None


@attrs.frozen(slots=False, eq=False, kw_only=True)
class MannWhitney(pc.Estimator, Redrawable, Linearisable):
    """The chance that a treated participant does better than an unrelated control, with half of ties.

    Attributes:
        better: `"higher"` or `"lower"`: which end of the levels is good.
        levels: The outcome's labels from the lowest to the highest. By default those of an ordered categorical, or
            its numbers.
    """

    supports: ClassVar[Collection[str]] = ("arm_interactions", "multi_arm", "permuted_block", "minimization")
    variances: ClassVar[Mapping[str, str] | None] = {
        "small_sample": "Influence values with leverage-corrected residuals, and t quantiles",
        "influence": "The variance of the influence values",
    }
    ignores: ClassVar[Mapping[str, Collection[str]]] = {"small_sample": ["minimization"], "influence": ["minimization"]}
    effect: ClassVar[Effect | None] = Effect(
        name="win_probability",
        description="Chance of a better outcome",
        null=0.5,
        scale="logit",
        domain=(0, 1),
        better="higher",
    )
    better: str = "higher"
    levels: tuple[str, ...] | None = attrs.field(default=None, converter=as_levels)

    def check_settings(self, settings: Settings) -> None:
        check_choice("better", self.better, ("higher", "lower"))

    def read_outcome(self, columns: OutcomeColumns, settings: Settings) -> Outcomes:
        outcomes = read_levels(columns, self.levels)
        columns.notes.add(describe_order(columns.names[0], outcomes, self.better), code="order_of_levels")
        return outcomes

    def outcome_range(self, outcomes: Outcomes, settings: Settings) -> OutcomeRange:
        return OutcomeRange(observed=(float(outcomes["y"].min()), float(outcomes["y"].max())))

    def estimate(self, trials: Trials, settings: Settings) -> PairEstimates:
        design, k = Design.of(trials), trials.n_arms
        model = Distributions.of(trials, design)
        probabilities = np.stack([model.probabilities(arm) for arm in range(k)], axis=1)
        sizes, totals, is_apart = model.counts.sum(axis=2), model.counts.sum(axis=1), _lie_apart(model.counts)
        values, variances, df = np.full((3, len(trials), k, k), np.inf)

        for reference, arm in itertools.combinations(range(k), 2):
            found, pair = (
                Comparison.of(trials, model, probabilities, arm, reference),
                ([arm, reference], [reference, arm]),
            )
            if settings.variance.name == "influence":
                variance = found.influence_variance(trials)
            else:
                variance, own_df = found.small_sample_variance(trials, sizes, design.leverage)
                df[:, *pair] = np.where(own_df > 0, own_df, np.inf)[:, None]
            theta = np.where(is_apart[:, arm, reference], np.nan, found.theta)
            values[:, *pair] = np.outer(special.logit(theta), [1, -1] if self.better == "higher" else [-1, 1])
            variances[:, *pair] = (np.where(found.is_exact, np.nan, variance) / (theta * (1 - theta)) ** 2)[:, None]
        slopes = np.count_nonzero(~design.redundant, axis=-1) - k
        doubts = cautions.of_walds_test(model.counts, slopes) if settings.inference == "wald" else {}
        return _Chances(
            values=values,
            variances=variances,
            df=df,
            failures={
                _CONSTANT: totals[:, 0] == trials.n,
                _NO_OVERLAP: np.asarray(is_apart[:, 1:, 0].any(axis=-1)),
                _INESTIMABLE: np.asarray(design.inestimable.any(axis=-1)),
                _NO_FIT: ~model.fit.converged,
            },
            cautions={_SEPARATED: model.fit.separated, **doubts},
            separated=model.fit.separated,
            counts=model.counts,
            probabilities=probabilities,
            design=design,
        )

    def influence_values(self, estimates: Estimates, trials: Trials, settings: Settings) -> Array:
        model, k = Distributions.of(trials, Design.of(trials)), trials.n_arms
        probabilities = np.stack([model.probabilities(arm) for arm in range(k)], axis=1)
        shares = trials.probabilities if settings.variance.name == "influence" else model.counts.sum(axis=2) / trials.n
        values, sign = np.full((k, k, trials.n), np.nan), 1 if self.better == "higher" else -1
        for reference, arm in itertools.combinations(range(k), 2):
            found = Comparison.of(trials, model, probabilities, arm, reference)
            values[arm, reference] = sign * found.influence(trials, shares)[0] / (found.theta * (1 - found.theta))
            values[reference, arm] = -values[arm, reference]
        return values

    def pivot(self, trial: Trials, pair: tuple[int, int], allocations: Any) -> RankPivot:
        own = np.isin(trial.arm[0], pair)
        merit = trial.y[0, own] * (1 if self.better == "higher" else -1)
        return RankPivot.of(merit, trial.covariates[0][:, own], trial.arm[0, own] == pair[0], allocations)

    def describe_pivot(self, trials: Trials) -> str:
        statistic = "the studentised rank statistic of Brunner and Munzel, as Neubert and Brunner (2007) proposed"
        given = ["covariates"] * bool(trials.covariates.size) + ["strata"] * (trials.factors is not None)
        less = f", less what a linear model of the ranks on the {' and '.join(given)} predicts without the arm"
        return statistic + less * bool(given)

    def with_tests(self, estimates: Estimates, tests: tables.Tests) -> Estimates:
        assert isinstance(estimates, _Chances)
        return attrs.evolve(estimates, tests=tests)

    def check_design(self, trials: Trials, settings: Settings, notes: Notes) -> None:
        _review_design(Design.of(trials), trials, notes)

    def review(self, estimates: Estimates, trials: Trials, settings: Settings, notes: Notes) -> None:
        assert isinstance(estimates, _Chances)
        _review_design(estimates.design, trials, notes)
        columns, levels = int(np.sum(~estimates.design.redundant)), estimates.counts.shape[-1]
        if levels > MOST_LEVELS and columns > trials.n_arms:
            notes.add(
                f"The outcome has {levels:,} levels, so the working model gathers them into at most {BANDS} bands. "
                "The estimate still tells all levels apart.",
                code="levels_gathered",
            )
        if settings.variance.name == "influence" and trials.n < max(150, 40 * columns):
            liberal = " and the test too liberal" * (settings.inference == "wald")
            notes.add(
                f"With {trials.n:,} participants, this standard error tends to be too small{liberal}. "
                'Consider variance="small_sample".',
                code="small_sample_variance",
            )

    def prognostic_target(self, controls: Outcomes, settings: Settings) -> Target:
        """The mid-rank among the controls, from 0 to 1. It rises with the level, whichever end is better."""
        _, level, counts = np.unique(controls["y"], return_inverse=True, return_counts=True)
        return Target(mid_ranks(counts / len(level))[level])

    def add_effect(
        self, outcomes: Outcomes, controls: Outcomes, effect: float, settings: Settings, rng: np.random.Generator
    ) -> Outcomes:
        return Shift.to(effect, controls["y"], self.better).apply(outcomes, rng)

    def planning_model(
        self, controls: Outcomes, trial: PlannedTrial, settings: Settings, notes: Notes
    ) -> PlanningModel:
        return OrdinalPlan(controls, trial, self.better)

    def count_information(self, trials: Trials) -> tuple[float, str]:
        return trials.n, "participants"

    def details(self, estimates: Estimates, trials: Trials, settings: Settings) -> Mapping[str, pd.DataFrame]:
        assert isinstance(estimates, _Chances)
        counts, probabilities = estimates.counts[0], estimates.probabilities[0]
        tests = estimates.tests or functools.partial(wald_contrasts, estimates.without_working(), settings.estimand)
        win_odds = functools.partial(tables.win_odds, tests, probabilities, trials.arm_labels)
        distributions = {tables.DISTRIBUTIONS: tables.distributions(counts, probabilities, trials, self.better)}
        return Details(win_odds(PlannedTest.default(trials.n_arms)) | distributions, for_test=win_odds)

    def draw(self, details: Mapping[str, pd.DataFrame], axes: Any) -> None:
        tables.draw(details, axes)

    def describe(self, trials: Trials, settings: Settings) -> str:
        sentences = [
            "That is the chance that a participant in the arm does better than another participant in its reference, "
            "with ties counted as half. Its odds are the win odds.",
            describe_order(trials.layout.formula.response.label, trials.outcomes, self.better),
        ]
        if trials.x.shape[1] > trials.n_arms:
            sentences.append(
                "Each arm's distribution is the average over all participants of the predictions of a logistic model "
                "with an intercept for each arm and cut (Benkeser and colleagues, 2021). The estimate is consistent "
                "whether or not odds are proportional."
            )
            if len(np.unique(trials.y)) > MOST_LEVELS:
                sentences.append(f"That model cuts the levels into at most {BANDS} bands of about equal size.")
        return " ".join(sentences)

    def example(self, n: int, rng: np.random.Generator) -> Example:
        x, arm = rng.normal(size=n), rng.integers(0, 2, n)
        y = np.digitize(x + rng.logistic(size=n), [-2, -0.5, 0.5, 1.5])
        return Example("y ~ arm + x", pd.DataFrame({"y": y, "arm": arm, "x": x}))


def _lie_apart(counts: Array) -> Array:
    """For each pair of arms, whether all of one lie below all of the other, `(B, k, K) -> (B, k, k)`."""
    is_seen = counts > 0
    lowest, highest = is_seen.argmax(axis=-1), counts.shape[-1] - 1 - is_seen[..., ::-1].argmax(axis=-1)
    is_below = highest[:, :, None] < lowest[:, None]
    return np.asarray(is_below | is_below.mT)


def _review_design(design: Design, trials: Trials, notes: Notes) -> None:
    def names(mask: Array) -> str:
        return quoted(itertools.compress(trials.column_names, mask[0]))

    if design.inestimable.any():
        raise pc.PostcardError(f"{_INESTIMABLE} See {names(design.inestimable)}.")
    if design.redundant.any():
        notes.add(
            f"Left out of the model as constant, or a combination of other columns: {names(design.redundant)}.",
            code="redundant_columns",
        )
    if (design.leverage > FITTED_EXACTLY).any():
        notes.add(
            "Some participants have leverage 1, as in a site of one patient. They have a slope to themselves, so "
            "their residuals add next to nothing to the variance.",
            code="leverage_one",
        )
