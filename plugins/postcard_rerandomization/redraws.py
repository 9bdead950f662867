"""Other allocations that a trial's own scheme could have given."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import attrs
import numpy as np

from postcard_core.arrays import Array, group_sums
from postcard_core.data.trial import Trials
from postcard_core.interfaces.contrast import Pair
from postcard_rerandomization.allocation import looks_minimised, rank_within
from postcard_rerandomization.options import RedrawOptions
from postcard_rerandomization.reminimisation import Reminimisation

#: Draws times participants: how many are worked on at once, and up to how many they are kept as numbers, not bits.
_BLOCK = 1_000_000
_KEPT = 5_000_000
#: Minimisation takes a step for each participant, however few the draws, so it makes more of them at once.
_MINIMISED = 8_000_000


def _whole_bytes(draws: int) -> int:
    return max(8, draws - draws % 8)


def _no_bits(n: int, draws: int) -> Array:
    return np.zeros((n, -(-draws // 8)), dtype=np.uint8)


def less_main_effects(values: Array, factors: Array) -> Array:
    """Take out of `values`, `(B, n)`, what the main effects of the `factors`, `(B, f, n)`, explain."""
    for _ in range(10):
        for codes in np.moveaxis(factors, 1, 0):
            size = int(codes.max()) + 1
            means = group_sums(values, codes, size) / np.maximum(group_sums(None, codes, size), 1)
            values = values - np.take_along_axis(means, codes, axis=1)
    return values


@attrs.frozen(slots=False, eq=False)
class Allocations:
    """The real allocation of a pair of arms, followed by the drawn ones, which take a bit for each participant.

    Attributes:
        arm: The real arms, `(n,)`.
        treated: Who is drawn into the first arm of the pair, `(n, draws / 8)`.
        either: Likewise for either of the two, or `None` if that never changes.
        balanced: The codes of the groups within which the scheme balances the arms, `(f, n)`.
        shuffled: The groups within which the arms are shuffled, `(n,)`, or `None` under minimisation.
    """

    arm: Array
    pair: Pair
    draws: int
    treated: Array
    either: Array | None
    balanced: Array
    shuffled: Array | None = None

    def centred(self, values: Array) -> Array:
        """The pair's values, `(q, n)`, less what the balanced groups and the chance of being treated explain.

        That chance differs between participants in incomplete blocks, and by their order under minimisation with
        unequal arms. Draws then resemble the real allocation, and would carry a real effect into the reference.
        """
        rows = np.vstack([values, self._chances()])
        *left, chance = less_main_effects(rows, np.broadcast_to(self.balanced, (len(rows), *self.balanced.shape)))
        size = chance @ chance
        return np.asarray(left - np.outer(left @ chance / size, chance) if size > 1e-12 else left)

    def _chances(self) -> Array:
        """Of being in the first arm. The real allocation counts as one more draw, which keeps the test exact."""
        if self.shuffled is None:
            return np.asarray(sum(treated.sum(axis=0) for treated, _ in self.blocks()) / (1 + self.draws))
        treated, sizes = np.bincount(self.shuffled, self.arm == self.pair[0]), np.bincount(self.shuffled)
        return np.asarray(treated[self.shuffled] / sizes[self.shuffled])

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """A few at a time: who is in the first arm as 0 and 1, `(c, n)`, and who is in either, `(c, n)` or `(1, n)`."""
        return iter(self._kept) if len(self.arm) * self.draws <= _KEPT else self._unpacked()

    @functools.cached_property
    def _kept(self) -> list[tuple[Array, Array]]:
        return list(self._unpacked())

    def _unpacked(self) -> Iterator[tuple[Array, Array]]:
        step, in_pair = _whole_bytes(_BLOCK // len(self.arm)), np.isin(self.arm, self.pair)

        def block(bits: Array, real: Array, start: int) -> Array:
            count = min(step, self.draws - start)
            drawn = np.unpackbits(bits[:, start // 8 : (start + step) // 8], axis=1, count=count)
            return (drawn if start else np.hstack([real[:, None], drawn])).astype(np.float32).T

        fixed = in_pair[None].astype(np.float32)
        for start in range(0, self.draws, step):
            either = fixed if self.either is None else block(self.either, in_pair, start)
            yield block(self.treated, self.arm == self.pair[0], start), either

    def sums(self, *values: Array) -> Array:
        """The sums of each of the participants' `values` in each of the two arms, `(q, 2, 1 + draws)`."""
        single, parts = [one.astype(np.float32) for one in values], []
        for treated, either in self.blocks():
            first = [(treated @ one).astype(np.float64) for one in single]
            parts.append([[own, either @ one - own] for own, one in zip(first, single, strict=True)])
        return np.concatenate(parts, axis=-1)

    @functools.cached_property
    def sizes(self) -> Array:
        return np.asarray(self.sums(np.ones(len(self.arm)))[0])


