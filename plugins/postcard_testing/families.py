"""Conformance checks for families."""

from __future__ import annotations

import math

import numpy as np

from postcard_core.arrays import Array
from postcard_core.interfaces.family import Family
from postcard_testing.common import general_checks, require, require_close

_DRAWS = 20_000


def _ready(family: Family) -> Family:
    return family.with_parameter(2.0) if family.needs_estimate else family


def _means(family: Family) -> Array:
    low, high = family.mean_bounds
    if math.isfinite(low) and math.isfinite(high):
        return np.asarray(low + (high - low) * np.array([0.07, 0.23, 0.58, 0.91]))
    steps = np.array([0.3, 0.8, 2.1, 6.7])
    return np.asarray(low + steps if math.isfinite(low) else high - steps if math.isfinite(high) else steps - 1)


def _links(family: Family) -> list[Family]:
    return [_ready(variant) for variant in (family, *(family.configure(link=name) for name in family.links))]


def _draw(family: Family) -> tuple[Array, Array]:
    mu = np.repeat(_means(family), _DRAWS)
    return mu, np.asarray(_ready(family).sample(mu.copy(), np.random.default_rng(0)), dtype=np.float64)


def _exercise(family: Family) -> Array:
    mu, y = _draw(family)
    return np.array([y, _ready(family).variance(mu.copy()), _ready(family).deviance(y.copy(), mu.copy())])


def link_round_trip(family: Family) -> None:
    """The inverse undoes the link, for every link that the family lists."""
    for variant in _links(family):
        mu, link = _means(variant), variant.link
        require_close(link.inverse(link.link(mu)), mu, f"the inverse of the {link} link", 1e-9)


def link_derivative(family: Family) -> None:
    """`d mu / d eta` equals finite differences."""
    for variant in _links(family):
        mu, link = _means(variant), variant.link
        eta = link.link(mu)
        step = 1e-6 * np.abs(eta) + 1e-9
        slope = (link.inverse(eta + step) - link.inverse(eta - step)) / (2 * step)
        require_close(link.derivative(eta, mu), slope, f"the derivative of the {link} link", 1e-5)


def variance_positive(family: Family) -> None:
    """The variance function is positive and finite, and keeps the shape of a batch."""
    mu = _means(family).reshape(2, 2)
    variance = _ready(family).variance(mu.copy())
    require(np.shape(variance) == mu.shape, "variance must return an array of its argument's shape")
    require(np.isfinite(variance) & (variance > 0), "the variance is not positive for every mean")


def deviance_matches_variance(family: Family) -> None:
    """The deviance has the slope `-2 (y - mu) / V(mu)` in `mu`, and is 0 at `mu = y`."""
    family, mu = _ready(family), _means(family)
    edges = [bound for bound in family.bounds if math.isfinite(bound) and family.reaches_bounds]
    for y in (mu[::-1].copy(), *(np.full(len(mu), float(edge)) for edge in edges)):
        slope = (family.deviance(y, mu + 1e-6) - family.deviance(y, mu - 1e-6)) / 2e-6
        require_close(slope, -2 * (y - mu) / family.variance(mu.copy()), "the deviance's slope", 1e-5)
    require(np.abs(family.deviance(mu.copy(), mu.copy())) < 1e-9, "the deviance of a perfect fit is not 0")


def samples(family: Family) -> None:
    """Draws lie in the family's range and have the wanted mean."""
    mu, y = _draw(family)
    require(y.shape == mu.shape and np.isfinite(y).all() and not family.outside(y).any(), "draws leave the range")
    require((y % 1 == 0) | (not family.discrete), "a discrete family must draw whole numbers")
    gaps = (y - mu).reshape(-1, _DRAWS)
    require(np.abs(gaps.mean(axis=1)) <= 6 * gaps.std(axis=1) / math.sqrt(_DRAWS), "draws do not have the mean mu")


def adds_effect(family: Family) -> None:
    """`add_effect` moves the mean up or down to its target, within the range."""
    y = _draw(family)[1][_DRAWS : 2 * _DRAWS]
    for psi1 in _means(family)[[0, 2]]:
        moved = _ready(family).add_effect(y.copy(), psi1, y.mean(), np.random.default_rng(1))
        require(not family.outside(moved).any(), "outcomes leave the range under an effect")
        require(abs(moved.mean() - psi1) <= 6 * moved.std() / math.sqrt(_DRAWS), "the effect misses its target mean")


def inputs_untouched(family: Family) -> None:
    """No method writes to its arguments."""
    family, mu = _ready(family), _means(family)
    y, eta, rng = mu[::-1].copy(), family.link.link(mu.copy()), np.random.default_rng(0)
    before = np.array([mu, y, eta])
    for call in (
        lambda: family.variance(mu),
        lambda: family.deviance(y, mu),
        lambda: family.sample(mu, rng),
        lambda: family.link.link(mu),
        lambda: family.link.inverse(eta),
        lambda: family.link.derivative(eta, mu),
    ):
        call()
        require(np.array([mu, y, eta]) == before, "a method changed its argument")


CHECKS = [
    link_round_trip,
    link_derivative,
    variance_positive,
    deviance_matches_variance,
    samples,
    adds_effect,
    inputs_untouched,
    *general_checks(_exercise),
]
