"""Each participant's influence on the log hazard ratios. The notation is that of `logrank` and `adjustment`.

With `A` for being in the arm and not in its reference, and `pi` the share of such participants in the stratum,

    phi = n ((2 A - 1) O - (A - pi) (x - mean x)' (b_0 + b_1)) / J

Without covariates that is `n` times the score residual of Lin and Wei (1989) over the information. The term for the
covariates is each participant's part in `g'(b_0 + b_1)`, and is our own. Those in any other arm have no influence.
"""

from __future__ import annotations

import itertools

import numpy as np

from postcard_core.toolkit import Trials
from postcard_survival.adjustment import Adjustment
from postcard_survival.arrays import Array, ratio
from postcard_survival.covariates import adjustment_of, covariates_of
from postcard_survival.logrank import Score, weight_and_hazard
from postcard_survival.risk_sets import RiskSets


def pair_influence(trials: Trials, log_ratios: Array) -> Array:
    """For one trial, at these `log_ratios`, `(k, k) -> (k, k, n)`. It is NaN where a ratio is not finite."""
    k, outcomes, covariates = trials.n_arms, trials.outcomes, covariates_of(trials)
    risk = RiskSets.of(outcomes["time"], outcomes["event"], trials.arm, k, outcomes.get("stratum"))
    influence = np.full((k, k, trials.n), np.nan)
    for reference, arm in itertools.combinations(range(k), 2):
        if np.isfinite(log_ratios[arm, reference]):
            theta, adjustment = log_ratios[arm, reference, None], adjustment_of(trials, covariates, arm, reference)
            side = (trials.arm == arm).astype(np.float64) - (trials.arm == reference)
            at_risk, events = risk.at_risk[:, [reference, arm]], risk.events[:, [reference, arm]]
            cells = risk.timeline.cells(side > 0)
            shares = risk.timeline.integrate(*weight_and_hazard(at_risk, events, theta), cells, risk.event)
            score = (side * shares)[0] - (0 if adjustment is None else _explained(adjustment, shares))
            influence[arm, reference] = trials.n * score / Score.of(at_risk, events).at(theta)[1]
            influence[reference, arm] = -influence[arm, reference]
    return influence


def _explained(adjustment: Adjustment, shares: Array) -> Array:
    """Each participant's `(A - pi) (x - mean x)' (b_0 + b_1)`, `(n,)`."""
    slopes, sizes, in_arm = adjustment.slopes(shares)[0].sum(axis=0), adjustment.sizes[0], adjustment.in_arm[0]
    stratum = adjustment.cell[0] // 2  # those who take no part have the one after the last
    treated = np.append(ratio(sizes[1::2], sizes[:-1:2] + sizes[1::2]), 0)[stratum]
    excess = (in_arm[1] - treated) * in_arm.any(axis=0)
    gaps = np.append(slopes @ adjustment.gaps[0], 0)[stratum]
    return np.asarray(excess * (slopes @ adjustment.x[0] + excess * gaps))
