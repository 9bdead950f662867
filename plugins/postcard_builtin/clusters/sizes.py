"""The sizes of a planned trial's clusters, and what they do to its variance.

With the variance `b` between clusters and `w` within them, sizes `N`, and their coefficient of variation `cv`, one
cluster of an arm brings the variance

    participant average:  b (1 + cv^2) + w / mean(N)            cluster average:  b + w mean(1 / N)
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

import postcard_core as pc
from postcard_builtin.clusters.grouping import Array
from postcard_core.toolkit import check_number, check_whole

#: With fewer clusters than this, the level of the test has not been established.
FEWEST = 12
LARGEST = 1_000_000


@attrs.frozen(eq=False)
class Sizes:
    """Sizes like the `listed` ones or, without those, lognormal."""

    mean: float
    cv: float
    listed: Array | None = None

    @classmethod
    def like(cls, sizes: Array) -> Sizes:
        return cls(float(sizes.mean()), float(sizes.std() / sizes.mean()), sizes)

    @classmethod
    def checked(cls, cluster_size: Any, size_cv: Any) -> Sizes:
        """From a mean with its coefficient of variation, or from a list of sizes."""
        if isinstance(cluster_size, str | dict) or not np.iterable(cluster_size):
            if size_cv is None:
                raise pc.PostcardError(
                    "With a mean as cluster_size, pass size_cv too: the sizes' standard deviation over their mean, "
                    "which is 0 for equal sizes. Unequal sizes need more clusters."
                )
            mean = check_number("cluster_size", cluster_size, 1, LARGEST, closed=True)
            return cls(mean, check_number("size_cv", size_cv, 0, 5, closed=True))
        sizes = [check_whole("A size in cluster_size", size, 1, LARGEST) for size in cluster_size]
        if not sizes or size_cv is not None:
            raise pc.PostcardError("A list as cluster_size must hold at least one size, and takes no size_cv.")
        return cls.like(np.array(sizes))

    def variance(self, between: float, within: float, average: str) -> float:
        """What one cluster of an arm brings."""
        if average == "participant":
            return between * (1 + self.cv**2) + within / self.mean
        inverse = min((1 + self.cv**2) / self.mean, 1) if self.listed is None else float(np.mean(1 / self.listed))
        return between + within * inverse

    def allowance(self, usual: float, exposure_prob: float, average: str) -> float:
        """Clusters to add for a small trial, given the `usual` number for equal sizes. Each arm gets two at least.

        Unequal weights leave about `1 / (1 + cv^2)` of the degrees of freedom.
        """
        spent = usual * (1 + self.cv**2 * (average == "participant"))
        return max(spent, 1.001 / min(exposure_prob, 1 - exposure_prob))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Whole sizes of at least 1, rounded at random so that their mean is kept."""
        if self.listed is not None:
            return np.asarray(rng.choice(self.listed, count))
        variance = math.log1p(self.cv**2)
        sizes = self.mean * rng.lognormal(-variance / 2, math.sqrt(variance), count)
        return np.asarray(np.maximum(np.floor(sizes + rng.random(count)), 1).astype(np.intp))


def too_few(count: float) -> str:
    return (
        f"A trial of {round(count)} clusters is under the {FEWEST} from which the test is known to hold its level, and "
        "the formula is rough there. Enrol more clusters, even if they are smaller, or check the size by simulation."
    )
