"""The share of its information that a stratified log-rank test keeps when the strata are small. It is our own.

An event among `Y` at risk adds `p (1 - p) (1 - 1 / Y)` to the expected variance of the score, and not `p (1 - p)`,
since by chance the arms are seldom in proportion there. Let `R` be the chance of being at risk at the time of an event.
Averaged over those times, a stratum of `m` is then worth as much as

    F(m) = m - (1 - (1 - R)^m) / R

participants of a large one. Two members of a block of `b` are `b / (b - 1)` times as likely to differ in their arm, so
blocks multiply `F(m)` by the mean of that factor over the stratum's pairs.

Covariates gain less there too. Their imbalance counts `m - 1` in a stratum, while its covariance with the score counts
`F(m)`, and the ratio of the two is the dilution. The odds of their R-squared within strata are taken to move with its
square root. The analysis takes its slopes from within the arms of a stratum, and so realises only the dilution's share
of that R-squared. Both rules were chosen by simulation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

import postcard_core as pc
from postcard_core.toolkit import Outcomes, check_choice, check_whole
from postcard_survival.arrays import Array, ratio
from postcard_survival.history import Curve
from postcard_survival.strata_sizes import StrataSizes, poisson

OPTIONS = {"n_strata": None, "strata": None, "randomization": "simple", "block_size": None}
#: Strata that cost more than this share of the information are worth a word.
COSTLY = 0.05
TOO_SPARSE = (
    "Next to nobody shares a stratum of stratify with anyone else, so the size cannot allow for the strata. Stratify "
    "by fewer or coarser columns, or use more data."
)
_MEMBERS = np.arange(400)
_MEANS = np.geomspace(1e-3, 300, 200)
_AT_RISK = np.geomspace(1e-4, 1, 150)


@attrs.frozen
class StrataDesign:
    """The trial's strata: their number if it is known, and the size of any blocks that are drawn within just those."""

    n_strata: int | None
    block: int | None
    randomization: str

    @classmethod
    def checked(cls, given: Mapping[str, Any], stratify: Collection[str], treated: float) -> StrataDesign:
        n_strata, strata, kind, block = ({**OPTIONS, **given}[name] for name in OPTIONS)
        names = [strata] if isinstance(strata, str) else [] if strata is None else strata
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise pc.PostcardError(f"strata is {strata!r}, but must be the name of a column, or a list of names.")
        kind = check_choice("randomization", kind, ("simple", "permuted_block", "minimization"))
        if bool(names) != (kind != "simple"):
            raise pc.PostcardError(
                'strata and randomization go together: pass the stratifying columns as strata, with "permuted_block" '
                'or "minimization" as randomization.'
            )
        if block is not None and kind != "permuted_block":
            raise pc.PostcardError(f"block_size would have no effect with {kind} randomisation. Leave it out.")
        usual = 2 * Fraction(treated).limit_denominator(20).denominator
        block = usual if block is None else check_whole("block_size", block, 2, 1000)
        return cls(
            None if n_strata is None else check_whole("n_strata", n_strata, 1, 1_000_000),
            block if kind == "permuted_block" and set(names) == set(stratify) else None,
            kind,
        )

    def __str__(self) -> str:
        if self.block:
            return f"blocks of {self.block} within them"
        return "simple randomisation" if self.randomization == "simple" else "no credit for balanced randomisation"


def is_too_sparse(counts: Array) -> bool:
    """Whether strata with these `counts` say next to nothing on those of a trial."""
    strata = np.count_nonzero(counts)
    return bool(counts.sum() - strata < min(10, strata))


