"""The variance of the MMRM's arm means, for any pattern of visits. The notation is that of `likelihood`.

A target is one arm's mean at one visit, `L beta`. Its row `L` holds the mean design row in that visit's place.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from postcard_visits.algebra import Array, cholesky, diagonal, inverse, inverse_triangle, leverage_factor, pieces
from postcard_visits.design import Design
from postcard_visits.likelihood import Likelihood, seen_block, sharing, sum_xax


def targets(design: Design, visits: Sequence[int]) -> Array:
    """`L`, `(B, V, arms, T q)`."""
    places = np.eye(design.y.shape[1])[list(visits)]
    rows = np.einsum("vt,baq->bvatq", places, design.under.mean(axis=-1))
    return np.asarray(rows.reshape(*rows.shape[:3], -1))


@attrs.frozen(eq=False)
class Satterthwaite:
    """Degrees of freedom `2 v^2 / Var(v)` for the variance `v = g' covariance g` of a contrast with the gradient `g`.

    Attributes:
        errors: Independent standard deviations of the estimated `covariance`, `(B, any, k, k)`, so that
            `Var(v) = sum_j (g' errors_j g)^2`.
    """

    covariance: Array
    errors: Array

    def __call__(self, gradient: Array) -> Array:
        variance = np.einsum("bci,bij,bcj->bc", gradient, self.covariance, gradient)
        errors = np.einsum("bci,bmij,bcj->bcm", gradient, self.errors, gradient)
        with np.errstate(all="ignore"):
            return np.asarray(2 * variance**2 / (errors**2).sum(axis=-1))

    def condensed(self) -> Satterthwaite:
        """The same degrees of freedom from at most `k^2` errors, however many parameters the model has."""
        size, _, k, _ = self.errors.shape
        errors = np.asarray(np.linalg.qr(self.errors.reshape(size, -1, k * k), mode="r"))
        return Satterthwaite(self.covariance, errors.reshape(size, -1, k, k))


def _moved_by_visit(at: Likelihood, weights: Array) -> Iterator[tuple[slice, Array]]:
    """A few visits at a time, `P_k Phi L'` from the `weights` `L Phi`, `(B, few, arms, K, T q)`."""
    size, visits, arms, width = weights.shape
    for few in pieces(visits, arms * at.numbers_for_each_vector):
        yield few, at.times_p(weights[:, few].reshape(size, -1, width)).reshape(*weights[:, few].shape[:3], -1, width)


def model_based(at: Likelihood, rows: Array) -> tuple[Array, Array]:
    """`L Phi L'`, `(B, V, arms, arms)`, and its `Satterthwaite.errors` by the observed information."""
    weights = rows @ at.phi[:, None]
    slopes = np.concatenate([moved @ weights[:, few, None].mT for few, moved in _moved_by_visit(at, weights)], axis=1)
    errors = inverse_triangle(cholesky(at.derivatives[2]))[:, None, None] @ slopes
    return weights @ rows.mT, errors.swapaxes(2, 3)


def kenward_roger_excess(at: Likelihood, rows: Array) -> Array:
    """What Kenward and Roger (1997) add to `L Phi L'`, leaving out the second derivatives of `Sigma`.

    It is `2 L Phi (sum_kl C_kl (Q_kl - P_k Phi P_l)) Phi L'`, with `C` the inverse of the observed information and
    `Q_kl = sum X'W E_k W E_l WX`.
    """
    (size, patterns, visits, _), spread = at.weights.shape, inverse(at.derivatives[2])
    by_entry = at.structure.expand(at.theta, at.structure.expand(at.theta, spread).reshape(size, -1, visits**2).mT)
    inner_first = by_entry.reshape(size, *[visits] * 4).transpose(0, 2, 3, 1, 4).reshape(size, visits**2, -1)
    ewe = (at.weights.reshape(size, patterns, -1) @ inner_first).reshape(at.weights.shape)  # sum_kl C_kl E_k W E_l
    weights = rows @ at.phi[:, None]
    excess = weights @ sum_xax(at.moments, (at.weights @ ewe @ at.weights)[:, :, None]) @ weights.mT
    for few, moved in _moved_by_visit(at, weights):
        whitened = moved @ at.root[:, None, None]
        mixed, flat = spread[:, None, None] @ whitened, (*whitened.shape[:3], -1)
        excess[:, few] -= whitened.reshape(flat) @ mixed.reshape(flat).mT
    return np.asarray(2 * excess)


def _own(by_pattern: Array, pattern: Array) -> Array:
    """Each participant's entry, `(B, P, ...), (B, n) -> (B, n, ...)`."""
    return np.asarray(by_pattern[np.arange(len(pattern))[:, None], pattern])


def _flat_outer(first: Array, second: Array) -> Array:
    product = first[..., :, None] * second[..., None, :]
    return np.asarray(product.reshape(*product.shape[:-2], -1))


