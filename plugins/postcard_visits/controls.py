"""The MMRM of historical controls from which a trial is planned, and its refits to resamples of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

import postcard_core as pc
from postcard_visits.algebra import Array, pieces
from postcard_visits.ascent import climb, groups_to_climb
from postcard_visits.design import Design, Layout, Moments, members_of, take
from postcard_visits.refusals import Failures
from postcard_visits.reml import Fit, fit_reml, is_regular, refuse_unfit
from postcard_visits.structures import structure

#: A resample's parameters come within 1e-4 standard errors of their maximum, far too close to show in a size.
_TOLERANCE = 1e-8


@attrs.frozen(eq=False)
class Controls:
    """An unstructured MMRM of historical controls, at the last of its visits.

    Attributes:
        mean: Their mean, had all been seen.
        explained: The variance of its predictions from the score.
        steps: For each visit, by how much it lowers the residual variance of the last, given the earlier ones.
    """

    mean: float
    explained: float
    steps: Array

    @classmethod
    def fit(cls, y: Array, visits: Sequence[str], score: Array | None = None) -> Controls:
        """From outcomes `(T, n)`. Those who left count through their earlier visits, as they do in an analysis."""
        design, _, fit = _fitted(y, visits, score)
        return cls.at(design, fit.beta[0], structure("unstructured", len(y)).sigma(fit.theta)[0], np.ones(design.n))

    @classmethod
    def at(cls, design: Design, beta: Array, sigma: Array, copies: Array) -> Controls:
        """From the estimates for so many `copies` of each control."""
        predictions, shares = design.scale[0] * beta[-1] @ design.z[0], copies / copies.sum()
        mean, root = shares @ predictions, design.scale[0] * np.linalg.cholesky(sigma)
        return cls(float(design.centre[0, -1] + mean), float(shares @ (predictions - mean) ** 2), root[-1] ** 2)


def _fitted(y: Array, visits: Sequence[str], score: Array | None) -> tuple[Design, Moments, Fit]:
    z = np.ones((1, y.shape[1]))
    if score is not None and np.ptp(score) > 1e-10 * np.abs(score).max():
        z = np.vstack([z, (score - score.mean()) / score.std()])
    layout = Layout(visits, ["1", "score"], len(z), " in the history", has_choice=False)
    design, failures = Design.standardised(layout, z[None], y[None]), Failures(1)
    moments = Moments.of(design)
    with np.errstate(all="ignore"):
        fit = fit_reml(moments, structure("unstructured", len(y)), failures)
    for reason in failures.reasons:
        raise pc.PostcardError(reason)
    return design, moments, fit


def refit_controls(y: Array, visits: Sequence[str], score: Array | None, copies: Array) -> Iterator[Controls | None]:
    """The fit to each resample, or `None` if it has none. `copies` counts each control in each, `(resamples, n)`."""
    (design, whole, fit), shape = _fitted(y, visits, score), structure("unstructured", len(y))
    for piece in pieces(len(copies), whole.products.size):
        moments, failures = _resampled(design, whole, copies[piece]), Failures(len(copies[piece]))
        refuse_unfit(moments, shape, failures)
        waiting, found = np.flatnonzero(~failures.failed), dict[int, Controls]()
        for few in groups_to_climb(len(waiting), whole):
            members = waiting[few]
            first = np.repeat(fit.theta, len(members), axis=0)
            theta, beta, converged = climb(take(moments, members), shape, first, None, _TOLERANCE)
            sigma = shape.sigma(theta)
            for place in np.flatnonzero(converged & is_regular(sigma)):
                found[members[place]] = Controls.at(design, beta[place], sigma[place], copies[piece][members[place]])
        yield from map(found.get, range(len(moments)))


def _resampled(design: Design, whole: Moments, copies: Array) -> Moments:
    products, columns = np.empty((len(copies), *whole.products.shape[1:])), design.columns[0]
    for p, members in enumerate(members_of(design.patterns[1][0])):
        own = columns[:, members]
        products[:, p] = (own * copies[:, None, members]) @ own.T
    return attrs.evolve(whole, products=products, aliased=np.repeat(whole.aliased, len(copies), axis=0))
