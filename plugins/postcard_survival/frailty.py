"""How far the risks of strata differ, where each is too small to have a curve of its own.

Their hazards are taken to be multiples of one hazard, with a gamma distribution of the multiples. Its variance is
fitted in two stages, with the pooled curve held fixed (Shih and Louis, 1995).
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from postcard_survival.arrays import Array
from postcard_survival.history import Curve, Curves
from postcard_survival.risk_sets import RiskSets

#: The strata are stood for by this many classes of risk, of equal size.
CLASSES = 8
_VARIANCES = np.array([1e-4, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1, 1.3, 1.6, 2, 3])
_LOG_HAZARDS = np.linspace(-25, 25, 1001)


def frailty_variance(pooled: RiskSets, stratum: Array) -> float:
    """The likeliest variance of the multiples. `pooled` are the participants' `RiskSets.of_controls`, unstratified."""
    hazard, event, slot = pooled.hazard[0, 0], pooled.event[0], pooled.timeline.slot[0]
    exposure = np.cumsum(hazard)[slot] - event * hazard[slot] / 2  # tied events fall half-way through their step
    events = np.bincount(stratum, event).astype(np.intp)
    earlier = np.arange(events.max() + 1)

    def log_likelihood(variance: float) -> float:
        rising = np.append(0, np.cumsum(np.log1p(variance * earlier)))
        at_stake = np.log1p(np.bincount(stratum, np.expm1(variance * exposure)))
        return float(rising[events].sum() + variance * exposure @ event - (events + 1 / variance) @ at_stake)

    return float(max(_VARIANCES, key=log_likelihood))


@functools.cache
def _classes(variance: float) -> tuple[Array, Array]:
    """Each class's mean multiple, and the logarithm of the pooled cumulative hazard at each of the `_LOG_HAZARDS`."""
    ends = special.gammaincinv(1 / variance, np.linspace(0, 1, CLASSES + 1))
    multiples = CLASSES * np.diff(special.gammainc(1 / variance + 1, ends))
    pooled = -special.logsumexp(-multiples[:, None] * np.exp(_LOG_HAZARDS), axis=0, b=1 / CLASSES)
    return multiples, np.log(pooled)


def by_risk(curve: Curve, variance: float) -> Curves:
    """The curves of the `CLASSES`, whose mean is this `curve`."""
    multiples, pooled = _classes(variance)

    def spread(survival: Array) -> Array:
        with np.errstate(divide="ignore"):
            shared = np.interp(np.log(np.abs(np.log(survival))), pooled, _LOG_HAZARDS, left=-np.inf, right=np.inf)
        return np.asarray(np.exp(-multiples[:, None] * np.exp(shared)).ravel())

    return Curves(np.tile(curve.times, CLASSES), spread(curve.survival), spread(curve.before))
