"""Maximum likelihood for a batch of GLMs, by Fisher scoring with step halving.

Each fit starts from its intercept-only solution, which is always valid, and stops by its own criterion, so a
result does not depend on the rest of the batch.
"""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from postcard_core.arrays import Array, column_blocks, row_mean, sliced_fields
from postcard_core.glm.basis import Basis, orthonormalise
from postcard_core.glm.failures import Failure, first_failure
from postcard_core.interfaces.family import Family

_HALVINGS = 50
_SCORING_STEPS = 6
#: A boundary fit starts afresh each turn, so it never shows that it has stopped moving. It gets this many more turns.
_BOUNDARY_TURNS = 5
#: From this many participants, forming the information costs more than all else in a step.
_LONG_DESIGN = 100_000
_SAMPLED = 20


@attrs.frozen
class Controls:
    """`tol` is the error left in the coefficients, roughly in standard errors."""

    max_iter: int = 100
    tol: float = 1e-8


@attrs.frozen(eq=False)
class GlmFit:
    """`B` fitted GLMs.

    Attributes:
        coef: Coefficients, `(B, p)`, with 0 for a redundant column.
        eta: Linear predictors without the offset, `(B, n)`.
        parameter: The family's estimated parameter, `(B, 1)`, if it has one.
        separated: Whether some fitted means ran to the edge of their range, `(B,)`.
        failure: A `Failure` for each fit, `(B,)`.
    """

    coef: Array
    eta: Array
    basis: Basis
    parameter: Array | None
    separated: Array
    failure: Array


@attrs.define(eq=False)
class _Work:
    """The fits that are still being improved. `eta` includes the offset."""

    members: Array
    z: Array
    aliased: Array
    y: Array
    weights: Array | None
    parameter: Array | None
    gamma: Array
    eta: Array

    def take(self, rows: Any) -> _Work:
        return attrs.evolve(self, **sliced_fields(self, rows))


@attrs.define(eq=False)
class _LastInformation:
    """Spares a long design the information where it is known, or has hardly changed since the last step."""

    curvature: Array | None = None
    matrix: Array | None = None

    def information(self, work: _Work, curvature: Array) -> Array:
        size, p, n = work.z.shape
        if n < _LONG_DESIGN or size > 1 or work.weights is not None:
            return _information(work.z, curvature)
        if self.matrix is None and np.ptp(curvature) == 0:  # as at the start, and the basis is orthonormal
            return np.asarray(n * curvature[0, 0] * np.eye(p) * ~work.aliased[:, None])
        if self.matrix is None or not (np.abs(curvature - self.curvature) <= 0.1 * curvature).all():
            self.curvature, self.matrix = curvature, _information(work.z, curvature)
        return self.matrix


def solve(
    x: Array,
    y: Array,
    family: Family,
    controls: Controls,
    offset: Array | None = None,
    weights: Array | None = None,
) -> GlmFit:
    """Fit designs `(B, p, n)` to outcomes `(B, n)`. An offset needs the log link, and a weight may be 0."""
    with np.errstate(all="ignore"):
        basis = orthonormalise(x, weights)
        size, p, _ = x.shape
        mean = row_mean(y, weights)
        if offset is not None:
            mean = mean / row_mean(np.exp(offset), weights)
        counted = True if weights is None else weights > 0
        constant = y.min(axis=-1, where=counted, initial=np.inf) == y.max(axis=-1, where=counted, initial=-np.inf)
        low, high = family.mean_bounds
        no_start = ~((mean > low) & (mean < high))
        failure = first_failure(
            np.zeros(size, dtype=np.int8),
            (constant & ((offset is None) | no_start), Failure.CONSTANT_OUTCOME),
            (no_start, Failure.NO_START),
        )
        gamma = np.zeros((size, p))
        gamma[:, 0] = np.where(no_start, 0, family.link.link(mean))
        eta = gamma[:, :1] + (np.zeros_like(y) if offset is None else offset)
        parameter = np.ones((size, 1)) if family.needs_estimate else None
        state = _Work(np.arange(size), basis.z, basis.aliased, y, weights, parameter, gamma, eta)
        separated = np.zeros(size, dtype=bool)
        is_long = size == 1 and y.shape[-1] >= _LONG_DESIGN and weights is None
        if is_long and not (
            family.link.name == "identity" or failure.any() or family.needs_estimate or _has_edge(family)
        ):
            _start_from_a_sample(state, family, controls, offset)

        # The family's own parameter and the coefficients take turns, until the coefficients stop moving.
        pending = np.flatnonzero(failure == 0)
        for turn in range(controls.max_iter):
            if not len(pending):
                break
            work = state.take(slice(None) if len(pending) == size else pending)
            if parameter is not None:
                mu = family.link.inverse(work.eta)
                counts = np.ones_like(mu) if work.weights is None else work.weights
                work.parameter = family.estimate_parameter(work.y, mu, counts, work.parameter if turn else None)
                parameter[pending] = work.parameter
            steps = _iterate(work, state, separated, family, controls)[pending]
            converged, moved = steps > 0, (steps > 1) | (turn == 0)
            if _has_edge(family):
                stuck = (~converged | separated[pending]) & np.isin(y[pending], family.bounds).any(axis=-1)
                if stuck.any():
                    settled = _along_boundary(state, pending[stuck], family, controls)
                    converged[stuck] = separated[pending[stuck]] = settled
                    moved[stuck] = turn < _BOUNDARY_TURNS
            failure[pending[~converged]] = Failure.NOT_CONVERGED
            pending = pending[converged & moved & (parameter is not None)]
        failure[pending] = Failure.NOT_CONVERGED
        coef = (gamma[:, None] @ basis.transform)[:, 0]
        return GlmFit(coef, (gamma[:, None] @ basis.z)[:, 0], basis, parameter, separated, failure)


