"""Which participants of a batch of trials share a cluster, and how much each of them counts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: What each choice of `average` gives equal weight to.
AVERAGES = ("participant", "cluster")


@attrs.frozen(eq=False)
class Clusters:
    """The clusters of `B` trials of `n` participants, numbered through the whole batch.

    A row is a position among all `B * n` participants. Only clusters that have rows are counted.

    Attributes:
        member: Each participant's cluster, `(B, n)`, and -1 in a row that only fills a simulated trial up.
        order: The rows, cluster by cluster.
        starts: Where each cluster begins in `order`.
    """

    member: Array
    order: Array
    starts: Array
    sizes: Array

    @classmethod
    def of(cls, codes: Array) -> Clusters:
        """From codes `(B, n)`, in any order and with any gaps."""
        keys = (codes + (int(codes.max()) + 1) * np.arange(len(codes))[:, None]).ravel()
        rows = np.flatnonzero(codes >= 0)
        order = rows[np.argsort(keys[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sizes, member = np.diff(starts, append=len(rows)), np.full(len(keys), -1)
        member[order] = np.repeat(np.arange(len(starts)), sizes)
        return cls(member.reshape(codes.shape), order, starts, sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def trial(self) -> Array:
        """Each cluster's trial."""
        return np.asarray(self.order[self.starts] // self.member.shape[1])

    def first(self, values: Array) -> Array:
        """Each cluster's first value, from `(B, n)`."""
        return np.asarray(values.ravel()[self.order[self.starts]])

    def sums(self, values: Array) -> Array:
        """Each cluster's sum, from `(B, n)`."""
        return np.bincount(self.member.ravel() + 1, values.ravel())[1:]

    def differs(self, values: Array) -> Array:
        """Whose value is not that of the first in their cluster, `(B, n)`."""
        return np.asarray((values != self.first(values)[self.member]) & (self.member >= 0))

    def count_by_arm(self, arm: Array, n_arms: int) -> Array:
        """The number of clusters in each arm, `(B, k)`."""
        cells = self.trial * n_arms + self.first(arm)
        return np.bincount(cells, minlength=len(arm) * n_arms).reshape(-1, n_arms)

    def by_trial(self, values: Array) -> Array:
        """`(clusters, ...) -> (B, m, ...)`, with zeros where a trial has fewer than `m` clusters."""
        trial = self.trial
        place = np.arange(len(self)) - np.searchsorted(trial, trial)
        laid_out = np.zeros((len(self.member), place.max() + 1, *values.shape[1:]))
        laid_out[trial, place] = values
        return laid_out

    def blocks(self, most_rows: int) -> Iterator[tuple[Array, Array, Array]]:
        """Clusters of like size, their rows side by side, `(clusters, width)`, and which of those places are filled.

        No cluster of a block is twice as large as another, so the padding at most doubles the work.
        """
        classes = np.ceil(np.log2(self.sizes))
        for size_class in np.unique(classes):
            alike = np.flatnonzero(classes == size_class)
            places = np.arange(self.sizes[alike].max())
            step = max(most_rows // len(places), 1)
            for start in range(0, len(alike), step):
                chosen = alike[start : start + step]
                is_filled = places < self.sizes[chosen, None]
                yield chosen, self.order[self.starts[chosen, None] + places * is_filled], is_filled

    def weights(self, average: str, follow_up: Array | None) -> Array:
        """Each participant's weight, `(B, n)`, with a sum of 1 in each trial. A rate weighs them by follow-up."""
        weights = (self.member >= 0) * (1.0 if follow_up is None else follow_up)
        if average == "cluster":
            weights = weights / self.sums(weights)[self.member]
        return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def variance_components(
    values: Array, member: Array, time: Array | None = None, copies: Array | None = None
) -> tuple[float, float]:
    """The variance between and within clusters, by one-way analysis of variance. The first may be negative.

    `member` numbers the clusters from 0, and a resample holds `copies` of each. Rates are weighted by their follow-up
    `time`. Both figures are NaN unless there are two clusters, and one with two participants.
    """
    time = np.ones(len(values)) if time is None else time
    amounts = np.bincount(member, time)
    copies = np.ones(len(amounts)) if copies is None else copies
    n, m, counted = copies[member].sum(), copies.sum(), copies * amounts
    if not 1 < m < n:
        return np.nan, np.nan
    means = np.bincount(member, time * values) / amounts
    within = (copies[member] * time) @ (values - means[member]) ** 2 / (n - m)
    between = counted @ (means - np.average(means, weights=counted)) ** 2 / (m - 1)
    usual_size = (counted.sum() - np.average(amounts, weights=counted)) / (m - 1)
    return float((between - within) / usual_size), float(within)


def intracluster_correlation(values: Array, member: Array, time: Array | None = None) -> float:
    """The share of the variance that lies between clusters. For rates it is that of the mean follow-up."""
    between, within = variance_components(values, member, None if time is None else time / time.mean())
    return between / (between + within) if between + within > 0 else np.nan
