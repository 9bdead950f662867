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
from postcard_core.errors import PostcardError

#: How often minimisation takes the arm that balances best. Otherwise it randomises simply.
_MINIMISE = 0.8


def rank_within(groups: Array) -> Array:
    """For each element of a flat array, how many equal ones come before it."""
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


@attrs.frozen(eq=False)
class Scheme:
    """A randomisation scheme. `block` holds the arms of one permuted block."""

    kind: str
    probabilities: Array
    strata: Sequence[str]
    block: Array | None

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
        arms = np.searchsorted(np.cumsum(self.probabilities)[:-1], rng.random(shape), side="right")
        return self._minimise(table, arms, rng) if self.kind == "minimization" else arms

    def _minimise(self, table: Table, arms: Array, rng: np.random.Generator) -> Array:
        """Pocock and Simon (1975): favour the arm that is furthest behind over the newcomer's margins."""
        (batch, n), k = arms.shape, len(self.probabilities)
        columns = [as_labels(table[name]) for name in self.strata]
        starts = np.cumsum([0, *(len(column.levels) for column in columns)])
        margins = np.array([c.codes.reshape(batch, n) + start for c, start in zip(columns, starts, strict=False)])
        margins = (margins + starts[-1] * np.arange(batch)[:, None]).transpose(2, 0, 1)
        counts = np.full((batch * starts[-1], k), 0.5)
        steered, ties = rng.random((n, batch)) < _MINIMISE, rng.random((n, batch, k)) * 1e-6
        for i in range(n):
            behind = (counts[margins[i]].sum(axis=0) / self.probabilities + ties[i]).argmin(axis=1)
            arms[:, i] = np.where(steered[i], behind, arms[:, i])
            counts[margins[i], arms[:, i]] += 1
        return arms