def _start_from_a_sample(state: _Work, family: Family, controls: Controls, offset: Array | None) -> None:
    """Move a long design towards the fit of a sample of its rows, which spares it about half of its steps."""
    rows = slice(None, None, _SAMPLED)
    sample_offset = None if offset is None else offset[:, rows]
    rough = solve(state.z[..., rows].copy(), state.y[:, rows].copy(), family, controls, sample_offset)
    if rough.failure.any() or rough.separated.any():
        return
    step, before = rough.coef - state.gamma, _evaluate(family, state.y, state.eta, None)[1]
    length, *_ = _advance(family, state, (step[:, None] @ state.z)[:, 0], before, np.zeros(1))
    state.gamma += length[:, None] * step


def _has_edge(family: Family) -> bool:
    """Whether some linear predictors give no valid mean."""
    return family.mean_bounds != family.link.bounds or not family.link.unrestricted


def _along_boundary(state: _Work, members: Array, family: Family, controls: Controls) -> Array:
    """Refit where the optimum is on the edge of what the link allows, and say which fits converged.

    Step halving sticks at the first edge that it meets. Moving each outcome a little towards the mean acts as a
    logarithmic barrier, and shrinking that move follows an interior path to the optimum.
    """
    weights = None if state.weights is None else state.weights[members]
    mean = row_mean(state.y[members], weights)[:, None]
    state.gamma[members], state.eta[members] = 0, family.link.link(mean)
    state.gamma[members, :1] = family.link.link(mean)
    for share in 10.0 ** -np.arange(1, 10):
        work = state.take(members)
        work.y = work.y + share * (mean - work.y)
        steps = _iterate(work, state, np.zeros(len(state.y), dtype=bool), family, controls, barrier=True)
    return np.asarray(steps[members] > 0)


def _iterate(
    work: _Work, state: _Work, separated: Array, family: Family, controls: Controls, *, barrier: bool = False
) -> Array:
    """Improve `work` and write the results to `state`. Returns each fit's steps, or 0 if it did not converge."""
    steps = np.zeros(len(state.y), dtype=np.intp)
    fitted = family.with_parameter(work.parameter)
    mu, deviance = _evaluate(fitted, work.y, work.eta, work.weights)
    centre = row_mean(work.y, work.weights)[:, None]
    dispersion = row_mean((work.y - centre) ** 2, work.weights) / np.ravel(fitted.variance(centre))
    dispersion = np.where(dispersion > 0, dispersion, 1)
    previous, halved = np.zeros(len(mu)), np.zeros(len(mu), dtype=bool)
    memory = _LastInformation()
    for count in range(1, controls.max_iter + 1):
        slope = fitted.link.derivative(work.eta, mu)
        ratio, residual = slope / fitted.variance(mu), work.y - mu
        curvature = ratio * slope
        if barrier:
            curvature = observed_curvature(fitted, work.eta, residual, ratio, curvature, limit=1e12)
        elif count > _SCORING_STEPS:
            curvature = np.where(
                halved[:, None], curvature, observed_curvature(fitted, work.eta, residual, ratio, curvature)
            )
        score = ratio * residual
        if work.weights is not None:
            curvature, score = curvature * work.weights, score * work.weights
        gradient = work.z @ score[..., None]
        information = memory.information(work, curvature)
        step = _solve(information, work.aliased, gradient).mT
        decrement = (step @ gradient)[:, 0, 0] / dispersion
        change = (step @ work.z)[:, 0]
        if work.weights is not None:
            change *= work.weights > 0  # rows that do not count stay at their valid starting value
        # Near the optimum, the deviance's own rounding error is larger than the gain.
        slack = dispersion * np.where(decrement < 1e-6, 1e-5, 1e-11 * mu.shape[-1])
        length, mu, deviance = _advance(fitted, work, change, deviance, slack)
        work.gamma = work.gamma + length[:, None] * np.where(np.isfinite(step), step, 0)[:, 0]
        halved = length < 1

        # A tiny gain from a step that still closes much of the gap to a bound is the mark of separation.
        done = np.abs(decrement) <= controls.tol / 100
        if done.any():
            rows = np.flatnonzero(done)
            edge = (work.y[rows] == family.bounds[0]) | (work.y[rows] == family.bounds[1])
            drifting = (edge & (np.abs(change[rows] * slope[rows]) > 0.1 * np.abs(residual[rows]))).any(axis=-1)
            rate = np.fmin(decrement[rows] / previous[rows], 1)
            stalled = (rate == 1) & (count > 1) | (count == 1) & (work.parameter is not None)
            done[rows] = drifting | stalled | (decrement[rows] * rate <= controls.tol**2)
            separated[work.members[rows]] = drifting
            steps[work.members[done]] = count
        leaving = done | (length == 0)
        if leaving.any():
            members = work.members[leaving]
            state.gamma[members], state.eta[members] = work.gamma[leaving], work.eta[leaving]
            if leaving.all():
                break
            staying = np.flatnonzero(~leaving)
            work, mu, deviance, halved = work.take(staying), mu[staying], deviance[staying], halved[staying]
            dispersion, decrement = dispersion[staying], decrement[staying]
            fitted = family.with_parameter(work.parameter)
        previous = decrement
    return steps


