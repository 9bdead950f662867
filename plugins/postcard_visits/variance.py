"""The variance of the MMRM's arm means, for any pattern of visits. The notation is that of `likelihood`.

A target is one arm's mean at one visit, `L beta`. Its row `L` holds the mean design row in that visit's place.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from postcard_visits.algebra import Array, diagonal, inverse, leverage_factor, pieces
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


def model_based(at: Likelihood, rows: Array) -> tuple[Array, Array]:
    """`L Phi L'`, `(B, V, arms, arms)`, and its `Satterthwaite.errors` by the observed information."""
    weights = rows @ at.phi[:, None]
    slopes = weights[:, :, None] @ at.p[:, None] @ weights.mT[:, :, None]
    values, vectors = np.linalg.eigh(at.derivatives[2])
    return weights @ rows.mT, np.einsum("bkj,bvkxy->bvjxy", vectors / np.sqrt(values)[:, None], slopes)


def kenward_roger_excess(at: Likelihood, rows: Array) -> Array:
    """What Kenward and Roger (1997) add to `L Phi L'`, leaving out the second derivatives of `Sigma`.

    It is `2 L Phi (sum_kl C_kl (Q_kl - P_k Phi P_l)) Phi L'`, with `C` the inverse of the observed information and
    `Q_kl = sum X'W E_k W E_l WX`.
    """
    spread = inverse(at.derivatives[2])

    def mixed(matrices: Array) -> Array:
        """`sum_l C_kl A_l`."""
        flat = spread @ matrices.reshape(*matrices.shape[:2], -1)
        return np.asarray(flat.reshape(len(spread), *matrices.shape[1:]))

    slopes = mixed(at.slopes)
    by_pattern = sum((wew @ slopes[:, None, few]).sum(axis=2) for few, wew in at.wew()) @ at.weights
    middle = sum_xax(at.moments, by_pattern[:, :, None])[:, 0] - (at.p @ at.phi[:, None] @ mixed(at.p)).sum(axis=1)
    weights = rows @ at.phi[:, None]
    return np.asarray(2 * weights @ middle[:, None] @ weights.mT)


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
    quadratic = through @ at.slopes.reshape(*at.slopes.shape[:2], -1) / 2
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
    moments, (size, visits, q) = at.moments, at.beta.shape
    whitening = inverse(np.linalg.cholesky(seen_block(moments, at.structure.sigma(at.theta)))) * moments.patterns.pairs
    spread, slopes = sharing(visits, q, moments.layout.crossed), at.slopes.reshape(*at.slopes.shape[:2], -1)
    residuals, free = (design.y - at.beta @ design.z).mT, spread.shape[1]

    def gradients(own: slice) -> tuple[Array, Array]:
        """`g`, `(B, participants * T, parameters)`, and `e`."""
        white = _own(whitening, pattern[:, own])
        e = np.einsum("bnts,bns->bnt", white, residuals[:, own])
        parts = white * e[..., None]
        in_beta = _flat_outer(white, design.z.mT[:, own, None]).reshape(size, -1, visits * q) @ spread
        in_theta = _flat_outer(white, parts.cumsum(axis=2) - parts).reshape(size, -1, visits**2) @ slopes.mT
        return np.concatenate([in_beta, in_theta], axis=-1), e

    groups = pieces(design.n, size * visits**2 * (q + visits))
    kept = [gradients(groups[0])] if len(groups) == 1 else None
    information = np.sum([g.mT @ g for g, _ in kept or map(gradients, groups)], axis=0)
    in_variance = _flat_outer(whitening, whitening).reshape(size, -1, visits**2) @ slopes.mT
    information[:, free:, free:] += (
        (in_variance.mT * np.repeat(moments.counts, visits, axis=1)[:, None]) @ in_variance / 2
    )
    solved = inverse(information + (diagonal(information) == 0)[..., None] * np.eye(information.shape[-1]))
    aim = solved[..., :free] @ (rows.reshape(size, -1, visits * q) @ spread).mT

    excess, leverages = np.empty((size, design.n, aim.shape[-1])), np.zeros((size, visits))
    for own, (g, e) in zip(groups, kept or map(gradients, groups), strict=True):
        h = np.vecdot(g @ solved, g).reshape(e.shape)
        excess[:, own] = np.einsum("bnt,bntm->bnm", e * (leverage_factor(h) - 1), (g @ aim).reshape(*e.shape, -1))
        leverages += h.sum(axis=1)
    return design.n * excess.mT.reshape(*rows.shape[:3], -1), leverages
