"""The variance of a final analysis of times to an event, from the data so far and without the arms."""

from __future__ import annotations

from collections.abc import Collection

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import BlindedPlan, BlindVariance, Notes, Outcomes, PooledFit, Settings, Trials
from postcard_survival.arrays import Array, in_any, look_up, sums_by
from postcard_survival.design import FollowUp
from postcard_survival.frailty import CLASSES, by_risk, frailty_variance
from postcard_survival.history import Curve
from postcard_survival.risk_sets import RiskSets
from postcard_survival.small_strata import COSTLY, TOO_SPARSE, SmallStrata, StrataDesign, is_too_sparse

FOLLOW_UP = ("accrual", "follow_up", "dropout_hazard")
_FEW_EVENTS = "There are under 10 events so far, which say too little on the size. Wait for more."
_AS_SO_FAR = pc.Note(
    "The power rests on the events. For the participants that it takes to reach them on time, pass the trial's accrual "
    "and follow_up.",
    "follow_up_as_so_far",
)
_CONSTANT_HAZARD = pc.Note(
    "The power rests on the events. The participants that it takes assume that the hazard so far stays constant, and "
    "that all enter within the accrual that was given.",
    "constant_hazard",
)
_LONGER = (
    "The events hold for that many participants, followed as long as so far. In small strata, fewer who are followed "
    "longer need more events, and may never give the power. Pass the trial's accrual and follow_up."
)
_CENSORED = pc.Note(
    "Over a tenth of the participants are censored before tau, and the size expects that share at the final analysis. "
    "If they are still in follow-up, it is too large: blank the times of all who entered less than tau ago, and pass "
    'missing="drop".',
    "censored_before_tau",
)


def of_hazard_ratio(trials: Trials, plan: BlindedPlan, settings: Settings, stratify: Collection[str]) -> BlindVariance:
    """Schoenfeld's (1981) variance, times the share of the martingale residuals' variance that covariates leave.

    It is raised where the target would leave the smaller arm with fewer than its share of the events. It is that of
    large strata, and comes with the efficiency of the trial's own.
    """
    event, stratum = trials.outcomes["event"], trials.outcomes.get("stratum")
    residuals = RiskSets.of(trials.outcomes["time"], event, np.zeros_like(trials.arm), 1, stratum).residuals()
    if stratum is not None:
        trials = _within_strata(trials, stratum, covers_blocks=set(plan.strata) <= set(stratify))
    fit, (control, treated) = PooledFit.of(trials, residuals, settings), plan.shares
    so_far, unadjusted = event.mean(axis=-1), np.mean(residuals**2, axis=-1)
    design = _follow_up(trials, plan)
    share = (
        so_far if design is None else np.array([design.event_chance_at(h) if h else np.nan for h in _hazards(trials)])
    )

    # The arms' shares of the events, if hazards are constant and everyone is followed equally long.
    hazard = -np.log1p(-np.minimum(share, 0.99)) / (control + treated * plan.target_effect)
    events = -np.expm1(-hazard[:, None] * [1, plan.target_effect]) * plan.shares
    lopsided = events.sum(axis=-1) ** 2 / events.prod(axis=-1)
    variance = np.maximum(1 / (control * treated), lopsided) / share * fit.residual_variance / unadjusted

    influence = fit.influence - residuals**2 / unadjusted[:, None] - event / so_far[:, None]
    found = BlindVariance(
        variance=variance,
        noise=influence.var(axis=-1, ddof=1) / trials.n,
        coefficients=2 * fit.coefficients - 3,  # each arm has slopes of its own
        failures={_FEW_EVENTS: event.sum(axis=-1) < 10, **fit.failures},
        information=share if design else None,
        remarks={_CONSTANT_HAZARD if design else _AS_SO_FAR: np.ones(len(trials), dtype=bool)},
    )
    if stratum is None:
        return found
    given = {**plan.options, "strata": plan.strata, "randomization": plan.randomization}
    strata = StrataDesign.checked(given, stratify, plan.exposure_prob)
    gains = np.clip(np.nan_to_num(1 - fit.residual_variance / unadjusted), 0, 0.99)
    return _with_small_strata(found, trials, strata, design, gains)