def _information(z: Array, curvature: Array) -> Array:
    """`z' W z`."""
    blocks = ((z[..., rows] * curvature[:, None, rows]) @ z[..., rows].mT for rows in column_blocks(z))
    return np.asarray(functools.reduce(np.add, blocks))


def solve_information(z: Array, curvature: Array, aliased: Array) -> Array:
    """The inverse of `z' W z`."""
    return _solve(_information(z, curvature), aliased)


def _solve(information: Array, aliased: Array, right: Array | None = None) -> Array:
    """Its inverse, times `right`. A tiny ridge does not move the solution, only the steps towards it."""
    matrix = np.where(np.isfinite(information), information, 0)
    diagonal = np.einsum("bii->bi", matrix)
    diagonal += np.maximum(diagonal.max(axis=-1, keepdims=True), 1e-200) * (aliased + 2e-15)
    try:
        return np.linalg.inv(matrix) if right is None else np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:  # one fit on a boundary must not stop its batch
        inverse = np.linalg.pinv(matrix, hermitian=True)
        return np.asarray(inverse if right is None else inverse @ right)


def observed_curvature(
    family: Family, eta: Array, residual: Array, ratio: Array, expected: Array, limit: float = 100
) -> Array:
    """The observed information's weights. Scoring alone crawls when the link is not canonical."""
    nudge = 1e-6 * (np.abs(eta) + 1e-3 * np.abs(eta).mean(axis=-1, keepdims=True))
    if _has_edge(family):
        for edge in family.link.link(np.array(family.mean_bounds)):  # stay well short of it
            nudge = np.fmin(nudge, 1e-3 * np.abs(eta - edge))
    mu = family.link.inverse(eta + nudge)
    bend = (family.link.derivative(eta + nudge, mu) / family.variance(mu) - ratio) / nudge
    return np.asarray(np.clip(expected - np.nan_to_num(residual * bend), expected / min(limit, 1e6), expected * limit))


def _evaluate(family: Family, y: Array, eta: Array, weights: Array | None) -> tuple[Array, Array]:
    """The means and each fit's deviance, which is NaN if a mean is out of range."""
    mu = family.link.inverse(eta)
    units = family.deviance(y, mu)
    deviance = units.sum(axis=-1) if weights is None else np.vecdot(units, weights)
    if family.mean_bounds != family.link.bounds:
        low, high = family.mean_bounds
        deviance[~((mu.min(axis=-1) > low) & (mu.max(axis=-1) < high))] = np.nan
    return mu, deviance


def _advance(family: Family, work: _Work, change: Array, before: Array, slack: Array) -> tuple[Array, Array, Array]:
    """Move `work.eta` by the longest of `change`, its half, its quarter ... that does not raise the deviance."""
    length, eta = np.ones(len(change)), work.eta + change
    mu, deviance = _evaluate(family, work.y, eta, work.weights)
    for halving in range(_HALVINGS + 1):
        if (is_lower := deviance <= before + slack).all():
            break
        rows = np.flatnonzero(~is_lower)
        length[rows] *= 0.5 if halving < _HALVINGS else 0
        eta[rows] = work.eta[rows] + length[rows, None] * np.nan_to_num(change[rows])
        part = family.with_parameter(None if work.parameter is None else work.parameter[rows])
        weights = None if work.weights is None else work.weights[rows]
        mu[rows], deviance[rows] = _evaluate(part, work.y[rows], eta[rows], weights)
    work.eta = eta
    return length, mu, deviance
