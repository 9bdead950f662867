"""Sizes for an estimator that supplies its own variance per participant, `v`, through a `PlanningModel`.

    n = (z(1 - alpha / 2) + z(power))^2 v / distance^2 + allowance

`distance` runs from the margin to the target on the scale of the test. The allowance is for a small trial. Where
clusters are randomised, `n` counts them, and `v` is per cluster.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import special

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.clusters import check_historical_clusters
from postcard_core.data.formula import Formula
from postcard_core.errors import Notes, PostcardError
from postcard_core.interfaces.effect import Effect
from postcard_core.interfaces.estimator import Estimator
from postcard_core.interfaces.planning import PlannedTrial, PlanningModel
from postcard_core.planning.hypothesis import (
    normal_critical,
    require_signal,
    required_power,
    small_trial_cost,
    tested_side,
)
from postcard_core.prognostic.history import History
from postcard_core.registry.method import Method
from postcard_core.registry.resolve import EstimatorSpec, resolve
from postcard_planning.controls import count_cluster_columns, count_columns
from postcard_planning.curves import PowerCurve
from postcard_planning.findings import Account, Row, Sizes
from postcard_planning.scenarios import ADJUSTED, PROGNOSTIC, UNADJUSTED
from postcard_planning.sizing import RETAINED, Sizer
from postcard_simulation.randomisation import fixed_arms

_TEST = {"margin": None, "alpha": 0.05, "alternative": None}
_RESAMPLES = 400
#: The resamples that are in memory at once hold about this many rows.
_ROWS_AT_ONCE = 4_000_000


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
    test, distance = _hypothesis(trial, model.control_mean(), bounds)
    allowance = model.allowance(small_trial_cost(0, trial.exposure_prob, trial.alpha))
    return _analysed(model.variance(None, np.arange(0)), distance, trial.alpha, power) + allowance, test


def _analysed(variance: Any, distance: float, alpha: float, power: float) -> Any:
    return (normal_critical(alpha) + required_power(power, alpha)) ** 2 * variance / distance**2


@attrs.frozen(eq=False)
class OwnPlanner:
    """Gives each analysis one size.

    Attributes:
        test: The margin, the tested side, the scale and any arm means, as the plan's assumptions show them.
        covariates: The number of coefficients that the formula's covariates cost.
    """

    design: PlannedTrial
    model: PlanningModel
    sizer: Sizer
    history: History
    test: Mapping[str, Any]
    distance: float
    covariates: float
    seed: int

    @classmethod
    def settle(
        cls,
        design: PlannedTrial,
        method: Method,
        sizer: Sizer,
        history: History,
        adjusted: Formula,
        notes: Notes,
        *,
        simulated: bool,
    ) -> OwnPlanner:
        """Check the design against the controls, before any model is trained."""
        estimator, settings = method.estimator, method.settings
        if estimator.effect is not None:
            for name, value in (("target_effect", design.target_effect), ("The margin", design.margin)):
                if value is not None:
                    design.estimand.require_reachable(name, value, (-math.inf, math.inf), design.estimand.test_scale)
        check_historical_clusters(history.outcomes, notes)
        model = estimator.planning_model(history.outcomes, design, settings, notes)
        if simulated and type(model).enrol is PlanningModel.enrol:
            raise estimator.lacks("enrol in its planning model", "check a plan by simulation", "Leave out simulate.")
        if history.groups is None:
            history = attrs.evolve(history, groups=model.units())
        bounds = estimator.outcome_range(history.outcomes, settings).possible
        psi0 = None if estimator.effect else model.control_mean()
        if psi0 is None and estimator.effect is None:
            raise estimator.lacks("control_mean in its planning model", "plan a trial", "Tell its author.")
        test, distance = _hypothesis(design, psi0, bounds, estimator.effect)
        design = attrs.evolve(design, alternative=test["alternative"])
        covariates = (count_cluster_columns if estimator.cluster_column else count_columns)(history, adjusted)
        planner = cls(design, model, sizer, history, test, distance, covariates, settings.seed)
        planner._size(UNADJUSTED, planner._variance(None))
        return planner

    @property
    def _counts_clusters(self) -> bool:
        return self.history.outcomes.has_clusters

    def _clusters_by_arm(self, n: int) -> dict[str, int]:
        treated = self.design.exposure_prob
        arms = fixed_arms(np.array([1 - treated, treated]), n).tolist()
        return dict(zip(("n_control", "n_treated"), arms, strict=True)) if self._counts_clusters else {}

    def check_score(self, predictions: Array) -> None:
        """A ready score may have any unit: the model judges it."""

    def _variance(self, predictions: Array | None) -> float:
        variance = float(self.model.variance(predictions, np.arange(len(self.history))))
        if not 0 < variance < math.inf:
            raise PostcardError(
                f"The variance of the estimate comes out as {variance:.3g}, so the power is undefined. Check that the "
                "history is large enough, and that no covariate or score is the outcome itself."
            )
        return variance

    def _allowance(self, analysis: str) -> float:
        columns = {UNADJUSTED: 0, ADJUSTED: self.covariates, PROGNOSTIC: self.covariates + 1}[analysis]
        return self.model.allowance(small_trial_cost(columns, self.design.exposure_prob, self.design.alpha))

    def _size(self, analysis: str, variance: Any) -> Array:
        """The number to enrol, in whole arms."""
        analysed = _analysed(variance, self.distance, self.design.alpha, self.sizer.power)
        return self.sizer.enrolled(self.design, analysed + self._allowance(analysis))

    def _power(self, analysis: str, variance: float, enrolled: Array) -> Array:
        effective = np.maximum(enrolled * (1 - self.sizer.dropout) - self._allowance(analysis), 0)
        shift = self.distance * np.sqrt(effective / variance)
        return np.asarray(special.ndtr(shift - normal_critical(self.design.alpha)))

    def _resampled_variances(self, predictions: Mapping[str, Array | None]) -> Array:
        """`(resamples, analyses)`, with infinity where a resample of the controls gives none."""
        rng, units = np.random.default_rng(self.seed), self.model.units()
        everyone = np.arange(len(self.history))
        units = everyone if units is None else np.unique(units, return_inverse=True)[1]
        count, at_once, parts = units.max() + 1, max(1, _ROWS_AT_ONCE // len(everyone)), []
        for done in range(0, _RESAMPLES, at_once):
            draws = (rng.integers(count, size=count) for _ in range(min(at_once, _RESAMPLES - done)))
            resamples = [np.repeat(everyone, np.bincount(drawn, minlength=count)[units]) for drawn in draws]
            with np.errstate(all="ignore"):
                parts.append(self.model.resampled_variances(list(predictions.values()), resamples))
        variances = np.concatenate(parts)
        return np.where(variances > 0, variances, np.inf)

    def sizes(self, predictions: Mapping[str, Array], notes: Notes) -> Sizes:
        analyses: dict[str, Array | None] = {UNADJUSTED: None, **predictions}
        ends = np.sort(self._resampled_variances(analyses), axis=0)[[_RESAMPLES // 20, -_RESAMPLES // 20]]
        rows: list[Row] = []
        for (analysis, predicted), variances in zip(analyses.items(), ends.T, strict=True):
            variance = self._variance(predicted)
            n = int(self._size(analysis, variance))
            low, high = (int(end) if np.isfinite(end) else None for end in self._size(analysis, variances))
            own = {**self._clusters_by_arm(n), **self.model.columns(n * (1 - self.sizer.dropout), predicted)}
            saving = 1 - n / rows[0]["n"] if rows else 0.0
            rows.append(
                {"analysis": analysis, "variance": variance, "n": n, "saving": saving, "n_low": low, "n_high": high}
                | own
            )
        _note_limits(rows, notes)
        if min(row["n"] for row in rows) < 100 and not self._counts_clusters:
            notes.add("The formulas are for large samples. Check sizes under 100 by simulation.", code="small_trial")
        self.model.review(min(row["n"] for row in rows) * (1 - self.sizer.dropout), notes)
        design = self.design
        shared = {name: getattr(design, name) for name in ("target_effect", "alpha", "exposure_prob")}
        shared |= {"n_counts": "clusters"} if self._counts_clusters else {}
        return Sizes(
            rows=rows,
            sensitivity=self._sensitivity(rows[0]["variance"], rows[-1]["variance"]) if PROGNOSTIC in analyses else [],
            curves={"formula": self._curve(rows)},
            assumptions={"estimand": design.estimand.text, **shared, **self.test, **design.options},
            settings=design.options,
            account=Account(columns=tuple(own), facts=dict(self.model.facts()), method=self.model.describe()),
        )

    def _sensitivity(self, unadjusted: float, scored: float) -> list[Row]:
        variances = {share: scored + (1 - share) * max(unadjusted - scored, 0) for share in RETAINED}
        return [
            {"retained": share, "variance": variance, "n": int(self._size(PROGNOSTIC, variance))}
            for share, variance in variances.items()
        ]

    def _curve(self, rows: list[Row]) -> PowerCurve:
        required = {row["analysis"]: row["n"] for row in rows}
        ns = np.union1d(np.linspace(2, 1.3 * max(required.values()), 200).astype(int), list(required.values()))
        powers = {row["analysis"]: self._power(row["analysis"], row["variance"], ns) for row in rows}
        return PowerCurve(ns, powers, self.sizer.power, required=required)


def _hypothesis(
    design: PlannedTrial, psi0: float | None, bounds: tuple[float, float], effect: Effect | None = None
) -> tuple[dict[str, Any], float]:
    """What is tested, and how far the target lies beyond the margin on the scale of the test."""
    estimand, target, means = design.estimand, design.target_effect, {}
    if effect is not None:
        scale, no_effect = estimand.test_scale, effect.null
    else:
        assert psi0 is not None
        psi1 = design.treated_mean(psi0, bounds)
        estimand.verify_derivatives(psi1, psi0)
        scale, no_effect = estimand.scale_at(np.array([psi0, psi1])), float(estimand.functions.f(psi0, psi0))
        means = {"psi0": psi0, "psi1": psi1}
        if design.margin is not None:
            estimand.require_reachable("The margin", design.margin, bounds, scale)
        elif np.isnan(estimand.no_effect(np.array(psi0))):
            raise PostcardError(f"The estimand {estimand.text} has no fixed value under no effect. Pass a margin.")
    margin = no_effect if design.margin is None else design.margin
    scale.require("target_effect", target)
    side = tested_side(target, margin, no_effect, design.alternative)
    distance = float(scale.forward(target) - scale.forward(margin)) * (1 if side == "greater" else -1)
    require_signal(distance / (abs(distance) or 1), target, margin, side)
    return {"alternative": side, "margin": margin, "scale": scale.name, **means}, distance


def _note_limits(rows: list[Row], notes: Notes) -> None:
    for row in rows[1:]:
        if row["variance"] >= rows[0]["variance"]:
            notes.add(
                f"{row['analysis']}: out of sample it predicts no better than the mean, so expect no saving.",
                code="no_saving",
            )
    if any(row["n_high"] is None for row in rows):
        notes.warn("The history is too small to put an upper limit on the size. Add controls.", code="small_history")
