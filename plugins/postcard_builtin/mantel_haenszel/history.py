"""From historical controls in strata to a treated arm, for simulation and planning.

To raise the risk, the same share of those without an event get one in every stratum. To lower it, a share of the
events never happen.
"""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

import postcard_core as pc
from postcard_builtin.variance.common import Array
from postcard_core.toolkit import Notes, Outcomes, PlannedTrial, PlanningModel

#: With fewer events or non-events than this in an arm, the tails of Wald's test may be unequal.
FEW_EVENTS = 10
#: A history with fewer controls than this to a stratum flatters a simulation by over 5% of the variance.
_ENOUGH_CONTROLS = 20


def share_changed(risk: float, effect: float) -> float:
    """The share of events to take away, or of non-events to turn into events."""
    if not 0 < risk + effect < 1:
        raise pc.PostcardError(
            f"The effect is {effect:g}, but the history's risk is {risk:.4g}, so a difference must lie between "
            f"{-risk:.4g} and {1 - risk:.4g}. Check its sign, and which outcome is the event."
        )
    return -effect / risk if effect < 0 else effect / (1 - risk)


def with_difference(outcomes: Outcomes, controls: Outcomes, effect: float, rng: np.random.Generator) -> Outcomes:
    changes = rng.random(len(outcomes["y"])) < share_changed(float(controls["y"].mean()), effect)
    return outcomes.replace(y=np.where(changes, float(effect > 0), outcomes["y"]))


def resampling_caution(controls: Outcomes) -> str:
    """A sentence, if the history's strata are so small that their own risks are mostly chance."""
    strata, n = len(np.unique(controls["stratum"])), len(controls["y"])
    if n >= _ENOUGH_CONTROLS * strata:
        return ""
    return pc.Note(
        f"The history has {n / strata:.3g} controls to a stratum. Resampling takes their chance differences for real, "
        f"so simulated trials have about {strata / n:.0%} too little variance, and too much power. Go by the formula "
        "of plan_trial, or simulate with data_fun.",
        "resampled_small_strata",
    )


@attrs.frozen(slots=False, eq=False)
class StratifiedPlan(PlanningModel):
    """`v_0 / (1 - p) + v_1 / p + var(d_k)`, where `v_a` is an arm's variance within strata.

    Under simple randomisation a stratum of `m` has the expected weight `p (1 - p) (m - 1)`, so each costs one
    participant.
    """

    controls: Outcomes
    trial: PlannedTrial
    n_strata: int

    def variance(self, predictions: Array | None, rows: Array) -> float:
        if predictions is not None:
            raise pc.PostcardError("The estimator 'mantel_haenszel' takes no prognostic score. Use stratify.")
        effect, share, risk = self.trial.target_effect, self.trial.exposure_prob, self.controls["y"][rows].mean()
        changed, between = share_changed(risk, effect), self._explained(rows) * risk * (1 - risk)
        control, treated = (
            risk * (1 - risk) - between,
            (risk + effect) * (1 - risk - effect) - (1 - changed) ** 2 * between,
        )
        return float(control / (1 - share) + treated / share + changed**2 * between)

    def _explained(self, rows: Array) -> float:
        """The share of the variance that lies between strata. Each control is set against the others of their own."""
        y, stratum = self.controls["y"], self.controls["stratum"]
        sizes, events = np.bincount(stratum)[stratum], np.bincount(stratum, y)[stratum]
        rows = rows[sizes[rows] > 1]
        if len(rows) < 2 or not np.ptp(y[rows]):
            return 0.0
        within = (y[rows] - events[rows] / sizes[rows]) ** 2 * sizes[rows] / (sizes[rows] - 1)
        return max(float(1 - within.mean() / y[rows].var(ddof=1)), 0)

    def allowance(self, usual: float) -> float:
        return usual + self.n_strata - 1

    def enrol(self, outcomes: Outcomes, effect: float | None, rng: np.random.Generator) -> Outcomes:
        return outcomes if effect is None else with_difference(outcomes, self.controls, effect, rng)

    def review(self, n: float, notes: Notes) -> None:
        risk, share = self.controls["y"].mean(), self.trial.exposure_prob
        arms = (risk, 1 - share), (risk + self.trial.target_effect, share)
        if n * min(min(own, 1 - own) * size for own, size in arms) < FEW_EVENTS:
            notes.warn(
                f"An arm of the plan has under {FEW_EVENTS} events, or under {FEW_EVENTS} without. Simulate it.",
                code="few_events",
            )
        if n < 10 * self.n_strata:
            notes.warn(
                f"The plan has {n / self.n_strata:.2g} participants to a stratum. Under ten, the default variance "
                'rejects too often: analyse with variance="sato", or plan for fewer strata with n_strata.',
                code="small_strata",
            )
        if caution := resampling_caution(self.controls):
            notes.add(caution)
        if self.n_strata != len(np.unique(self.controls["stratum"])):
            notes.add(
                "A simulation resamples the history's own strata, and so does not use n_strata.",
                code="simulated_strata",
            )

    def facts(self) -> Mapping[str, str]:
        explained = self._explained(np.arange(len(self.controls["y"])))
        return {
            "Control risk": f"{self.controls['y'].mean():.4g}",
            "Strata": f"{self.n_strata:,}, which explain {explained:.0%} of the controls' variance",
        }

    def describe(self) -> str:
        return (
            "The size is for the stratified analysis. Risks differ between strata as they do in the history, and each "
            "stratum costs one participant, as under simple randomisation."
        )
