"""The variances of an estimator that supplies its own, through a `PlanningModel`.

They are on the scale of the test, and for one participant. Where clusters are randomised they are for one cluster.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.clusters import check_historical_clusters
from postcard_core.data.formula import Formula
from postcard_core.data.outcome import Outcomes
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.hypothesis import Hypothesis, PowerFunction
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.options import declared, is_default
from postcard_core.planning.design import PlanningOptions
from postcard_core.prognostic.history import History
from postcard_core.registry.method import Method
from postcard_core.registry.resolve import EstimatorSpec, resolve
from postcard_planning.controls import count_cluster_columns, count_columns
from postcard_planning.findings import Row
from postcard_planning.planned_test import PowerBySize, small_trial_cost
from postcard_planning.scenarios import UNADJUSTED, columns_of
from postcard_planning.variances import Variances, VarianceSource
from postcard_simulation.randomisation import fixed_arms

_TEST = {"margin": None, "alpha": 0.05, "alternative": None}
_RESAMPLES = 400
#: The resamples that are in memory at once hold about this many rows.
_ROWS_AT_ONCE = 4_000_000
#: A variance rests on one control if it falls by this share without them.
_SWAYED = 0.05


def planning_options(estimator: EstimatorSpec) -> Mapping[str, Any]:
    """The options that an estimator adds to `plan_trial`, with their defaults."""
    return resolve(Estimator, estimator).planning_options  # type: ignore[type-abstract]


def planned_trial(method: Method, target_effect: float, exposure_prob: float, given: Mapping[str, Any]) -> PlannedTrial:
    """Check the options that were `given`: those of the test, and the estimator's own."""
    estimator = method.estimator
    for name in given.keys() & estimator.settings.keys():
        raise PostcardError(
            f"{name} is an option of the estimator. Pass estimator={{'name': {estimator.name!r}, {name!r}: ...}}."
        )
    defaults = {**_TEST, **estimator.planning_options}
    of_means = declared(PlanningOptions).keys() - defaults.keys()
    given = {
        key: value for key, value in given.items() if not (key in of_means and is_default(PlanningOptions, key, value))
    }
    checks.known_keys(f"Planning for the estimator {estimator.name!r}", given, defaults)
    options = {**defaults, **given}
    return PlannedTrial(
        estimand=method.estimand,
        target_effect=checks.number("target_effect", target_effect),
        exposure_prob=checks.number("exposure_prob", exposure_prob, 0, 1),
        margin=None if options["margin"] is None else checks.number("margin", options["margin"]),
        alpha=checks.number("alpha", options["alpha"], 0, 1),
        alternative=options["alternative"],
        options={name: options[name] for name in estimator.planning_options},
    )


def size_without_history(
    model: PlanningModel, trial: PlannedTrial, power: float, bounds: tuple[float, float]
) -> tuple[float, dict[str, Any]]:
    """The unrounded size of the unadjusted analysis, by a `model` that is made of plain numbers, and what is tested.

    `bounds` is the range of an arm's mean.
    """
    hypothesis, means = _hypothesis(trial, model.control_mean(), bounds)
    allowance = model.allowance(small_trial_cost(0, trial.exposure_prob, hypothesis))
    function = PowerFunction(hypothesis, model.variance(None, np.arange(0)), allowance=allowance)
    return float(function.size(power, trial.target_effect)), _shown(hypothesis, means)


def _hypothesis(trial: PlannedTrial, psi0: float | None, bounds: tuple[float, float]) -> tuple[Hypothesis, list[float]]:
    """What is tested, and the arms' means at the target. An estimator without such has no `psi0`."""
    estimand, target, means = trial.estimand, trial.target_effect, []
    if psi0 is not None:
        means = [psi0, trial.treated_mean(psi0, bounds)]
        estimand.verify_derivatives(means[1], psi0)
        scale = estimand.scale_at(np.array(means))
        scale.require("target_effect", target)
        if trial.margin is not None:
            estimand.require_reachable("The margin", trial.margin, bounds, scale)
    hypothesis = trial.hypothesis_at(np.array(means)) if means else trial.hypothesis
    hypothesis.require_beyond(target)
    return hypothesis, means