def influence(at: Likelihood, design: Design, pattern: Array, rows: Array, *, sigma_is_known: bool) -> Array:
    """The influence on the targets that comes through the outcomes, `(B, V, arms, n)`.

    With `f_i = Phi X_i'W_i r_i` it is `n L (f_i - Phi b J^-1 s_i)`, where `s_i` is participant `i`'s score for the
    covariance and `J` its observed information. The second term is how the coefficients move with `Sigma`. The usual
    sandwich leaves it out, but under dropout at random it does not vanish as the trial grows.
    """
    size, patterns = at.weights.shape[:2]
    direct = rows.reshape(size, -1, rows.shape[-1]) @ at.phi
    through = direct @ at.b.mT @ inverse(at.derivatives[2]) * (not sigma_is_known)
    linear = direct + through @ at.b @ at.phi
    quadratic = at.structure.expand(at.theta, through).reshape(*through.shape[:2], -1) / 2
    expected = at.weights.reshape(size, patterns, -1) @ quadratic.mT

    residuals, values = (design.y - at.beta @ design.z).mT, np.empty((size, design.n, linear.shape[1]))
    for own in pieces(design.n, size * (at.phi.shape[-1] + at.weights[0, 0].size)):
        u = np.einsum("bnst,bnt->bns", _own(at.weights, pattern[:, own]), residuals[:, own])
        values[:, own] = _flat_outer(u, design.z.mT[:, own]) @ linear.mT - _flat_outer(u, u) @ quadratic.mT
    values += _own(expected, pattern)
    return np.asarray(design.n * values.mT.reshape(*rows.shape[:3], -1))


def small_sample_excess(at: Likelihood, design: Design, pattern: Array, rows: Array) -> tuple[Array, Array]:
    """What the leverages add to `influence`, and their sum at each visit, `(B, T)`.

    The likelihood is a product over outcomes, each given the participant's earlier ones. An outcome has a standardised
    residual `e`, and its conditional mean has the gradient `g` in all the parameters. With `I` the information that
    these add up to, its leverage is `h = g' I^-1 g`, and its influence `n L I^-1 g e` is raised by `1 / sqrt(1 - h)`.
    Under monotone dropout, `h` is the leverage in the regression of that visit, so this is the closed form's variance.
    """
    moments, structure, (size, visits, q) = at.moments, at.structure, at.beta.shape
    whitening = inverse_triangle(cholesky(seen_block(moments, structure.sigma(at.theta)))) * moments.patterns.pairs
    spread, residuals = sharing(visits, q, moments.layout.crossed), (design.y - at.beta @ design.z).mT
    free, width = spread.shape[1], spread.shape[1] + at.theta.shape[1]

    def gradients(own: slice) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each visit: the parameters that bear on it, `g` in those, `(B, participants, parameters)`, and `e`."""
        earlier = np.zeros(residuals[:, own].shape)
        for t in range(visits):
            white, sharers = _own(whitening[:, :, t, : t + 1], pattern[:, own]), spread[: (t + 1) * q]
            e, used = np.vecdot(white, residuals[:, own, : t + 1]), np.flatnonzero(sharers.any(axis=0))
            in_beta = _flat_outer(white, design.z.mT[:, own]) @ sharers[:, used]
            in_theta = structure.contract_outer(at.theta, white, earlier[..., : t + 1])
            yield t, np.append(used, free + structure.within(t + 1)), np.concatenate([in_beta, in_theta], axis=-1), e
            earlier[..., : t + 1] += white * e[..., None]

    information, groups = np.zeros((size, width, width)), pieces(design.n, size * visits * (q + visits))
    for own in groups:
        for _, places, g, _ in gradients(own):
            information[:, places[:, None], places] += g.mT @ g
    for few in pieces(len(moments.patterns.seen), size * visits**2):
        for t in range(visits):
            white, places = whitening[:, few, t, : t + 1], free + structure.within(t + 1)
            in_variance = structure.contract_outer(at.theta, white, white * np.sqrt(moments.counts[:, few, None] / 2))
            information[:, places[:, None], places] += in_variance.mT @ in_variance
    solved = inverse(information + (diagonal(information) == 0)[..., None] * np.eye(width))
    aim = solved[..., :free] @ (rows.reshape(size, -1, visits * q) @ spread).mT

    excess, leverages = np.zeros((size, design.n, aim.shape[-1])), np.zeros((size, visits))
    for own in groups:
        for t, places, g, e in gradients(own):
            h = np.vecdot(g @ solved[:, places[:, None], places], g)
            excess[:, own] += (e * (leverage_factor(h) - 1))[..., None] * (g @ aim[:, places])
            leverages[:, t] += h.sum(axis=1)
    return design.n * excess.mT.reshape(*rows.shape[:3], -1), leverages