def _within_strata(trials: Trials, stratum: Array, *, covers_blocks: bool) -> Trials:
    """The analysis centres the covariates within these strata. Blocks that they cover then explain nothing more."""
    count = int(stratum.max()) + 1
    sizes = sums_by(stratum, count)
    x = trials.x - np.stack([look_up(sums_by(stratum, count, x) / sizes, stratum) for x in trials.x.swapaxes(0, 1)], 1)
    x[:, 0] = 1
    centred = attrs.evolve(trials, x=np.where(np.abs(x) > 1e-10 * np.abs(trials.x), x, 0))
    return attrs.evolve(centred, strata=None, n_strata=1) if covers_blocks else centred


def _follow_up(trials: Trials, plan: BlindedPlan) -> FollowUp | None:
    if not plan.options.keys() & set(FOLLOW_UP):
        return None
    design = FollowUp.checked({"accrual": None, "follow_up": None, "dropout_hazard": 0, **plan.options})
    if (last := trials.outcomes["time"].max()) > 1.5 * design.duration:
        raise pc.PostcardError(
            f"accrual and follow_up add up to {design.duration:g}, but the times so far reach {last:g}. Give them in "
            "the unit of the times."
        )
    return design


def _hazards(trials: Trials) -> Array:
    """Each trial's pooled hazard so far."""
    return np.asarray(trials.outcomes["event"].sum(axis=-1) / trials.outcomes["time"].sum(axis=-1))


def strata_so_far(outcomes: Outcomes, strata: StrataDesign, design: FollowUp | None = None) -> SmallStrata:
    """One trial's strata, under the `design` at the hazard so far, or else under the follow-up so far."""
    time, event, stratum = outcomes["time"], outcomes["event"], outcomes["stratum"]
    pooled = RiskSets.of_controls(time, event)
    if design is None or not (event.any() and time.any()):
        curve = Curve.of_events(pooled).steps()
        followed = Curve.of_censoring(pooled).at(curve.times, before=True)
    else:
        hazard = event.sum() / time.sum()
        times = np.linspace(0, min(design.duration, 10 / hazard), 401)
        curve = Curve((times[1:] + times[:-1]) / 2, np.exp(-hazard * times[1:]))
        followed = design.still_followed(curve.times)
    classes, followed = by_risk(curve, frailty_variance(pooled, stratum)), np.tile(followed, CLASSES)
    events = followed * (classes.before - classes.survival)
    return SmallStrata.of(outcomes, strata, followed * classes.before, events, events.sum() / CLASSES)


def _with_small_strata(
    found: BlindVariance, trials: Trials, strata: StrataDesign, design: FollowUp | None, gains: Array
) -> BlindVariance:
    stratum = trials.outcomes["stratum"]
    if not np.ptp(stratum) and (strata.n_strata or 1) == 1:
        return found
    each = [strata_so_far(trials.outcomes.of_trials(trial), strata, design) for trial in range(len(trials))]

    def efficiency(n: Array) -> Array:
        return np.array([own.efficiency(sizes, gain) for own, sizes, gain in zip(each, n, gains, strict=True)])

    def review(n: float, notes: Notes) -> None:
        if each[0].kept(n) > 1 - COSTLY:
            return
        notes.add(
            f"{each[0].describe(n, strata)} The size and the events allow for that, by a method of our own.",
            code="small_strata",
        )
        if strata.n_strata is None:
            notes.add(
                "The strata are taken to go on recruiting as so far. If more will open, pass the final n_strata.",
                code="strata_as_so_far",
            )
        if design is None:
            notes.warn(_LONGER, code="longer_follow_up")

    failures = {TOO_SPARSE: np.array([is_too_sparse(np.bincount(codes)) for codes in stratum]), **found.failures}
    return attrs.evolve(found, efficiency=efficiency, review=review, failures=failures)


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