def _shown(hypothesis: Hypothesis, means: Sequence[float]) -> dict[str, Any]:
    test = {"alternative": hypothesis.alternative, "margin": hypothesis.margin, "scale": hypothesis.scale.name}
    return test | dict(zip(("psi0", "psi1"), means, strict=False))


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ByModel(VarianceSource):
    """Gives each analysis one size. `means` are the arms' at the target, if the estimator has such."""

    bases: ClassVar[Mapping[str, str]] = {"formula": ""}

    design: PlannedTrial
    model: PlanningModel
    method: Method
    controls: Outcomes
    means: Sequence[float]

    @classmethod
    def settle(cls, design: PlannedTrial, method: Method, history: History, adjusted: Formula, notes: Notes) -> ByModel:
        """Check the design against the controls."""
        estimator, settings = method.estimator, method.settings
        if estimator.effect is not None:
            for name, value in (("target_effect", design.target_effect), ("The margin", design.margin)):
                if value is not None:
                    design.estimand.require_reachable(name, value, (-math.inf, math.inf), design.estimand.test_scale)
        check_historical_clusters(history.outcomes, notes)
        model = estimator.planning_model(history.outcomes, design, settings, notes)
        psi0 = None if estimator.effect else model.control_mean()
        if psi0 is None and estimator.effect is None:
            raise estimator.lacks("control_mean in its planning model", "plan a trial", "Tell its author.")
        reach, seen = estimator.outcome_range(history.outcomes, settings), (np.nanmin(history.y), np.nanmax(history.y))
        if psi0 is not None and not estimator.supplies("outcome_range") and seen[0] < psi0 < seen[1]:
            reach = attrs.evolve(reach, observed=seen)
        hypothesis, means = _hypothesis(design, psi0, reach.possible)
        return cls(
            design=attrs.evolve(design, alternative=hypothesis.alternative),
            model=model,
            hypothesis=hypothesis,
            covariates=(count_cluster_columns if estimator.cluster_column else count_columns)(history, adjusted),
            outcome_range=reach,
            method=method,
            controls=history.outcomes,
            means=means,
        )

    @functools.cached_property
    def _units(self) -> Array:
        """For each control, the number of those with whom they are resampled."""
        units = self.model.units()
        return np.unique(self.controls.units.codes if units is None else units, return_inverse=True)[1]

    @functools.cached_property
    def _unadjusted(self) -> float:
        return self._variance(None)

    def _variance(self, predictions: Array | None) -> float:
        with np.errstate(all="ignore"):
            variance = float(self.model.variance(predictions, np.arange(len(self._units))))
        if not 0 < variance < math.inf:
            raise PostcardError(
                f"The variance of the estimate comes out as {variance:.3g}, so the power is undefined. Check that the "
                "history is large enough, and that no covariate or score is the outcome itself."
            )
        return variance

    def variances(self, predictions: Array | None) -> Variances:
        return Variances(self._unadjusted, self._unadjusted if predictions is None else self._variance(predictions))

    def _resampled(self, predictions: Sequence[Array | None], resamples: Sequence[Array]) -> Array:
        """`(resamples, analyses)`, with infinity where a resample gives no variance."""
        with np.errstate(all="ignore"):
            variances = self.model.resampled_variances(predictions, resamples)
        return np.where(variances > 0, variances, np.inf)

    def resampled(self, predictions: Sequence[Array | None], rng: np.random.Generator) -> list[Variances]:
        """Each resample's gain is judged against the whole history's unadjusted variance."""
        units, everyone = self._units, np.arange(len(self._units))
        count, at_once, parts = units.max() + 1, max(1, _ROWS_AT_ONCE // len(everyone)), []
        for done in range(0, _RESAMPLES, at_once):
            draws = (rng.integers(count, size=count) for _ in range(min(at_once, _RESAMPLES - done)))
            resamples = [np.repeat(everyone, np.bincount(drawn, minlength=count)[units]) for drawn in draws]
            parts.append(self._resampled(predictions, resamples))
        return [Variances(self._unadjusted, left) for left in np.concatenate(parts).T]

    def power_function(self, analysis: str, basis: str, variances: Variances) -> PowerFunction:
        model = self.model
        usual = small_trial_cost(columns_of(analysis, self.covariates), self.design.exposure_prob, self.hypothesis)
        function = PowerFunction(self.hypothesis, variances.left, allowance=model.allowance(usual))
        if type(model).efficiency is PlanningModel.efficiency:
            return function
        gain = np.clip(1 - variances.left / variances.unadjusted, 0, 1) * (analysis != UNADJUSTED)
        return PowerBySize.of(function, lambda n: model.efficiency(n, np.reshape(gain, (-1, 1))))

    def at(self, effect: float) -> Self:
        return self._for(attrs.evolve(self.design, target_effect=effect))

    def with_own(self, factors: Mapping[str, float]) -> tuple[Self, dict[str, float]]:
        options = self.design.options
        own = {name: value for name, value in factors.items() if name in options}
        source = self._for(attrs.evolve(self.design, options={**options, **own})) if own else self
        return source, {name: value for name, value in factors.items() if name not in own}

    def _for(self, design: PlannedTrial) -> Self:
        model = self.method.estimator.planning_model(self.controls, design, self.method.settings, Notes())
        return attrs.evolve(self, design=design, model=model)

    def figures(self, variances: Variances) -> tuple[Row, Row]:
        return {"variance": variances.left}, {"variance": variances.left}

    def record(self, plain: Variances) -> tuple[dict[str, Any], Mapping[str, Any]]:
        design = self.design
        shared = {name: getattr(design, name) for name in ("target_effect", "alpha", "exposure_prob")}
        shared |= {"n_counts": "clusters"} if self.controls.has_clusters else {}
        test = _shown(self.hypothesis, self.means)
        return {"estimand": design.estimand.text, **shared, **test, **design.options}, design.options

    @property
    def follows_the_mean(self) -> bool:
        is_bounded = not self.means or bool(np.isfinite(self.outcome_range.possible).all())
        return is_bounded and not self.controls.has_clusters

    def columns(self, enrolled: int, analysed: float, predictions: Array | None) -> Row:
        treated = self.design.exposure_prob
        arms = fixed_arms(np.array([1 - treated, treated]), enrolled).tolist()
        by_arm = dict(zip(("n_control", "n_treated"), arms, strict=True)) if self.controls.has_clusters else {}
        return {**by_arm, **self.model.columns(analysed, predictions)}

    def rests_on(self, control: int) -> bool:
        """Whether the variance falls without them. That of a median, say, does not."""
        others = np.flatnonzero(self._units != self._units[control])
        return bool(self._resampled([None], [others]).item() < (1 - _SWAYED) * self._unadjusted)
