"""The variance of a final analysis of times to an event, from the data so far and without the arms."""

from __future__ import annotations

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import BlindedPlan, BlindVariance, PooledFit, Settings, Trials
from postcard_survival.arrays import Array, in_any, look_up, sums_by
from postcard_survival.design import FollowUp
from postcard_survival.risk_sets import RiskSets

_FEW_EVENTS = "There are under 10 events so far, which say too little on the size. Wait for more."
_AS_SO_FAR = (
    "The power rests on the events. For the participants that it takes to reach them on time, pass the trial's accrual "
    "and follow_up."
)
_CONSTANT_HAZARD = (
    "The power rests on the events. The participants that it takes assume that the hazard so far stays constant, and "
    "that all enter within the accrual that was given."
)
_CENSORED = (
    "Over a tenth of the participants are censored before tau, and the size expects that share at the final analysis. "
    "If they are still in follow-up, it is too large: blank the times of all who entered less than tau ago, and pass "
    'missing="drop".'
)


def of_hazard_ratio(trials: Trials, plan: BlindedPlan, settings: Settings) -> BlindVariance:
    """Schoenfeld's (1981) variance, times the share of the martingale residuals' variance that covariates leave.

    It is raised where the target would leave the smaller arm with fewer than its share of the events.
    """
    event, stratum = trials.outcomes["event"], trials.outcomes.get("stratum")
    residuals = RiskSets.of(trials.outcomes["time"], event, np.zeros_like(trials.arm), 1, stratum).residuals()
    if stratum is not None:  # the analysis centres the covariates within these strata
        count = int(stratum.max()) + 1
        means = [
            look_up(sums_by(stratum, count, x) / sums_by(stratum, count), stratum) for x in trials.x.swapaxes(0, 1)
        ]
        x = trials.x - np.stack(means, axis=1)
        x[:, 0] = 1
        trials = attrs.evolve(trials, x=np.where(np.abs(x) > 1e-10 * np.abs(trials.x), x, 0))
    fit, (control, treated) = PooledFit.of(trials, residuals, settings), plan.shares
    so_far, unadjusted = event.mean(axis=-1), np.mean(residuals**2, axis=-1)
    share = _by_the_end(trials, plan) if plan.options else so_far

    # The arms' shares of the events, if hazards are constant and everyone is followed equally long.
    hazard = -np.log1p(-np.minimum(share, 0.99)) / (control + treated * plan.target_effect)
    events = -np.expm1(-hazard[:, None] * [1, plan.target_effect]) * plan.shares
    lopsided = events.sum(axis=-1) ** 2 / events.prod(axis=-1)
    variance = np.maximum(1 / (control * treated), lopsided) / share * fit.residual_variance / unadjusted

    influence = fit.influence - residuals**2 / unadjusted[:, None] - event / so_far[:, None]
    return BlindVariance(
        variance=variance,
        noise=influence.var(axis=-1, ddof=1) / trials.n,
        coefficients=2 * fit.coefficients - 3,  # each arm has slopes of its own
        failures={_FEW_EVENTS: event.sum(axis=-1) < 10, **fit.failures},
        information=share if plan.options else None,
        remarks={_CONSTANT_HAZARD if plan.options else _AS_SO_FAR: np.ones(len(trials), dtype=bool)},
    )


def _by_the_end(trials: Trials, plan: BlindedPlan) -> Array:
    """The share who will have had an event, at the pooled hazard so far."""
    design = FollowUp.checked({"accrual": None, "follow_up": None, "dropout_hazard": 0, **plan.options})
    time, events = trials.outcomes["time"], trials.outcomes["event"].sum(axis=-1)
    if time.max() > 1.5 * design.duration:
        raise pc.PostcardError(
            f"accrual and follow_up add up to {design.duration:g}, but the times so far reach {time.max():g}. Give "
            "them in the unit of the times."
        )
    return np.array([design.event_chance_at(hazard) if hazard else np.nan for hazard in events / time.sum(axis=-1)])


def at_tau(
    trials: Trials, pseudo_outcomes: Array, tau: float, ceiling: float, plan: BlindedPlan, settings: Settings
) -> BlindVariance:
    """That of the linear model for the pooled curve's pseudo-outcomes, whose variance vanishes at 0 and the ceiling."""
    time, censored = trials.outcomes["time"], trials.outcomes["event"] == 0
    fit = PooledFit.of(trials, pseudo_outcomes, settings)
    found = fit.split(plan, (0, ceiling), lambda mean: mean * (ceiling - mean))
    beyond = (time.max(axis=-1) < tau) & in_any(censored & (time == time.max(axis=-1, keepdims=True)))
    failures = {f"Nobody has been followed up to tau = {tau:g} yet. Wait, or check its unit.": beyond, **found.failures}
    return attrs.evolve(found, failures=failures, remarks={_CENSORED: (censored & (time < tau)).mean(axis=-1) > 0.1})
