"""The bias-reduced cluster sandwich (CR2) and its degrees of freedom, after Bell and McCaffrey (2002).

For cluster `i`, let `Z_i`, `e_i` and `l_i` be its rows of a `Fit`'s design, errors and loadings. Then

    p_i = (I - Z_i Z_i')^(-1/2) l_i        delta_i = p_i' e_i + sum w (m - psi)        covariance = sum delta_i delta_i'

The root comes from the thin singular value decomposition of `Z_i`, so no matrix is larger than the design. In a linear
model this is CR2 exactly. Carrying it over to a GLM's arm means is our own derivation.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_builtin.clusters.grouping import Array, Clusters
from postcard_builtin.clusters.model import Fit

#: A direction in which a cluster's leverage comes this close to 1 is fitted exactly, and has no residual to go by.
_NO_ROOM = 1e-7
#: Clusters are worked on this many numbers of the design at a time, which keeps them in the processor's cache.
_BLOCK = 100_000


@attrs.frozen(eq=False)
class Sandwich:
    """The parts of `B` trials of up to `m` clusters.

    Attributes:
        influence: `delta_i`, `(B, m, k)`.
        squares: `p_i' p_i`, `(B, m, k, k)`.
        overlaps: `Z_i' p_i`, `(B, m, p, k)`.
        working: The means' covariance under the working model, `sum l_i' l_i`, `(B, k, k)`.
    """

    influence: Array
    squares: Array
    overlaps: Array
    working: Array

    @classmethod
    def of(cls, fit: Fit, clusters: Clusters) -> Sandwich:
        (_, p, n), k, m = fit.design.shape, fit.psi.shape[1], len(clusters)
        influence, squares, overlaps = np.empty((m, k)), np.empty((m, k, k)), np.empty((m, p, k))
        for chosen, rows, is_filled in clusters.blocks(_BLOCK // p):
            trial, person = np.divmod(rows, n)
            design, loadings, errors, spread = (
                _finite_or_zero(array[trial, :, person] * is_filled[..., None])
                for array in (fit.design, fit.loadings, fit.errors[:, None], fit.spread)
            )
            corrected = _corrected(design, loadings)
            influence[chosen] = (errors.mT @ corrected)[:, 0] + spread.sum(axis=1)
            squares[chosen], overlaps[chosen] = corrected.mT @ corrected, design.mT @ corrected
        influence, squares, overlaps = map(clusters.by_trial, (influence, squares, overlaps))
        return cls(influence, squares, overlaps, fit.loadings @ fit.loadings.mT)

    @property
    def covariance(self) -> Array:
        return np.asarray(self.influence.mT @ self.influence)

    def _of_contrasts(self, gradient: Array) -> tuple[Array, Array]:
        """For gradients `(B, c, k)`: `p_i' p_i` as `(B, c, m)`, and `h_i = Z_i' p_i` as `(B, c, m, p)`."""
        squares = np.einsum("bck,bmkl,bcl->bcm", gradient, self.squares, gradient)
        return squares, np.einsum("bmpk,bck->bcmp", self.overlaps, gradient)

    def degrees_of_freedom(self, gradient: Array) -> Array:
        """`tr(O)^2 / sum O_ij^2`, with `O_ij = [i = j] p_i' p_i - h_i' h_j`. The matrix `O` is never formed."""
        with np.errstate(all="ignore"):
            squares, overlaps = self._of_contrasts(gradient)
            own = np.vecdot(overlaps, overlaps)
            off_diagonal = np.sum((overlaps.mT @ overlaps) ** 2, axis=(-1, -2)) - np.vecdot(own, own)
            diagonal = squares - own
            return np.asarray(np.fmax(diagonal.sum(axis=-1) ** 2 / (np.vecdot(diagonal, diagonal) + off_diagonal), 1))

    def unseen_share(self, gradient: Array) -> Array:
        """The share of a contrast's variance that lies with clusters which the model fits exactly, `(B, c)`."""
        squares, overlaps = self._of_contrasts(gradient)
        seen = np.sum(squares - np.vecdot(overlaps, overlaps), axis=-1)
        return np.asarray(1 - seen / np.vecdot(gradient @ self.working, gradient))


def _finite_or_zero(values: Array) -> Array:
    """A fit that failed must not stop the decompositions of the others."""
    return np.where(np.isfinite(values), values, 0)


def _corrected(design: Array, loadings: Array) -> Array:
    """`(I - Z Z')^(-1/2) l` for each cluster of a block, with zero in the directions that leave no room."""
    directions, singular_values, _ = np.linalg.svd(design, full_matrices=False)
    room = 1 - singular_values**2
    stretch = 1 / np.sqrt(np.where(room > _NO_ROOM, room, np.inf))
    return np.asarray(loadings + directions @ ((stretch - 1)[..., None] * (directions.mT @ loadings)))
