"""How a trial's participants will spread over its strata, judged by a sample that may be smaller or larger.

A sample's counts differ partly by chance, and it misses some strata altogether. So each stratum is taken to recruit at
a rate of its own, with a gamma distribution of the rates that is fitted to the counts above 0 (Fisher, Corbet and
Williams, 1943). A stratum's rate then has its posterior distribution, and so has that of the unseen strata.
"""

from __future__ import annotations

import functools

import attrs
import numpy as np
from scipy import special

from postcard_core.toolkit import Outcomes
from postcard_survival.arrays import Array, ratio
from postcard_survival.risk_sets import RiskSets

#: A stratum with this many in the sample speaks for itself.
LARGE = 50
_RATES = np.geomspace(0.005, 120, 140)
_SHAPES = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8, 15, 40, 150)


@attrs.frozen(eq=False)
class StrataSizes:
    """`numbers[j]` strata each expect the share `shares[j]` of all participants.

    Attributes:
        hazards: Their hazard over the pooled one, since large and small strata may differ in it.
        by_quota: Whether the sizes are more equal than chance would leave them. Each stratum then gets just its share.
    """

    numbers: Array
    shares: Array
    hazards: Array
    by_quota: bool

    @classmethod
    def of(cls, sample: Outcomes, n_strata: int | None = None) -> StrataSizes:
        """From a `sample`. A trial of `n_strata` has that many, which differ as the sample's do."""
        stratum, event = np.unique(sample["stratum"], return_inverse=True)[1], sample["event"]
        expected = event - RiskSets.of_controls(sample["time"], event).residuals()[0]
        counts, events = np.bincount(stratum), np.array([np.bincount(stratum, part) for part in (event, expected)])
        by_quota = bool(counts.var() < (counts.mean() - 1) / 3)
        is_known = by_quota | (counts >= LARGE)
        most_unseen = np.inf if n_strata is None else max(n_strata - len(counts), 0)
        numbers, rates, totals = np.ones(is_known.sum()), counts[is_known].astype(np.float64), events[:, is_known]
        if not is_known.all():
            by_rate, events_by_rate = _by_rate(counts[~is_known], events[:, ~is_known], most_unseen)
            numbers, rates, totals = (
                np.append(numbers, by_rate),
                np.append(rates, _RATES),
                np.hstack([totals, events_by_rate]),
            )
        if n_strata is not None:
            numbers *= n_strata / numbers.sum()
        return cls(numbers, rates / (numbers @ rates), np.where(totals[1] > 0, ratio(*totals), 1), by_quota)

    def weights(self, event_chance: float) -> Array:
        """The share of the events that each kind of stratum has, if the pooled hazard gives this chance of one."""
        events = self.numbers * self.shares * (1 - (1 - min(event_chance, 0.999)) ** self.hazards)
        return ratio(events, events.sum())

    def occupied(self, n: float) -> float:
        """The strata that a trial of `n` can expect to use."""
        expected = n * self.shares
        return float(self.numbers @ (np.minimum(expected, 1) if self.by_quota else -np.expm1(-expected)))


def poisson(counts: Array, means: Array) -> Array:
    """The chance of each count under each mean, `(means, counts)`."""
    return np.asarray(np.exp(counts * np.log(means[:, None]) - means[:, None] - special.gammaln(counts + 1)))


@functools.cache
def _candidates() -> tuple[Array, Array, Array]:
    """Gamma distributions over `_RATES`, each rate's chances of the counts, and each distribution's."""
    shape, mean = (grid.reshape(-1, 1) for grid in np.meshgrid(_SHAPES, np.geomspace(0.05, LARGE, 140)))
    priors = special.softmax(shape * (np.log(_RATES) - _RATES / mean), axis=-1)
    by_rate = poisson(np.arange(LARGE), _RATES)
    return priors, by_rate, np.maximum(priors @ by_rate, 1e-300)


@functools.cache
def _log_chances_if_seen() -> Array:
    chances = _candidates()[2]
    return np.asarray(np.log(chances / (1 - chances[:, :1])))


def _by_rate(counts: Array, totals: Array, most_unseen: float) -> tuple[Array, Array]:
    """How many strata recruit at each of the `_RATES`, and their part in any `totals` by stratum."""
    priors, by_rate, chances = _candidates()
    frequencies = np.bincount(counts, minlength=LARGE).astype(np.float64)
    best = np.argmax(_log_chances_if_seen() @ frequencies)
    frequencies[0] = min(len(counts) * chances[best, 0] / (1 - chances[best, 0]), most_unseen)
    posterior = priors[best, :, None] * by_rate / chances[best]
    return posterior @ frequencies, np.array([posterior @ np.bincount(counts, total, LARGE) for total in totals])
