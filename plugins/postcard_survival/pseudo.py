"""Survival, the restricted mean and cumulative incidence at `tau`, with each participant's influence on them.

Within an arm, `S` is the Kaplan-Meier curve for all causes together, and sums run over the times `s <= tau`. With
`M_i = (N_i - R_i d / Y) / (Y - d)`, the derivative `D_i` of the estimate in participant `i`'s weight is:

    survival     S(tau)                    -S(tau) sum M_i
    RMST         the area under S          -sum B(s) M_i,  where B(s) is the area from s to tau
    incidence    F(tau) = sum S- d1 / Y    sum S- (N1_i - R_i d1 / Y) / Y - sum (F(tau) - F(s)) M_i

The pseudo-outcome `estimate + n D_i` has the estimate as its mean, and can be analysed like any other number
(Andersen, Klein and Rosthøj, 2003). It may lie outside the estimate's range.
"""

from __future__ import annotations

import attrs
import numpy as np

from postcard_survival.arrays import Array, look_up, ratio
from postcard_survival.risk_sets import RiskSets, just_before


@attrs.frozen(eq=False)
class Linearised:
    """Each arm's `estimate`, `(B, k)`, and each participant's `derivative`, `(B, n)`.

    In the functions below `tau` is one number, or for one trial several, which then take the place of the trials.
    """

    estimate: Array
    derivative: Array

    def pseudo_outcomes(self, risk: RiskSets, arm: Array) -> Array:
        return np.asarray(look_up(self.estimate, arm) + look_up(risk.at_risk[..., 0], arm) * self.derivative)


def _up_to(risk: RiskSets, tau: float | Array) -> Array:
    return np.asarray(risk.timeline.times[:, None] <= np.reshape(tau, (-1, 1, 1)))


def _through_survival(risk: RiskSets, stake: Array) -> Array:
    """`-sum stake(s) M_i`, where `stake` is the part of the estimate that rests on surviving `s`."""
    return -risk.residuals(ratio(stake, risk.at_risk - risk.events))


def survival(risk: RiskSets, tau: float | Array) -> Linearised:
    counted = _up_to(risk, tau)
    estimate = np.prod(1 - risk.hazard * counted, axis=-1)
    return Linearised(estimate, _through_survival(risk, estimate[..., None] * counted))


def restricted_mean(risk: RiskSets, tau: float) -> Linearised:
    times = np.minimum(risk.timeline.times[:, None], tau)
    area_after = risk.timeline.from_here_on(risk.survival * np.diff(times, append=tau))
    return Linearised(times[..., 0] + area_after[..., 0], _through_survival(risk, area_after))


def restricted_square(risk: RiskSets, tau: float) -> Array:
    """The mean of `min(T, tau)^2`, `(B, k)`."""
    squares = np.minimum(risk.timeline.times[:, None], tau) ** 2
    return np.asarray(squares[..., 0] + (risk.survival * np.diff(squares, append=tau**2)).sum(axis=-1))


def incidence(risk: RiskSets, tau: float | Array, of_cause: Array) -> Linearised:
    """Aalen and Johansen's (1978) estimate. `of_cause` marks those whose event is of the cause of interest."""
    hazard, before = ratio(risk.count(of_cause), risk.at_risk), just_before(risk.survival) * _up_to(risk, tau)
    so_far = np.cumsum(before * hazard, axis=-1)
    direct = risk.timeline.integrate(ratio(before, risk.at_risk), hazard, risk.cells, of_cause)
    return Linearised(so_far[..., -1], direct + _through_survival(risk, so_far[..., -1:] - so_far))
