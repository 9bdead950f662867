"""Randomising a batch of trials. Arms come back as 0, 1, ..., `(B, n)`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.arms import joint_strata
from postcard_core.data.columns import Table, as_labels
from postcard_core.data.outcome import in_trials
from postcard_core.errors import PostcardError
from postcard_rerandomization.allocation import STEERED, minimise, randomise_simply, rank_within


@attrs.frozen(eq=False)
class Scheme:
    """A randomisation scheme. `block` holds the arms of one permuted block.

    Beside the kinds that users name there is `"fixed"`, which deals out arms of fixed sizes, as is done with clusters.
    """

    kind: str
    probabilities: Array
    strata: Sequence[str]
    block: Array | None
    steered: float = STEERED

    @classmethod
    def checked(cls, kind: str, probabilities: Array | None, strata: Sequence[str], block_size: int | None) -> Scheme:
        if probabilities is None:
            raise PostcardError('To randomise, the simulator needs numbers as exposure_prob, not "observed".')
        if kind != "permuted_block":
            return cls(kind, probabilities, strata, None)
        shares = [Fraction(float(p)).limit_denominator(20) for p in probabilities]
        smallest = math.lcm(*(share.denominator for share in shares))
        size = 2 * smallest if block_size is None else checks.whole("block_size", block_size, 2, 1000)
        if sum(shares) != 1 or np.abs(np.array(shares, dtype=float) - probabilities).max() > 0.005 or size % smallest:
            raise PostcardError(
                f"Blocks of {size} cannot hold the arms in the proportions of exposure_prob. Use a simple ratio such "
                "as 1:1 or 2:1, and a block_size that is a multiple of its sum."
            )
        return cls(kind, probabilities, strata, np.repeat(np.arange(len(shares)), [int(s * size) for s in shares]))

    def assign(self, table: Table, batch: int, rng: np.random.Generator) -> Array:
        """Arms for the rows of `table`, which are `batch` trials in order of arrival."""
        shape = (batch, len(table) // batch)
        if self.block is not None:
            joint = joint_strata(table, self.strata)
            groups = (joint.codes.reshape(shape) + len(joint.levels) * np.arange(batch)[:, None]).ravel()
            number, place = np.divmod(rank_within(groups), len(self.block))
            needed = -(-np.bincount(groups) // len(self.block))
            blocks = rng.permuted(np.tile(self.block, (needed.sum(), 1)), axis=1)
            return np.asarray(blocks[(np.cumsum(needed) - needed)[groups] + number, place].reshape(shape))
        if self.kind == "minimization":
            factors = np.array([as_labels(table[name]).codes for name in self.strata])
            return minimise(in_trials(factors, batch), self.probabilities, rng, self.steered)
        if self.kind == "fixed":
            arms = np.repeat(np.arange(len(self.probabilities)), fixed_arms(self.probabilities, shape[1]))
            return rng.permuted(np.tile(arms, (batch, 1)), axis=1)
        return randomise_simply(self.probabilities, shape, rng)


def fixed_arms(probabilities: Array, n: int) -> Array:
    """Whole arms that add up to `n`."""
    return np.asarray(np.diff(np.floor(n * np.cumsum(probabilities) + 0.5), prepend=0), dtype=np.intp)