@attrs.frozen(eq=False)
class SmallStrata:
    """The strata of a planned trial.

    Attributes:
        weights: Each kind of stratum's share of the events.
        simple: `F` at each of the `_MEANS` of a stratum's size, under simple randomisation.
        planned: The same under the trial's randomisation.
        spread: The same for `m - 1`.
        sample: The dilution in the sample, where the covariates' R-squared is measured.
    """

    sizes: StrataSizes
    weights: Array
    simple: Array
    planned: Array
    spread: Array
    sample: float

    @classmethod
    def of(cls, sample: Outcomes, design: StrataDesign, at_risk: Array, events: Array, chance: float) -> SmallStrata:
        """From a `sample`, the `events` that fall at each chance of being `at_risk`, and the `chance` of an event."""
        own, n = StrataSizes.of(sample), len(sample["time"])
        worth = _worth_by_risk() @ _binned(at_risk, events)
        simple, planned, spread = (
            np.interp(_MEANS, _MEMBERS, by_members) if own.by_quota else _chances() @ by_members
            for by_members in (worth, worth * _block_gain(design.block), np.maximum(_MEMBERS - 1, 0))
        )
        in_sample = cls(own, own.weights(chance), simple, planned, spread, 1)
        sizes = own if design.n_strata is None else StrataSizes.of(sample, design.n_strata)
        dilution = float(ratio(in_sample._share(simple, n), in_sample._share(spread, n)))
        return attrs.evolve(in_sample, sizes=sizes, weights=sizes.weights(chance), sample=dilution or 1)

    def _share(self, worth: Array, n: float | Array) -> Array:
        return np.asarray(_per_member(worth, np.multiply.outer(n, self.sizes.shares)) @ self.weights)

    def kept(self, n: float | Array) -> Array:
        """The information in a trial of `n`, as a share of that in one stratum of `n`."""
        return ratio(self._share(self.planned, n), _per_member(self.simple, np.asarray(n)))

    def r_squared(self, n: float | Array, in_sample: float | Array) -> Array:
        """The share of the variance that covariates remove in a trial of `n`, from their R-squared in the sample."""
        simple, planned, spread = (self._share(worth, n) for worth in (self.simple, self.planned, self.spread))
        odds = np.sqrt(ratio(simple, spread) / self.sample)
        return np.asarray(ratio(odds * in_sample, 1 + (odds - 1) * in_sample) * np.minimum(ratio(planned, spread), 1))

    def efficiency(self, n: float | Array, gain: float | Array) -> Array:
        """The variance of large strata, less the covariates' `gain` in the sample, over that of a trial of `n`."""
        return ratio(self.kept(n) * (1 - gain), 1 - self.r_squared(n, gain))

    def describe(self, n: float, design: StrataDesign) -> str:
        cost = max(1 - float(self.kept(n)), 0)
        return (
            f"With {math.ceil(n):,} participants in about {self.sizes.occupied(n):,.0f} strata, and {design}, the "
            f"strata cost {cost:.0%} of the information."
        )


def exposure(control: Curve, followed: Array, hazard_ratio: float, treated: float) -> tuple[Array, Array]:
    """At each of the `control` curve's times: the chance of being at risk, and of an event, over both arms."""
    other = control.under(hazard_ratio)
    before = (1 - treated) * control.before + treated * other.before
    after = (1 - treated) * control.survival + treated * other.survival
    return followed * before, followed * (before - after)


def _binned(at_risk: Array, events: Array) -> Array:
    """The share of the `events` at each of the chances `_AT_RISK`. Each is split between its two neighbours."""
    place = np.interp(np.log(np.maximum(at_risk, _AT_RISK[0])), np.log(_AT_RISK), np.arange(len(_AT_RISK)))
    below = np.minimum(place.astype(np.intp), len(_AT_RISK) - 2)
    parts = np.append(events * (below + 1 - place), events * (place - below))
    return ratio(np.bincount(np.append(below, below + 1), parts, len(_AT_RISK)), np.sum(events))


@functools.cache
def _worth_by_risk() -> Array:
    members = _MEMBERS[:, None]
    return np.asarray(np.maximum(members - (1 - (1 - _AT_RISK) ** members) / _AT_RISK, 0))


@functools.cache
def _chances() -> Array:
    return poisson(_MEMBERS, _MEANS)


def _block_gain(block: int | None) -> Array | float:
    if block is None:
        return 1
    whole, rest = np.divmod(_MEMBERS, block)
    return 1 + ratio(whole * block + rest * (rest - 1) / (block - 1), _MEMBERS * (_MEMBERS - 1))


def _per_member(worth: Array, mean: Array) -> Array:
    """A stratum's worth over its `mean` size. Beyond the `_MEANS`, what it loses hardly grows."""
    within = np.interp(np.log(np.maximum(mean, _MEANS[0])), np.log(_MEANS), worth / _MEANS)
    return np.asarray(1 - (1 - within) * _MEANS[-1] / np.maximum(mean, _MEANS[-1]))
