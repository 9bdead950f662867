"""Each arm's distribution over the levels had everyone been in it, after Benkeser and colleagues (2021)."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import special

from postcard_builtin.ordinal.cuts import CutFit, fit_cuts, row_blocks
from postcard_builtin.tallies import dense_ranks, tally
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import Trials, orthonormalise

#: Up to this many levels, the model has a cut after each. More are gathered into `BANDS` of about equal size.
MOST_LEVELS = 100
BANDS = 21


@attrs.frozen(eq=False)
class Design:
    """The columns that have slopes: all but the intercept and the arm's main effect.

    Attributes:
        z: An orthonormal basis of what the arm leaves of them, `(B, p, n)`.
        moves: How `z` changes with each of the trials' `arm_columns`, `(B, p, q)`.
        leverage: The least-squares leverage in the whole design, `(B, n)`.
        redundant: Which of the trials' columns the others determine.
        inestimable: Those of them whose slope would matter to a prediction under another arm.
    """

    z: Array
    moves: Array
    leverage: Array
    redundant: Array
    inestimable: Array

    @classmethod
    def of(cls, trials: Trials) -> Design:
        formula, arm = trials.layout.formula, trials.layout.arms.column
        terms = zip(formula.terms, formula.term_texts, strict=True)
        main = next(text for term, text in terms if [factor.bare_column for factor in term] == [arm])
        has_slope = np.array([place > 0 and term != main for place, term in enumerate(trials.column_terms)])
        order = np.argsort(has_slope, kind="stable")
        places, first = np.argsort(order), np.count_nonzero(~has_slope)
        basis, moving = orthonormalise(trials.x[:, order], None), places[list(trials.arm_columns)]

        inestimable = np.zeros_like(basis.aliased)
        for column in np.flatnonzero(basis.aliased.any(axis=0)):
            broken = basis.relations[:, None, [column]][..., moving] @ trials.arm_shift
            inestimable[:, column] = np.abs(broken).max(axis=(1, 2, 3)) > 1e-10
        return cls(
            z=basis.z[:, first:],
            moves=basis.transform[:, first:][..., moving],
            leverage=np.einsum("bpn,bpn->bn", basis.z, basis.z) / trials.n,
            redundant=basis.aliased[:, places],
            inestimable=inestimable[:, places],
        )


def bands_of(totals: Array) -> Array:
    """Each level's band, from the numbers at each, `(B, K) -> (B, K)`. Reversing the levels reverses the bands."""
    n = totals.sum(axis=-1, keepdims=True)
    below_less_above = 2 * totals.cumsum(axis=-1) - totals - n
    gathered = dense_ranks(np.rint(BANDS * below_less_above / (2 * n)))
    is_long = np.count_nonzero(totals, axis=-1, keepdims=True) > MOST_LEVELS
    return np.where(is_long, gathered, np.minimum(np.arange(totals.shape[-1]), MOST_LEVELS))


@attrs.frozen(eq=False)
class Distributions:
    """The model gives each participant a chance of each band. Within a band, an arm keeps its observed shares.

    Without covariates all levels are one band, and so there is nothing to fit.

    Attributes:
        level: Each participant's level among the `K` that their trial has, `(B, n)`.
        counts: The numbers by arm and level, `(B, k, K)`.
        band: Each level's band, `(B, K)`.
        within: Each level's share of its band, by arm, `(B, k, K)`.
        shifts: What covariates add to the intercepts under each arm, `(B, k, n)`.
    """

    level: Array
    counts: Array
    band: Array
    within: Array
    fit: CutFit
    shifts: Array

    @classmethod
    def of(cls, trials: Trials, design: Design) -> Distributions:
        level, k = dense_ranks(trials.y), trials.n_arms
        counts = tally(trials.arm, level, (k, int(level.max()) + 1))
        band = bands_of(counts.sum(axis=1)) * np.reshape(design.z.any(axis=(1, 2)), (-1, 1))
        own_band = np.take_along_axis(band, level, axis=-1)
        band = np.minimum(band, own_band.max())  # levels that only other trials have
        in_band = np.take_along_axis(tally(trials.arm, own_band, (k, int(band.max()) + 1)), band[:, None], axis=-1)
        fit = fit_cuts(own_band, trials.arm, design.z, k)
        slopes = fit.slopes[:, None]
        shifts = slopes @ design.z + ((slopes @ design.moves)[:, None] @ trials.arm_shift)[:, :, 0]
        return cls(level, counts, band, counts / np.maximum(in_band, 1), fit, shifts)

    def _cumulative(self, arm: int) -> Iterator[Array]:
        """The chances of lying at or below each cut, `(B, J, rows)`, for one block of participants after another."""
        intercepts = self.fit.intercepts[:, arm, :, None]
        for rows in row_blocks(self.level.shape[-1], intercepts.size):
            yield special.expit(intercepts + self.shifts[:, arm, None, rows])

    def probabilities(self, arm: int) -> Array:
        """The arm's adjusted distribution, `(B, K)`."""
        cumulative = np.sum([block.sum(axis=-1) for block in self._cumulative(arm)], axis=0) / self.level.shape[-1]
        of_bands = np.maximum(np.diff(cumulative, prepend=0, append=1), 0)
        return np.asarray(np.take_along_axis(of_bands, self.band, axis=-1) * self.within[:, arm])

    def expected(self, arm: int, worth: Array) -> Array:
        """What each participant can expect under the arm, if each level has a `worth`, `(B, K) -> (B, n)`."""
        shape = 1, self.fit.intercepts.shape[-1] + 1
        of_bands = tally(np.zeros_like(self.band), self.band, shape, worth * self.within[:, arm])
        lost = [np.diff(of_bands) @ block for block in self._cumulative(arm)]
        return np.asarray(of_bands[..., -1] - np.concatenate(lost, axis=-1)[:, 0])


def mid_ranks(probabilities: Array) -> Array:
    """For each level, the chance of a lower one plus half that of the same."""
    return np.asarray(probabilities.cumsum(axis=-1) - probabilities / 2)
