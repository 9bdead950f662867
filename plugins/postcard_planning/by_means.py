"""The variances of an estimator whose arm estimate is a mean, from the history's moments."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from postcard_core import checks
from postcard_core.arrays import Array
from postcard_core.data.formula import Formula
from postcard_core.errors import Notes
from postcard_core.inference.findings import for_outcomes
from postcard_core.inference.measure import Measure
from postcard_core.interfaces.hypothesis import PowerFunction
from postcard_core.interfaces.margins import OutcomeRange
from postcard_core.planning.design import Design, Moments, make_design, refuse_other_scale
from postcard_core.prognostic.history import History
from postcard_core.registry.inference import SCORE
from postcard_core.registry.method import Method
from postcard_core.registry.resolve import resolve_family
from postcard_planning.controls import count_columns
from postcard_planning.findings import Row
from postcard_planning.planned_test import AnalysedDesign
from postcard_planning.scenarios import UNADJUSTED, columns_of, linearised
from postcard_planning.variances import Variances, VarianceSource

_RESAMPLES = 1000


def means_design(method: Method, target_effect: float, exposure_prob: float, options: Mapping[str, Any]) -> Design:
    """`options` are those of `PlanningOptions`, without the estimand's."""
    settings = method.settings
    checks.refuse_unused("plan_trial, which shows both ends", tau=options.get("tau"), eta=options.get("eta"))
    return make_design(
        target_effect, exposure_prob, {**options, "estimand_fun": settings.estimand, "family": settings.family}
    )


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ByMeans(VarianceSource):
    """Variances are mean squared errors of the outcome. They give a safe bound, and a size for a constant effect."""

    bases: ClassVar[Mapping[str, str]] = {"bound": "_bound", "constant": "_constant"}

    design: AnalysedDesign
    y: Array
    time: Array | None

    @classmethod
    def settle(cls, design: Design, method: Method, history: History, adjusted: Formula, notes: Notes) -> ByMeans:
        """Check the design against the controls. With an estimator named, it is for the test that its analysis runs."""
        method, covariates = for_outcomes(method, history.outcomes, notes), count_columns(history, adjusted)
        is_score_test = method.inference.name == SCORE
        is_as_analysed = method.is_named or is_score_test
        if method.is_binary and is_as_analysed:
            design = attrs.evolve(design, family=resolve_family("binomial"))  # whatever the working model's is
        in_range = history.y if history.time is None else history.y / history.time.mean()
        settled = AnalysedDesign.of(design.settle(in_range, notes), covariates=covariates if is_as_analysed else None)
        if is_as_analysed and design.scale is None:
            measure = Measure.of(design.estimand, of_risks=True) if is_score_test else None
            settled = attrs.evolve(settled, scale="own", score_test=measure)
        response = linearised(history.y, history.time)
        settled.note_other_scale(Moments(response.mean(), *[response.var(ddof=1)] * 2), notes)
        return cls(
            design=settled,
            hypothesis=settled.hypothesis(response.mean()),
            covariates=covariates,
            outcome_range=OutcomeRange(observed=(in_range.min(), in_range.max())),
            y=history.y,
            time=history.time,
        )

    def _moments(self, predictions: Sequence[Array | None], rows: Any = slice(None)) -> list[float]:
        """The mean, the variance, and then each analysis's mean squared error."""
        response = linearised(self.y[rows], None if self.time is None else self.time[rows])
        variance = response.var(ddof=1)
        errors = [variance if each is None else np.mean((response - each[rows]) ** 2) for each in predictions]
        return [response.mean(), variance, *errors]

    def variances(self, predictions: Array | None) -> Variances:
        mean, variance, error = self._moments([predictions])
        return Variances(variance, error, mean)

    def resampled(self, predictions: Sequence[Array | None], rng: np.random.Generator) -> list[Variances]:
        n = len(self.y)
        found = np.array([self._moments(predictions, rng.integers(n, size=n)) for _ in range(_RESAMPLES)])
        return [Variances(found[:, 1], errors, found[:, 0]) for errors in found.T[2:]]

    def _scenario(self, analysis: str, basis: str) -> AnalysedDesign:
        """With no covariate the prediction error is the variance itself, under treatment too."""
        design = self.design
        return attrs.evolve(
            design,
            tau=float(basis == "constant"),
            eta=1.0,
            kappa1_squared=None if analysis == UNADJUSTED else design.kappa1_squared,
            kappa_follows=True,
            covariates=None if design.covariates is None else int(columns_of(analysis, design.covariates)),
        )

    def power_function(self, analysis: str, basis: str, variances: Variances) -> PowerFunction:
        design, moments = self._scenario(analysis, basis), Moments(variances.mean, variances.unadjusted, variances.left)
        is_resampled = np.ndim(variances.left) > 0  # a resample with no variance is no error
        return design.power_function(design.quantities(moments)) if is_resampled else design.describe(moments)[0]

    def at(self, effect: float) -> Self:
        return attrs.evolve(self, design=attrs.evolve(self.design, target_effect=effect))

    def figures(self, variances: Variances) -> tuple[Row, Row]:
        return {"rmse": math.sqrt(variances.left)}, {"r_squared": 1 - variances.left / variances.unadjusted}

    def record(self, plain: Variances) -> tuple[dict[str, Any], Mapping[str, Any]]:
        design = self.design
        _, found = design.describe(Moments(plain.mean, plain.unadjusted, plain.left))
        of_one_row = ("tau", "eta", "variance", "kappa0_squared", "kappa1_squared")
        shared = {name: value for name, value in found.items() if name not in of_one_row}
        return shared, {"var1": design.var1, "kappa1_squared": design.kappa1_squared}

    @property
    def follows_the_mean(self) -> bool:
        return bool(np.isin(self.y, (0, 1)).all()) and self.time is None

    def check_score(self, predictions: Array) -> None:
        """Where a ready score's errors are taken as they are, it must be on the outcome's scale."""
        refuse_other_scale(linearised(self.y, self.time), predictions, self.design.bounds)
