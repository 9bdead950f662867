"""From historical controls to a treated arm, for simulation and planning.

The treated arm's cumulative odds are the controls' times one ratio, which is chosen to give the effect. A control
keeps their rank, and so their link to the covariates.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np
from scipy import special

import postcard_core as pc
from postcard_builtin.ordinal.distributions import mid_ranks
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import Notes, Outcomes, PlannedTrial, PlanningModel

#: The largest log odds ratio that is tried.
_REACH = 40
#: With fewer than this many of an arm away from the commonest level, the tails of the test may be unequal.
FEW_APART = 10


@attrs.frozen(eq=False)
class Shift:
    """The controls' distinct `values`, and the distribution over them without and with the effect."""

    values: Array
    control: Array
    treated: Array

    @classmethod
    def to(cls, effect: float, y: Array, better: str) -> Shift:
        from scipy.optimize import brentq

        values, counts = np.unique(y, return_counts=True)
        control, log_odds = counts / len(y), special.logit(counts.cumsum() / len(y))
        worth = mid_ranks(control) if better == "higher" else 1 - mid_ranks(control)

        def treated(log_ratio: float) -> Array:
            return np.asarray(np.diff(special.expit(log_odds - log_ratio), prepend=0))

        if not worth.min() + 1e-9 < effect < worth.max() - 1e-9:
            raise pc.PostcardError(
                f"The effect is {effect:g}, but the history has so many ties at its ends that the chance of a better "
                f"outcome must lie between {worth.min():.4g} and {worth.max():.4g}. No effect is 0.5, and win odds of "
                "w are a chance of w / (1 + w)."
            )
        return cls(values, control, treated(brentq(lambda at: treated(at) @ worth - effect, -_REACH, _REACH)))

    def apply(self, outcomes: Outcomes, rng: np.random.Generator) -> Outcomes:
        """Resampled controls under the effect. Their ranks are drawn from those that their level spans."""
        level = np.searchsorted(self.values, outcomes["y"])
        rank = self.control.cumsum()[level] - self.control[level] * rng.random(len(level))
        return outcomes.replace(y=self.values[np.searchsorted(self.treated.cumsum()[:-1], rank)])

    def after(self, worth: Array) -> Array:
        """For a control at each level, the mean `worth` of the level that the effect would take them to."""
        ranks, totals = (np.append(0, part.cumsum()) for part in (self.treated, self.treated * worth))
        return np.asarray(np.diff(np.interp(self.control.cumsum(), ranks, totals), prepend=0) / self.control)

    @property
    def odds_ratio(self) -> float:
        """Of a higher level, at any cut."""
        cut = min(int(np.searchsorted(self.control.cumsum(), 0.5)), len(self.values) - 2) + 1
        return math.exp(special.logit(self.control[:cut].sum()) - special.logit(self.treated[:cut].sum()))


@attrs.frozen(eq=False)
class OrdinalPlan(PlanningModel):
    """`(sum_a (s_a^2 - b_a^2) / pi_a + (b_1 + b_0)^2) / (theta (1 - theta))^2`.

    `s_a` is the standard deviation, in arm `a`, of a participant's chance of lying on the right side of someone from
    the other arm. `b_a` is its covariance with the standardised predictions.
    """

    controls: Outcomes
    trial: PlannedTrial
    better: str

    def _shift(self, y: Array) -> Shift:
        return Shift.to(self.trial.target_effect, y, self.better)

    def variance(self, predictions: Array | None, rows: Array) -> float:
        y, theta, share = self.controls["y"][rows], self.trial.target_effect, self.trial.exposure_prob
        shift = self._shift(y)
        treated, control = mid_ranks(shift.control), 1 - mid_ranks(shift.treated)
        spreads = _variance(treated, shift.treated), _variance(control, shift.control)
        b1 = b0 = 0.0
        if predictions is not None and np.ptp(predictions[rows]) > 0:
            own, level = predictions[rows], np.searchsorted(shift.values, y)
            weights = (own - own.mean()) / own.std() / len(y)
            b1, b0 = max(weights @ shift.after(treated)[level], 0), min(weights @ control[level], 0)
        variance = (spreads[0] - b1**2) / share + (spreads[1] - b0**2) / (1 - share) + (b1 + b0) ** 2
        return variance / (theta * (1 - theta)) ** 2

    def enrol(self, outcomes: Outcomes, effect: float | None, rng: np.random.Generator) -> Outcomes:
        return outcomes if effect is None else Shift.to(effect, self.controls["y"], self.better).apply(outcomes, rng)

    def review(self, n: float, notes: Notes) -> None:
        shift, share = self._shift(self.controls["y"]), self.trial.exposure_prob
        if n * min(share * (1 - shift.treated.max()), (1 - share) * (1 - shift.control.max())) < FEW_APART:
            notes.warn(
                f"An arm of the plan has under {FEW_APART} participants away from its commonest level, too few for the "
                "formula. Use simulate=True.",
                code="many_ties",
            )

    def facts(self) -> Mapping[str, str]:
        theta, ratio = self.trial.target_effect, self._shift(self.controls["y"]).odds_ratio
        return {
            "Better": f"{self.better} levels",
            "Win odds": f"{theta / (1 - theta):.4g}",
            "Common odds ratio": f"{ratio if self.better == 'higher' else 1 / ratio:.4g}, of a better level",
        }

    def describe(self) -> str:
        return (
            "The control arm has the history's distribution, and the treated arm's follows from it by proportional "
            "odds. Adjustment is credited with what its out-of-sample predictions explain of the ranks in each arm."
        )


def _variance(worth: Array, probabilities: Array) -> float:
    return float(probabilities @ (worth - probabilities @ worth) ** 2)
