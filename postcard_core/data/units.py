"""The unit of randomisation: a participant, or a cluster of them."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_core.arrays import Array


@attrs.frozen(slots=False, eq=False)
class Units:
    """Who was randomised together. Folds, resamples and checks of the randomisation take whole units.

    The methods are for one trial or one history. They number its units from 0, in the order of their codes.

    Attributes:
        codes: Each participant's unit, with the participants on the last axis.
        are_clusters: Whether a unit is a cluster, and not a participant.
    """

    codes: Array
    are_clusters: bool = False

    @property
    def noun(self) -> str:
        """`"participants"` or `"clusters"`."""
        return "clusters" if self.are_clusters else "participants"

    @functools.cached_property
    def sizes(self) -> Array:
        """The number of participants in each unit."""
        counts = np.bincount(self.codes.ravel())
        return np.asarray(counts[counts > 0])

    @functools.cached_property
    def _order(self) -> Array:
        """The participants, unit by unit."""
        return np.argsort(self.codes.ravel(), kind="stable")

    @property
    def _starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @property
    def firsts(self) -> Array:
        """The position of each unit's first participant."""
        return np.asarray(self._order[self._starts])

    def total(self, values: Array) -> Array:
        """Each unit's sum, `(..., participants) -> (..., units)`."""
        return np.asarray(np.add.reduceat(values[..., self._order], self._starts, axis=-1))

    def mean(self, values: Array) -> Array:
        """Each unit's mean."""
        return np.asarray(self.total(values) / self.sizes)

    def resample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The participants of `n` units that are drawn with replacement, and each one's place among those draws."""
        chosen = rng.integers(len(self.sizes), size=n)
        if not self.are_clusters:
            return chosen, np.arange(n)
        sizes = self.sizes[chosen]
        place = np.repeat(np.arange(n), sizes)
        return self._order[np.arange(len(place)) + (self._starts[chosen] - np.cumsum(sizes) + sizes)[place]], place
