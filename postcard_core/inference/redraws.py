"""Other allocations that a trial's own scheme could have given."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from postcard_core.arrays import Array
from postcard_core.data.allocation import looks_minimised, minimise, rank_within
from postcard_core.data.trial import Trials
from postcard_core.inference.contrast import Pair
from postcard_core.registry.inference import InferenceChoice


@attrs.frozen(slots=False, eq=False)
class Allocations:
    """The real allocation of a pair of arms, followed by the drawn ones.

    Attributes:
        treated: Who is in the first arm of the pair, as 0 and 1, `(1 + draws, n)`.
        either: Who is in one of the two, `(1 + draws, n)`, or `(1, n)` if that never changes.
    """

    treated: Array
    either: Array

    def sums(self, values: Array) -> Array:
        """The sums of the participants' `values` in each of the two arms, `(2, 1 + draws)`."""
        values = values.astype(np.float32)
        treated = (self.treated @ values).astype(np.float64)
        return np.array([treated, self.either @ values - treated])

    @functools.cached_property
    def sizes(self) -> Array:
        return self.sums(np.ones(self.treated.shape[1]))


@attrs.frozen(eq=False)
class Redraws:
    """The draws depend on the seed and the trial alone, so a simulated trial gets those of its own analysis."""

    trials: Trials
    choice: InferenceChoice
    seed: int
    _ranks: dict[tuple[int, int], Array] = attrs.field(factory=dict)

    def of(self, trial: int, pair: Pair) -> Allocations:
        arm = self.trials.arm[trial]
        if self.trials.layout.scheme == "minimization":
            arms = np.concatenate([arm[None], self._minimised(trial)])
            either = np.isin(arms if self.trials.n_arms > 2 else arms[:1], pair)
            return Allocations((arms == pair[0]).astype(np.float32), either.astype(np.float32))

        # Shuffling the two arms within each group keeps the group's counts, and the other arms, as they were.
        groups, either = self._groups(trial), np.isin(arm, pair)
        treated = np.zeros((len(arm), 1 + self.choice.draws), dtype=np.float32)
        treated[:, 0] = arm == pair[0]
        for number, group in enumerate(np.unique(groups[either])):
            members = np.flatnonzero(either & (groups == group))
            treated[members, 1:] = self._shuffles(number, len(members)) < np.sum(arm[members] == pair[0])
        return Allocations(treated.T, either[None].astype(np.float32))

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence([self.seed, *key]))

    def _shuffles(self, number: int, size: int) -> Array:
        """A random order of `size` places in each column."""
        if (number, size) not in self._ranks:
            places = np.tile(np.arange(size, dtype=np.int32), (self.choice.draws, 1))
            self._ranks[number, size] = self._generator(number, size).permuted(places, axis=1).T.copy()
        return self._ranks[number, size]

    def _strata(self, trial: int) -> Array:
        if self.trials.factors is None:
            return np.zeros(self.trials.n, dtype=np.intp)
        # Numbered by first appearance, which does not depend on what other trials of the batch hold.
        _, first, codes = np.unique(self.trials.factors[trial], axis=1, return_index=True, return_inverse=True)
        return np.asarray(np.argsort(np.argsort(first))[codes.ravel()])

    def _blocks(self, trial: int) -> Array | None:
        """Each participant's block, if the rows fall into blocks of `block_size` that hold the arms in proportion."""
        size, k = self.choice.block_size, self.trials.n_arms
        if size is None:
            return None
        strata = self._strata(trial)
        blocks = np.unique(strata * self.trials.n + rank_within(strata) // size, return_inverse=True)[1]
        counts = np.bincount(blocks * k + self.trials.arm[trial], minlength=(blocks.max() + 1) * k).reshape(-1, k)
        return blocks if (counts <= np.round(size * self.trials.probabilities[trial])).all() else None

    def _groups(self, trial: int) -> Array:
        blocks = self._blocks(trial)
        return self._strata(trial) if blocks is None else blocks

    def _is_in_order(self, trial: int) -> bool:
        trials = self.trials
        assert trials.factors is not None
        return looks_minimised(
            trials.factors[trial], trials.arm[trial], trials.probabilities[trial], self.choice.steered
        )

    def _minimised(self, trial: int) -> Array:
        assert self.trials.factors is not None
        rng, order = self._generator(), np.tile(np.arange(self.trials.n), (self.choice.draws, 1))
        if not self._is_in_order(trial):  # rows that are sorted, say by outcome, would be balanced along that too
            order = rng.permuted(order, axis=1)
        arriving = self.trials.factors[trial][:, order].transpose(1, 0, 2)
        arms = np.empty_like(order)
        np.put_along_axis(
            arms, order, minimise(arriving, self.trials.probabilities[trial], rng, self.choice.steered), 1
        )
        return arms

    def describe(self) -> str:
        """How the first trial's allocations were drawn."""
        scheme, size = self.trials.layout.scheme, self.choice.block_size
        if scheme == "simple":
            return "by shuffling the arms"
        if scheme == "minimization" and self._is_in_order(0):
            return f"by minimisation in the order of the rows, steered {self.choice.steered:.0%} of the time"
        if scheme == "minimization":
            return (
                f"by minimisation in random orders, since the arms do not follow one that is steered "
                f"{self.choice.steered:.0%} of the time in the order of the rows"
            )
        if self._blocks(0) is not None:
            return f"by shuffling the arms within blocks of {size}, in the order of the rows"
        because = "no block_size was given" if size is None else f"the rows do not fall into blocks of {size}"
        return f"by shuffling the arms within strata, since {because}"
