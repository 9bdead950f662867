"""The smallest effect that a trial of a given size detects. The variance moves with the effect, so it is searched."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core.arrays import Array
from postcard_core.data.outcome import Outcomes
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.interfaces.scale import Scale
from postcard_core.planning.design import Design, Moments
from postcard_core.planning.hypothesis import normal_critical, required_power, small_trial_cost
from postcard_core.registry.method import Method
from postcard_core.serialise import Portable
from postcard_planning.by_means import MeansPlanner
from postcard_planning.by_size import gain_of
from postcard_planning.own_variance import OwnPlanner
from postcard_planning.scenarios import ADJUSTED, PROGNOSTIC, UNADJUSTED, Evidence, design_for, moments_for

#: Power can fall again towards the end of the estimand's range, so the steps are short enough to find its peak.
_STEP = 1.25
_MOST_STEPS = 300


@attrs.frozen
class Direction:
    """The way from the `margin` to the tested side, on the `scale` of the test."""

    scale: Scale
    margin: float
    alternative: str

    def effect_at(self, distance: float) -> float:
        side = 1 if self.alternative == "greater" else -1
        return float(self.scale.back(self.scale.forward(self.margin) + side * distance))

    def distance_to(self, effect: float) -> float:
        return abs(float(self.scale.forward(effect) - self.scale.forward(self.margin)))

    def nearest_effect(self, power_at: Callable[[float], float], power: float, start: float) -> float:
        """The effect nearest the margin that has the `power`, or NaN. The search sets out from the distance `start`.

        For an effect that cannot be, `power_at` gives NaN or raises a `PostcardError`.
        """
        from scipy.optimize import brentq

        def surplus(distance: float) -> float:
            try:
                return power_at(self.effect_at(distance)) - power
            except PostcardError:
                return math.nan

        near, step = start, _STEP
        for _ in range(_MOST_STEPS):
            if surplus(near) < 0:
                break
            near /= 4
        else:
            return math.nan
        for _ in range(_MOST_STEPS):
            found = surplus(far := near * step)
            if found >= 0:
                return self.effect_at(brentq(surplus, near, far, xtol=1e-10 * near))
            if found < 0:
                near = far
            elif (step := math.sqrt(step)) < 1 + 1e-6:  # at the end of the range
                break
        return math.nan


def require_possible_margin(design: Design, psi0: float, margin: float) -> None:
    """The search sets out from the margin, so some treated mean must give it."""
    if np.isnan(design.estimand.solve(margin, psi0, design.bounds, design.tolerance)).all():
        raise PostcardError(
            f"With a control mean of {psi0:.4g}, no treated mean gives the margin {margin:g}, so there is no nearest "
            "effect to find. Check the margin and its sign."
        )


@attrs.frozen(slots=False, eq=False)
class MeansEffects(Portable):
    """What a plan by arm means keeps, to try other effects than its target."""

    design: Design
    moments: Mapping[str, Moments]
    margin: float

    def detectable(self, analysis: str, analysed: float, power: float) -> dict[str, float]:
        require_possible_margin(self.design, float(self.moments[analysis].psi0), self.margin)
        direction = Direction(self.design.own_scale, self.margin, str(self.design.alternative))
        start = direction.distance_to(self.design.target_effect) / 16

        def search(design: Design) -> float:
            def power_at(effect: float) -> float:
                signal = attrs.evolve(design, target_effect=effect).signal(self.moments[analysis])
                return float(design.power(signal, analysed).item())

            return direction.nearest_effect(power_at, power, start)

        return {
            "effect": search(design_for(self.design, analysis, constant=True)),
            "effect_bound": search(design_for(self.design, analysis, constant=False)),
        }


@attrs.frozen(slots=False, eq=False)
class OwnEffects(Portable):
    """The same for an estimator that plans by a variance of its own. Its model is made anew for each effect."""

    trial: PlannedTrial
    method: Method
    controls: Outcomes
    predictions: Mapping[str, Array]
    covariates: float
    margin: float
    means: tuple[float, ...]

    def detectable(self, analysis: str, analysed: float, power: float) -> dict[str, float]:
        trial, estimand = self.trial, self.trial.estimand
        scale = estimand.scale_at(np.array(self.means)) if self.means else estimand.test_scale
        direction = Direction(scale, self.margin, str(trial.alternative))
        columns = {UNADJUSTED: 0, ADJUSTED: self.covariates, PROGNOSTIC: self.covariates + 1}[analysis]
        usual, critical = small_trial_cost(columns, trial.exposure_prob, trial.alpha), normal_critical(trial.alpha)
        everyone = np.arange(next(iter(self.controls.arrays.values())).shape[-1])

        def shift_at(effect: float) -> float:
            other = attrs.evolve(trial, target_effect=effect)
            model = self.method.estimator.planning_model(self.controls, other, self.method.settings, Notes())
            with np.errstate(all="ignore"):
                variance = np.float64(model.variance(self.predictions.get(analysis), everyone))
                n = np.asarray(analysed - model.allowance(usual))
                if type(model).efficiency is not PlanningModel.efficiency:
                    n = n * model.efficiency(n, gain_of(variance, model.variance(None, everyone)))
                return direction.distance_to(effect) * float(np.sqrt(n / variance))

        if not (at_target := shift_at(trial.target_effect)) > 0:
            return {"effect": math.nan}
        guess = direction.distance_to(trial.target_effect) * (critical + required_power(power, trial.alpha)) / at_target
        found = direction.nearest_effect(lambda at: float(special.ndtr(shift_at(at) - critical)), power, guess / 3)
        return {"effect": found}


def other_effects(
    planner: MeansPlanner | OwnPlanner, method: Method, predictions: Mapping[str, Array], assumptions: Mapping[str, Any]
) -> MeansEffects | OwnEffects:
    history, margin = planner.history, assumptions["margin"]
    if isinstance(planner, OwnPlanner):
        means = tuple(assumptions[name] for name in ("psi0", "psi1") if name in assumptions)
        return OwnEffects(planner.design, method, history.outcomes, predictions, planner.covariates, margin, means)
    evidence = Evidence(history.y, history.time, predictions)
    moments = {name: moments_for(evidence.moments(), position) for position, name in enumerate(evidence.analyses)}
    return MeansEffects(planner.design, moments, margin)