@attrs.frozen(eq=False)
class Redraws:
    """The draws depend on the seed and the trial alone, so a simulated trial gets those of its own analysis."""

    trials: Trials
    choice: RedrawOptions
    seed: int
    _ranks: dict[tuple[int, int], list[Array]] = attrs.field(factory=dict)

    def of(self, trial: int, pair: Pair) -> Allocations:
        """Of all participants. Minimisation draws every arm again, and shuffling only the pair's."""
        trials, draws = self.trials, self.choice.draws
        if trials.layout.scheme == "minimization":
            assert trials.factors is not None
            bits = self._minimised(trial, trials.factors[trial], trials.probabilities[trial], pair)
            return Allocations(trials.arm[trial], pair, draws, *bits, trials.factors[trial])
        strata, groups = self._strata(trial)[None], self._groups(trial)
        return Allocations(trials.arm[trial], pair, draws, self._shuffled(trial, pair, groups), None, strata, groups)

    def within(self, trial: int, pair: Pair) -> Allocations:
        """Of the pair's participants alone, so that what other arms do cannot enter its reference."""
        trials, draws, own = self.trials, self.choice.draws, np.isin(self.trials.arm[trial], pair)
        if trials.layout.scheme != "minimization":
            whole = self.of(trial, pair)
            assert whole.shuffled is not None
            return Allocations(
                whole.arm[own], pair, draws, whole.treated[own], None, whole.balanced[:, own], whole.shuffled[own]
            )
        assert trials.factors is not None
        factors, shares = trials.factors[trial][:, own], trials.probabilities[trial, sorted(pair)]
        bits = self._minimised(trial, factors, shares / shares.sum(), (1, 0) if pair[0] > pair[1] else (0, 1))
        return Allocations(trials.arm[trial, own], pair, draws, *bits, factors)

    def _shuffled(self, trial: int, pair: Pair, groups: Array) -> Array:
        """Shuffling the two arms within each group keeps the group's counts, and the other arms, as they were."""
        arm, treated = self.trials.arm[trial], _no_bits(self.trials.n, self.choice.draws)
        either = np.isin(arm, pair)
        for number, group in enumerate(np.unique(groups[either])):
            members = np.flatnonzero(either & (groups == group))
            count, start = np.sum(arm[members] == pair[0]), 0
            for ranks in self._shuffles(number, len(members)):
                bits = np.packbits(ranks < count, axis=1)
                treated[members, start : start + bits.shape[1]] = bits
                start += bits.shape[1]
        return treated

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence([self.seed, *key]))

    def _shuffles(self, number: int, size: int) -> Iterator[Array]:
        """A random order of `size` places in each column, for one block of draws after another."""

        def drawn() -> Iterator[Array]:
            rng, draws, step = self._generator(number, size), self.choice.draws, _whole_bytes(_BLOCK // size)
            for start in range(0, draws, step):
                places = np.tile(np.arange(size, dtype=np.int32), (min(step, draws - start), 1))
                yield rng.permuted(places, axis=1).T.copy()

        if len(self.trials) == 1 or self.trials.n * self.choice.draws > _KEPT:
            return drawn()
        if (number, size) not in self._ranks:  # the trials of a batch share them
            self._ranks[number, size] = list(drawn())
        return iter(self._ranks[number, size])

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
            trials.factors[trial], trials.arm[trial], trials.probabilities[trial], self.choice.steered_share
        )

    def _minimised(self, trial: int, factors: Array, shares: Array, pair: Pair) -> tuple[Array, Array | None]:
        """The bits of who is in the first arm of the pair and, among more than two arms, of who is in either."""
        draws, n = self.choice.draws, factors.shape[1]
        # Rows that are sorted, say by outcome, would be balanced along that too, so they arrive in random orders.
        again = Reminimisation(factors, shares, self.choice.steered_share, draws, self._is_in_order(trial))
        treated, either = _no_bits(n, draws), _no_bits(n, draws) if len(shares) > 2 else None
        step = _whole_bytes(_MINIMISED // n)
        for number, arms in enumerate(again.arms(self._generator(), step)):
            places = slice(number * step // 8, (number + 1) * step // 8)
            treated[:, places] = np.packbits(arms == pair[0], axis=1)
            if either is not None:
                either[:, places] = treated[:, places] | np.packbits(arms == pair[1], axis=1)
        return treated, either

    def describe(self) -> str:
        """How the first trial's allocations were drawn."""
        scheme, size = self.trials.layout.scheme, self.choice.block_size
        if scheme == "simple":
            return "by shuffling the arms"
        if scheme == "minimization" and self._is_in_order(0):
            return f"by minimisation in the order of the rows, steered {self.choice.steered_share:.0%} of the time"
        if scheme == "minimization":
            return (
                f"by minimisation in random orders, since the arms do not follow one that is steered "
                f"{self.choice.steered_share:.0%} of the time in the order of the rows"
            )
        if self._blocks(0) is not None:
            return f"by shuffling the arms within blocks of {size}, in the order of the rows"
        because = "no block_size was given" if size is None else f"the rows do not fall into blocks of {size}"
        return f"by shuffling the arms within strata, since {because}"
