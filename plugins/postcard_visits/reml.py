"""Fitting the MMRM: in closed form where there is one, and otherwise by Fisher scoring and Newton's method."""

from __future__ import annotations

import attrs
import numpy as np

from postcard_visits import refusals
from postcard_visits.algebra import Array, diagonal, eigenvalue_ratio, inverse, is_positive_definite, pieces
from postcard_visits.design import Moments, take
from postcard_visits.likelihood import Likelihood, numbers_for_each_trial
from postcard_visits.monotone import Regressions
from postcard_visits.refusals import Failures
from postcard_visits.structures import Linear

_MAX_STEPS = 200
_MAX_HALVINGS = 40
#: The covariance is singular if its eigenvalues are further apart than this.
_SINGULAR = 1e-8
#: A smaller variance of the standardised outcome is rounding error.
_ROUNDING = 1e-12


@attrs.frozen(eq=False)
class Fit:
    """The coefficients `(B, T, q)` and the parameters of the covariance `(B, K)`. Both are NaN in a failed trial.

    Attributes:
        regressions: The closed form, which holds in the trials that `is_closed` marks.
    """

    beta: Array
    theta: Array
    is_closed: Array
    regressions: Regressions


def refuse_unfit(moments: Moments, structure: Linear, failures: Failures) -> None:
    """What shows from the covariates and the patterns of visits alone."""
    refusals.refuse_thin_visits(moments, failures, on_earlier_visits=structure.name == "unstructured")
    refusals.refuse_absent_levels(moments, failures, ", list it under shared")
    refusals.refuse_unpaired_visits(moments, structure, failures)


def fit_reml(moments: Moments, structure: Linear, failures: Failures, start: Array | None = None) -> Fit:
    """Fit the trials that have not failed yet, from the parameters `start`, `(K,)`, if they are given."""
    refuse_unfit(moments, structure, failures)
    regressions = Regressions.of(moments)
    is_closed = moments.is_monotone & (structure.name == "unstructured" and moments.layout.crossed == moments.q)
    beta, sigma = regressions.beta.copy(), regressions.sigma.copy()
    theta, converged = np.full((len(moments), len(structure.marks)), np.nan), is_closed.copy()
    if is_closed.any():
        theta = structure.parameters(sigma)

    waiting = np.flatnonzero(~is_closed & ~failures.failed)
    for piece in pieces(len(waiting), numbers_for_each_trial(moments, structure)):
        members = waiting[piece]
        part = take(moments, members)
        first = _start(part, moments.roots[members], structure) if start is None else np.tile(start, (len(part), 1))
        theta[members], beta[members], converged[members] = _maximise(part, structure, first)
        sigma[members] = structure.sigma(theta[members])

    is_regular = (eigenvalue_ratio(sigma) > _SINGULAR) & (diagonal(sigma).min(axis=-1) > _ROUNDING)
    refusals.refuse_singular(moments, sigma, ~is_regular, failures)
    failures.add(
        f"The MMRM did not converge{moments.layout.whose}. {refusals.SIMPLER}, or use fewer terms.", ~converged
    )
    beta[failures.failed], theta[failures.failed] = np.nan, np.nan
    return Fit(beta, theta, is_closed, regressions)


def _start(moments: Moments, roots: Array, structure: Linear) -> Array:
    """Independent visits, each with the variance about its own least-squares fit."""
    q, visits = moments.q, np.arange(len(moments.layout.visits))
    by_visit = moments.summed(moments.patterns.seen.T)
    crossed = moments.layout.crossed
    with_outcome = np.stack([by_visit[:, t, q + t, :crossed] for t in visits], axis=1)
    explained = (np.einsum("btij,btj->bti", roots[..., :crossed, :crossed], with_outcome) ** 2).sum(axis=-1)
    rank = (~moments.aliased[:, :crossed]).sum(axis=1, keepdims=True)
    return structure.start((by_visit[:, visits, q + visits, q + visits] - explained) / (by_visit[..., 0, 0] - rank))


def _maximise(moments: Moments, structure: Linear, theta: Array) -> tuple[Array, Array, Array]:
    """The parameters, the coefficients, and whether they converged. Each trial stops by its own criterion."""
    beta = np.full((len(moments), len(moments.layout.visits), moments.q), np.nan)
    converged, last_gain = np.zeros(len(moments), dtype=bool), np.full(len(moments), np.inf)
    active = np.flatnonzero(eigenvalue_ratio(structure.sigma(theta)) > _SINGULAR)
    if not len(active):
        return theta, beta, converged
    here = Likelihood.at(take(moments, active), structure, theta[active])
    for _ in range(_MAX_STEPS):
        step, gain, is_maximum = _step(here)
        # With a nearly singular covariance, rounding error keeps the gain above the usual limit.
        done = (gain < 1e-14) | ((gain < 1e-9) & (gain >= last_gain[active]))
        beta[active], converged[active], last_gain[active] = here.beta, done & is_maximum, gain
        going = ~done & np.isfinite(gain) & (eigenvalue_ratio(structure.sigma(here.theta)) > _SINGULAR)
        if not going.any():
            break
        active = active[going]
        here = _advance(take(here.moments, going), structure, here.theta[going], step[going], here.deviance[going])
        theta[active] = here.theta
    return theta, beta, converged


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
