"""Tests that one effect is common to several subgroups. Subgroups run along the first axis of every array."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import special

from postcard_core.arrays import Array
from postcard_core.data.trial import Trials
from postcard_core.inference.measure import DIFFERENCE, RATIO, Measure, bisect
from postcard_core.inference.score import ScoreEffects, binomial_variance, null_risks, score_effects
from postcard_core.interfaces.contrast import Effects, Pair
from postcard_core.interfaces.estimand import Estimand
from postcard_core.interfaces.estimates import ArmEstimates, Estimates, PairEstimates
from postcard_core.registry.method import Method

#: The logarithm of a common ratio is sought this far.
_FAR = 25.0
_STEPS = 50
_RISK_DIFFERENCE = Measure(Estimand(name="risk_difference", fun="psi1 - psi0"), DIFFERENCE, of_risks=True)


@attrs.frozen(eq=False)
class FTest:
    """An F statistic. With an infinite `df_denominator`, `df * statistic` is a chi-squared. NaN marks no test."""

    statistic: Array
    df: Array
    df_denominator: Array

    @property
    def p_value(self) -> Array:
        is_large = self.df_denominator > 1e9
        by_f = special.fdtrc(self.df, np.where(is_large, 1, self.df_denominator), self.statistic)
        return np.asarray(np.where(is_large, special.chdtrc(self.df, self.df * self.statistic), by_f))


def as_risks(estimates: Estimates, trials: Trials, method: Method, pair: Pair) -> ScoreEffects | None:
    """A contrast in the form that the score test takes, `(B, 1)`, if it compares two risks.

    That test serves whatever the analysis's own inference is. Wald's variance of a risk shrinks as the risk nears 0 or
    1, so as a weight it favours the very subgroups that chance has made extreme.
    """
    if isinstance(estimates, ArmEstimates):
        measure = Measure.of(method.estimand, of_risks=True) if method.is_binary else None
        return None if measure is None else score_effects(estimates, trials, measure, [pair])
    assert isinstance(estimates, PairEstimates)
    if estimates.risks is None or estimates.design_effects is None:
        return None
    arm, reference = pair
    means = np.repeat(estimates.risks[:, reference, arm, None], trials.n_arms, axis=-1)
    means[:, arm] = estimates.risks[:, arm, reference]
    unit = np.broadcast_to(np.eye(trials.n_arms), estimates.values.shape)
    found = score_effects(ArmEstimates(means=means, covariance=unit), trials, _RISK_DIFFERENCE, [pair])
    each_arm = found.unadjusted * estimates.design_effects[:, arm, reference, None, None]
    return attrs.evolve(found, risk_cov=np.concatenate([each_arm, np.zeros_like(each_arm[:, :1])], axis=1))


def can_be_compared(effects: Effects) -> Array:
    """For each contrast, whether a test can use it. The score test also takes a ratio of 0 or infinity."""
    if isinstance(effects, ScoreEffects):
        return np.asarray(~np.isnan(effects.value))
    return np.asarray(np.isfinite(effects.value) & (effects.scaled_error > 0))


def independent_test(each: Sequence[Effects], counted: Array) -> FTest:
    """For subgroups that share no participant and no cluster. `counted` says which of them take part."""
    risks = [one for one in each if isinstance(one, ScoreEffects)]
    with np.errstate(all="ignore"):
        distances, weights = _by_score(risks, counted) if risks else _by_wald(each, counted)
        return _welch(distances, weights, np.array([one.df for one in each]), counted)


def _by_wald(each: Sequence[Effects], counted: Array) -> tuple[Array, Array]:
    """Each estimate's distance from the weighted mean in standard errors, and its weight, one over its variance."""
    values, weights = np.array([one.value for one in each]), np.array([one.scaled_error for one in each]) ** -2
    common = np.sum(weights * values, axis=0, where=counted) / np.sum(weights, axis=0, where=counted)
    return (values - common) * np.sqrt(weights), weights


def _by_score(each: Sequence[ScoreEffects], counted: Array) -> tuple[Array, Array]:
    """Each subgroup's score statistic and information at the common effect, where the scores add up to 0.

    Without covariates and design effects, the squares add up to Pearson's chi-squared for the binomial model that has
    no interaction.
    """

    def at(common: Array) -> tuple[Array, Array]:
        distances, weights = zip(*(_score(one, common) for one in each), strict=True)
        return np.array(distances), np.array(weights)

    def is_too_high(common: Array) -> Array:
        distances, weights = at(common)
        return np.asarray(np.sum(distances * np.sqrt(weights), axis=0, where=counted) < 0)

    end = np.full(counted.shape[1:], min(each[0].measure.reach, _FAR))
    return at(bisect(is_too_high, -end, end, _STEPS))


def _score(effects: ScoreEffects, common: Array) -> tuple[Array, Array]:
    (p1, p0), (n1, n0) = np.moveaxis(effects.risks, -2, 0), np.moveaxis(effects.sizes, -2, 0)
    kind = effects.measure.kind
    q1, q0, slope = null_risks(kind, common, p1, p0, n1, n0)
    variance = effects.design_effect(slope) * binomial_variance(q1, q0, n1, n0, slope)
    rise = 1 if kind == DIFFERENCE else q1 if kind == RATIO else q1 * (1 - q1)  # of q1, as the effect rises
    variance = np.maximum(variance, 1e-100)
    return (p1 - q1 - slope * (p0 - q0)) / np.sqrt(variance), rise**2 / variance


def _welch(distances: Array, weights: Array, df: Array, counted: Array) -> FTest:
    """Welch's F for unequal variances, which allows for each weight being an estimate on `df` degrees of freedom.

    For two subgroups it is the square of Welch's (1947) t, on Satterthwaite's (1946) degrees of freedom.
    """
    k = counted.sum(axis=0)
    k = np.where(k > 1, k, np.nan)
    shares = weights / np.sum(weights, axis=0, where=counted)
    noise = np.sum((1 - shares) ** 2 / df, axis=0, where=counted) / (k**2 - 1)
    mean_square = np.sum(distances**2, axis=0, where=counted) / (k - 1)
    return FTest(mean_square / (1 + 2 * (k - 2) * noise), k - 1, 1 / (3 * noise))


def correlated_test(values: Array, cov: Array, df: float) -> FTest:
    """Hotelling's test of one trial's `values`, `(k,)`, whose covariance is estimated on `df` degrees of freedom."""
    q = len(values) - 1
    differences = np.eye(q + 1)[1:] - np.eye(q + 1)[0]
    gaps, spread, left = differences @ values, differences @ cov @ differences.T, df - q + 1
    if q < 1 or left < 1 or np.linalg.matrix_rank(spread, hermitian=True) < q:
        return FTest(*np.full(3, np.nan))
    return FTest(*np.array([gaps @ np.linalg.solve(spread, gaps) * left / (df * q), q, left]))
