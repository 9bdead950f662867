"""The log-rank test and the marginal hazard ratio of two arms, with covariate adjustment (Ye, Shao and Yi, 2024).

At each time, `Y` are at risk and `d` have an event. With `r = exp(theta)` and `q = r Y_1 / (r Y_1 + Y_0)`:

    U(theta) = sum (d_1 - d q)        J(theta) = sum d q (1 - q)        V = sum d q (1 - q) (Y - d) / (Y - 1) at 0

The test is `(U(0) - c(0)) / sqrt(V - k(0))`, where `c` and `k` are what the covariates explain of the score and of its
variance. The estimate solves `U(t0) = 0`, and then `U(t1) = c(t0)`. Ties are handled as by Breslow (1974).
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_survival.adjustment import Adjustment
from postcard_survival.arrays import Array, ratio
from postcard_survival.risk_sets import RiskSets

_TOLERANCE = 1e-11
_MOST_STEPS = 100


@attrs.frozen(eq=False)
class Score:
    """The score function of `B` trials, from the times at which an event could have fallen in either arm.

    Attributes:
        events: `d` at those times, and 0 in any padding, `(B, m)`.
        odds: `Y_0 / Y_1` there.
        in_arm: The number of those events that are the arm's, `(B,)`.
        null_variance: `V`, `(B,)`.
    """

    events: Array
    odds: Array
    in_arm: Array
    null_variance: Array

    @classmethod
    def of(cls, at_risk: Array, events: Array) -> Score:
        """From tables of the reference and the arm, `(B, 2, m)`."""
        total = events[:, 0] + events[:, 1]
        informs = (total > 0) & (at_risk[:, 0] > 0) & (at_risk[:, 1] > 0)
        counts = informs.sum(axis=-1)
        front, chosen = np.arange(counts.max()) < counts[:, None], np.flatnonzero(informs)

        def packed(table: Array, padding: float) -> Array:
            kept = np.full(front.shape, padding)
            kept[front] = np.take(table, chosen)
            return kept

        y0, y1, d = packed(at_risk[:, 0], 1.0), packed(at_risk[:, 1], 1.0), packed(total, 0.0)
        y = y0 + y1
        variance = np.vecdot(d, y0 * y1 / y**2 * (y - d) / (y - 1))
        return cls(d, y0 / y1, packed(events[:, 1], 0.0).sum(axis=-1), variance)

    def at(self, theta: Array) -> tuple[Array, Array]:
        """`U(theta)` and `J(theta)`."""
        r = np.exp(theta)[:, None]
        q = r / (r + self.odds)
        expected = self.events * q
        total = expected.sum(axis=-1)
        return self.in_arm - total, total - np.vecdot(expected, q)

    def solve(self, value: Array, start: Array) -> Array:
        """The `theta` at which `U` is `value`. It is infinite if `U` never gets there, as with no events in an arm."""
        too_high, too_low = value >= self.in_arm, value <= self.in_arm - self.events.sum(axis=-1)
        theta, moving = start.copy(), ~(too_high | too_low)
        for _ in range(_MOST_STEPS):
            score, information = self.at(theta)
            step = np.where(moving, ((score - value) / information).clip(-1, 1), 0)
            theta += step
            moving &= step**2 > _TOLERANCE / 10  # Newton's next step would be under the square of this one
            if not moving.any():
                break
        return np.where(too_high, -np.inf, np.where(too_low, np.inf, np.where(moving, np.nan, theta)))


@attrs.frozen(eq=False)
class Comparison:
    """One arm against another in `B` trials. Each field is `(B,)`.

    Attributes:
        log_ratio: The log hazard ratio. Where it is infinite, the test still stands.
        statistic: The log-rank statistic, which is negative if the arm has fewer events than expected.
        has_information: Whether some event could have fallen in either arm.
    """

    log_ratio: Array
    variance: Array
    statistic: Array
    df: Array
    has_information: Array


def compare(
    risk: RiskSets, arm: int, reference: int, adjustment: Adjustment | None, *, small_sample: bool
) -> Comparison:
    """The comparison uses those two arms' rows alone."""
    pair = slice(None) if risk.events.shape[1] == 2 else [reference, arm]
    at_risk, events = risk.at_risk[:, pair], risk.events[:, pair]
    score, zero = Score.of(at_risk, events), np.zeros(len(events))
    informed, unadjusted = score.null_variance > 0, score.solve(zero, zero)
    if adjustment is None:
        statistic = score.at(zero)[0] / np.sqrt(score.null_variance)
        return Comparison(unadjusted, 1 / score.at(unadjusted)[1], statistic, zero + np.inf, informed)

    cells, columns = risk.timeline.cells(adjustment.in_arm[:, 1]), adjustment.kept.sum(axis=-1)

    def regress(theta: Array) -> tuple[Array, Array, Array]:
        """At `theta`: `c`, and the factor and the deduction that adjust a variance."""
        shares = risk.timeline.integrate(*weight_and_hazard(at_risk, events, theta), cells, risk.event)
        slopes = adjustment.slopes(shares)
        if small_sample:
            factor = np.where(columns > 0, adjustment.variance_left(shares, slopes), 1)
            return adjustment.correction(slopes), factor, zero
        return adjustment.correction(slopes), zero + 1, adjustment.explained_variance(slopes)

    correction, factor, deduction = regress(zero)
    statistic = (score.at(zero)[0] - correction) / np.sqrt(score.null_variance * factor - deduction)

    exists = np.isfinite(unadjusted)
    start = np.where(exists, unadjusted, 0)
    correction, factor, deduction = regress(start)
    log_ratio = np.where(exists, score.solve(correction, start), unadjusted)
    information = score.at(log_ratio)[1]
    df = np.where(small_sample & (columns > 0), adjustment.df, np.inf)
    return Comparison(log_ratio, (information * factor - deduction) / information**2, statistic, df, informed)


def weight_and_hazard(at_risk: Array, events: Array, theta: Array) -> tuple[Array, Array]:
    """For a participant's share of the score: the other arm's part of the risk, and their own arm's fitted hazard."""
    relative = np.stack([np.ones_like(theta), np.exp(theta)], axis=-1)[..., None]
    risks = relative * at_risk
    per_risk = ratio(1, risks[:, :1] + risks[:, 1:])
    return risks[:, ::-1] * per_risk, relative * ((events[:, :1] + events[:, 1:]) * per_risk)
