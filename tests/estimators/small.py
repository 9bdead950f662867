"""Small estimators, one for each way in which an estimator can differ from the GLM."""

import math
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

import postcard_core as pc
from postcard_core.toolkit import (
    ArmEstimates,
    Effect,
    Example,
    GlmEstimator,
    Outcomes,
    PairEstimates,
    Target,
)

component = attrs.frozen(slots=False, eq=False, kw_only=True)


def by_arm(trials, y):
    """Each arm's count, mean and variance of the mean, `(B, k)`. A NaN in `y` is passed over."""
    inside = (trials.arm[:, None] == np.arange(trials.n_arms)[:, None]) & ~np.isnan(y)[:, None]
    counts, y = inside.sum(axis=-1), np.nan_to_num(y)[:, None]
    means = (inside * y).sum(axis=-1) / counts
    return counts, means, (inside * (y - means[..., None]) ** 2).sum(axis=-1) / (counts - 1) / counts


class Plain(pc.Estimator):
    """Each arm's mean, with a covariance from influence values. It supplies nothing that is optional."""

    supports = ("permuted_block",)

    def read_outcome(self, columns, settings):
        return Outcomes({"y": columns.numbers()})

    def estimate(self, trials, settings):
        inside, means = trials.arm[:, None] == np.arange(trials.n_arms)[:, None], by_arm(trials, trials.y)[1]
        influence = inside / inside.mean(axis=-1, keepdims=True) * (trials.y[:, None] - means[..., None])
        return ArmEstimates.from_influence(trials, means, influence)


class Welch(Plain):
    """Welch's test on the outcomes that were seen, with degrees of freedom for each contrast."""

    supports = ("multi_arm",)
    variances: ClassVar = {"welch": "Unequal variances", "normal": "The same, with normal quantiles"}
    keeps_missing_outcomes = True

    def estimate(self, trials, settings):
        counts, means, variances = by_arm(trials, trials.y)

        def satterthwaite(gradient):
            parts = gradient**2 * variances[:, None]
            return parts.sum(axis=-1) ** 2 / (parts**2 / (counts[:, None] - 1)).sum(axis=-1)

        return ArmEstimates(
            means=means,
            covariance=variances[..., None] * np.eye(trials.n_arms),
            df=satterthwaite if settings.variance.name == "welch" else math.inf,
            failures={"An arm has under five outcomes. Enrol more.": (counts < 5).any(axis=-1)},
            notes=["Only the outcomes that were seen count."],
        )


class GeometricRatio(Plain):
    """A ratio for each pair of arms, with no arm means."""

    supports = ("multi_arm",)
    effect = Effect(
        name="geometric_ratio", description="Ratio of geometric means", null=1, scale="log", domain=(0, math.inf)
    )

    def estimate(self, trials, settings):
        _, means, variances = by_arm(trials, np.log(trials.y))
        return PairEstimates(
            values=means[:, :, None] - means[:, None], variances=variances[:, :, None] + variances[:, None]
        )

    def add_effect(self, outcomes, controls, effect, settings, rng):
        return outcomes.replace(y=effect * outcomes["y"])

    def prognostic_target(self, controls, settings):
        return Target(np.log(controls["y"]))

    def example(self, n, rng):
        return Example("y ~ arm", pd.DataFrame({"arm": rng.integers(0, 2, n), "y": rng.lognormal(size=n)}))


class Superiority(Plain):
    """The chance of a higher outcome, on the logit scale, with the rank test's own statistic."""

    supports = ()
    effect = Effect(name="superiority", null=0.5, scale="logit", domain=(0, 1))

    def estimate(self, trials, settings):
        from scipy import special, stats

        values, variances, statistics = np.zeros((3, len(trials), 2, 2))
        for trial, (y, arm) in enumerate(zip(trials.y, trials.arm, strict=True)):
            n0, n1 = np.bincount(arm)
            chance = (stats.rankdata(y)[arm == 1].mean() - (n1 + 1) / 2) / n0
            variance, sides = (n0 + n1 + 1) / (12 * n0 * n1), np.array([[0, -1], [1, 0]])
            values[trial], variances[trial] = sides * special.logit(chance), variance / (chance * (1 - chance)) ** 2
            statistics[trial] = sides * (chance - 0.5) / np.sqrt(variance)
        return PairEstimates(values=values, variances=variances, statistics=statistics)


@component
class OverVisits(GlmEstimator):
    """The mean of each participant's visits, from a row for each, with a table and a figure by visit."""

    visit: str = "week"

    @property
    def occasion(self):
        return self.visit

    def read_outcome(self, columns, settings):
        visits = columns.column(self.visit)
        wide = np.full((len(visits.levels), columns.n), np.nan)
        wide[visits.codes, columns.participant] = columns.numbers()
        return Outcomes({"visits": wide}, {"visit": visits.levels})

    def derive(self, outcomes, arm):
        return np.nanmean(outcomes["visits"], axis=-2)

    def add_effect(self, outcomes, controls, effect, settings, rng):
        return outcomes.replace(visits=outcomes["visits"] + effect)

    def details(self, estimates, trials, settings):
        means = np.nanmean(trials.outcomes["visits"][0], axis=-1)
        return {"Mean by visit": pd.DataFrame({"visit": trials.outcomes.labels["visit"], "overall": means})}

    def draw(self, details, axes):
        axes.plot(details["Mean by visit"].overall)

    def example(self, n, rng):
        return Example("y ~ arm + x", visits(n, rng), {"participant": "id"})


def visits(n, rng):
    """A row for weeks 4, 8 and 12. After the first, some rows are absent and some lack the outcome."""
    people = pd.DataFrame(
        {"id": np.arange(n), "arm": rng.integers(0, 2, n), "x": rng.normal(size=n), "site": rng.choice(["a", "b"], n)}
    )
    rows = people.merge(pd.DataFrame({"week": [4, 8, 12]}), how="cross")
    fate = np.where(rows.week == 4, 1, rng.random(len(rows)))
    y = 5 + rows.x + rows.week / 8 + rng.normal(size=len(rows))
    return rows.assign(y=y.mask(fate < 0.2))[fate > 0.1]


@component
class Weighted(GlmEstimator):
    """An outcome of two parts, and a column that an option names."""

    outcome_form = "Gain(before, after)"
    doubled: str = "site"

    @property
    def columns(self):
        return (self.doubled,)

    def read_outcome(self, columns, settings):
        place = columns.column(self.doubled)
        weight = 1.0 + (np.array(place.levels)[place.codes] == "west")
        return Outcomes({"before": columns.numbers(0), "after": columns.numbers(1), "weight": weight})

    def derive(self, outcomes, arm):
        return outcomes["weight"] * (outcomes["after"] - outcomes["before"])


ESTIMATORS = [
    Plain(name="plain"),
    Welch(name="welch"),
    GeometricRatio(name="geometric"),
    Superiority(name="superiority"),
    OverVisits(name="over_visits", description="The mean over visits"),
    Weighted(name="weighted"),
]
