"""Fitting the MMRM: in closed form where there is one, and otherwise by Fisher scoring and Newton's method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from postcard_visits import refusals
from postcard_visits.algebra import Array, diagonal, eigenvalue_ratio, inverse, is_positive_definite, pieces
from postcard_visits.ascent import SINGULAR, Start, climb, groups_to_climb
from postcard_visits.design import Moments, take
from postcard_visits.likelihood import Likelihood, numbers_for_each_trial
from postcard_visits.monotone import Regressions
from postcard_visits.refusals import Failures
from postcard_visits.structures import Linear, Unstructured

_MAX_STEPS = 200
_MAX_HALVINGS = 40
#: A fit has converged when `score' step` is smaller.
_TOLERANCE = 1e-14
#: A refit then lies within a millionth of a standard error of its maximum.
_REFIT_TOLERANCE = 1e-12
#: From so many visits on, it saves time to reach the maximum by gradients, and leave Newton's method to confirm it.
_MANY_VISITS = 12
#: From so many on, Newton's method would take long to find again that the covariance turns singular.
_VERY_MANY_VISITS = 25
#: A smaller variance of the standardised outcome is rounding error.
_ROUNDING = 1e-12
#: The parameters, the coefficients, whether they converged, and the likelihood that was worked out last.
_Reached: TypeAlias = tuple[Array, Array, Array, Likelihood | None]


@attrs.frozen(eq=False)
class Fit:
    """The coefficients `(B, T, q)` and the parameters of the covariance `(B, K)`. Both are NaN in a failed trial.

    Attributes:
        regressions: The closed form, which holds in the trials that `is_closed` marks.
        maximum: For a batch of one trial, the likelihood at `theta`, if the fit had to work it out.
    """

    beta: Array
    theta: Array
    is_closed: Array
    regressions: Regressions
    maximum: Likelihood | None


def refuse_unfit(
    moments: Moments, structure: Linear, failures: Failures, advice: Callable[[], str] | None = None
) -> None:
    """What shows from the covariates and the patterns of visits alone."""
    advice = advice or functools.partial(refusals.simpler_covariances, moments, structure)
    refusals.refuse_thin_visits(moments, failures, on_earlier_visits=structure.name == "unstructured")
    refusals.refuse_absent_levels(moments, failures, ", list it under shared")
    refusals.refuse_unpaired_visits(moments, structure, failures, advice)


def _can_fit(moments: Moments, structure: Linear) -> bool:
    failures = Failures(1)
    fit_reml(attrs.evolve(moments, layout=attrs.evolve(moments.layout, has_choice=False)), structure, failures)
    return not failures.failed[0]


def fit_reml(moments: Moments, structure: Linear, failures: Failures, start: Start | None = None) -> Fit:
    """Fit the trials that have not failed yet. With a `start`, they are refits of the one trial that it comes from."""
    can_fit = functools.partial(_can_fit, moments) if len(moments) == 1 and start is None else None
    advice = functools.cache(functools.partial(refusals.simpler_covariances, moments, structure, can_fit))
    refuse_unfit(moments, structure, failures, advice)
    regressions = Regressions.of(moments)
    is_closed = moments.has_closed_form(structure)
    beta, sigma = regressions.beta.copy(), regressions.sigma.copy()
    theta, converged = np.full((len(moments), len(structure.marks)), np.nan), is_closed.copy()
    if is_closed.any():
        theta = structure.parameters(sigma)

    waiting, maximum = np.flatnonzero(~is_closed & ~failures.failed), None
    if len(waiting):
        part = take(moments, waiting) if len(waiting) < len(moments) else moments
        first = (
            _start(part, moments.roots[waiting], structure) if start is None else np.tile(start.theta, (len(part), 1))
        )
        theta[waiting], beta[waiting], converged[waiting], maximum = _iterate(part, structure, first, start)
        sigma[waiting] = structure.sigma(theta[waiting])

    refusals.refuse_singular(moments, sigma, ~is_regular(sigma), failures, advice)
    if (~converged & ~failures.failed).any():
        failures.add(
            f"The MMRM did not converge{moments.layout.whose}. Use fewer terms or visits.{advice()}", ~converged
        )
    beta[failures.failed], theta[failures.failed] = np.nan, np.nan
    return Fit(beta, theta, is_closed, regressions, maximum if len(moments) == 1 else None)


def is_regular(sigma: Array) -> Array:
    return np.asarray((eigenvalue_ratio(sigma) > SINGULAR) & (diagonal(sigma).min(axis=-1) > _ROUNDING))


def _iterate(moments: Moments, structure: Linear, theta: Array, start: Start | None) -> _Reached:
    """By gradients where that is quicker, and by Newton's method from the beginning wherever those fail.

    Only the information shows that a point is a strict maximum. A refit, which stays next to one, is spared that check.
    """
    size, visits, maximum = len(moments), len(moments.layout.visits), None
    beta, (converged, is_settled) = np.full((size, visits, moments.q), np.nan), np.zeros((2, size), dtype=bool)
    if start or (isinstance(structure, Unstructured) and visits >= _MANY_VISITS):
        metric, tolerance = (start.metric, _REFIT_TOLERANCE) if start else (None, _TOLERANCE / 30)
        for few in groups_to_climb(size, moments):
            top, beta[few], converged[few] = climb(take(moments, few), structure, theta[few], metric, tolerance)
            is_hopeless = ~is_regular(structure.sigma(top)) & (visits >= _VERY_MANY_VISITS)
            theta[few] = np.where((converged[few] | is_hopeless)[:, None], top, theta[few])
            is_settled[few] = is_hopeless | (converged[few] & (start is not None))
    left = np.flatnonzero(~is_settled)
    for piece in pieces(len(left), numbers_for_each_trial(moments, structure)):
        members = left[piece]
        found = _maximise(take(moments, members), structure, theta[members])
        theta[members], beta[members], converged[members], maximum = found
    return theta, beta, converged, maximum


def _start(moments: Moments, roots: Array, structure: Linear) -> Array:
    """Independent visits, each with the variance about its own least-squares fit."""
    q, visits = moments.q, np.arange(len(moments.layout.visits))
    by_visit = moments.summed(moments.patterns.seen.T)
    crossed = moments.layout.crossed
    with_outcome = np.stack([by_visit[:, t, q + t, :crossed] for t in visits], axis=1)
    explained = (np.einsum("btij,btj->bti", roots[..., :crossed, :crossed], with_outcome) ** 2).sum(axis=-1)
    rank = (~moments.aliased[:, :crossed]).sum(axis=1, keepdims=True)
    return structure.start((by_visit[:, visits, q + visits, q + visits] - explained) / (by_visit[..., 0, 0] - rank))


def _maximise(moments: Moments, structure: Linear, theta: Array) -> _Reached:
    """By Fisher's steps and then Newton's. Each trial stops by its own criterion."""
    beta = np.full((len(moments), len(moments.layout.visits), moments.q), np.nan)
    converged, last_gain = np.zeros(len(moments), dtype=bool), np.full(len(moments), np.inf)
    active = np.flatnonzero(eigenvalue_ratio(structure.sigma(theta)) > SINGULAR)
    if not len(active):
        return theta, beta, converged, None
    here = Likelihood.at(take(moments, active), structure, theta[active])
    for _ in range(_MAX_STEPS):
        step, gain, is_maximum = _step(here)
        # With a nearly singular covariance, rounding error keeps the gain above the usual limit.
        done = (gain < _TOLERANCE) | ((gain < 1e-9) & (gain >= last_gain[active]))
        beta[active], converged[active], last_gain[active] = here.beta, done & is_maximum, gain
        going = ~done & np.isfinite(gain) & (eigenvalue_ratio(structure.sigma(here.theta)) > SINGULAR)
        if not going.any():
            break
        active = active[going]
        here = _advance(take(here.moments, going), structure, here.theta[going], step[going], here.deviance[going])
        theta[active] = here.theta
    return theta, beta, converged, here


def _step(here: Likelihood) -> tuple[Array, Array, Array]:
    """Fisher's step, or Newton's near the maximum. With it come `score' step`, and whether it is concave here."""
    score, expected, observed = here.derivatives
    fisher, newton = (np.vecdot(inverse(information), score[:, None]) for information in (expected, observed))
    is_concave = is_positive_definite(observed)
    is_near = is_concave & (np.vecdot(score, fisher) < 1)
    step = np.where(is_near[:, None], newton, fisher)
    return step, np.vecdot(score, step), is_concave


def _advance(moments: Moments, structure: Linear, theta: Array, step: Array, deviance: Array) -> Likelihood:
    """Take the longest of the step, its half, its quarter ... that keeps `Sigma` valid and the deviance from rising."""
    slack = 1e-8 + 1e-10 * moments.counts.sum(axis=1)
    for _ in range(_MAX_HALVINGS):
        is_valid = eigenvalue_ratio(structure.sigma(theta + step)) > 0
        if is_valid.all():
            there = Likelihood.at(moments, structure, theta + step)
            is_valid = there.deviance <= deviance + slack
            if is_valid.all():
                return there
        step = np.where(is_valid[:, None], step, step / 2)
    return Likelihood.at(moments, structure, theta + np.where(is_valid[:, None], step, 0))
